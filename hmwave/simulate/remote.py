"""Attempts on an executor, whose workers may or may not see the study's folder."""

import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

from hmwave.errors import HmwaveError, SimulatorError
from hmwave.simulate import folder
from hmwave.simulate.function import Function
from hmwave.simulate.job import Job, Outcome, Simulator, describe
from hmwave.simulate.processes import IN_BATCH_JOB
from hmwave.simulate.worker import Stopped, Worker

LOG_LIMIT = 2**20  # bytes from the end of each log that come back from another file system
# Attempts that were cut short before a run is blamed. A wall time cuts short the runs
# that began last, but those then begin first in the next jobs.
_DEADLY = 4
# The bound where workers cannot see the study, and so leave no sign of beginning.
_RESUBMISSIONS = 5


class Remote(Executor):
    """An executor with a `check`, which raises once it is certain never to do its work."""

    def __init__(self, executor: Executor, check: Callable[[], None] | None) -> None:
        self.submit, self.check = executor.submit, check or (lambda: None)  # type: ignore[method-assign]


def _wait_for(future: Future, executor: Executor, stopping: threading.Event) -> Any:
    while not wait([future], folder.POLL).done and not future.cancelled():
        if stopping.is_set():
            future.cancel()
            raise Stopped
        if isinstance(executor, Remote):
            executor.check()
    return future.result()


def _until_blamed(
    executor: Executor, simulator: Simulator, job: Job, isolate: bool, stopping: threading.Event
) -> tuple[Outcome, dict[str, bytes] | None]:
    """Dask gives up on a task whose workers keep dying, even if it only waited there for its turn.

    So it is submitted again, until the run's own folders show that it began that often.
    """
    before = folder.attempts(job)
    start = time.perf_counter()
    for _ in range(_RESUBMISSIONS):
        try:
            return _wait_for(executor.submit(_attempt, simulator, job, isolate), executor, stopping)
        except Exception as error:
            if type(error).__name__ != "KilledWorker":
                raise
        if outcome := folder.recorded(job):
            return outcome, None
        if folder.attempts(job) - before >= _DEADLY:
            break
    reason = "every Dask worker that took it died: do their jobs lack time or memory?"
    return folder.crashed(job, reason, time.perf_counter() - start), None


def run_on(
    executor: Executor, simulator: Simulator, job: Job, isolate: bool, stopping: threading.Event
) -> Outcome:
    """Make the attempt on the executor: with `isolate`, in a worker process started from there."""
    if outcome := folder.recorded(job):
        return outcome
    try:
        outcome, logs = _until_blamed(executor, simulator, job, isolate, stopping)
    except (HmwaveError, Stopped):
        raise
    except Exception as error:
        cancelled = isinstance(error, CancelledError)
        cause = "it shut down or lost its scheduler" if cancelled else describe(error)
        raise SimulatorError(
            f"The executor could not make run {job.id} ({cause}). No finished run is "
            "lost: once its workers are up, with hmwave installed, run again."
        ) from error
    if logs is None:
        return outcome
    with folder.writing(job.folder):
        folder.begin(job)
        for name, text in logs.items():
            (job.folder / name).write_bytes(text)
    return folder.save(job, outcome)


def _attempt(
    simulator: Simulator, job: Job, isolate: bool
) -> tuple[Outcome, dict[str, bytes] | None]:
    """Runs on the executor. Gives the logs too if they could not be left in the study."""
    if folder.locks(job.study).is_dir():
        return _run(simulator, job, isolate, shared=True), None
    with tempfile.TemporaryDirectory(prefix="hmwave-") as scratch:
        job = replace(job, study=Path(scratch))
        outcome = _run(simulator, job, isolate, shared=False)
        paths = (job.folder / name for name in (folder.STDOUT, folder.STDERR))
        return outcome, {path.name: folder.tail(path, LOG_LIMIT) for path in paths}


def _run(simulator: Simulator, job: Job, isolate: bool, shared: bool) -> Outcome:
    if not isolate:
        if isinstance(simulator, Function):
            simulator.load()
        return folder.run_here(simulator, job)
    worker = Worker(simulator, tied=IN_BATCH_JOB in os.environ)
    try:
        # With a shared folder a run is worth finishing even after its manager has gone.
        return worker.run(job, stopping=lambda: not shared and _cancelled())
    finally:
        worker.dismiss()


def _cancelled() -> bool:
    """Whether this thread runs a Dask task that nobody waits for any more."""
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        worker = get_worker()
    except ValueError:
        return False
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"
