"""Locks that die with their process, and the ending of a process with all that it started."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO

if sys.platform != "win32":
    import fcntl

GRACE = 2.0  # seconds between SIGTERM and SIGKILL, in which mpirun and its like tidy up
IN_BATCH_JOB = "HMWAVE_BATCH_JOB"  # in the environment of the jobs that hmwave submits
THREAD_LIMITS = [
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")),
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
]
# Batch systems send these before SIGKILL: LSF at 10 s apart, and Slurm 30 s before it.
_WARNINGS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGXCPU")
_ENDINGS = {getattr(signal, name, None) for name in _WARNINGS}
_BATCH_GRACE = 35.0


def try_lock(file: IO) -> bool:
    """Lock an open file for this process and its heirs. False if another holds the lock."""
    if sys.platform == "win32":
        return True
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some cluster file systems have no locks
        pass
    return True


def unlock(file: IO) -> None:
    """Give up a lock for the heirs too, which closing the file would not do."""
    if sys.platform != "win32":
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)


def machine() -> str:
    """A name shared by exactly those processes that agree on what a process id means."""
    with suppress(OSError):
        return socket.gethostname() + os.readlink("/proc/self/ns/pid")
    return socket.gethostname()


def when_orphaned(parent: int, leave: Callable[[], object]) -> None:
    """Have a thread call `leave` once this process has lost its parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        leave()

    threading.Thread(target=watch, daemon=True).start()


def end_session(session: int) -> None:
    """End every process of a session but the caller.

    A session holds its leader's process group, and also the groups that shells and MPI make.
    """
    for signal_number in (signal.SIGTERM, signal.SIGKILL):
        deadline = time.monotonic() + GRACE
        told: set[int] = set()
        while (members := _members(session)) and time.monotonic() < deadline:
            # The leader goes first, or it would report the end of the others as a failure.
            for pid in sorted(members - told, key=lambda pid: pid != session):
                with suppress(OSError):
                    os.kill(pid, signal_number)
            told |= members
            time.sleep(0.005)
        if not members:
            return


def _members(session: int) -> set[int]:
    import psutil

    members = set()
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid and os.getsid(pid) == session and psutil.Process(pid).status() != "zombie":
                members.add(pid)
    return members - {os.getpid()}


def wait_for_shutdown(status: int) -> None:
    """Pause if a child was told to end, as a batch job's end may soon reach this process too.

    The run is then made again later, instead of being blamed.
    """
    if abs(status) % 128 in _ENDINGS and not 0 < status < 128:
        time.sleep(_BATCH_GRACE if IN_BATCH_JOB in os.environ else GRACE)


def ending(status: int) -> str:
    """How a process ended, in words, from `subprocess`'s return code."""
    if status >= 0:
        return f"exited with status {status}"
    with suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name}"
    return f"was killed by signal {-status}"
