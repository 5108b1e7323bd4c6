"""Storing a study's next runs."""

import time
from collections.abc import Callable
from dataclasses import replace

from hmwave.advice.runs import run_list
from hmwave.design.choosing import choose
from hmwave.design.replicating import seeds
from hmwave.design.runnable import Runnable
from hmwave.errors import EmptyRegionError, InputError
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.run import Run
from hmwave.progress import working_on
from hmwave.simulate.folder import forget
from hmwave.simulate.table import RunTable
from hmwave.study.store import Proposal
from hmwave.study.workspace import Workspace
from hmwave.tables import MAX_RUNS


def runnable_settings(workspace: Workspace, runs: list[Run] | None = None) -> Runnable:
    """What is left to run, after all the runs or these. A table allows only its own rows."""
    problem = workspace.problem
    rows = None
    if table := problem.simulator.table:
        rows = RunTable(workspace.home / table, problem.inputs, problem.required_outputs).points
    return Runnable(workspace.definition, workspace.runs if runs is None else runs, rows)


def pending_runs(workspace: Workspace) -> list[Run]:
    """With a seed stored for any that were proposed before the study was noisy."""
    lacking = [run for run in workspace.having("pending") if run.seed is None]
    if lacking and workspace.problem.emulator.noisy:
        drawn = seeds(workspace.problem, [run.id for run in lacking], workspace.every_run)
        workspace.save([replace(run, seed=seed) for run, seed in zip(lacking, drawn, strict=True)])
    return workspace.having("pending")


def room_for(workspace: Workspace, n: int) -> Runnable:
    """What is left to run, or InputError if the study cannot take `n` more runs."""
    if len(workspace.runs) + n > MAX_RUNS:
        raise InputError(f"{n:,} more runs would pass the limit of {MAX_RUNS:,}. Ask for fewer.")
    return runnable_settings(workspace)


def ends_empty(fit: WaveFit) -> bool:
    return fit.scores["verdict"] == "empty" and fit.definition.goal.may_end_empty


def propose(
    workspace: Workspace,
    fit: WaveFit | None,
    n: int | None,
    started: float,
    workers: int | None = None,
) -> list[Run]:
    """Store the next wave as pending runs. It is empty if every useful setting has been run."""
    if fit and ends_empty(fit):
        raise EmptyRegionError(f"The region is empty. {fit.scores['empty']['message']}")
    wave = workspace.last_wave + 1
    n = n or workspace.problem.wave_size(wave if fit else 1)
    method, runs = _new_runs(workspace, workspace.definition, fit, wave, n)
    if runs:
        workspace.save(runs, Proposal(wave, method, time.perf_counter() - started, workers))
    return runs


def make_up_for(
    workspace: Workspace, withdrawn: list[Run], latest_fit: Callable[[], WaveFit | None]
) -> None:
    """Store as many new pending runs, in the same wave. A first design stays space-filling."""
    if not withdrawn:
        return
    wave = max(run.wave for run in withdrawn)
    fit = latest_fit() if wave > 1 else None
    if fit and ends_empty(fit):
        return
    # With the wave's own random numbers, a changed fixed value would give the withdrawn points
    # again, and a result without an id could belong to either run.
    reseeded = workspace.problem.changed(seed=workspace.problem.seed + withdrawn[-1].id)
    definition = replace(workspace.definition, problem=reseeded)
    _, runs = _new_runs(workspace, definition, fit, wave, len(withdrawn))
    if runs:
        workspace.save(runs)
        workspace.progress.note(f"Proposed {run_list(run.id for run in runs)} instead.")


def _new_runs(
    workspace: Workspace, definition: Definition, fit: WaveFit | None, wave: int, n: int
) -> tuple[str, list[Run]]:
    """The name of the method that chose them, and `n` runs with the next ids."""
    runnable = room_for(workspace, n)
    progress = workspace.progress
    with working_on(progress, f"Wave {wave}: choosing {n} runs"):
        method, batch = choose(definition, fit, runnable, wave, n)
    for note in batch.notes:
        progress.note(note)
    first = max((run.id for run in workspace.every_run), default=0) + 1
    points = runnable.nearest(batch.points, replicates=bool(workspace.problem.waves.replicates))
    ids = range(first, first + len(points))
    drawn = zip(
        ids,
        runnable.settings(points),
        seeds(workspace.problem, ids, workspace.every_run),
        strict=True,
    )
    runs = [Run(run_id, wave, setting, seed=seed) for run_id, setting, seed in drawn]
    if len(runs) < min(n, len(batch.points)) or not runs:
        progress.note(f"Only {len(runs)} useful settings are left that have not been run.")
    for run in runs:
        forget(workspace.home, run.id)  # a folder left by an earlier store is not this run's
    return method, runs
