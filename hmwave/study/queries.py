"""Asking the emulators about points, with tables in the user's names and units."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hmwave.errors import EmptyRegionError, InputError
from hmwave.match.explore import explore
from hmwave.match.implausibility import nth_largest
from hmwave.problem.parameters import Space
from hmwave.study.data import generator
from hmwave.study.fit import POINTS
from hmwave.study.fits import Fits
from hmwave.study.frames import points_frame
from hmwave.study.state import State
from hmwave.study.units import in_user_units
from hmwave.tables import MAX_POINTS, ReadOptions, Source, read_table

_EDGE = 1e-9  # of a range: rounding must not put its ends outside


def _read_points(
    space: Space, source: Source, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The points as given, and in the unit cube."""
    if isinstance(source, np.ndarray):
        raise InputError(
            "Points are matched to parameters by name. Give a DataFrame, as in "
            f"pandas.DataFrame(points, columns={space.names})."
        )
    table = read_table(source, space.names, options, max_rows=MAX_POINTS)
    values = table.numbers(space.names)
    with np.errstate(all="ignore"):
        unit = space.to_unit(values)
    for row, axis in np.argwhere(~np.isfinite(unit))[:1]:
        raise InputError(
            f"{table.where(int(row), space.names[axis])}: the parameter is log-scaled, so it must "
            "be above zero. Correct the value, or remove the row."
        )
    return values, np.clip(unit, -1e3, 1e3, out=unit)


def _frame(space: Space, source: Source, values: np.ndarray, results: dict) -> pd.DataFrame:
    given = {name: values[:, i] for i, name in enumerate(space.names) if name not in results}
    index = (
        source.index if isinstance(source, pd.DataFrame) and len(source) == len(values) else None
    )
    return pd.DataFrame(given | results, index=index, copy=False)


def _pieces(state: State, text: str, count: int, size: int) -> Iterator[slice]:
    for start in range(0, count, size):
        state.progress.step(text, start, count)
        yield slice(start, start + size)


def check(state: State, source: Source, options: ReadOptions) -> pd.DataFrame:
    state.need_targets("check")
    space, names = state.problem.inputs, list(state.problem.targets)
    values, unit = _read_points(space, source, options)
    region = Fits(state).current().region()
    first, second, chance, joint = np.full((4, len(unit)), np.nan)
    culprit = np.zeros(len(unit), dtype=int)
    with threadpool_limits(1):
        for rows in _pieces(state, "Checking points", len(unit), region.chunk):
            found = region.assess(unit[rows])
            first[rows], chance[rows] = found.by_target.max(axis=1), found.probability
            joint[rows] = found.joint
            if len(names) > 1:
                second[rows] = nth_largest(found.by_target, 2)
            blame = np.column_stack([found.by_target, found.joint]).argmax(axis=1)
            culprit[rows] = np.where(found.nroy, 0, 1 + blame)
    outside = (unit < -_EDGE) | (unit > 1 + _EDGE)
    if (strays := outside.any(axis=1)).any():
        culprit[strays] = len(names) + 2 + outside[strays].argmax(axis=1)
        state.progress.warn(
            f"{strays.sum():,} points lie outside the parameters' ranges, so they are not NROY."
        )
    reasons = ["", *names, "the targets jointly", *(f"the range of {n}" for n in space.names)]
    results = {
        "implausibility": first,
        "second_implausibility": second,
        "probability": chance,
        "nroy": culprit == 0,
        "ruled_out_by": np.array(reasons, dtype=object)[culprit],
    }
    if state.definition.covariance is not None:
        results["multivariate_implausibility"] = joint
    return _frame(space, source, values, results)


def predict(state: State, source: Source, options: ReadOptions) -> pd.DataFrame:
    problem = state.problem
    values, unit = _read_points(problem.inputs, source, options)
    fit = Fits(state).current()
    means, sds = np.empty((2, fit.focus.outputs, len(unit)))
    with threadpool_limits(1):
        for rows in _pieces(state, "Predicting", len(unit), fit.region().chunk):
            found = in_user_units(problem, fit.focus.predict(unit[rows]))
            means[:, rows], sds[:, rows] = found.mean.T, np.sqrt(found.variance.T)
    if strays := ((unit < -_EDGE) | (unit > 1 + _EDGE)).any(axis=1).sum():
        state.progress.warn(
            f"{strays:,} points lie outside the parameters' ranges, where predictions are poor."
        )
    results: dict[str, np.ndarray] = {}
    for name, mean, sd in zip(problem.output_names, means, sds, strict=True):
        results |= {f"{name}_mean": mean, f"{name}_sd": sd}
    return _frame(problem.inputs, source, values, results)


def nroy_points(state: State, n: int) -> np.ndarray:
    """`n` points of the unit cube, uniform over the region."""
    fit = Fits(state).current()
    if not fit.sample.found:
        start = (
            "The region is empty."
            if fit.scores["verdict"] == "empty"
            else "The region looks empty so far; the next wave will scout to make sure."
        )
        raise EmptyRegionError(f"{start} {fit.scores['empty']['message']}")
    state.progress.step(f"Sampling {n:,} points")
    rng = generator(state.problem, fit.wave, "sample")
    with threadpool_limits(1):
        # The wave's own points are a fallback that a search which misses the region can grow.
        found = explore(fit.region(), fit.sample.points, max(n, POINTS), rng, thorough=True)
    return found.points[:n]


def sample(state: State, n: int) -> pd.DataFrame:
    state.need_targets("sample")
    return points_frame(state.problem.inputs, nroy_points(state, n))
