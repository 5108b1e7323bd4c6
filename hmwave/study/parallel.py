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

from hmwave.fit.levels import Map
from hmwave.simulate.processes import THREAD_LIMITS, when_orphaned
from hmwave.threads import sharing

_WORTH_STARTING = 0.25  # seconds of work done alone; small studies never start a process
_ONE_THREAD = dict.fromkeys(THREAD_LIMITS, "1")


def _start_helper(manager: int) -> None:
    """Leave Ctrl-C to the manager, end with it even if it is killed, and import what is needed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    when_orphaned(manager, lambda: os._exit(1))
    for module in ("emcee", "hmwave.match.explore"):
        import_module(module)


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
                    results[i] = self._pool.submit(function, jobs[i]).result()

        threads: list[threading.Thread] = []
        given = 0
        for i in untaken():
            if not threads and not waiting.empty() and self._available():
                for _ in range(self._helpers):
                    threads.append(threading.Thread(target=delegate, daemon=True))
                    threads[-1].start()
            started = time.perf_counter()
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
            from joblib.externals.loky import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(
                self._helpers, initializer=_start_helper, initargs=(os.getpid(),), env=_ONE_THREAD
            )
            self._ready = self._pool.submit(int)
        return self._ready.done()

    def dismiss(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)


@contextmanager
def fitting_pool(cores: int) -> Iterator[Map]:
    """A `map` over up to so many cores, which threads share too. No result depends on how many."""
    if cores > 1:
        from joblib import cpu_count

        cores = min(cores, cpu_count())
    team = _Team(helpers=cores - 1)
    try:
        with sharing(cores):
            yield team.map if cores > 1 else map
    finally:
        team.dismiss()
