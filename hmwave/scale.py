"""The scale on which an output is emulated. It never changes which outputs match."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_LARGEST_LOG = 230.0  # keeps the square of an exponential finite
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)  # exact enough up to an sd of about 2
_WEIGHTS /= _WEIGHTS.sum()


class _Form(NamedTuple):
    """A rising function z = g(u), its inverse, and its slope in u."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


def _log(u: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(u, 0))


_FORMS = {
    "log": _Form(_log, np.exp, lambda u: 1 / u),
    "sqrt": _Form(
        lambda u: np.sign(u) * np.abs(u) ** 0.5,
        lambda z: z * np.abs(z),
        lambda u: 0.5 / np.abs(u) ** 0.5,
    ),
    "logit": _Form(
        lambda u: _log(u) - _log(1 - u), lambda z: 1 / (1 + np.exp(-z)), lambda u: 1 / (u * (1 - u))
    ),
    "square": _Form(
        lambda u: u * np.abs(u), lambda z: np.sign(z) * np.abs(z) ** 0.5, lambda u: 2 * np.abs(u)
    ),
}


@dataclass(frozen=True)
class Scale:
    """An output y as it is, or as z = g((y − origin) / width). A negative width mirrors it."""

    name: str = "none"
    origin: float = 0.0
    width: float = 1.0

    def __bool__(self) -> bool:
        return self.name != "none"

    @property
    def _form(self) -> _Form:
        return _FORMS[self.name]

    def holds(self, y: np.ndarray) -> bool:
        """Whether all these outputs lie strictly inside the scale's ends."""
        u = (y - self.origin) / self.width
        return not self or bool((u > 0).all() and (self.name != "logit" or (u < 1).all()))

    def forward(self, y: np.ndarray) -> np.ndarray:
        """Outputs on this scale. Those past its end are infinite."""
        with np.errstate(divide="ignore"):
            return self._form.forward((y - self.origin) / self.width) if self else y

    def _unbent(self, z: np.ndarray) -> np.ndarray:
        bounded = z if self.name in ("sqrt", "square") else np.clip(z, -_LARGEST_LOG, _LARGEST_LOG)
        return self._form.inverse(bounded)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Values on this scale as outputs."""
        return self.origin + self.width * self._unbent(z) if self else z

    def slope(self, y: np.ndarray) -> np.ndarray:
        """dz/dy."""
        if not self:
            return np.ones_like(y)
        with np.errstate(divide="ignore"):
            return self._form.slope((y - self.origin) / self.width) / self.width

    def stretch(self, size: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A small `size` at the outputs `y`, as it is on this scale."""
        return size * np.abs(self.slope(y))

    def _unbent_gaussian(self, z: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """`_unbent`, for values `z` of a Gaussian. emulate/calibration.py bounds its tails."""
        return self._unbent(z)

    def outputs(self, z: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Values `z` of a Gaussian on this scale as outputs, with the tails of `moments`."""
        if not self:
            return z
        return self.origin + self.width * self._unbent_gaussian(z, mean, np.sqrt(variance))

    def quantile(self, mean: np.ndarray, variance: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The output's quantile at a normal `score`, from a Gaussian on this scale."""
        return self.outputs(mean + np.sign(self.width) * score * np.sqrt(variance), mean, variance)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The output's mean and variance, from those of a Gaussian on this scale."""
        if not self:
            return mean, variance
        mean = mean[..., None]
        sd = np.sqrt(variance)[..., None]
        u = self._unbent_gaussian(mean + sd * _NODES, mean, sd)
        centre = u @ _WEIGHTS
        spread = (u - centre[..., None]) ** 2 @ _WEIGHTS + (1e-16 * centre) ** 2 + 1e-200
        return self.origin + self.width * centre, self.width**2 * spread

    def step(self, ends: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The shortest that a step of `size` from either of the `ends` (2, c) is on this scale."""
        with np.errstate(invalid="ignore"):
            steps = np.abs([self.forward(ends + s) - self.forward(ends) for s in (size, -size)])
        shortest = np.where(np.isfinite(steps), steps, np.inf).min(axis=(0, 1))
        return np.where(np.isinf(shortest), 1.0, shortest)  # every output is within such a step

    def band(self, ends: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New `ends` (2, c) and `reach` (c,), such that the same outputs lie within reach.

        On this scale a band is lopsided, so it gets the shorter reach and its ends move.
        """
        if not self:
            return ends, reach
        low, high = np.sort(self.forward(ends + np.array([-reach, reach])), axis=0)
        low = np.where(np.isinf(low) & np.isinf(high), -1e100, low)  # a band needs one finite end
        reach = self.step(ends, reach)
        return np.array([np.minimum(low + reach, high - reach), high - reach]), reach


class Scales:
    """A scale for each column of an array, with the methods of one."""

    def __init__(self, scales: Iterable[Scale]) -> None:
        self._scales = list(scales)
        self._columns = defaultdict(list)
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

    def outputs(self, z: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._each(Scale.outputs, z, mean, variance)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._each(Scale.moments, mean, variance)
