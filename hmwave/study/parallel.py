"""Local processes that share a wave's fitting and sampling with the manager."""

import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from hmwave.cores import sharing
from hmwave.simulate.processes import THREAD_LIMITS, when_orphaned

_WORTH_STARTING = 0.25  # seconds of work done alone; small studies never start a process
_MANY_OUTPUTS = 8  # whose first fit takes about as long as a helper does to start
_ONE_THREAD = dict.fromkeys(THREAD_LIMITS, "1")
_LAST_JOB: list = []


def _start_helper(manager: int) -> None:
    """Leave Ctrl-C to the manager, end with it even if it is killed, and import what is needed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    when_orphaned(manager, lambda: os._exit(1))
    for module in ("emcee", "sklearn.mixture", "hmwave.analyse.scoring"):
        import_module(module)


def _help(function: Callable, job: Any) -> Any:
    """Do a job in a helper, which keeps it so that the next can reuse its emulators' factors."""
    _LAST_JOB[:] = function, job
    return function(job)


class _Team:
    """The manager works through the jobs, and each helper that is ready takes some off it."""

    def __init__(self, helpers: int) -> None:
        self._helpers = helpers
        self._alone = 0.0
        self._pool: Any = None
        self._ready: Future = Future()

    def map(self, function: Callable, jobs: Sequence) -> Iterator:
        """The results in order, each as soon as the manager finds it done."""
        results: dict[int, Any] = {}
        waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
        for i in range(len(jobs)):
            waiting.put(i)

        def untaken() -> Iterator[int]:
            with suppress(queue.Empty):
                while True:
                    yield waiting.get_nowait()

        def delegate() -> None:
            with suppress(Exception):  # whatever a helper fails at, the manager does again below
                for i in untaken():
                    results[i] = self._pool.submit(_help, function, jobs[i]).result()

        threads: list[threading.Thread] = []
        given = 0
        for i in untaken():
            if not threads and not waiting.empty() and self._available():
                for _ in range(self._helpers):
                    threads.append(threading.Thread(target=delegate, daemon=True))
                    threads[-1].start()
            started = time.perf_counter()
            with sharing(map):  # the helpers are taken
                results[i] = function(jobs[i])
            self._alone += time.perf_counter() - started
            while given in results:
                yield results[given]
                given += 1
        for thread in threads:
            thread.join()
        for i in range(given, len(jobs)):
            yield results[i] if i in results else function(jobs[i])

    def _available(self) -> bool:
        if self._pool is None and self._alone > _WORTH_STARTING:
            self.start()
        return self._ready.done()

    def start(self) -> None:
        """The helpers take a second or two to get ready, and nothing waits for them."""
        from joblib.externals.loky import ProcessPoolExecutor

        self._pool = ProcessPoolExecutor(
            self._helpers, initializer=_start_helper, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        self._ready = self._pool.submit(int)

    def dismiss(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)


@contextmanager
def fitting_pool(cores: int, outputs: int = 0) -> Iterator[None]:
    """Share the statistics among up to so many cores. No result depends on how many.

    If many `outputs` are sure to be fitted, the helpers get ready at once.
    """
    if cores > 1:
        from joblib import cpu_count

        cores = min(cores, cpu_count())
    team = _Team(helpers=cores - 1)
    try:
        if cores > 1 and outputs >= _MANY_OUTPUTS:
            team.start()
        with sharing(team.map if cores > 1 else map):
            yield
    finally:
        team.dismiss()
