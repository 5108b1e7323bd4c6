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
from hmwave.tables.roles import may_be_index


def refuse_misreads(workspace: Workspace, incoming: Sequence[Run] = ()) -> None:
    """Before runs are made or stored."""
    for message in misreads(workspace, incoming):
        raise InputError(message)


def misreads(workspace: Workspace, incoming: Sequence[Run] = ()) -> Iterator[str]:
    """At most one for each observed series. `incoming` runs stand in for those of their ids."""
    for name in workspace.written.problem.points:
        fresh = {run.id: run.unsaved[name] for run in incoming if name in run.unsaved}
        stored = [run.id for run in workspace.runs if name in run.series and run.id not in fresh]
        groups = workspace.store.alike(name, stored)
        samples = [next(workspace.series(name, ids[:1]))[1] for ids in groups]
        axes = [series.axis for series in [*samples, *list(fresh.values())[:1]]]
        for ids, series in zip(groups, samples, strict=True):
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
    how = "by position, counting from 0" if by_position else "along another column"
    start = f"In {runs}, '{name}' was stored {how}"
    keep = " To go on by position, set index = [] under [simulator]." * by_position
    # Today's index is among such a run's series, as the earlier release took it for an output.
    held = workspace.run(ids[0]).series if axis.name is None else frozenset()
    later = [own for own in axes if own.name and _contradicts(own, axis, held)]
    index = later[0].columns if later else []
    if by_position and axis.name is None and not later:
        index = _index_beside(workspace, name, ids[0], series)
    if index and held.issuperset(index):
        key = json.dumps(index if len(index) > 1 else index[0], ensure_ascii=False)
        return (
            f"{start}, by an earlier release. Today it is read along {listing(index)}, which "
            f"differs, so the study's answers may be wrong. Set index = {key} under [simulator] "
            f"and `hmwave fit`: the stored runs are then read along it too.{keep}"
        )
    if index:
        return f"{start}, but later runs have it along {listing(index)}. {_anew(ids)}{keep}"
    points = workspace.written.problem.points[name].groups[0]
    if unit := _now_by_period(axis, axes, points):
        return (
            f"In {runs}, an earlier release read '{name}' linearly between its stamps. Today each "
            f'observation takes the value of its {unit}. Give the target period = "none" to go on '
            f'as before, or period = "mean" to match the stored runs by {unit} too. They lack any '
            f"time zone or bounds that they had. If that matters: {_anew(ids)}"
        )
    return None


def _contradicts(later: Axis, axis: Axis, held: frozenset[str]) -> bool:
    """Whether a later run's index shows that the `axis` of a run that `held` these was not one."""
    if axis.kind == "positions":
        return later.holds != "numbers" or not np.array_equal(later.at, np.arange(len(later)))
    return not held.isdisjoint(later.columns) and not np.array_equal(later.at, axis.at)


def _now_by_period(axis: Axis, axes: list[Axis], points: Points) -> str | None:
    """The period that today's reading matches by, where an earlier release's interpolates."""
    if axis.name is not None or axis.kind != "dates" or points.period:
        return None
    between = points.lookup(axis).source < 0
    lookups = (Lookup(own, points.axis) for own in (replace(axis, name=""), *axes))
    return next(
        (own.unit for own in lookups if own.unit and (own.source[between] >= 0).any()), None
    )


def _index_beside(workspace: Workspace, name: str, run_id: int, series: Series) -> list[str]:
    """The run's other series that would be this one's index, unless they are its positions."""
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
        index = doubt.columns[-1:]
    return [] if all(np.array_equal(beside[other], series.at) for other in index) else index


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
