"""The closest fit: the setting whose outputs are nearest the targets as a whole."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hmwave.fit.arrays import losses, standardised, tamed
from hmwave.fit.training import TrainingSet
from hmwave.match.regime import Regime
from hmwave.observe.checks import ResidualCheck
from hmwave.observe.model import ErrorModel
from hmwave.problem.arrays import ArrayTarget
from hmwave.problem.space import Space
from hmwave.sampling.descent import descend

_STARTS = 4  # of the best runs, and as many of the best other points
_STEPS = 40  # at most: a curved valley takes about twenty
_TOLERANCE = 0.02  # in χ², far under the 1 that is one sd of a parameter
_DIFFERENCE = 1e-3  # of a range, for the outputs' slopes
_UNIFORM_SD = 12**-0.5  # of a parameter over its range
_VAGUE = 2.0  # emulator's sds that count against a point, so that a tested fit beats a guessed one


@dataclass(frozen=True, eq=False)
class ClosestFit:
    """A `point`, with its `outputs` (targets,) on their emulated scales and the emulators' `sds`.

    If it is a run, `run` is its id and the outputs are its own.
    """

    point: np.ndarray
    outputs: np.ndarray
    sds: np.ndarray
    run: int | None = None

    def residuals(self, array: ArrayTarget) -> np.ndarray:
        return array.residuals(self.outputs[array.columns])


@dataclass(frozen=True, eq=False)
class FitSearch:
    """Least squares on a `regime`'s emulators, under the error models of the `training` set."""

    space: Space
    regime: Regime
    training: TrainingSet

    def outputs(self, points: np.ndarray) -> np.ndarray:
        """The medians (m, targets). A target with no emulator is NaN."""
        pieces = np.array_split(points, 1 + len(points) // self.regime.chunk)
        medians = np.vstack([self.regime.predict(own, 1).quantile(0.0) for own in pieces])
        return medians[:, : len(self.regime.bands)]

    @cached_property
    def _ranked(self) -> np.ndarray:
        """The rows of the runs that the study file allows, the best first."""
        rows = np.argsort(losses(self.training, self.training.errors), kind="stable")
        return rows[self._admits(self.training.x[rows])]

    @cached_property
    def _errors(self) -> list[ErrorModel]:
        """With a noisy simulator's scatter near its best runs."""
        best = self.training.x[self._ranked[:_STARTS]]
        return [self.with_noise(own, best) if self.training.noisy else own for own in self.checked]

    @cached_property
    def checked(self) -> list[ErrorModel]:
        """The error models of the arrays whose every reading has an emulator."""
        return [e for e in self.training.errors if self.regime.emulated[e.array.columns].all()]

    def with_noise(self, errors: ErrorModel, points: np.ndarray) -> ErrorModel:
        """The errors with the simulator's own scatter at some points, taken as independent."""
        columns = errors.array.columns
        noise = self.regime.predict(points, 1).noise.variance.mean(axis=0)[columns]
        slopes = errors.array.emulated_slopes
        return errors.with_extra(noise * self.regime.bands.of_run[columns] * slopes**2)

    def _admits(self, points: np.ndarray) -> np.ndarray:
        return self.space.admits(points) & (self.regime.shortfall(points, 0) == 0)

    def _residuals(self, y: np.ndarray, is_robust: bool) -> np.ndarray:
        residuals = np.nan_to_num(standardised(self.training, self._errors, y))
        return tamed(residuals) if is_robust else residuals

    def _loss(self, y: np.ndarray, is_robust: bool) -> np.ndarray:
        return np.square(self._residuals(y, is_robust)).sum(axis=1)

    def _minima(self, starts: np.ndarray, is_robust: bool) -> np.ndarray:
        """Whole numbers move freely at first. Then they are rounded, and the rest move again."""
        is_stepped = np.array([p.integer for p in self.space.parameters])
        is_fixed = np.array(self.space.kinds) > 0
        for held in [is_fixed, is_fixed | is_stepped][: 1 + is_stepped.any()]:

            def placed(points: np.ndarray, held: np.ndarray = held) -> np.ndarray:
                return np.where(held, self.space.snap(points), points)

            found = descend(
                lambda points: self._residuals(self.outputs(placed(points)), is_robust),
                starts,
                lambda points: self._admits(placed(points)),
                _STEPS,
                _TOLERANCE,
            )
            found = self.space.snap(found)
            starts = np.where(self._admits(found)[:, None], found, starts)
        return starts

    def closest(self, others: np.ndarray, is_robust: bool = False) -> ClosestFit | None:
        """Search from the best runs, and from the best of some `others`.

        A robust search is not drawn aside by a few bad readings.
        """
        training = self.training
        rows = self._ranked[:_STARTS]
        if not len(rows):
            return None
        loss = partial(self._loss, is_robust=is_robust)
        others = self.space.snap(others)
        others = others[self._admits(others)]
        best_others = others[np.argsort(loss(self.outputs(others)), kind="stable")[:_STARTS]]
        minima = self._minima(np.vstack([training.x[rows], best_others]), is_robust)
        outputs = self.outputs(minima)
        sds = self.sds(minima)
        scores = loss(outputs) + np.nansum((_VAGUE * sds / training.bands.unit) ** 2, axis=1)
        best = scores.argmin()
        own = training.y[rows, : outputs.shape[1]]
        is_whole = (np.isnan(own) <= np.isnan(outputs[best])).all(axis=1)
        own_scores = np.where(is_whole, loss(own), np.inf)
        if training.noisy or training.has_weather or scores[best] < own_scores.min() - _TOLERANCE:
            return ClosestFit(minima[best], outputs[best], sds[best])
        row = rows[own_scores.argmin()]
        outputs = training.y[row, : own.shape[1]]
        return ClosestFit(training.x[row], outputs, np.zeros(len(outputs)), training.runs[row].id)

    def sds(self, points: np.ndarray) -> np.ndarray:
        """The emulators' (m, targets), as half the width of their central 68%."""
        predicted = self.regime.predict(points, 2)
        return (predicted.quantile(1.0) - predicted.quantile(-1.0))[:, : len(self.regime.bands)] / 2

    def slopes(self, closest: ClosestFit, array: ArrayTarget) -> np.ndarray:
        """The change (d, n) in an array's residuals for one sd of each parameter.

        A parameter near the end of its range has less room, and so explains less.
        """
        point = closest.point
        steps = np.where(point < 0.5, _DIFFERENCE, -_DIFFERENCE)
        outputs = self.outputs(np.vstack([point, point + np.diag(steps)]))[:, array.columns]
        residuals = array.residuals(outputs)
        room = np.minimum(2 * np.minimum(point, 1 - point), _UNIFORM_SD)
        room *= np.array(self.space.kinds) == 0
        return np.nan_to_num(residuals[1:] - residuals[0]) * (room / steps)[:, None]

    def check(
        self, closest: ClosestFit, errors: ErrorModel, rng: np.random.Generator
    ) -> ResidualCheck:
        """The tests of one array's residuals, which allow for the emulators' sd at the fit."""
        array = errors.array
        outputs = array.scales.inverse(closest.outputs[array.columns])
        scores = array.distribution.scores(array.values, outputs, array.repeats, rng)
        vague = errors.with_extra((closest.sds[array.columns] * array.emulated_slopes) ** 2)
        sharing = len(self.training.errors)
        return ResidualCheck(vague, scores, self.slopes(closest, array), sharing)
