"""What one emulator gains from a run: the two families of output-weighted criteria."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hmwave.emulate.emulator import Emulator
from hmwave.sampling.gaussians import Gaussians

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_STEP = 1e-4  # for differences: a smaller one would be lost in the variance's rounding
_LARGEST_CLOSED = 200_000  # runs² × parameters, beyond which a sample is much quicker
_MARGIN = 100  # how far above its rounding error a closed form must be


class Score:
    """What a run would teach an emulator, averaged over its draws and multiplied by `scale`."""

    def __init__(self, emulator: Emulator, scale: float) -> None:
        self._closed = emulator.closed_forms()
        self._emulator = emulator
        self._scale = scale
        if self._closed:  # they leave out the calibration, which for them is one factor
            self._emulator = Emulator(emulator.process)
            self._scale *= emulator.calibration(emulator.process.x[:1])[0]

    def at(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def objective(self, start: np.ndarray) -> Objective:
        """The score of one point near `start`, with its gradient."""

        def by_differences(x: np.ndarray) -> tuple[float, np.ndarray]:
            steps = np.where(x < 0.5, _STEP, -_STEP)
            values = self.at(np.vstack([x, x + np.diag(steps)]))
            return values[0], (values[1:] - values[0]) / steps

        return by_differences

    def believe(self, points: np.ndarray) -> None:
        """Take it that runs have been made at the points. Their results change no variance."""
        self._emulator = self._emulator.condition(points, self._emulator.mean(points))
        if self._closed:
            self._closed.follow(self._emulator.process)

    def _variances(self, points: np.ndarray) -> np.ndarray:
        """Of a run's result, shape (draws, m)."""
        return self._emulator.predict(points).variances + self._emulator.noise(points).variance


class Uncertainty(Score):
    """σ²(x) w(x) (Blanchard and Sapsis 2021, 2.5 and 3.6)."""

    def __init__(self, emulator: Emulator, scale: float, weight: Callable) -> None:
        super().__init__(emulator, scale)
        self._weight = weight

    def _unknown(self, points: np.ndarray) -> np.ndarray:
        variances = self._emulator.predict(points).variances - self._emulator.nugget(points)
        return self._scale * np.maximum(variances, 0).mean(axis=0)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._unknown(points) * self._weight(points)

    def objective(self, start: np.ndarray) -> Objective:
        forms = self._closed
        weight = self._weight
        if not (forms and isinstance(weight, Gaussians)):
            return super().objective(start)

        def closed(x: np.ndarray) -> tuple[float, np.ndarray]:
            (variance,) = self._unknown(x[None])
            density = weight(x)
            slope = self._scale * forms.variance_gradient(x).mean(axis=0)
            return variance * density, slope * density + variance * weight.gradient(x)

        return closed


class Reduction(Score):
    """∫ cov²(x, t) w(t) dt / (σ²(x) + noise) (Blanchard and Sapsis 2021, 2.7, 2.9, 3.3, A.8).

    `sample` is drawn from w. `mixture` gives w as Gaussians, if it is to be so approximated.
    """

    def __init__(
        self,
        emulator: Emulator,
        scale: float,
        sample: np.ndarray,
        mixture: Callable[[], Gaussians] | None,
    ) -> None:
        super().__init__(emulator, scale)
        self._sample = sample
        self._mixture = mixture
        self._with_sample = self._emulator.covariance(sample)

    def believe(self, points: np.ndarray) -> None:
        super().believe(points)
        self._with_sample = self._emulator.covariance(self._sample)

    def _integrals(self, points: np.ndarray) -> np.ndarray:
        covariances = self._with_sample(points)
        return np.vecdot(covariances, covariances) / len(self._sample)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._scale * (self._integrals(points) / self._variances(points)).mean(axis=0)

    @cached_property
    def _weight(self) -> Gaussians | None:
        return self._mixture() if self._mixture else None

    def objective(self, start: np.ndarray) -> Objective:
        forms = self._closed
        runs = self._emulator.process.x
        if not forms or len(runs) * runs.size > _LARGEST_CLOSED:
            return super().objective(start)
        # An emulator can be so sure that the closed integral would be lost in rounding.
        lost = (self._integrals(start[None])[:, 0] <= _MARGIN * forms.rounding(start)).any()
        weight = None if lost else self._weight
        if not weight:
            return super().objective(start)

        def closed(x: np.ndarray) -> tuple[float, np.ndarray]:
            integral, integral_slope = forms.squared_covariance(x, weight)
            variance = self._variances(x[None])[:, 0]
            variance_slope = forms.variance_gradient(x)
            # The quotient rule, averaged over the draws.
            factor = self._scale / variance / len(variance)
            slope = integral_slope - (integral / variance)[:, None] * variance_slope
            return factor @ integral, factor @ slope

        return closed
