"""Dask: a scheduler that is already running, or one whose workers a batch system starts."""

import asyncio
import logging
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hmwave.errors import SimulatorError, warn
from hmwave.problem.simulator import SimulatorSettings
from hmwave.simulate.job import describe
from hmwave.simulate.remote import Remote

try:
    from distributed import Client, Security, rpc
except ImportError as error:
    raise SimulatorError("Clusters need Dask: pip install 'hmwave[dask]'.") from error

PATIENCE = 10  # seconds to wait for a scheduler to answer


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
        security = Security()
        jobs = None
        if settings.cluster:
            from hmwave.simulate.batch import batch_jobs

            workers = workers or 1
            jobs = stack.enter_context(batch_jobs(settings.cluster, study, workers))
            address = jobs.cluster.scheduler_address
            security = jobs.cluster.security
        try:
            with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has a loop already
                thread.submit(asyncio.run, _greet(address, security)).result()
            client = Client(address, timeout=PATIENCE, security=security, set_as_default=False)
            stack.enter_context(client)
        except Exception as error:
            late = isinstance(error, TimeoutError)
            cause = f"no answer in {PATIENCE} s" if late else describe(error)
            raise SimulatorError(
                f"Cannot reach the Dask scheduler at {address} ({cause}). "
                "Start it with `dask scheduler`, or correct simulator.scheduler."
            ) from error
        threads = sum(client.nthreads().values())
        if settings.scheduler and not threads:
            warn(
                f"The Dask scheduler at {address} has no workers yet, so runs will wait for one"
                + ("." if workers else ". Set `workers` to make more than one run at a time.")
            )
        yield (
            Remote(client.get_executor(pure=False), jobs.check if jobs else None),
            workers or threads or 1,
        )


async def _greet(address: str | None, security: Security) -> None:
    """Raise unless a scheduler answers. A client would wait for ever on a port that is silent."""
    arguments = security.get_connection_args("client")
    async with asyncio.timeout(PATIENCE), rpc(address, connection_args=arguments) as scheduler:
        await scheduler.identity()
