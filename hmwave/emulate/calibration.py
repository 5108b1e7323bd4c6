"""Calibration: what keeps an emulator's sd, and its tails, in line with its runs.

The variance is multiplied by a factor that the errors at left-out runs call for. On a nonlinear
scale, the tails are kept from reaching far past anything that the runs have shown.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.emulate.protocol import Process
from hmwave.scale import Scale

VarianceFactor = Callable[[np.ndarray], np.ndarray]
"""The factor f² (m,) on a process's variance at (m, d) inputs."""

_NEIGHBOURS = 15  # fewer follow the roughness more closely, and are more often lucky
_WILD = 4.0  # sd: an error beyond this widens its neighbours no further, only its own run
_LEAST = 0.35  # factor on the sd, as calm neighbours may have missed what lies between them
# No left-out run tests a point that is further from the runs than they are from each other. By
# `_UNTESTED_FROM` times that squared distance, the factor on the sd has risen to `_UNTESTED`.
_UNTESTED_FROM = 4.0
_UNTESTED = 2.0
_MOST_OPTIMISM = 1.5  # beyond which it is the priors that hold the hyperparameters, not the runs
_TOUCHING = 1e-9  # a squared distance, in units of the runs' spread, just above its rounding
_CHUNK = 2**16  # distances worked on at a time: more spill out of the processor's cache
# A mean past the runs' range is believed only if its sd is well under a hundredth of that range.
_DISTRUST = 200.0
_FURTHEST = 8.0  # times the range of what is believed, past which no tail reaches


@dataclass(frozen=True)
class UniformFactor:
    """The same factor everywhere, which is all that a plain process's left-out errors support."""

    factor: float = 1.0

    @classmethod
    def of(cls, process: Process, allowance: float) -> "UniformFactor":
        """The least factor, of at least 1, that puts every left-out run within three sd.

        `allowance` is an sd so small that it loses no match, and it counts towards those three.
        """
        left_out = process.leave_one_out()
        wanted = ((process.y - left_out.mean) / 3) ** 2 - allowance**2
        between_draws = left_out.means.var(axis=0)
        factors = (wanted - between_draws) / left_out.variances.mean(axis=0)
        return cls(float(factors.max(initial=1.0)))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return np.full(len(inputs), self.factor)


class LocalFactor:
    """A smooth factor f²(x), so that a rough corner widens the sd there alone.

    At a run, f² = (Σe² + ½) / (k − 1.5) over the standardised errors e of the k nearest runs. That
    is the posterior mean of their variance. It is more if the run's own error would still be over
    3. Between runs, f² is their average, weighted by distance⁻⁸ (Shepard 1968).

    f² also has the factor 1 + p / n, for p hyperparameters fitted to n runs (Akaike 1970).
    """

    def __init__(self, process: Process, hyperparameters: int) -> None:
        self._features = process.features
        runs = process.features(process.x)
        self._middle = runs.mean(axis=0)
        runs = runs - self._middle
        self._unit = np.vecdot(runs, runs).mean() + 1e-300  # so that powers of distance stay finite
        # |z − r|² = (z, |z|², 1) · (−2r, 1, |r|²), so one product gives all the squared distances.
        self._runs = np.vstack([-2 * runs.T, np.ones(len(runs)), np.vecdot(runs, runs)])
        self._runs /= self._unit

        apart = cdist(runs, runs, "sqeuclidean") / self._unit + _TOUCHING
        nearest = np.argsort(apart, axis=1, kind="stable")[:, :_NEIGHBOURS]
        np.fill_diagonal(apart, np.inf)
        gaps = (apart**-4.0).sum(axis=1) ** -0.25  # a smooth form of the least squared distance
        usual_gaps = gaps[nearest].mean(axis=1)
        factors = _factors_at_runs(process, nearest)
        self._by_run = np.column_stack([factors, usual_gaps, np.ones(len(runs))])
        self._optimism = 1 + min(hyperparameters / len(runs), _MOST_OPTIMISM)

    def _weighted_sums(self, inputs: np.ndarray) -> np.ndarray:
        """The sums of the runs' factors, of their usual gaps and of 1; shape (3, m)."""
        z = self._features(inputs) - self._middle
        points = np.column_stack([z, np.vecdot(z, z) + _TOUCHING * self._unit, np.ones(len(z))])
        sums = np.empty((len(z), 3))
        step = max(1, _CHUNK // len(self._by_run))
        for start in range(0, len(z), step):
            weights = np.reciprocal(points[start : start + step] @ self._runs)
            weights *= weights  # squaring twice in place is far quicker than a fourth power
            weights *= weights
            sums[start : start + step] = weights @ self._by_run
        return sums.T

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        factors, usual_gaps, weights = self._weighted_sums(inputs)
        weights = weights + 1e-300
        local = factors / weights
        relative_gap = weights**-0.25 / (usual_gaps / weights + 1e-300)
        untested = ((relative_gap - 1) / (_UNTESTED_FROM - 1)).clip(0, 1)
        return self._optimism * (local + untested * np.maximum(_UNTESTED**2 - local, 0))


def _factors_at_runs(process: Process, nearest: np.ndarray) -> np.ndarray:
    """f² at each run, given the rows of its `nearest` runs."""
    left_out = process.leave_one_out()
    squares = (process.y - left_out.mean) ** 2 / left_out.variance
    typical = (np.minimum(squares, _WILD**2)[nearest].sum(axis=1) + 0.5) / (_NEIGHBOURS - 1.5)
    # A noisy run's small error may be luck, so it never narrows the sd.
    least = 1.0 if process.noisy else _LEAST**2
    return np.maximum(np.maximum(typical, squares / 9), least)


@dataclass(frozen=True)
class BoundedScale(Scale):
    """A scale whose tails are bounded by the range of z that the runs have `seen`.

    A vague Gaussian's exponential is ruled by a tail that no run supports. So past what was seen,
    and past what the Gaussian is sure of, the output grows no faster than it did there.
    """

    seen: tuple[float, float] = (0.0, 0.0)

    def _unbent_gaussian(self, z: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        least, largest = self.seen
        margin = sd * (2 + _DISTRUST * sd / (largest - least + 1e-150))
        low = np.minimum(least, mean + margin)
        high = np.maximum(largest, mean - margin)
        edge = np.clip(z, low, high)
        at_edge = self._unbent(edge)
        with np.errstate(divide="ignore"):
            reach = np.abs(z - edge) / self._form.slope(at_edge)
        reach = np.minimum(reach, _FURTHEST * np.abs(self._unbent(high) - self._unbent(low)))
        return np.clip(self._unbent(z), at_edge - reach, at_edge + reach)


def bounded(scale: Scale, z: np.ndarray) -> Scale:
    """The scale with its tails bounded by the runs' values `z` on it, which may hold NaN."""
    z = z[np.isfinite(z)]
    if not (scale and z.size):
        return scale
    return BoundedScale(scale.name, scale.origin, scale.width, (z.min(), z.max()))
