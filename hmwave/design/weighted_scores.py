"""What one emulator gains from a run: the two families of output-weighted criteria."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from hmwave.calibrate.ratio_mixture import Gaussians
from hmwave.design import weighted_exact as exact
from hmwave.design.weighted_belief import Belief
from hmwave.emulate.kernels import SquaredExponential

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_STEP = 1e-4
_LARGEST_CLOSED = 200_000  # runs² × parameters, beyond which a sample is much quicker
_MARGIN = 100  # how far above its rounding error a closed form must be


def _by_differences(score: Callable[[np.ndarray], np.ndarray]) -> Objective:
    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.where(x < 0.5, _STEP, -_STEP)
        values = score(np.vstack([x, x + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps

    return objective


class Uncertainty:
    """σ²(x) w(x) (Blanchard and Sapsis 2021, 2.5 and 3.6), summed over components by `scale`."""

    def __init__(
        self,
        belief: Belief,
        scale: np.ndarray,
        candidates: np.ndarray,
        weight: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._belief, self._scale, self._weight = belief, scale, weight
        self._candidates, self._weights = candidates, weight(candidates)
        self._variance = belief.variance(belief.features(candidates))

    def of_candidates(self) -> np.ndarray:
        return self._scale @ np.maximum(self._variance, 0) * self._weights

    def at(self, points: np.ndarray) -> np.ndarray:
        variance = self._belief.variance(self._belief.features(points))
        return self._scale @ variance * self._weight(points)

    def objective(self, _start: np.ndarray) -> Objective:
        kernel, weight = self._belief.kernel, self._weight
        if not (isinstance(kernel, SquaredExponential) and isinstance(weight, Gaussians)):
            return _by_differences(self.at)

        def closed(x: np.ndarray) -> tuple[float, np.ndarray]:
            variance, slope = (self._scale @ part for part in exact.variance(self._belief, x))
            height = weight(x)
            return variance * height, slope * height + variance * weight.gradient(x)

        return closed

    def believe(self, point: np.ndarray) -> None:
        self._belief.believe(point)
        self._variance -= self._belief.features(self._candidates, -1)[:, :, 0] ** 2


class Reduction:
    """∫ cov²(x, t) w(t) dt / (σ²(x) + noise) (2.7, 2.9, 3.3, A.8), summed likewise.

    `sample` is drawn from w. `mixture` gives w as Gaussians, if it is to be so approximated.
    """

    def __init__(
        self,
        belief: Belief,
        scale: np.ndarray,
        candidates: np.ndarray,
        sample: np.ndarray,
        mixture: Callable[[], Gaussians] | None,
    ) -> None:
        self._belief, self._scale, self._mixture = belief, scale, mixture
        self._candidates, self._sample = candidates, sample
        self._cross = belief.kernel.against(sample, belief.thetas)
        self._features = (belief.features(sample) * belief.signs).mT
        self._covariance, self._variance = self._moments(candidates)

    def _moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = self._belief.features(points)
        covariance = self._cross(points, slice(None))
        covariance -= features @ self._features
        return covariance, self._belief.variance(features)

    def _score(self, covariance: np.ndarray, variance: np.ndarray) -> np.ndarray:
        total = np.maximum(variance, 0) + self._belief.nugget[:, None]
        return self._scale @ (np.vecdot(covariance, covariance) / total) / len(self._sample)

    def of_candidates(self) -> np.ndarray:
        return self._score(self._covariance, self._variance)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._score(*self._moments(points))

    @cached_property
    def _integral(self) -> exact.SquaredCovariance | None:
        return exact.SquaredCovariance(self._belief, self._mixture()) if self._mixture else None

    def _suits_closed_form(self, start: np.ndarray) -> bool:
        """Not once the emulator is so sure that the integral would be lost in rounding."""
        belief = self._belief
        if not isinstance(belief.kernel, SquaredExponential):
            return False
        if len(belief.x) * belief.x.size > _LARGEST_CLOSED:
            return False
        integral = (self._moments(start[None])[0] ** 2).mean(axis=(1, 2))
        error = exact.rounding(belief.solve(belief.basis(start[None])[:, 0]))
        return bool((integral > _MARGIN * error).all())

    def objective(self, start: np.ndarray) -> Objective:
        if not (self._suits_closed_form(start) and (integral := self._integral)):
            return _by_differences(self.at)

        def closed(x: np.ndarray) -> tuple[float, np.ndarray]:
            (top, rise), (variance, slope) = integral(x), exact.variance(self._belief, x)
            total = variance + self._belief.nugget
            scale = self._scale / total
            return scale @ top, scale @ (rise - (top / total)[:, None] * slope)

        return closed

    def believe(self, point: np.ndarray) -> None:
        self._belief.believe(point)
        left, right = (self._belief.features(p, -1) for p in (self._candidates, self._sample))
        self._features = np.concatenate([self._features, right.mT], axis=1)
        for covariance, column, row in zip(self._covariance, left, right, strict=True):
            blas.dger(-1.0, row[:, 0], column[:, 0], a=covariance.T, overwrite_a=1)
        self._variance -= left[:, :, 0] ** 2
