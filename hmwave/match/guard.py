"""Guarding an emulator by leave-one-out, so that overconfidence rules out nothing."""

from dataclasses import dataclass, replace

import numpy as np

from hmwave.emulate.outputs import OutputModel

FEWEST_TRUSTED_RUNS = 5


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
    """

    model: OutputModel
    level: int
    rows: np.ndarray
    errors: np.ndarray
    skill: np.ndarray
    error_sd: np.ndarray
    trusted: np.ndarray


def guard(model: OutputModel, level: int, rows: np.ndarray, y: np.ndarray) -> Guarded:
    """Widen each output's sd until its worst left-out run is within three.

    An output fails outright, and is not trusted, if over a fifth of its runs are further out
    than that, or if its emulator predicts them no better than their average does.
    """
    left_out = model.leave_one_out()
    residuals, sd = y - left_out.mean, np.sqrt(left_out.variance)
    varies = y.std(axis=0) > 1e-14 * np.abs(y.mean(axis=0))
    errors = np.where(varies, residuals / sd, 0.0)
    skill = np.where(varies, 1 - (residuals**2).mean(axis=0) / (y.var(axis=0) + 1e-300), 1.0)
    covered = (np.abs(errors) <= 3).mean(axis=0) >= 0.8
    trusted = covered & ((skill > 0) | model.noisy) & (len(y) >= FEWEST_TRUSTED_RUNS)
    if level:  # good runs that all agree say nothing of the points around them
        trusted &= varies
    widening = np.maximum(np.abs(errors).max(axis=0) / 3, 1)
    error_sd = widening * np.sqrt(np.maximum(sd**2 - model.noise, 0).mean(axis=0))
    widened = replace(model, widening=widening)
    return Guarded(widened, level, rows, errors, skill, error_sd, trusted)
