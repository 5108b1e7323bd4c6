"""Guarding an emulator by leave-one-out, so that overconfidence rules out nothing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmwave.emulate.mixture import Mixture
from hmwave.emulate.outputs import OutputModel
from hmwave.match.warp import Warp
from hmwave.problem.targets import Bands

FEWEST_TRUSTED_RUNS = 5
_SELECTION = 1.3  # on a focus level's sd, when it rules points out
NEARLY_EXACT = (
    1 - 1e-8
)  # a skill at which rounding roughens the likelihood, and nothing is at stake


@dataclass(frozen=True, eq=False)
class Guarded:
    """A model of some outputs at one focus level, and how it fared on its own runs.

    Attributes
    ----------
    model : the emulator, widened
    level : 0 for all runs, and higher for ever better ones
    rows : the runs that it was trained on
    errors : (runs, c) standardised leave-one-out errors, before widening
    skill : (c,) the share of each output's variance that leave-one-out predicts
    error_sd : (c,) the typical sd of a prediction at a left-out run
    trusted : (c,) whether the output may rule points out
    warp : the scale that this model is on, if it is another's `logged`
    logged : a model of the output on a log scale, if that predicts better. It then rules points
        out and predicts in this one's place, which remains for work that needs a linear model.
    """

    model: OutputModel
    level: int
    rows: np.ndarray
    errors: np.ndarray
    skill: np.ndarray
    error_sd: np.ndarray
    trusted: np.ndarray
    warp: Warp | None = None
    logged: "Guarded | None" = None

    @property
    def best(self) -> "Guarded":
        return self.logged or self

    @cached_property
    def _cautious(self) -> OutputModel:
        # A focus level's runs were picked for lying near the targets, so they understate how
        # much the output varies, and leaving them out in turn cannot show that.
        model = self.best.model
        return replace(model, widening=_SELECTION * model.widening) if self.level else model

    def judging(self, bands: Bands) -> tuple[OutputModel, Bands]:
        """The model that rules points out, and its outputs' bands on its scale."""
        own = bands[self.model.columns]
        return self._cautious, self.best.warp.bands(own) if self.best.warp else own

    def predict(self, points: np.ndarray, components: int | None = None) -> Mixture:
        """On the output's own scale."""
        found = self.best.model.predict(points, components)
        result = self.unwarped(found)
        # A wide lognormal's mean and sd are ruled by a tail that no run supports.
        if self.logged and (vague := found.variance[:, 0] > 1).any():
            result.means[:, vague], result.variances[:, vague] = self.model.predict(
                points[vague], components
            )
        return result

    def unwarped(self, prediction: Mixture) -> Mixture:
        """A prediction by the `best` model, on the output's own scale."""
        return self.best.warp.undo(prediction) if self.best.warp else prediction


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
    error_sd = widening * np.sqrt(np.maximum(sd**2 - model.noise, 0).mean(axis=0))
    widened = replace(model, widening=widening)
    return Guarded(widened, level, rows, errors, skill, error_sd, trusted)


def _surprise(one: Guarded, rows: np.ndarray) -> np.ndarray:
    """Minus the mean log density of some of its runs, each left out; shape (c,).

    It is on the outputs' own scale and after widening, so that any two models compare.
    """
    widened = one.model.widening
    variance = one.model.leave_one_out().variance * widened**2
    each = ((one.errors / widened) ** 2 + np.log(variance)) / 2
    if one.warp:
        each += one.model.emulators[0].y[:, None]
    return each[np.isin(one.rows, rows)].mean(axis=0)


def predicts_better(new: Guarded, old: Guarded, rows: np.ndarray, by: float = 0.0) -> bool:
    """Whether a model is trusted, and gives the runs `rows` more log density than another."""
    if not new.trusted.any():
        return False
    if (new.trusted & ~old.trusted).any() or not np.isin(old.rows, rows).any():
        return True
    gains = (_surprise(old, rows) - _surprise(new, rows))[new.trusted]
    return bool(gains.mean() > by)
