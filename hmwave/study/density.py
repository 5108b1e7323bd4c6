"""An output's distribution under the priors, or as a forecast, in the user's names and units."""

import math
from collections.abc import Iterable
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hmwave.calibrate.density import BAND, describe, effective_size
from hmwave.calibrate.density_tails import condense, tail_sample
from hmwave.calibrate.forecast import DRAWS, output_errors, output_mean
from hmwave.emulate.outputs import OutputModel
from hmwave.errors import InputError, suggest
from hmwave.match.guard import Guarded
from hmwave.study.calibration import posterior_points
from hmwave.study.data import generator, logged_columns
from hmwave.study.fit import Fit
from hmwave.study.fits import Fits
from hmwave.study.queries import nroy_points
from hmwave.study.state import State
from hmwave.tables import listing

OVER = ("prior", "nroy", "posterior")
_LEVELS = (1e-4, 1e-3, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999, 0.9999)
_PRIOR_POINTS = 2**17
_POINTS = 2**13  # at which functions are drawn
_FEWEST_BEYOND = 5  # points, for a quantile to be given


def density(
    state: State, output: str, over: str = "prior", above: float | Iterable[float] = ()
) -> pd.DataFrame:
    """`value`, `density`, `lower` and `upper`, with quantiles and exceedances in `attrs`."""
    column, thresholds = _column(state, output), _thresholds(above)
    _check_over(state, over)
    fit = Fits(state).current()
    if not fit.focus.emulated[column]:
        raise InputError(f"Too few runs gave {output!r} to emulate it. Add runs that report it.")
    rng = generator(state.problem, fit.wave, "density")
    with threadpool_limits(1):
        if over == "prior":
            state.progress.step(f"Searching the tails of {output}")
            points, weights, size = _prior_sample(fit, column, rng)
            models, rarest = [(_coarsest(fit, column), np.ones(len(points), dtype=bool))], 0.0
        else:
            points, weights = _forecast_sample(state, over, rng)
            models, size = _finest(fit, column, points), effective_size(weights)
            rarest = min(_FEWEST_BEYOND / size, 0.5)
        state.progress.step(f"Drawing {output} from its emulator")
        paths = _paths(fit, column, models, points, rng)
        levels = [level for level in _LEVELS if min(level, 1 - level) >= rarest]
        found = describe(paths, weights, size, levels, thresholds)
        _warn(state, fit, column, points, weights)
    estimate, lower, upper = found.density
    table = pd.DataFrame({"value": found.grid, "density": estimate, "lower": lower, "upper": upper})
    table.attrs = {
        "output": output,
        "over": over,
        "band": BAND,
        "quantiles": _records("probability", levels, "value", found.quantiles),
        "exceedances": _records("value", thresholds, "probability", found.exceedances),
    }
    return table


def _records(given: str, keys: list[float], name: str, rows: np.ndarray) -> list[dict[str, float]]:
    return [
        {given: key, name: estimate, "lower": lower, "upper": upper}
        for key, (estimate, lower, upper) in zip(keys, rows.T.tolist(), strict=True)
    ]


def _column(state: State, output: str) -> int:
    names = state.problem.output_names
    if output not in names:
        hint = suggest(str(output), names) or f" It has {listing(names)}."
        raise InputError(
            f"The study emulates no output {output!r}.{hint} To add one that the runs reported, "
            "list it under `outputs` in study.toml."
        )
    return names.index(output)


def _thresholds(above: float | Iterable[float]) -> list[float]:
    values = list(above) if np.iterable(above) and not isinstance(above, str) else [above]
    for value in values:
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"above: {value!r} is not a finite number. Give values of the output.")
    return np.array(values, dtype=float).tolist()


def _check_over(state: State, over: str) -> None:
    if over not in OVER:
        raise InputError(f"over: there is no {over!r}. Choose from {', '.join(OVER)}.")
    if over == "nroy" or (over == "posterior" and not state.problem.field):
        state.need_targets(f"density --over {over}")


def _coarsest(fit: Fit, column: int) -> Guarded:
    return next(one for one in fit.focus.models if column in one.model.columns)


def _finest(fit: Fit, column: int, points: np.ndarray) -> list[tuple[Guarded, np.ndarray]]:
    """The models that `predict` uses for this output, each with the points where it does."""
    pieces = np.array_split(points, -(-len(points) // fit.region().chunk))
    source = np.concatenate([fit.focus.trace(piece)[1][:, column] for piece in pieces])
    return [(fit.focus.models[place], source == place) for place in np.unique(source)]


def _alone(one: Guarded, column: int) -> OutputModel:
    """The best model of this one output, or of its logarithm."""
    return OutputModel.join([one.best.model], np.array([column]))


def _prior_sample(
    fit: Fit, column: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Points, weights, and the size of the larger sample that they stand for."""
    space = fit.definition.problem.inputs
    mean = partial(output_mean, _alone(_coarsest(fit, column), column))
    size = _PRIOR_POINTS >> (space.dimension // 33).bit_length()  # at most 32 MiB an array
    points, weights = tail_sample(space, mean, size, rng)
    rows, weights = condense(mean(points), weights, _POINTS, rng)
    return points[rows], weights, size


def _forecast_sample(
    state: State, over: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    space = state.problem.inputs
    if over == "nroy":
        points = nroy_points(state, _POINTS)
        log_prior = space.log_prior(points)
        return space.snap(points), np.exp(log_prior - log_prior.max())
    drawn = posterior_points(state, _POINTS)
    points = space.prior_quantile(rng.random((len(drawn), space.dimension)))
    points[:, : drawn.shape[1]] = drawn  # any control variables keep their priors
    return space.snap(points), np.ones(len(points))


def _paths(
    fit: Fit,
    column: int,
    models: list[tuple[Guarded, np.ndarray]],
    points: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The emulator's mean and then its draws, shape (1 + DRAWS, m), in the user's units."""
    paths = np.empty((1 + DRAWS, len(points)))
    for one, rows in models:
        model = _alone(one, column)
        paths[:, rows] = output_mean(model, points[rows])
        if _varies(fit, column):
            paths[1:, rows] += output_errors(model, points[rows], rng)
        if warp := one.best.warp:
            paths[:, rows] = warp.origin + warp.sign * _exponential(paths[:, rows])
    return _exponential(paths) if column in logged_columns(fit.definition.problem) else paths


def _exponential(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, -200, 200))


def _varies(fit: Fit, column: int) -> bool:
    values = fit.data.y[:, column]
    return bool(np.nanmin(values) < np.nanmax(values))


def _warn(state: State, fit: Fit, column: int, points: np.ndarray, weights: np.ndarray) -> None:
    name = state.problem.output_names[column]
    if not _varies(fit, column):
        state.progress.warn(
            f"Every run gave the same {name}, so its density is a spike. The emulator cannot know "
            "of other values until a run finds one."
        )
    elif not any(column in one.model.columns[one.best.trusted] for one in fit.focus.models):
        state.progress.warn(
            f"The emulator of {name} failed its leave-one-out check, so neither the density nor "
            "its band can be trusted. Add runs; `hmwave diagnose` says more."
        )
    if (failing := np.average(~fit.feasible(points), weights=weights)) > 0.005:
        state.progress.warn(
            f"The simulator is likely to fail for {failing:.0%} of these inputs. The density "
            "includes them, by extrapolation. To leave them out, narrow the ranges."
        )
