"""Drawing a coarse grid as a smooth map, without losing a cell of the region."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

_PIXELS = 110  # along an axis, at which a small panel shows no steps
_BLUR = 0.55  # of a cell
_EDGE = 0.3  # a lone cell still reaches 0.4 when blurred, so it stays in view


class Smoother:
    """Splits the cells between `edges`, except along axes that are `stepped` by nature."""

    def __init__(self, edges: Sequence[np.ndarray], stepped: Sequence[bool]) -> None:
        self._splits = [
            1 if whole else -(-_PIXELS // (len(own) - 1))
            for own, whole in zip(edges, stepped, strict=True)
        ]
        self.edges = [
            np.interp(np.arange((len(own) - 1) * k + 1) / k, np.arange(len(own)), own)
            for own, k in zip(edges, self._splits, strict=True)
        ]

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        fine = np.kron(values, np.ones(self._splits))
        return gaussian_filter(fine, [_BLUR * k * (k > 1) for k in self._splits], mode="nearest")

    def within(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The values of those `cells`, spread over a rounded outline of them; NaN elsewhere."""
        weight = self._blurred(cells.astype(float))
        total = self._blurred(np.where(cells, values, 0.0))
        return np.where(weight >= _EDGE, total / np.maximum(weight, _EDGE), np.nan)

    def on_both_sides(self, values: np.ndarray, cutoff: float) -> np.ndarray:
        """Cells on one side of the cutoff are never averaged with those on the other."""
        inside = self.within(values, values <= cutoff)
        outside = np.exp(self.within(np.log(np.fmax(values, cutoff)), values > cutoff))
        return np.where(np.isnan(inside), outside, inside)
