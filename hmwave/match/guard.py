"""Guarding an emulator by leave-one-out, so that overconfidence rules out nothing."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.protocol import Mixture
from hmwave.problem.scale import Scale
from hmwave.problem.targets import Bands

FEWEST_TRUSTED_RUNS = 5  # with fewer, leave-one-out tests nothing
# A focus level's runs were picked for lying near the targets, so they understate how much the
# output varies, and leaving them out in turn cannot show that. More caution keeps more volume.
_SELECTION = 1.3
NEARLY_EXACT = 1 - 1e-8  # a skill at which rounding roughens the likelihood, to no harm


@dataclass(frozen=True, eq=False)
class Guarded:
    """A model of some outputs at one focus level, and how it fared on its own runs.

    Attributes
    ----------
    model : the emulators, widened; they are of the outputs on the `scale`
    level : 0 for all runs, and higher for ever better ones
    rows : the runs that it was trained on
    errors : (runs, c) standardised leave-one-out errors, before widening
    skill : (c,) the share of each output's variance that leave-one-out predicts
    error_sd : (c,) the typical sd of a prediction at a left-out run
    trusted : (c,) whether the output may rule points out
    unscaled : if there is a scale, the model without it that this one beat
    """

    model: OutputModel
    level: int
    rows: np.ndarray
    errors: np.ndarray
    skill: np.ndarray
    error_sd: np.ndarray
    trusted: np.ndarray
    scale: Scale = field(default_factory=Scale)
    unscaled: "Guarded | None" = None

    @property
    def columns(self) -> np.ndarray:
        return self.model.columns

    @property
    def linear(self) -> "Guarded":
        """The model without a scale, for work in which the outputs must be Gaussian."""
        return self.unscaled or self

    @property
    def mixing(self) -> float:
        """The worst R̂ of its emulators' samplers."""
        return max(emulator.summary().mixing for emulator in self.model.emulators)

    @cached_property
    def _cautious(self) -> OutputModel:
        model = self.model
        return replace(model, widening=_SELECTION * model.widening) if self.level else model

    def judging(self, bands: Bands) -> tuple[OutputModel, Bands]:
        """The model that rules points out, and its outputs' bands on its scale."""
        return self._cautious, bands[self.columns].on(self.scale)

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """On the outputs' own scale."""
        scaled = self.model.predict(points, draws)
        result = Mixture(*self.scale.moments(*scaled))
        # A wide lognormal's mean and sd are ruled by a tail that no run supports.
        if self.unscaled and (vague := scaled.variance[:, 0] > 1).any():
            plain = self.unscaled.predict(points[vague], draws)
            result.means[:, vague], result.variances[:, vague] = plain
        return result


def guard(
    model: OutputModel, level: int, rows: np.ndarray, y: np.ndarray, unit: np.ndarray
) -> Guarded:
    """Widen each output's sd until its worst left-out run is within three.

    A tenth of the target's `unit` counts towards that sd, as so small an error loses no match.

    An output fails outright, and is not trusted, if over a fifth of its runs are further out
    than that, or if its emulator predicts them no better than their average does.
    """
    left_out = model.leave_one_out()
    residuals, sd = y - left_out.mean, np.sqrt(left_out.variance)
    varies = y.std(axis=0) > 1e-14 * np.abs(y.mean(axis=0))
    errors = np.where(varies, residuals / sd, 0.0)
    skill = np.where(varies, 1 - (residuals**2).mean(axis=0) / (y.var(axis=0) + 1e-300), 1.0)
    slight = np.abs(residuals) <= 1e-3 * y.std(axis=0)  # rounding, in an all but exact fit
    covered = ((np.abs(errors) <= 3) | slight).mean(axis=0) >= 0.8
    trusted = covered & ((skill > 0) | model.noisy) & (len(y) >= FEWEST_TRUSTED_RUNS)
    if level:  # good runs that all agree say nothing of the points around them
        trusted &= varies
    widening = np.sqrt(np.maximum(((errors / 3) ** 2 - (0.1 * unit / sd) ** 2).max(axis=0), 1))
    error_sd = widening * np.sqrt(
        np.maximum(sd**2 - model.noise(model.emulators[0].x), 0).mean(axis=0)
    )
    widened = replace(model, widening=widening)
    return Guarded(widened, level, rows, errors, skill, error_sd, trusted)


def _surprise(guarded: Guarded, rows: np.ndarray) -> np.ndarray:
    """Minus the mean log density of some of its runs, each left out; shape (c,).

    It is on the outputs' own scale and after widening, so that any two models compare.
    """
    widened = guarded.model.widening
    variance = guarded.model.leave_one_out().variance * widened**2
    each = ((guarded.errors / widened) ** 2 + np.log(variance)) / 2
    outputs = guarded.scale.inverse(guarded.model.emulators[0].y[:, None])
    each -= np.log(np.abs(guarded.scale.slope(outputs)))
    return each[np.isin(guarded.rows, rows)].mean(axis=0)


def predicts_better(new: Guarded, old: Guarded, rows: np.ndarray, by: float = 0.0) -> bool:
    """Whether a model is trusted, and gives the runs `rows` more log density than another."""
    if not new.trusted.any():
        return False
    if (new.trusted & ~old.trusted).any() or not np.isin(old.rows, rows).any():
        return True
    gains = (_surprise(old, rows) - _surprise(new, rows))[new.trusted]
    return bool(gains.mean() > by)
