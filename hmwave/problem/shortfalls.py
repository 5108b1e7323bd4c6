"""Why a run's outputs cannot be compared with the observations."""

from collections.abc import Collection, Mapping

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.errors import suggest
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import Points, Series

_HINTED = 5  # names for which a near one is sought, which is slow among thousands


def series_faults(problem: Problem, run: Run, unreadable: Mapping[str, str]) -> dict[str, str]:
    """By output, why a run that has just ended lacks what a target needs, where a series is why.

    `unreadable` says what is wrong with those of its outputs that could not be stored.
    """
    faults = {
        name: f"'{name}' {unreadable[name]}."
        for name in [*problem.points, *problem.given_outputs]
        if name in unreadable
    }
    for name in run.outputs.keys() & problem.grids.keys():
        faults[name] = f"'{name}' is one number, but its target is a grid. Return all its cells."
    for name, wanted in problem.points.items():
        if name in run.outputs and not run.outputs.keys() >= set(wanted.names):
            faults[name] = f"'{name}' is one number, but its target is a series. Return them all."
    for name, grid in run.unsaved.items():
        if name not in problem.derived and (fault := array_fault(problem, name, grid, run.outputs)):
            faults.setdefault(name, fault)
    return faults


def array_fault(problem: Problem, name: str, grid: Grid, given: Collection[str] = ()) -> str | None:
    """Why an array does not serve its target, but for the points that were `given` as numbers."""
    if name in problem.grids:
        return problem.grids[name].fault(grid)
    is_series = isinstance(grid, Series)
    if name in problem.targets:
        kind, key = ("series", "`at`") if is_series else ("grid", "a NetCDF `file`")
        return f"'{name}' is a {kind}, but its target is one number. Give the target {key}."
    if name not in problem.points:
        return None
    if not is_series:
        return (
            f"'{name}' has the shape {grid.values.shape}, where a series has one dimension. Select "
            "or average over the others, as `mean` with `over` does under [derived]."
        )
    wanted = problem.points[name]
    needed = np.array([point not in given for point in wanted.names])
    faults = (lookup_fault(name, grid.axes[0], own, needed[own.rows]) for own in wanted.groups)
    return next(filter(None, faults), None)


def lookup_fault(name: str, axis: Axis, points: Points, needed: np.ndarray) -> str | None:
    if axis.kind == "unsettled":
        return unsettled(name, axis)
    lookup = points.lookup(axis)
    if lookup.fault and needed.any():
        return f"'{name}' {lookup.fault}."
    if not (beyond := needed & ~lookup.reached).any():
        return None
    remedy = ", or give the series its index: an array is indexed from 0" * (
        axis.kind == "positions"
    )
    whole = "all of the periods of " * (points.period in ("mean", "sum"))
    remedy += ", with no gaps" * bool(whole)
    if len(points.rows):  # a score's observations have none
        remedy += ". To match only some, give the target window = [first, last]"
    return (
        f"The index of '{name}' runs from {axis.label(0)} to {axis.label(-1)}, which does not "
        f"cover {whole}{beyond.sum():,} of its observations, such as that at "
        f"{points.axis.label(int(beyond.argmax()))}. Simulate that far{remedy}."
    )


def unsettled(name: str, axis: Axis) -> str:
    """What to do about a series that is kept until the user names its index."""
    columns = axis.columns
    return (
        f"the index of '{name}' is unclear: it may be {' or '.join(map(repr, columns))}. Name it "
        f'under [simulator], as with index = "{columns[-1]}", or set index = [] if no '
        "column is. The runs so far are kept, and are then read that way."
    )


def absences(problem: Problem, run: Run, blank: Collection[str]) -> dict[str, str]:
    """The observed outputs, or their series, that a simulator's result does not even name."""
    if not (problem.targets or problem.field):
        return {}
    given = {*run.outputs, *run.series, *blank}
    series_of = {point: name for name, own in problem.points.items() for point in own.names}
    lacking = dict.fromkeys(series_of.get(n, n) for n in problem.required_outputs if n not in given)
    spare = list(given.difference(problem.given_outputs, problem.points))
    return {
        name: f"The simulator gave no '{name}'."
        + (suggest(name, spare) if place < _HINTED else "").replace("Did you mean", "Is it")
        for place, name in enumerate(lacking)
        if name not in given
    }


def serves(problem: Problem, run: Run) -> bool:
    """Whether a run that has just ended gives anything that the study requires."""
    required = set(problem.required_outputs)
    return (
        not required.isdisjoint(run.outputs)
        or not required.difference(problem.targets).isdisjoint(run.unsaved)
        or any(
            series.axes[0].kind == "unsettled" or np.isfinite(own.read(series)).any()
            for name, own in problem.points.items()
            if (series := run.unsaved.get(name))
        )
    )
