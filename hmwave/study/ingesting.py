"""Storing what users' tables add to a study, and saying what that was."""

from collections.abc import Sequence
from functools import partial

from hmwave.advice.runs import fill_warnings, run_list
from hmwave.ingest.reconcile import reconcile
from hmwave.study.history import with_earlier_values
from hmwave.study.misreads import refuse_misreads
from hmwave.study.reading import tell_reading
from hmwave.study.reindexing import stored_series
from hmwave.study.unusable import unusable
from hmwave.study.workspace import Workspace
from hmwave.tables import ReadOptions, Source


def ingest(
    workspace: Workspace,
    tables: Sequence[Source],
    options: Sequence[ReadOptions],
    replace: bool,
    as_run: bool,
    will_fit: bool,
) -> int:
    """Gives the number of runs that changed. The caller holds the writer's lock."""
    problem = workspace.written.problem
    store = workspace.store
    progress = workspace.progress
    # The runs are saved again whole, so they must be as they are stored.
    stored = (
        with_earlier_values(problem, store.runs())
        if problem.no_value or problem.may_lack_all or problem.derived
        else workspace.every_run
    )
    read = partial(stored_series, store, problem)
    intake = reconcile(tables, options, problem, stored, read, replace, as_run)
    if any(run.unsaved for run in intake.runs):
        refuse_misreads(workspace, intake.runs)
    workspace.save(intake.runs, corrected=intake.corrected)
    added = [workspace.run(run.id) for run in intake.runs if run.id not in intake.corrected]
    failed = sum(run.status == "failed" for run in added)
    progress.note(
        f"Added {len(added)} runs"
        + (f", of which {failed} failed" if failed else "")
        + (f"; {intake.repeated} were there already." if intake.repeated else ".")
    )
    if intake.corrected:
        progress.note(
            f"Corrected {run_list(intake.corrected)}. `hmwave export --superseded` has the old "
            "values."
        )
    for note in [*intake.notes, *fill_warnings(problem, intake.runs, workspace.having("done"))]:
        progress.warn(note)
    if not will_fit:  # which would refuse them
        for note in unusable(workspace):
            progress.warn(note)
    tell_reading(workspace)
    return len(intake.runs)
