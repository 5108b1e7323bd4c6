"""An output's distribution under the priors, or as a forecast, in the user's names and units."""

import math
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from hmwave.advice.emulators import density_warnings
from hmwave.analyse.over import check_over, points_over
from hmwave.calibrate.density import BAND, describe
from hmwave.calibrate.forecast import POINTS, paths, prior_sample
from hmwave.cores import one_blas_thread
from hmwave.errors import InputError, suggest
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.progress import Progress
from hmwave.tables import listing

_LEVELS = (1e-4, 1e-3, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999, 0.9999)
_ROUGH_POINTS = 1000  # which put ten beyond the 99% point
_FEWEST_BEYOND = 5  # effective points beyond a quantile, for it to be given


class DensityRequest:
    """The arguments of `Study.density`, checked before anything is fitted."""

    def __init__(
        self, definition: Definition, output: str, over: str, above: float | Iterable[float] = ()
    ) -> None:
        names = definition.problem.output_names
        if output not in names:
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
        check_over(definition, "density", over)
        self.output = output
        self.over = over
        self.above = np.array(values, dtype=float).tolist()


def density(
    fit: WaveFit, request: DensityRequest, progress: Progress, rough: bool = False
) -> pd.DataFrame:
    """`value`, `density`, `lower` and `upper`, with quantiles and exceedances in `attrs`.

    A `rough` forecast is far quicker, and reaches only the 1% and 99% points.
    """
    output = request.output
    over = request.over
    column = fit.problem.output_names.index(output)
    if not fit.regime.emulated[column]:
        raise InputError(f"Too few runs gave {output!r} to emulate it. Add runs that report it.")
    rng = fit.problem.rng(fit.wave, "density")
    with one_blas_thread():
        if over == "prior":
            progress.step(f"Searching the tails of {output}")
            points, weights, size, size_in_tails = prior_sample(fit, column, rng)
        else:
            count = _ROUGH_POINTS if rough else POINTS
            points, size = points_over(fit, over, count, rng, progress, rough)
            weights = np.ones(len(points))
            size_in_tails = size
        rarest = min(_FEWEST_BEYOND / size_in_tails, 0.5)
        progress.step(f"Drawing {output} from its emulator")
        drawn = paths(fit, column, points, over != "prior", rng)
        levels = [level for level in _LEVELS if min(level, 1 - level) >= rarest]
        summary = describe(drawn, weights, size, levels, request.above)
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
        "exceedances": _records("value", request.above, "probability", summary.exceedances),
    }
    return table


def _records(given: str, keys: list[float], name: str, rows: np.ndarray) -> list[dict[str, float]]:
    return [
        {given: key, name: estimate, "lower": lower, "upper": upper}
        for key, (estimate, lower, upper) in zip(keys, rows.T.tolist(), strict=True)
    ]
