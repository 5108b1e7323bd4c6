"""The scale on which an output is emulated. It never changes which outputs match."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

_LARGEST_LOG = 230.0  # keeps the square of an exponential finite


@dataclass(frozen=True)
class Scale:
    """An output y as it is, or as z = log((y − origin) / width). A negative width mirrors it."""

    name: str = "none"
    origin: float = 0.0
    width: float = 1.0

    def __bool__(self) -> bool:
        return self.name != "none"

    def forward(self, y: np.ndarray) -> np.ndarray:
        """Outputs on this scale. Those past its end are infinite."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum((y - self.origin) / self.width, 0)) if self else y

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Values on this scale as outputs."""
        if not self:
            return z
        return self.origin + self.width * np.exp(np.clip(z, -_LARGEST_LOG, _LARGEST_LOG))

    def slope(self, y: np.ndarray) -> np.ndarray:
        """dz/dy."""
        return 1 / (y - self.origin) if self else np.ones_like(y)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The output's mean and variance, from those of a Gaussian on this scale."""
        if not self:
            return mean, variance
        variance = np.minimum(variance, 100)
        size = self.width * np.exp(np.clip(mean + variance / 2, -_LARGEST_LOG, _LARGEST_LOG))
        return self.origin + size, size**2 * np.expm1(variance)

    def step(self, ends: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The shortest that a step of `size` from either of the `ends` (2, c) is on this scale."""
        with np.errstate(invalid="ignore"):
            steps = np.abs([self.forward(ends + s) - self.forward(ends) for s in (size, -size)])
        return np.where(np.isfinite(steps), steps, np.inf).min(axis=(0, 1))

    def band(self, ends: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New `ends` (2, c) and `reach` (c,), such that the same outputs lie within reach.

        On this scale a band is lopsided, so it gets the shorter reach and its ends move.
        """
        if not self:
            return ends, reach
        low, high = np.sort(self.forward(ends + np.array([-reach, reach])), axis=0)
        reach = self.step(ends, reach)
        return np.array([np.minimum(low + reach, high - reach), high - reach]), reach


class Scales:
    """A scale for each column of an array, with the methods of one."""

    def __init__(self, scales: Iterable[Scale]) -> None:
        self._scales, self._columns = list(scales), defaultdict(list)
        for column, scale in enumerate(self._scales):
            if scale:
                self._columns[scale].append(column)

    def __bool__(self) -> bool:
        return bool(self._columns)

    def __getitem__(self, column: int) -> Scale:
        return self._scales[column]

    def _each(self, method: Callable, *arrays: np.ndarray) -> np.ndarray:
        """`method` of each column's scale. The columns are on the last axis."""
        result = np.array(method(Scale(), *arrays), dtype=float)
        for scale, columns in self._columns.items():
            result[..., columns] = method(scale, *(array[..., columns] for array in arrays))
        return result

    def forward(self, y: np.ndarray) -> np.ndarray:
        return self._each(Scale.forward, y)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return self._each(Scale.inverse, z)

    def slope(self, y: np.ndarray) -> np.ndarray:
        return self._each(Scale.slope, y)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._each(Scale.moments, mean, variance)
