"""What a grid's residuals say of its errors: whether they are as stated, and any discrepancy.

All of it is by moments, which need no whitening and so allow for any mask.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmwave.axes.axis import Axis
from hmwave.axes.globe import is_longitude
from hmwave.observe.cells import CellErrors, distances
from hmwave.observe.checks import CORRELATION_LEVEL, SIZE_LEVEL

# With a million cells, any flaw is significant. So residuals must also be this many times as large
# as stated, or have this much more correlation.
_LARGER = 1.1
_MORE_CORRELATED = 0.05
_LAGS = 16  # at which a correlation is worked out, evenly in their logs
_FADED = 0.05  # a correlation, beyond whose lag there is only noise
_SHORTEST = 0.2  # of a step, at which neighbours are as good as independent
_SMOOTHED = 3.0  # steps, the least length over which a variance is averaged
_LOCAL = 0.5  # the weight of that local variance
_UNSEEN_LENGTH = 0.25  # of a dimension's span: a discrepancy that no cell shows can only be broad
_UNSEEN_CELLS = 8.0  # Such a one of variance sd² · 8 / N moves a fit about as far as the sds do.


def _lagged(grid: np.ndarray, dimension: int, lag: int) -> float:
    """The mean product of cells that are a `lag` apart. A masked one is NaN."""
    moved = np.moveaxis(grid, dimension, 0)
    products = moved[lag:] * moved[:-lag]
    given = np.isfinite(products)
    return float(products.sum(where=given) / max(given.sum(), 1))


def _evened(axis: Axis) -> Axis:
    """With its mean step between all its places, in their order. Times are in days."""
    rows = np.arange(len(axis))
    step = float(distances(axis, rows[1:], rows[:-1]).mean()) or 1.0
    return Axis(rows * step, name="lon" * is_longitude(axis))


class Learned(NamedTuple):
    """`errors` with the discrepancy that some residuals suggest.

    Attributes
    ----------
    size : its root mean square
    modes : how many independent values of it the grid holds
    least_seen, is_seen : the least size that the residuals could show, and whether they do
    """

    errors: CellErrors
    size: float
    modes: float
    least_seen: float
    is_seen: bool


def learn(errors: CellErrors, residuals: np.ndarray, explained: float, parameters: int) -> Learned:
    """The discrepancy in some `residuals` (N,), of whose mean square so much is `explained`.

    Its variance is their excess over the sds', or else the covariance of neighbours, as the stated
    errors may themselves be correlated. The fit has taken up one of its modes for each of the
    `parameters`, which are put back. Its correlation counts steps, since a model's levels are
    closest where its fields change fastest.
    """
    weights = errors.weights / errors.weights.sum()
    stated = weights @ errors.sds**2
    grid = errors.on_grid(residuals[None], np.nan)[0]
    dimensions = range(grid.ndim)
    neighbours = max(_lagged(grid, dimension, 1) for dimension in dimensions)
    variance = max(weights @ residuals**2 - stated, neighbours) - explained
    usual = stated + explained or weights @ residuals**2 or 1e-100
    least_seen = float(np.sqrt(-ndtri(SIZE_LEVEL) * usual * np.sqrt(2 / len(residuals))))
    is_seen = bool(variance > least_seen**2)
    if is_seen:
        steps = [_length(grid, dimension, variance + explained) for dimension in dimensions]
    else:
        variance = usual * _UNSEEN_CELLS / len(residuals)
        steps = [_UNSEEN_LENGTH * size for size in grid.shape]
    axes = [_evened(axis) for axis in errors.axes]
    lengths = [count * float(axis.at[1]) for count, axis in zip(steps, axes, strict=True)]
    ones = np.ones(len(residuals))
    unit = replace(errors, axes=axes, sds=0 * ones, discrepancies=ones, lengths=lengths)
    modes = unit.freedom(weights)
    size = float(np.sqrt(variance * (1 + min(parameters / modes, 1) * is_seen)))
    sizes = size * _relative_sizes(unit, residuals) if is_seen else size * ones
    return Learned(
        replace(unit, sds=errors.sds, discrepancies=sizes), size, modes, least_seen, is_seen
    )


def _relative_sizes(unit: CellErrors, residuals: np.ndarray) -> np.ndarray:
    """A real discrepancy is far larger in some places, which are often the sensitive ones too.

    The squares are smoothed with its own correlations, over at least a few cells. One field shows
    its variance only roughly, so that is averaged with the mean.
    """
    spans = zip(unit.lengths, unit.axes, strict=True)
    smoother = replace(unit, lengths=[max(own, _SMOOTHED * axis.at[1]) for own, axis in spans])
    local = smoother.correlate(residuals**2) / smoother.correlate(unit.discrepancies)
    return np.sqrt(1 - _LOCAL + _LOCAL * local / np.average(local, weights=unit.weights))


def _length(grid: np.ndarray, dimension: int, variance: float) -> float:
    """In steps, that of the exponential whose correlations add up to the same.

    The sum s over all lags is what broad patterns feel. For a correlation φʰ it is φ / (1 − φ).
    """
    longest = max(grid.shape[dimension] // 2, 1)
    lags = np.unique(np.geomspace(1, longest, _LAGS).round().astype(int))
    correlations = np.array([_lagged(grid, dimension, lag) for lag in lags]) / variance
    correlations = correlations.clip(0, 1) * np.minimum.accumulate(correlations > _FADED)
    total = np.interp(np.arange(1, longest + 1), lags, correlations).sum()
    return max(1 / np.log1p(1 / total), _SHORTEST) if total else _SHORTEST


@dataclass(frozen=True, eq=False)
class CellCheck:
    """The tests of a grid's `residuals` (N,) against its `errors`, among so many `sharing` a level.

    Sums of squares are of each residual over its sd, weighted. The tests take an `allowance` for
    what the weather or the emulators may add to such a sum.
    """

    errors: CellErrors
    residuals: np.ndarray
    sharing: int

    @property
    def precisions(self) -> np.ndarray:
        return self.errors.weights / self.errors.variances

    @property
    def squares(self) -> float:
        return float(self.precisions @ self.residuals**2)

    @property
    def expected(self) -> float:
        return float(self.errors.weights.sum())

    def is_too_large(self, allowance: float) -> bool:
        return bool(
            self.squares > most_squares(self.errors, self.precisions, self.sharing) + allowance
        )

    def _neighbours(self) -> Iterator[tuple[float, float]]:
        """For each dimension: neighbours' mean product, and what the errors would make it."""
        errors = self.errors
        rows = np.array([self.residuals, errors.discrepancies]) / np.sqrt(errors.variances)
        scores, shares = errors.on_grid(rows, np.nan)
        for dimension, correlations in enumerate(errors.correlations):
            stated = 0.0 if correlations is None else float(np.diagonal(correlations, 1).mean())
            yield _lagged(scores, dimension, 1), stated * _lagged(shares, dimension, 1)

    @property
    def correlation(self) -> float:
        """That of neighbours, along the dimension where it is highest."""
        mean_square = np.mean(self.residuals**2 / self.errors.variances)
        return min(max(own for own, _ in self._neighbours()) / (mean_square + 1e-300), 1.0)

    def is_correlated(self, allowance: float) -> bool:
        sd = np.sqrt(2 / self.errors.freedom(self.precisions))
        limit = max(-ndtri(CORRELATION_LEVEL / self.sharing) * sd, _MORE_CORRELATED)
        excess = max(own - stated for own, stated in self._neighbours())
        return bool(excess > limit + allowance / self.expected)


def most_squares(errors: CellErrors, precisions: np.ndarray, sharing: int) -> float:
    """The sum of squares beyond which residuals are larger than the errors explain."""
    by_chance = errors.most_squares(precisions, SIZE_LEVEL / sharing)
    return max(by_chance, _LARGER**2 * float(precisions @ errors.variances))
