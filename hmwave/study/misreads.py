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
    for name, wanted in workspace.written.problem.points.items():
        fresh = {run.id: run.unsaved[name] for run in incoming if name in run.unsaved}
        stored = [run.id for run in workspace.runs if name in run.series and run.id not in fresh]
        groups = [
            (ids, next(workspace.series(name, ids[:1]))[1])
            for ids in workspace.store.alike(name, stored)
        ]
        axes = [series.axis for _, series in groups] + [
            own.axis for own in list(fresh.values())[:1]
        ]
        messages = (
            _misread(workspace, name, ids, series, axes, wanted.groups[0]) for ids, series in groups
        )
        yield from list(filter(None, messages))[:1]


def _misread(
    workspace: Workspace,
    name: str,
    ids: list[int],
    series: Series,
    axes: list[Axis],
    points: Points,
) -> str | None:
    """What is wrong with the runs `ids`, of which this `series` is one, among runs along `axes`."""
    axis = series.axis
    runs = run_list(ids)
    if axis.kind == "unsettled":
        return f"In {runs}, {unsettled(name, axis)}"
    if axis.kind == "positions":
        beside = _index_beside(workspace, name, ids[0], series) if axis.name is None else []
        others = [
            own
            for own in axes
            if own.holds != "numbers"
            or (own.name and not np.array_equal(own.at, np.arange(len(own))))
        ]
        start = f"In {runs}, '{name}' was stored by position, counting from 0"
        keep = "To go on by position, set index = [] under [simulator]."
        if beside:
            index = json.dumps(beside if len(beside) > 1 else beside[0], ensure_ascii=False)
            return (
                f"{start}, by an earlier release. Today it is read along {listing(beside)}, which "
                f"differs, so the study's answers may be wrong. Set index = {index} under "
                f"[simulator] and `hmwave fit`: the stored runs are then read along it too. {keep}"
            )
        if others:
            return f"{start}, but later runs have it along {listing([others[0].name or 'an index'])}. {_anew(ids)} {keep}"
    if axis.name is None and axis.kind == "dates" and points.period is None:
        between = points.lookup(axis).source < 0
        for own in (replace(axis, name=""), *axes):
            today = Lookup(own, points.axis)
            if today.unit and (between & (today.source >= 0)).any():
                return (
                    f"In {runs}, an earlier release read '{name}' linearly between its stamps. "
                    f"Today each observation takes the value of its {today.unit}. Give the target "
                    'period = "none" to go on as before, or period = "mean" to match the stored '
                    f"runs by {today.unit} too. They lack any time zone or bounds that they had. "
                    f"If that matters: {_anew(ids)}"
                )
    return None


def _index_beside(workspace: Workspace, name: str, run_id: int, series: Series) -> list[str]:
    """The run's other series that would be this one's index, unless they are its positions."""
    problem = workspace.written.problem
    if problem.simulator.index is not None:
        return []
    own = sorted(workspace.run(run_id).series - {*problem.points, *problem.targets})
    alike = {
        other: stored
        for other in own
        if may_be_index(other)
        for _, stored in workspace.series(other, [run_id])
        if len(stored) == len(series)
    }
    table = from_columns(
        [(other, stored.values) for other, stored in alike.items()],
        TableRequest("", max_rows=len(series)),
    )
    try:
        index = find_index(table, (), is_file=False)
    except Doubt as doubt:
        index = doubt.columns[-1:]
    return (
        index if any(not np.array_equal(alike[other].values, series.at) for other in index) else []
    )


def _anew(ids: list[int]) -> str:
    return (
        "Give those runs again with `hmwave ingest --replace`, from their files or from "
        f"`hmwave export --series` with its `at` corrected; or `hmwave drop` and `hmwave retry` {' '.join(id_spans(ids)[:12])}."
    )


def changed_observations(workspace: Workspace) -> Iterator[str]:
    """A warning if an earlier release's fit was made from other targets than the files now give."""
    files = {
        n: own
        for n, own in workspace.written.observed.items()
        if own.origin or own.axis.kind == "dates" or own.gaps
    }
    if not files or not workspace.store.is_from_a_release or workspace.scored():
        return
    for scored in list(workspace.store.scored().values())[-1:]:
        then = scored.scores.get("max_sd", {})
        gone = [
            point
            for point in then
            if point.partition("[")[0] in files and point not in workspace.problem.output_names
        ]
        yield (
            f"The stored fit is not of the study as it reads today{f': its target {listing(gone[:1])} is gone' * bool(gone)}. "
            f"Unless you edited it, an earlier release read the observations of {listing(list(files))} "
            "otherwise. `hmwave status --reading` says how they are read now. If that is right, "
            "`hmwave fit` goes on with every run; if not, set the target's `columns`."
        )
