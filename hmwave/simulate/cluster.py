"""Dask: a scheduler that is already running, or one whose workers a batch system starts."""

import asyncio
import inspect
import logging
import math
import shutil
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hmwave.errors import HmwaveWarning, InputError, SimulatorError, suggest
from hmwave.problem.simulator import ClusterSettings, SimulatorSettings
from hmwave.simulate.job import describe, shorten

try:
    import dask
    from distributed import Client, Security, rpc
except ImportError as error:
    raise SimulatorError("Clusters need Dask: pip install 'hmwave[dask]'.") from error

PATIENCE = 10  # seconds to wait for a scheduler to answer
TEND = 5  # seconds between looks at the batch jobs
LONG_QUEUE = 120  # seconds without any worker before the user is told


@contextmanager
def connect(
    settings: SimulatorSettings, study: Path, workers: int | None
) -> Iterator[tuple[Executor, int]]:
    """Give an executor and how many runs to keep on it. Batch jobs are cancelled on leaving."""
    with ExitStack() as stack:
        log = logging.getLogger("distributed.client")  # it reports a lost scheduler as a traceback
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        address = settings.scheduler
        if settings.cluster:
            workers = workers or 1
            address = stack.enter_context(_batch_jobs(settings.cluster, study, workers))
        try:
            with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has a loop already
                thread.submit(asyncio.run, _greet(address)).result()
            client = stack.enter_context(Client(address, timeout=PATIENCE, set_as_default=False))
        except Exception as error:
            late = isinstance(error, TimeoutError)
            cause = f"no answer in {PATIENCE} s" if late else describe(error)
            raise SimulatorError(
                f"Cannot reach the Dask scheduler at {address} ({cause}). "
                "Start it with `dask scheduler`, or correct simulator.scheduler."
            ) from error
        threads = sum(client.nthreads().values())
        if settings.scheduler and not threads:
            warnings.warn(
                f"The Dask scheduler at {address} has no workers yet, so runs will wait for one"
                + ("." if workers else ". Set `workers` to make more than one run at a time."),
                HmwaveWarning,
                stacklevel=1,
            )
        yield client.get_executor(pure=False), workers or threads or 1


async def _greet(address: str | None) -> None:
    """Raise unless a scheduler answers. A client would wait for ever on a port that is silent."""
    security = Security().get_connection_args("client")
    async with asyncio.timeout(PATIENCE), rpc(address, connection_args=security) as scheduler:
        await scheduler.identity()


def job_options(settings: ClusterSettings, study: Path) -> tuple[Any, dict[str, Any]]:
    """dask-jobqueue's cluster class and its arguments, with one run to each Dask worker."""
    try:
        import dask_jobqueue
    except ImportError as error:
        raise SimulatorError("Batch systems need Dask: pip install 'hmwave[dask]'.") from error
    kind = getattr(dask_jobqueue, f"{settings.type.upper()}Cluster")
    options = {key.replace("-", "_"): value for key, value in settings if key != "type"}
    classes = (kind.job_cls, dask_jobqueue.core.Job, dask_jobqueue.JobQueueCluster)
    known = {name for cls in classes for name in inspect.signature(cls).parameters}
    for key in options.keys() - (known - {"n_workers", "scheduler"}):
        hint = suggest(key, known - {key}) or " The number of jobs follows from simulator.workers."
        raise InputError(f"simulator.cluster: unknown key '{key}' for {settings.type}.{hint}")

    def given(key: str) -> list[str]:
        value = options.get(key, dask.config.get(f"jobqueue.{settings.type}.{key}", None)) or []
        return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]

    threads = settings.cores // settings.processes
    return kind, options | {
        "log_directory": str(study / options.get("log_directory", "runs/cluster")),
        "worker_extra_args": ["--nthreads", "1", *given("worker_extra_args")],
        "job_script_prologue": [f"export OMP_NUM_THREADS={threads}", *given("job_script_prologue")],
        "job_extra_directives": given("job_extra_directives"),
        "scheduler_options": {"dashboard": False, "dashboard_address": None}
        | options.get("scheduler_options", {}),
    }


@contextmanager
def _batch_jobs(settings: ClusterSettings, study: Path, workers: int) -> Iterator[str]:
    """Keep enough jobs in the batch system's queue. Gives the address of their scheduler."""
    try:
        kind, options = job_options(settings, study)
        if not shutil.which(submit := kind.job_cls.submit_command):
            raise SimulatorError(
                f"simulator.cluster: there is no `{submit}` on PATH. "
                f"Run hmwave on a machine that can submit {settings.type} jobs."
            )
        cluster = kind(**options)
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError, OSError) as error:
        raise InputError(f"simulator.cluster: {describe(error)}") from error
    jobs, done = math.ceil(workers / settings.processes), threading.Event()
    try:
        cluster.sync(_submit, cluster, jobs)
        threading.Thread(target=_tend, args=(cluster, jobs, options, done), daemon=True).start()
        yield cluster.scheduler_address
    finally:
        done.set()
        with suppress(AssertionError):  # Dask's complaint about a job that never started
            cluster.close()


async def _submit(cluster: Any, jobs: int) -> None:
    """Submit the jobs that are missing. Unlike `scale`, this raises if the batch system refuses."""
    while len(cluster.worker_spec) < jobs:
        cluster.worker_spec.update(cluster.new_worker_spec())
    try:
        await cluster
    except Exception as error:
        for name in [name for name, job in cluster.workers.items() if job.job_id is None]:
            del cluster.workers[name]
        said = shorten(str(error).rpartition("stderr:")[2])
        submit = cluster.job_cls.submit_command
        raise SimulatorError(f"`{submit}` refused the job: {said}") from error


def _tend(cluster: Any, jobs: int, options: dict[str, Any], done: threading.Event) -> None:
    """Replace jobs that reach their wall time, and say so if none is running."""
    since, told = time.monotonic(), False
    while not done.wait(TEND):
        try:
            cluster.sync(_submit, cluster, jobs)
        except SimulatorError as error:
            if not done.is_set():
                warnings.warn(f"{error} It will be tried again.", HmwaveWarning, stacklevel=1)
            done.wait(LONG_QUEUE)
        if cluster.scheduler_info["workers"]:
            since, told = time.monotonic(), False
        elif not told and time.monotonic() - since > LONG_QUEUE:
            told = True
            warnings.warn(
                "No batch job has a worker running. If none is waiting in the queue, "
                f"see their logs in {options['log_directory']}.",
                HmwaveWarning,
                stacklevel=1,
            )
