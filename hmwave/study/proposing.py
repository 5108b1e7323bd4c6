"""Storing a study's next runs."""

import os
import time
from dataclasses import replace

from hmwave.design.choosing import choose
from hmwave.design.replicating import seeds
from hmwave.design.runnable import Runnable
from hmwave.errors import EmptyRegionError, InputError
from hmwave.match.wave import WaveFit
from hmwave.problem.run import Run
from hmwave.progress import working_on
from hmwave.simulate.folder import forget
from hmwave.simulate.table import RunTable
from hmwave.study.store import Choice
from hmwave.study.workspace import Workspace
from hmwave.tables import MAX_RUNS
from hmwave.threads import sharing


def runnable_settings(workspace: Workspace, runs: list[Run] | None = None) -> Runnable:
    """What is left to run, after all the runs or these. A table allows only its own rows."""
    problem = workspace.problem
    rows = None
    if table := problem.simulator.table:
        rows = RunTable(workspace.home / table, problem.inputs, problem.required_outputs).points
    return Runnable(workspace.definition, workspace.runs if runs is None else runs, rows)


def with_seeds(workspace: Workspace, pending: list[Run]) -> list[Run]:
    """Pending runs, with a seed stored for any that were proposed before the study was noisy."""
    lacking = [run for run in pending if run.seed is None and workspace.problem.emulator.noisy]
    if lacking:
        drawn = seeds(workspace.problem, [run.id for run in lacking], workspace.every_run)
        workspace.save(replace(run, seed=seed) for run, seed in zip(lacking, drawn, strict=True))
    return [workspace.run(run.id) for run in pending]


def propose(
    workspace: Workspace,
    fit: WaveFit | None,
    n: int | None,
    started: float,
    workers: int | None = None,
) -> list[Run]:
    """Store the next wave as pending runs. It is empty if every useful setting has been run."""
    wave = workspace.last_wave + 1
    runnable = runnable_settings(workspace)
    n = n or workspace.problem.wave_size(wave if fit else 1)
    progress = workspace.progress
    if len(workspace.runs) + n > MAX_RUNS:
        raise InputError(f"{n:,} more runs would pass the limit of {MAX_RUNS:,}. Ask for fewer.")
    if fit and fit.scores["verdict"] == "empty" and workspace.definition.goal.may_end_empty:
        raise EmptyRegionError(f"The region is empty. {fit.scores['empty']['message']}")
    threads = min(workers or workspace.problem.simulator.workers, os.cpu_count() or 1)
    with working_on(progress, f"Wave {wave}: choosing {n} runs"), sharing(threads):
        method, batch = choose(workspace.definition, fit, runnable, wave, n)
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
    if runs:
        workspace.save(runs, Choice(wave, method, time.perf_counter() - started, workers))
    return runs
