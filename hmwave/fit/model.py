"""Guarding an emulator by leave-one-out, so that overconfidence rules out nothing."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.protocol import Mixture, log_density
from hmwave.problem.scale import Scale
from hmwave.problem.targets import Bands

FEWEST_TRUSTED_RUNS = 5  # with fewer, leave-one-out tests nothing
# A focus level's runs were picked for lying near the targets, so they understate how much the
# output varies. An emulator with no local guard to show that rules out with this factor on its sd.
_SELECTION = 1.3
_MARGIN = 2.0  # times the runs' range, beyond which a vague mean is more often a swing than a fact
NEARLY_EXACT = 1 - 1e-8  # a skill at which rounding roughens the likelihood, to no harm


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model of some outputs at one focus level, and how it fared on its own runs.

    Attributes
    ----------
    model : the emulators, widened; they are of the outputs on the `scale`
    level : 0 for all runs, and higher for ever better ones
    rows : the runs that it was trained on
    errors : (runs, c) standardised leave-one-out errors, before widening
    skill : (c,) the share of each output's variance that leave-one-out predicts
    most_widening : (c,) the factor on the sd that the worst run calls for, where it lies
    trusted : (c,) whether the output may rule points out
    """

    model: OutputModel
    level: int
    rows: np.ndarray
    errors: np.ndarray
    skill: np.ndarray
    most_widening: np.ndarray
    trusted: np.ndarray
    scale: Scale = field(default_factory=Scale)

    @property
    def columns(self) -> np.ndarray:
        return self.model.columns

    @property
    def mixing(self) -> float:
        """The worst R̂ of its emulators' samplers."""
        return max(emulator.summary().mixing for emulator in self.model.emulators)

    @cached_property
    def _cautious(self) -> OutputModel:
        if not self.level or self.model.guarded_locally:
            return self.model
        return replace(self.model, widening=_SELECTION * self.model.widening)

    def judging(self, bands: Bands) -> tuple[OutputModel, Bands]:
        """The model that rules points out, and its outputs' bands on its scale."""
        return self._cautious, bands[self.columns].on(self.scale)

    @cached_property
    def _believable(self) -> tuple[float, float]:
        """Where an output may lie: up to a limit that several runs sit on, or well past them."""
        values, counts = np.unique(self.model.emulators[0].y, return_counts=True)
        margins = _MARGIN * np.ptp(values) * (counts[[0, -1]] == 1)
        return values[0] - margins[0], values[-1] + margins[1]

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """On the outputs' own scale."""
        return Mixture(*self.scale.moments(*self.predict_scaled(points, draws)))

    def predict_scaled(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """On the `scale`.

        A mean that is past what is believable moves back by up to two sd, and the sd grows.
        """
        means, variances = prediction = self.model.predict(points, draws)
        if self.model.guarded_locally and len(self.columns) == 1:
            most = 2 * np.sqrt(prediction.variance)
            shifts = (means.clip(*self._believable) - means).clip(-most, most)
            means = means + shifts
            variances = variances + shifts**2
        return Mixture(means, variances)

    def density(self, rows: np.ndarray) -> np.ndarray:
        """The mean log density of some of its runs, each left out; shape (c,)."""
        left_out = self.model.leave_one_out()
        z = left_out.mean + self.errors * np.sqrt(left_out.variance)
        return own_scale_density(left_out, z, self.scale)[np.isin(self.rows, rows)].mean(axis=0)


def own_scale_density(left_out: Mixture, z: np.ndarray, scale: Scale) -> np.ndarray:
    """The log density of values `z` on a scale, but on the outputs' own, so that all compare."""
    slopes = np.abs(scale.slope(scale.inverse(z)))
    return log_density(z, left_out.mean, left_out.variance) + np.log(slopes)


def _widening(residuals: np.ndarray, left_out: Mixture, unit: np.ndarray) -> np.ndarray:
    """The factor on each output's sd that puts its worst run within three.

    A tenth of the target's `unit` counts towards that sd, as so small an error loses no match.
    """
    squares = ((residuals / 3) ** 2 - (0.1 * unit) ** 2) / left_out.variance
    return np.sqrt(np.maximum(squares.max(axis=0), 1))


def guard(
    model: OutputModel, level: int, rows: np.ndarray, y: np.ndarray, unit: np.ndarray
) -> FittedModel:
    """Check a model on its left-out runs, and widen what its emulators have not widened locally.

    An output fails outright, and is not trusted, if over a fifth of its runs are beyond three sd,
    or if its emulator predicts them no better than their average does.
    """
    left_out = model.leave_one_out()
    varies = y.std(axis=0) > 1e-14 * np.abs(y.mean(axis=0))
    residuals = np.where(varies, y - left_out.mean, 0.0)
    errors = residuals / np.sqrt(left_out.variance)
    # One swing far past the runs' range says nothing of how well the others are predicted.
    squares = (y - left_out.mean.clip(y.min(axis=0), y.max(axis=0))) ** 2
    skill = np.where(varies, 1 - squares.mean(axis=0) / (y.var(axis=0) + 1e-300), 1.0)
    slight = np.abs(residuals) <= 1e-3 * y.std(axis=0)  # rounding, in an all but exact fit
    covered = ((np.abs(errors) <= 3) | slight).mean(axis=0) >= 0.8
    trusted = covered & ((skill > 0) | model.noisy) & (len(y) >= FEWEST_TRUSTED_RUNS)
    if level:  # good runs that all agree say nothing of the points around them
        trusted &= varies
    if (
        model.noisy
    ):  # a large draw is no fault of the emulator, whose guard sees the settings' means
        return FittedModel(model, level, rows, errors, skill, model.widening, trusted)
    widening = _widening(residuals, model.leave_one_out_locally_widened(), unit)
    most = _widening(residuals, left_out, unit)
    return FittedModel(replace(model, widening=widening), level, rows, errors, skill, most, trusted)
