"""Why a run's outputs cannot be compared with the observations."""

from collections.abc import Collection, Mapping

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.errors import suggest
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import Points

_HINTED = 5  # names for which a near one is sought, which is slow among thousands


def series_faults(problem: Problem, run: Run, unreadable: Mapping[str, str]) -> dict[str, str]:
    """By output, why a run that has just ended lacks what a target needs, where a series is why.

    `unreadable` says what is wrong with those of its outputs that could not be stored.
    """
    faults = {
        name: f"'{name}' {unreadable[name]}."
        for name in [*problem.points, *problem.output_names]
        if name in unreadable
    }
    for name in run.unsaved.keys() & problem.targets.keys():
        faults[name] = f"'{name}' is a series, but its target is one number. Give the target `at`."
    for name, wanted in problem.points.items():
        needed = np.array([point not in run.outputs for point in wanted.names])
        if name in run.outputs and needed.any():
            faults[name] = f"'{name}' is one number, but its target is a series. Return them all."
        if not (series := run.unsaved.get(name)):
            continue
        for points in wanted.groups:
            if fault := _lookup_fault(name, series.axis, points, needed[points.rows]):
                faults.setdefault(name, fault)
    return faults


def _lookup_fault(name: str, axis: Axis, points: Points, needed: np.ndarray) -> str | None:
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
    spare = list(given.difference(problem.output_names, problem.points))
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
            series.axis.kind == "unsettled" or np.isfinite(own.read(series)).any()
            for name, own in problem.points.items()
            if (series := run.unsaved.get(name))
        )
    )
