"""What a wave has learned of a stochastic simulator's noise and modes, and how well that fits."""

import numpy as np

from hmwave.emulate.replicates import Replicates
from hmwave.fit.model import FittedModel
from hmwave.match.wave import WaveFit
from hmwave.schema import ModeSummary, NoiseCheck

_DEAD = 0.1  # of the upper mode's level: a lower mode under this has died out


def noise_sds(fit: WaveFit, fitted: FittedModel, j: int, points: np.ndarray) -> np.ndarray:
    """The noise of a model's `j`th output at some points, in the user's units."""
    mean = fitted.predict(points, 1).mean[:, j]
    variance = fitted.model.scatter(points)[:, j]
    return np.sqrt(fit.scales[fitted.columns[j]].moments(mean, variance)[1])


def check_noise(fit: WaveFit, fitted: FittedModel, j: int) -> NoiseCheck:
    """The noise's range over the runs, and their left-out errors where it is least and largest."""
    runs = Replicates.of(
        fit.training.x[fitted.rows], fit.training.y[fitted.rows, fitted.columns[j]]
    )
    sds = noise_sds(fit, fitted, j, runs.x)
    thirds = np.array_split(fitted.errors[np.argsort(sds[runs.index], kind="stable"), j], 3)
    quiet, loud = (float(np.sqrt(np.mean(part**2))) for part in thirds[::2])
    repeated = runs.count > 1
    return NoiseCheck(
        least_sd=float(np.quantile(sds, 0.025)),
        largest_sd=float(np.quantile(sds, 0.975)),
        quiet_rms_error=quiet,
        loud_rms_error=loud,
        settings=len(runs.x),
        replicated=int(repeated.sum()),
        identical=bool(repeated.any() and runs.squares.max() <= 1e-24 * (runs.mean**2).max()),
    )


def summarise_modes(fit: WaveFit) -> ModeSummary | None:
    """The two modes over the region or, if there is none, over the priors or the closest points."""
    modes = fit.predictive.modes
    if not modes or modes.shown_by is None:
        return None
    column = modes.shown_by
    points = fit.problem.inputs.snap(fit.sample.points)
    lower = fit.predictive.regimes[modes.first_is_upper].chance(points)
    upper = modes.in_first == modes.first_is_upper
    # The runs nearest the sample say what each mode gives there, whatever is emulated.
    gaps = np.min(
        [np.linalg.norm(fit.training.x - point, axis=1) for point in points[:200]], axis=0
    )
    levels = []
    for rows in (np.flatnonzero(~upper), np.flatnonzero(upper)):
        near = rows[np.argsort(gaps[rows], kind="stable")[: max(5, len(rows) // 4)]]
        levels.append(
            float(fit.problem.scales[column].inverse(np.median(fit.training.y[near, column])))
        )
    return ModeSummary(
        output=fit.problem.output_names[column],
        lower_share=float(lower.mean()),
        lower=levels[0],
        upper=levels[1],
        dies_out=0 <= levels[0] < _DEAD * levels[1],
    )
