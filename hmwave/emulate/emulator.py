"""One output's emulator, as the rest of hmwave sees it. Points are in the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hmwave.emulate.calibration import UniformFactor, VarianceFactor
from hmwave.emulate.coding import Coding
from hmwave.emulate.gp.integrals import ClosedForms
from hmwave.emulate.noise import NoiseModel
from hmwave.emulate.protocol import Lessons, Mixture, Noise, Process


@dataclass(frozen=True, eq=False)
class Emulator:
    """A `Process` of coded inputs, with calibrated variances and the simulator's noise.

    It is the one wrapper of a process. Methods of the same names mean what they mean there.

    Attributes
    ----------
    process : the model of the simulator's mean
    coding : turns points into the process's inputs
    calibration : the factor on the process's variance
    noise_model : a stochastic simulator's noise; None for an exact one
    """

    process: Process
    coding: Coding = field(default_factory=Coding)
    calibration: VarianceFactor = field(default_factory=UniformFactor)
    noise_model: NoiseModel | None = None

    @property
    def draws(self) -> int:
        return self.process.draws

    @property
    def work(self) -> int:
        """About the multiplications in one draw's prediction at one point.

        Effort is shared out by such counts and never by a clock, so that results repeat anywhere.
        """
        runs = len(self.process.x)
        return runs * (runs + 200)  # one correlation costs about as much as 200 multiplications

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """The belief about the simulator's mean. It includes the `nugget`, and not the `noise`."""
        inputs = self.coding(points)
        means, variances = self.process.predict(inputs, draws)
        return Mixture(means, variances * self.calibration(inputs))

    def noise(self, points: np.ndarray) -> Noise:
        """The simulator's own scatter, shape (m,). It is zero for an exact simulator."""
        if not self.noise_model:
            return Noise(np.zeros(len(points)), np.zeros(len(points)))
        log_variance, log_sd = self.noise_model(self.coding(points))
        return Noise(np.exp(log_variance), log_sd)

    def nugget(self, points: np.ndarray) -> np.ndarray:
        """The part (draws, m) of a prediction's variance that is detail too fine to follow."""
        if self.process.noisy:
            return np.zeros((self.draws, len(points)))
        inputs = self.coding(points)
        return self.process.noise(inputs) * self.calibration(inputs)

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        their_inputs = self.coding(others)
        uncalibrated = self.process.covariance(their_inputs)
        their_factors = np.sqrt(self.calibration(their_inputs))

        def between(points: np.ndarray) -> np.ndarray:
            inputs = self.coding(points)
            return uncalibrated(inputs) * np.outer(np.sqrt(self.calibration(inputs)), their_factors)

        return between

    def leave_one_out(self, calibrated: bool = False) -> Mixture:
        """Each run as predicted from the others, with the noise; shape (draws, runs).

        Replicates are left out together. They test the noise, so the mean is always calibrated.
        """
        if self.noise_model:
            return self.noise_model.leave_one_out(self.calibration)
        means, variances = self.process.leave_one_out()
        if calibrated:
            variances = variances * self.calibration(self.process.x)
        return Mixture(means, variances)

    def take(self, draws: slice) -> Self:
        return replace(self, process=self.process.take(draws))

    def condition(self, x: np.ndarray, y: np.ndarray) -> Self:
        """The process learns from the runs. The calibration and the noise stay as they are."""
        noise = self.noise(x).variance if self.noise_model else None
        return replace(self, process=self.process.condition(self.coding(x), y, noise))

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        return self.process.mean(self.coding(points), draws)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, slopes = self.process.gradient(self.coding(points))
        return mean, self.coding.by_axis(slopes)

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = self.coding(groups)
        means, covariances = self.process.predict_jointly(inputs)
        factors = np.sqrt(self.calibration(np.concatenate(inputs))).reshape(groups.shape[:2])
        return means, covariances * factors[:, :, None] * factors[:, None]

    def lessons(self) -> Lessons | None:
        lessons = self.process.lessons()
        if not (lessons and self.coding):
            return lessons
        warps = self.coding.by_axis(lessons.warps)
        return Lessons(warps, lessons.log_like, self.coding.by_axis(lessons.slopes), None)

    def closed_forms(self) -> ClosedForms | None:
        """The process's own, which leave the calibration out. Choices and noise have none."""
        return None if self.coding or self.noise_model else self.process.closed_forms()
