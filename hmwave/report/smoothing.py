"""Drawing a coarse grid as a smooth map, without losing a cell of the region."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

_BLUR = 0.55  # of a cell
_EDGE = 0.3  # a lone cell still reaches 0.4 when blurred, so it stays in view


def split_cells(edges: np.ndarray, parts: int) -> np.ndarray:
    """The edges after each cell is cut into so many equal parts."""
    return np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)


class FineGrid:
    """Splits the cells between `edges` into `pixels`, but not along a `stepped` axis."""

    def __init__(self, edges: Sequence[np.ndarray], stepped: Sequence[bool], pixels: int) -> None:
        self._splits = [
            1 if whole else -(-pixels // (len(own) - 1))
            for own, whole in zip(edges, stepped, strict=True)
        ]
        self.edges = [split_cells(own, k) for own, k in zip(edges, self._splits, strict=True)]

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
