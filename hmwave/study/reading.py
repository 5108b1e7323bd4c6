"""Saying how each series or grid target was read: once when it is new, and again on request."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from hmwave.advice import grids
from hmwave.advice.reading import doubts, meeting, observations_read
from hmwave.axes.axis import Axis
from hmwave.problem.grid import Grid
from hmwave.study.workspace import Workspace
from hmwave.tables import listing
from hmwave.tables.roles import may_be_index


class Remark(NamedTuple):
    text: str
    is_warning: bool = False


def remarks(workspace: Workspace) -> Iterator[Remark]:
    """For each series or grid, its observations and, once a run has it, how they meet that run."""
    problem = workspace.written.problem
    for name, observed in workspace.written.observed.items():
        yield Remark(observations_read(name, observed))
        first = next(([run.id] for run in workspace.runs if name in run.series), [])
        for _, series in workspace.series(name, first):
            points = problem.points[name].groups[0]
            lookup = points.lookup(series.axis)
            yield Remark(meeting(name, series.axis, lookup, points.period), bool(lookup.fault))
            if warning := _index_passed_over(workspace, name, first[0], series.axis):
                yield Remark(warning, True)
            yield from (Remark(text, True) for text in doubts(name, observed, series.axis, lookup))
    for name, target in problem.grids.items():
        yield Remark(grids.observations_read(target))
        first = [
            run.id for run in workspace.having("done") if name in {*run.series, *problem.derived}
        ]
        for _, grid in _as_given(workspace, name, first[:1]):
            if not target.fault(grid):
                is_approximate = bool(target.regridding(grid).notes)
                yield Remark(grids.meeting(target, grid), is_approximate)
            if warning := grids.other_units(target, grid):
                yield Remark(warning, True)


def _as_given(workspace: Workspace, name: str, ids: list[int]) -> Iterator[tuple[int, Grid]]:
    """Without the coordinates that a bare array borrows from its observations."""
    is_derived = name in workspace.written.problem.derived
    return (workspace.grids if is_derived else workspace.store.series)(name, ids)


def _index_passed_over(workspace: Workspace, name: str, run_id: int, axis: Axis) -> str | None:
    """A warning if a series counts from 0, though it may have been meant to have an index."""
    problem = workspace.written.problem
    stated = problem.simulator.index
    if axis.kind != "positions" or stated == ():
        return None
    start = f"'{name}' is indexed by position, counting from 0"
    if stated:
        return f"{start}, as no {listing(stated)} of its length lies beside it. Check `index`."
    others = workspace.run(run_id).series - {*problem.points, *problem.output_names}
    if rivals := sorted(filter(may_be_index, others)):
        return (
            f"{start}. If it lies along {listing(rivals[:1])}, make that as long, and set index = "
            f'"{rivals[0]}" under [simulator]. The runs so far are then read along it too.'
        )
    return None


def tell_reading(workspace: Workspace) -> None:
    """Say what has not been said of this study before. The caller holds the writer's lock."""
    for text, is_warning in remarks(workspace):
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
        if digest not in workspace.told:
            workspace.told.add(digest)
            (workspace.progress.warn if is_warning else workspace.progress.note)(text)
