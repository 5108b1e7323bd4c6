"""Saying how each series target was read: once when it is new, and again on request."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from hmwave.advice.reading import doubts, meeting, observations_read
from hmwave.study.workspace import Workspace


class Remark(NamedTuple):
    text: str
    is_warning: bool = False


def remarks(workspace: Workspace) -> Iterator[Remark]:
    """For each series target, its observations and, once a run has it, how they meet that run."""
    problem = workspace.written.problem
    for name, observed in workspace.written.observed.items():
        yield Remark(observations_read(name, observed))
        first = next(([run.id] for run in workspace.runs if name in run.series), [])
        for _, series in workspace.series(name, first):
            points = problem.points[name].groups[0]
            lookup = points.lookup(series.axis)
            yield Remark(meeting(name, series.axis, lookup, points.period))
            yield from (Remark(text, True) for text in doubts(name, observed, series.axis, lookup))


def tell_reading(workspace: Workspace) -> None:
    """Say what has not been said of this study before. The caller holds the writer's lock."""
    for text, is_warning in remarks(workspace):
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
        if digest not in workspace.told:
            workspace.told.add(digest)
            (workspace.progress.warn if is_warning else workspace.progress.note)(text)
