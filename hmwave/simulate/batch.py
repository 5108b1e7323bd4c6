"""Keeping a batch system's queue supplied with jobs, each of which runs Dask workers.

dask-jobqueue never asks the queue about a job, and Dask forgets a dead one only if a worker had
its name. So hmwave keeps the list of jobs itself.
"""

import math
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from hmwave.errors import InputError, SimulatorError, warn
from hmwave.problem.simulator import ClusterSettings
from hmwave.simulate.folder import last_lines
from hmwave.simulate.job import describe, shorten
from hmwave.simulate.job_options import job_options
from hmwave.simulate.queues import has_job

TEND = 2.0  # seconds between looks at the workers
# Seconds between questions on a job that has no worker: soon at first, as one that cannot start
# ends at once, and then seldom, as a site's controller serves everyone.
FIRST_ASKED = 4.0
LAST_ASKED = 60.0
ABANDONED = 15.0  # seconds without the workers that a job had, after which it is replaced
LONG_QUEUE = 120.0  # seconds without any worker before the user is told
FALSE_STARTS = 3  # jobs in a row that end with no worker, and at least two for each that is wanted
_LOG_LINES = 15


@dataclass(eq=False)
class _Queued:
    """A job, the time when it last `had_workers`, and when the queue is next asked about it."""

    job: Any
    submitted: float = field(default_factory=time.monotonic)
    had_workers: float | None = None
    due: float = 0.0


def _cause(error: Exception) -> str:
    """What the submitting command said, on either stream, out of dask-jobqueue's account of it."""
    said = str(error).rpartition("stdout:")[2].replace("stderr:", "").strip()
    return shorten(said or "it gave no reason. Try to submit a small job by hand.")


class BatchJobs:
    """`wanted` jobs for the `cluster`'s scheduler, replaced as they end."""

    def __init__(self, cluster: Any, system: str, wanted: int, logs: Path) -> None:
        self.cluster = cluster
        self._system = system
        self._wanted = wanted
        self._logs = logs
        self._jobs: list[_Queued] = []
        self._numbers = count()
        self._false_starts = 0
        self._failure: SimulatorError | None = None

    def check(self) -> None:
        """Raise if jobs keep ending before they start work, so that no run will ever be made."""
        if self._failure:
            raise self._failure

    def submit(self) -> None:
        """Submit the jobs that are missing."""
        spec = self.cluster.new_spec

        async def start(name: str) -> Any:
            job = spec["cls"](self.cluster.scheduler_address, name=name, **spec["options"])
            await job.start()
            return job

        while len(self._jobs) < self._wanted:
            try:
                job = self.cluster.sync(start, f"hmwave-{next(self._numbers)}")
            except Exception as error:
                submit = spec["cls"].submit_command
                raise SimulatorError(f"`{submit}` refused the job: {_cause(error)}") from error
            self._jobs.append(_Queued(job, due=time.monotonic() + FIRST_ASKED))

    def cancel(self, jobs: list[_Queued] | None = None) -> None:
        """These jobs, or all."""
        for queued in list(self._jobs if jobs is None else jobs):
            self._jobs.remove(queued)
            with suppress(Exception):
                self.cluster.sync(queued.job.close)

    def _worker_names(self) -> set[str]:
        async def names() -> set[str]:  # on the scheduler's own thread
            return {str(worker.name) for worker in self.cluster.scheduler.workers.values()}

        return self.cluster.sync(names)

    def _has_ended(self, queued: _Queued, workers: set[str]) -> bool:
        now = time.monotonic()
        name = queued.job.name
        if any(f"{worker}-".startswith(f"{name}-") for worker in workers):
            queued.had_workers = now
            queued.due = now
            self._false_starts = 0
            return False
        if queued.had_workers and now - queued.had_workers > ABANDONED:
            return True
        if now < queued.due:
            return False
        waited = now - (queued.had_workers or queued.submitted)
        queued.due = now + min(max(waited / 2, FIRST_ASKED), LAST_ASKED)
        return has_job(self._system, str(queued.job.job_id), queued.job.slurm_cluster) is False

    def _why(self, job_id: str) -> str:
        paths = [
            *self._logs.glob(f"*[-.eo]{job_id}.*"),
            *self._logs.glob(f"*.[eo]{job_id}"),
            *self._logs.glob(f"{job_id}.*"),
        ]
        for path in sorted(paths, key=lambda path: not path.suffix.lower().startswith(".e")):
            if lines := last_lines(path):
                return f"The log of job {job_id}, {path}, ends:\n" + "\n".join(lines[-_LOG_LINES:])
        return f"Job {job_id} left no log in {self._logs}: can the nodes write there?"

    def look(self) -> bool:
        """Replace the jobs that have ended. Says whether any worker is running."""
        workers = self._worker_names()
        ended = [queued for queued in self._jobs if self._has_ended(queued, workers)]
        self.cancel(ended)
        unstarted = [queued for queued in ended if queued.had_workers is None]
        self._false_starts += len(unstarted)
        if unstarted and self._false_starts >= max(FALSE_STARTS, 2 * self._wanted):
            self._failure = SimulatorError(
                f"{self._false_starts} batch jobs in a row ended before a worker of theirs "
                f"connected. {self._why(str(unstarted[-1].job.job_id))}\nMend that under "
                "[simulator.cluster], and run again. No run is lost."
            )
        else:
            self.submit()
        return bool(workers)

    def tend(self, done: threading.Event) -> None:
        since = time.monotonic()
        told = False
        while not done.wait(TEND) and not self._failure:
            try:
                if self.look():
                    since = time.monotonic()
                    told = False
            except SimulatorError as error:
                warn(f"{error} It will be tried again.")
                done.wait(LONG_QUEUE)
            if not told and time.monotonic() - since > LONG_QUEUE and not done.is_set():
                told = True
                warn(
                    "No batch job has a worker running. If none is waiting in the queue, "
                    f"see their logs in {self._logs}."
                )


@contextmanager
def batch_jobs(settings: ClusterSettings, study: Path, workers: int) -> Iterator[BatchJobs]:
    """Start a scheduler, and keep enough jobs for it in the queue. Leaving cancels them."""
    try:
        kind, options = job_options(settings, study)
        if not shutil.which(submit := kind.job_cls.submit_command):
            raise SimulatorError(
                f"simulator.cluster: there is no `{submit}` on PATH. "
                f"Run hmwave on a machine that can submit {settings.type} jobs."
            )
        (logs := Path(options["log_directory"])).mkdir(parents=True, exist_ok=True)
        cluster = kind(**options)
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError, OSError) as error:
        raise InputError(f"simulator.cluster: {describe(error)}") from error
    jobs = BatchJobs(cluster, settings.type, math.ceil(workers / settings.processes), logs)
    tender = threading.Thread(target=jobs.tend, args=(done := threading.Event(),), daemon=True)
    try:
        jobs.submit()
        tender.start()
        yield jobs
    finally:
        done.set()
        if tender.is_alive():
            tender.join()
        jobs.cancel()
        cluster.close()
