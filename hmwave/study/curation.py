"""Setting runs aside, bringing them back and making them again. Nothing is erased."""

from collections.abc import Iterable
from numbers import Integral

from hmwave.advice.runs import run_list
from hmwave.errors import InputError
from hmwave.problem.run import Run
from hmwave.simulate.folder import forget
from hmwave.study.withdrawal import forbidden
from hmwave.study.workspace import Workspace

Ids = int | Iterable[int]


def _named(workspace: Workspace, ids: Ids) -> list[Run]:
    given = list(ids) if isinstance(ids, Iterable) else [ids]
    if isinstance(ids, str) or not all(isinstance(run_id, Integral) for run_id in given):
        raise InputError(f"Give runs by their ids, as in [3, 17], not {ids!r}.")
    return [workspace.run(int(run_id)) for run_id in dict.fromkeys(given)]


def drop(workspace: Workspace, ids: Ids, reason: str | None) -> list[Run]:
    """Gives the runs. One that was dropped already keeps its reason, unless there is a new one."""
    if not isinstance(reason, str | None):
        raise InputError(f"The reason must be text, not {reason!r}. Give several runs as a list.")
    runs = _named(workspace, ids)
    changed = [run for run in runs if reason or not run.dropped]
    workspace.set_aside(changed, reason or "no reason given")
    return runs


def restore(workspace: Workspace, ids: Ids) -> list[Run]:
    runs = _named(workspace, ids)
    for run in runs:
        if not run.dropped:
            raise InputError(f"Run {run.id} is {run.status}. Only dropped runs are restored.")
    workspace.set_aside(runs, None)
    return runs


def retry(workspace: Workspace, ids: Ids | None) -> list[Run]:
    """Make failed or dropped runs pending; by default, all that failed and are still allowed."""
    runs = workspace.having("failed") if ids is None else _named(workspace, ids)
    for run in runs:
        if run.standing not in ("failed", "dropped"):
            raise InputError(
                f"Run {run.id} is {run.status}. Only failed runs are retried, and dropped ones: "
                "to make a finished run again, `hmwave drop` it first."
            )
    if barred := {run.id for run in forbidden(workspace, runs)}:
        fault = f"study.toml no longer allows the settings of {run_list(barred)}"
        if ids is not None:
            raise InputError(f"{fault}. Retry only the others, or allow those settings again.")
        workspace.progress.note(f"{fault}, so only other runs are retried.")
        runs = [run for run in runs if run.id not in barred]
    for run in runs:
        forget(workspace.home, run.id)
    workspace.save(
        [Run(run.id, run.wave, run.parameters, log=run.log, seed=run.seed) for run in runs],
        corrected={run.id for run in runs if run.status != "pending"},
    )
    return runs
