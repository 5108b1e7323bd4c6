"""Posterior samples of a study's parameters, as a table."""

import numpy as np
import pandas as pd

from hmwave.advice.posterior import posterior_warnings
from hmwave.advice.wording import more_runs
from hmwave.analyse.frames import points_frame
from hmwave.calibrate.posterior import Calibration
from hmwave.cores import one_blas_thread
from hmwave.errors import InputError
from hmwave.match.wave import WaveFit
from hmwave.problem.parameters import spelt
from hmwave.progress import Progress
from hmwave.sampling.posterior import FULL, GOOD_R_HAT, Effort
from hmwave.tables import listing

_QUANTILES = {"2.5%": 0.025, "median": 0.5, "97.5%": 0.975}


def calibrate(
    fit: WaveFit, n: int, progress: Progress, warn: bool = True, effort: Effort = FULL
) -> Calibration:
    """`n` posterior draws, whose effective size is `n` too, unless the `effort` asks less."""
    names = fit.problem.goal_outputs
    if not fit.regime.emulated[: len(names)].any():
        remedy = more_runs(fit.definition)
        absent = listing(fit.problem.as_stated(names))
        raise InputError(f"Too few runs gave {absent} to emulate. Make more {remedy}.")
    with one_blas_thread():
        calibration = Calibration.sample(fit, n, progress, effort)
    for warning in posterior_warnings(calibration) if warn else ():
        progress.warn(warning)
    return calibration


def posterior_frame(calibration: Calibration) -> pd.DataFrame:
    """The draws in the user's units, with everything else as plain data in `attrs`."""
    chains = calibration.chains
    space = calibration.space
    numbers = [name for name, p in space.every.items() if not p.choices and p.value is None]
    table = points_frame(calibration.space, chains.points)
    table.attrs = {
        "summary": {name: _summary(table[name].to_numpy()) for name in numbers},
        "choices": {
            name: {spelt(c): float((table[name] == c).mean()) for c in p.choices}
            for name, p in space.every.items()
            if p.choices
        },
        "convergence": {"converged": chains.r_hat <= GOOD_R_HAT}
        | {name: value for name, value in vars(chains).items() if name != "points"},
        "errors": calibration.errors,
        "runs_inside": calibration.runs_inside,
        "warnings": posterior_warnings(calibration),
    }
    return table


def _summary(values: np.ndarray) -> dict[str, float]:
    quantiles = np.quantile(values, list(_QUANTILES.values())).tolist()
    moments = {"mean": float(values.mean()), "sd": float(values.std())}
    return moments | dict(zip(_QUANTILES, quantiles, strict=True))
