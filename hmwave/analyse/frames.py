"""Runs and points as DataFrames."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY
from hmwave.axes.periods import unit_of
from hmwave.errors import warn
from hmwave.fit.training import raw_outputs
from hmwave.problem.grid import Grid
from hmwave.problem.problem import RESERVED_NAMES, Problem
from hmwave.problem.run import Run
from hmwave.problem.series import Series
from hmwave.problem.space import Space
from hmwave.tables import listing


def points_frame(space: Space, unit: np.ndarray) -> pd.DataFrame:
    """Points of the unit cube, in the user's units."""
    columns: dict[str, Any] = dict(space.fixed)
    for axis, values in zip(space.varied, space.from_unit(unit).T[space.varied], strict=True):
        parameter = space.parameters[axis]
        values = values.astype(int) if parameter.integer else values
        columns[space.names[axis]] = (
            [parameter.choices[i] for i in values] if parameter.choices else values
        )
    return pd.DataFrame({name: columns[name] for name in space.every})


def proposals_frame(problem: Problem, runs: Sequence[Run]) -> pd.DataFrame:
    """Each run's id and parameters: those that it has, even if the study file has changed."""
    names = dict.fromkeys(
        [*problem.inputs.every, *(name for run in runs for name in run.parameters)]
    )
    frame = pd.DataFrame(
        [{"run": run.id} | run.parameters for run in runs], columns=["run", *names]
    )
    if problem.waves.replicates:
        seeds = [run.seed for run in runs]
        frame["seed"] = pd.array(seeds, dtype="Int64" if None in seeds else "int64")
    return frame


def runs_frame(problem: Problem, runs: Sequence[Run]) -> pd.DataFrame:
    """All that the runs gave, outputs that the study file does not mention included."""
    frame = proposals_frame(problem, runs)
    frame.insert(1, "wave", [run.wave for run in runs])
    frame.insert(2, "status", [run.standing for run in runs])
    stored = (name for run in runs for name in run.outputs)
    arrays = set().union(*(run.series for run in runs)).intersection(problem.derived)
    left_out = {*RESERVED_NAMES, *frame.columns, *problem.components, *arrays}
    given = dict.fromkeys([*problem.output_names, *stored, *problem.derived])
    names = [name for name in given if name not in left_out]
    return pd.concat([frame, pd.DataFrame(raw_outputs(names, runs), columns=names)], axis=1)


def _is_more_than_stamps(axis: Axis) -> bool:
    """Whether it has periods other than days, or a time zone and several values a day."""
    has_local_days = axis.offsets is not None and bool(np.ptp(axis.local % DAY))
    return has_local_days or (axis.ends is not None and unit_of(axis) != "day")


def series_frame(by_name: Mapping[str, Iterable[tuple[int, Grid]]]) -> pd.DataFrame:
    """Whole series as a long table, which `ingest` reads: `run`, `at`, and a column for each."""
    columns = []
    simplified = set()
    for name, each in by_name.items():
        runs = {}
        for run, series in each:
            if not isinstance(series, Series):
                warn(
                    f"The table leaves out the grid '{name}'. To keep it, copy the study's folder."
                )
                break
            runs[run] = pd.Series(series.values, pd.Index(series.axis.column(), name="at"))
            simplified |= {name} if _is_more_than_stamps(series.axis) else set()
        if runs:
            columns.append(pd.concat(runs, names=["run"]).rename(name))
    if simplified:
        warn(
            f"The table has the periods of {listing(sorted(simplified))} by their starts, and its "
            "local times in UTC, so another study may read them otherwise. To keep a study "
            "exactly, copy its folder."
        )
    if not columns:
        return pd.DataFrame(columns=["run", "at"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*sort order is undefined")  # of dates beside numbers
        return pd.concat(columns, axis=1).reset_index()
