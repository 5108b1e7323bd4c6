"""An output's distribution under the priors, or as a forecast, in the user's names and units."""

import math
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hmwave.advice.emulators import density_warnings
from hmwave.analyse.calibration import calibrate
from hmwave.analyse.points import nroy_points
from hmwave.calibrate.density import BAND, describe
from hmwave.calibrate.forecast import POINTS, paths, prior_sample
from hmwave.errors import InputError, suggest
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.progress import Progress
from hmwave.sampling.anneal import effective_size
from hmwave.tables import listing

OVER = ("prior", "nroy", "posterior")
_LEVELS = (1e-4, 1e-3, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999, 0.9999)
_FEWEST_BEYOND = 5  # points, for a quantile to be given


class Question:
    """The arguments of `Study.density`, checked before anything is fitted."""

    def __init__(
        self, definition: Definition, output: str, over: str, above: float | Iterable[float] = ()
    ) -> None:
        if output not in (names := definition.problem.output_names):
            hint = suggest(str(output), names) or f" It has {listing(names)}."
            raise InputError(
                f"The study emulates no output {output!r}.{hint} To add one that the runs "
                "reported, list it under `outputs` in study.toml. For a series, use `hmwave "
                "forecast`, or list a point of it, as in level[3]."
            )
        values = list(above) if np.iterable(above) and not isinstance(above, str) else [above]
        for value in values:
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(
                    f"above: {value!r} is not a finite number. Give values of the output."
                )
        if over not in OVER:
            raise InputError(f"over: there is no {over!r}. Choose from {', '.join(OVER)}.")
        if over != "prior":
            definition.need_targets(f"density --over {over}", field_will_do=over == "posterior")
        self.output = output
        self.over = over
        self.above = np.array(values, dtype=float).tolist()


def density(fit: WaveFit, question: Question, progress: Progress) -> pd.DataFrame:
    """`value`, `density`, `lower` and `upper`, with quantiles and exceedances in `attrs`."""
    output = question.output
    over = question.over
    thresholds = question.above
    if not fit.predictive.emulated[column := fit.problem.output_names.index(output)]:
        raise InputError(f"Too few runs gave {output!r} to emulate it. Add runs that report it.")
    rng = fit.problem.rng(fit.wave, "density")
    rarest = 0.0
    with threadpool_limits(1):
        if over == "prior":
            progress.step(f"Searching the tails of {output}")
            points, weights, size = prior_sample(fit, column, rng)
        else:
            points, weights = _forecast_sample(fit, over, rng, progress)
            rarest = min(_FEWEST_BEYOND / (size := effective_size(weights)), 0.5)
        progress.step(f"Drawing {output} from its emulator")
        drawn = paths(fit, column, points, over != "prior", rng)
        levels = [level for level in _LEVELS if min(level, 1 - level) >= rarest]
        summary = describe(drawn, weights, size, levels, thresholds)
        for warning in density_warnings(fit, column, points, weights):
            progress.warn(warning)
    estimate, lower, upper = summary.density
    table = pd.DataFrame(
        {"value": summary.grid, "density": estimate, "lower": lower, "upper": upper}
    )
    table.attrs = {
        "output": output,
        "over": over,
        "band": BAND,
        "quantiles": _records("probability", levels, "value", summary.quantiles),
        "exceedances": _records("value", thresholds, "probability", summary.exceedances),
    }
    return table


def _records(given: str, keys: list[float], name: str, rows: np.ndarray) -> list[dict[str, float]]:
    return [
        {given: key, name: estimate, "lower": lower, "upper": upper}
        for key, (estimate, lower, upper) in zip(keys, rows.T.tolist(), strict=True)
    ]


def _forecast_sample(
    fit: WaveFit, over: str, rng: np.random.Generator, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    space = fit.problem.inputs
    if over == "nroy":
        points = nroy_points(fit, POINTS, progress)
        log_prior = space.log_prior(points)
        return space.snap(points), np.exp(log_prior - log_prior.max())
    drawn = calibrate(fit, POINTS, progress).points
    points = space.draw_prior(len(drawn), rng)
    points[:, : drawn.shape[1]] = drawn  # any control variables keep their priors
    return space.snap(points), np.ones(len(points))
