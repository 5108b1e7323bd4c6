"""Stored runs and fits that were not read as they would be today, and how to go on from them.

Runs that are read in two ways must never reach one emulator, so a study that would mix them stops.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hmwave.advice.runs import id_spans, run_list
from hmwave.axes.axis import Axis
from hmwave.axes.lookup import Lookup
from hmwave.errors import InputError
from hmwave.labelled.index import Doubt, find_index
from hmwave.problem.run import Run
from hmwave.problem.series import Points, Series
from hmwave.problem.shortfalls import unsettled
from hmwave.study.workspace import Workspace
from hmwave.tables import listing
from hmwave.tables.options import TableRequest
from hmwave.tables.records import from_columns
from hmwave.tables.roles import may_be_index, role_of


def refuse_misreads(workspace: Workspace, incoming: Sequence[Run] = ()) -> None:
    """Before runs are made or stored."""
    for message in misreads(workspace, incoming):
        raise InputError(message)


def misreads(workspace: Workspace, incoming: Sequence[Run] = ()) -> Iterator[str]:
    """At most one for each series in use. `incoming` runs stand in for those of their ids."""
    problem = workspace.written.problem
    for name in dict.fromkeys([*problem.points, *problem.required_series]):
        fresh = {run.id: run.unsaved[name] for run in incoming if name in run.unsaved}
        stored = [run.id for run in workspace.runs if name in run.series and run.id not in fresh]
        groups = workspace.store.alike(name, stored)
        samples = [(ids, own) for ids in groups for _, own in workspace.series(name, ids[:1])]
        axes = [own.axis for _, own in samples] + [own.axes[0] for own in fresh.values()][:1]
        for ids, series in samples:
            if message := _misread(workspace, name, ids, series, axes):
                yield message
                break


def _misread(
    workspace: Workspace, name: str, ids: list[int], series: Series, axes: list[Axis]
) -> str | None:
    """What is wrong with the runs `ids`, of which this `series` is one, among runs along `axes`."""
    axis = series.axis
    runs = run_list(ids)
    if axis.kind == "unsettled":
        return f"In {runs}, {unsettled(name, axis)}"
    by_position = axis.kind == "positions"
    how = "by position, counting from 0" if by_position else "along other places than today's"
    start = f"In {runs}, '{name}' was stored {how}"
    # Today's index is among such a run's series, as the earlier release took it for an output.
    held = workspace.run(ids[0]).series if axis.name is None else frozenset()
    is_stated = workspace.written.problem.simulator.index is not None
    later = [own for own in axes if own.name and _contradicts(own, axis, is_stated)]
    index = later[0].columns if later else []
    if axis.holds == "numbers" and axis.name is None and not later:
        index = _index_beside(workspace, name, ids[0], series)
    key = json.dumps(index[0] if len(index) == 1 else index, ensure_ascii=False)
    keep = " To go on by position, set index = [] under [simulator]."
    if index and held.issuperset(index):
        return (
            f"{start}, by an earlier release. Today it is read along {listing(index)}, which "
            f"differs, so the study's answers may be wrong. Set index = {key} under [simulator] "
            f"and `hmwave fit`: the stored runs are then read along it too.{keep * by_position}"
        )
    if index:
        keep = keep if by_position else f" If they are right, set index = {key} under [simulator]."
        return f"{start}, but later runs have it along {listing(index)}. {_anew(ids)}{keep}"
    if name not in workspace.written.problem.points:
        return None
    points = workspace.written.problem.points[name].groups[0]
    if axis.name is None and axis.kind == "dates" and _reads_otherwise(axis, axes, points):
        keys = (
            'Give the target period = "none" to go on as before, or period = "mean" to match the '
            "stored runs by their days or months too. If they had a time zone or bounds, that "
            "will not do. "
        )
        return (
            f"In {runs}, an earlier release stored '{name}' as bare stamps in UTC, which are not "
            f"read as today's runs are. {keys * (not points.period)}{_anew(ids)}"
        )
    return None


def _contradicts(later: Axis, axis: Axis, is_stated: bool) -> bool:
    """Whether a later run's index shows that an earlier one's `axis` was not the index."""
    if axis.kind == "positions":
        return later.holds != "numbers" or not np.array_equal(later.at, np.arange(len(later)))
    if axis.name is not None or axis.kind != "numbers" or is_stated:
        return False
    return len(later) == len(axis) and not np.allclose(later.at, axis.at)


def _reads_otherwise(axis: Axis, axes: list[Axis], points: Points) -> bool:
    """Whether the same values would give other readings along today's index, or a later run's."""
    values = np.arange(len(axis)) ** 2.0
    then = points.lookup(axis)(values)
    alike = [own for own in axes if own.kind == "dates" and len(own) == len(axis)]
    now = (
        Lookup(own, points.axis, points.period)(values) for own in (replace(axis, name=""), *alike)
    )
    return not all(np.allclose(then, read, equal_nan=True) for read in now)


def _index_beside(workspace: Workspace, name: str, run_id: int, series: Series) -> list[str]:
    """The run's other series that would be this one's index, unless it has that already."""
    problem = workspace.written.problem
    if problem.simulator.index is not None:
        return []
    others = workspace.run(run_id).series - {*problem.points, *problem.targets}
    beside = {
        other: stored.values
        for other in filter(may_be_index, sorted(others))
        for _, stored in workspace.series(other, [run_id])
        if len(stored) == len(series)
    }
    table = from_columns(list(beside.items()), TableRequest("the store", max_rows=len(series)))
    try:
        index = find_index(table, (), is_file=False)
    except Doubt as doubt:
        index = [other for other in doubt.columns if role_of(other) != "step"][-1:]
    if all(np.array_equal(beside[other], series.at) for other in index):
        return []
    if series.axis.kind == "positions":
        return index
    # Such a series had an index, which was an output if it is uneven while time is even.
    was_output = _is_even(beside[index[0]]) and not _is_even(series.at)
    return index * (was_output and role_of(index[0]) != "step")


def _is_even(values: np.ndarray) -> bool:
    return np.allclose(np.diff(np.sort(values), 2), 0)


def _anew(ids: list[int]) -> str:
    return (
        "Give those runs again with `hmwave ingest --replace`, from their files or from `hmwave "
        "export --series` with its `at` corrected. Or make them again, with `hmwave drop` and "
        f"then `hmwave retry` of {' '.join(id_spans(ids)[:12])}."
    )


def changed_observations(workspace: Workspace) -> Iterator[str]:
    """A warning if an earlier release's fit was made from other targets than are now read."""
    observed = workspace.written.observed
    if not observed or not workspace.store.is_from_a_release or workspace.scored():
        return
    for scored in list(workspace.store.scored().values())[-1:]:
        then = [
            name for name in scored.scores.get("max_sd", {}) if name.partition("[")[0] in observed
        ]
        gone = [name for name in then if name not in workspace.problem.output_names]
        if gone or any(own.origin for own in observed.values()):
            example = f": its target {listing(gone[:1])} is gone" * bool(gone)
            yield (
                f"The stored fit is not of the study as it reads today{example}. Unless you edited "
                f"it, an earlier release read the observations of {listing(list(observed))} "
                "otherwise. `hmwave status --reading` says how they are read now. If that is "
                "right, `hmwave fit` goes on with every run; if not, set the target's `columns`."
            )
