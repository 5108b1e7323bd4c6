"""Local processes for a wave's fits."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hmwave.match.fitting import Map

_WORTH_STARTING = 1.5  # seconds of fitting; a new process takes about as long to import SciPy
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the manager, and end with it even if it is killed."""
    import signal

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def fitting_pool(workers: int) -> Iterator[Map]:
    """A `map` that moves to other processes once the work has proved long enough to repay them."""
    if workers == 1:
        yield map
        return
    from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

    pool: Any = None
    count, spent = min(workers, cpu_count()), 0.0

    def map_jobs(function: Callable, jobs: Sequence) -> Iterable:
        nonlocal pool, spent, count
        results: list[Any] = []
        while len(results) < len(jobs):
            left = jobs[len(results) :]
            if count > 1 and len(left) > 1 and spent > _WORTH_STARTING:
                pool = pool or ProcessPoolExecutor(
                    count, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
                )
                try:
                    return [*results, *pool.map(function, left)]
                except BrokenProcessPool:  # such as for lack of memory: go on alone
                    count = 1
            started = time.perf_counter()
            results.append(function(left[0]))
            spent += (time.perf_counter() - started) * (len(left) > 1) * len(left) ** 0.5
        return results

    try:
        yield map_jobs
    finally:
        if pool is not None:
            pool.shutdown(kill_workers=True)
