"""Dask: a scheduler that is already running, or one fed by a batch system."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from hmwave.problem.simulator import SimulatorSettings

PATIENCE = 10  # seconds to wait for a scheduler to answer


@contextmanager
def connect(settings: SimulatorSettings, workers: int | None) -> Iterator[tuple[Executor, int]]:
    from distributed import Client

    with Client(settings.scheduler, timeout=PATIENCE, set_as_default=False) as client:
        yield client.get_executor(pure=False), workers or sum(client.nthreads().values())
