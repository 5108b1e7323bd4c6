"""A process that makes attempts for the manager, one at a time, and may outlive it.

Each worker leads a session of its own, which holds whatever its runs start. If the manager is
killed, the worker ends its run as usual, leaves the outcome in the folder, and exits.
"""

import faulthandler
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

from hmwave.errors import HmwaveError, SimulatorError
from hmwave.simulate import folder
from hmwave.simulate.folder import POLL, STDERR, STDOUT
from hmwave.simulate.function import Function
from hmwave.simulate.job import Job, Outcome, Simulator, describe, evaluate, shorten
from hmwave.simulate.processes import (
    GRACE,
    THREAD_LIMITS,
    end_session,
    ending,
    machine,
    try_lock,
    unlock,
    wait_for_shutdown,
    when_orphaned,
)

OWNER = ".owner.json"
STOP = ".stop"
UNWANTED = 24 * 3600  # seconds that a run goes on with no manager waiting for it
_START = f"import sys; sys.path[:] = sys.argv[4:]; from {__name__} import serve; serve()"


class Stopped(Exception):
    """The attempt was ended on request, so it has no outcome."""


class Worker:
    """The manager's handle on a worker, which starts when needed and again after a crash.

    One that is `tied` ends with its manager, as it must not outlive a batch job's allocation.
    """

    def __init__(
        self, simulator: Simulator, threads: int | None = None, tied: bool = False
    ) -> None:
        self._tied = tied
        if sys.platform == "win32":
            raise SimulatorError("Commands, workers and timeouts need Linux, macOS or WSL.")
        self._simulator = pickle.dumps(simulator)
        limit = os.environ.get("OMP_NUM_THREADS", threads)
        self._limits = dict.fromkeys(THREAD_LIMITS, str(limit)) if limit else {}
        self._process: subprocess.Popen | None = None

    def run(self, job: Job, stopping: Callable[[], bool]) -> Outcome:
        if self._process is None or self._process.poll() is not None:
            self._start(stopping)
        start = time.perf_counter()
        if outcome := self._ask(job, stopping):
            return outcome
        seconds = time.perf_counter() - start
        status = self._close()
        if outcome := folder.recorded(job):
            return outcome
        if (job.folder / STOP).exists():
            raise Stopped
        late = status == 1 and job.timeout is not None and seconds > job.timeout
        wait_for_shutdown(status)
        reason = _timed_out(job) if late else f"its worker {ending(status)}"
        return folder.crashed(job, reason, seconds)

    def dismiss(self) -> None:
        """Let an idle worker exit by itself, so that the simulator's exit handlers run."""
        self._close(patience=GRACE)

    def _close(self, patience: float = 0.0) -> int:
        """End the worker and all that it started. Gives its exit status."""
        process = self._process
        self._process = None
        if process is None:
            return 0
        self._pipe.close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(patience)
        end_session(process.pid)
        return process.wait()

    def _start(self, stopping: Callable[[], bool]) -> None:
        self._close()
        self._pipe, theirs = Pipe()
        arguments = [
            str(theirs.fileno()),
            str(os.getpid()),
            str(int(self._tied)),
            *map(str, sys.path),
        ]
        with tempfile.TemporaryFile() as errors, theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-c", _START, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=errors,
                pass_fds=[theirs.fileno()],
                env=self._limits | {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"} | dict(os.environ),
                start_new_session=True,
            )
            theirs.close()
            if not self._ask(self._simulator, stopping):
                status = self._close()
                errors.seek(0)
                said = shorten(errors.read().decode(errors="replace")[-300:])
                raise SimulatorError(f"A worker {ending(status)} as it started. {said}")

    def _ask(self, message: Any, stopping: Callable[[], bool]) -> Any:
        """The worker's answer, or None if it died."""
        try:
            self._pipe.send(message)
            while not self._pipe.poll(POLL):
                if stopping():
                    self._close()
                    raise Stopped
                if self._process is None or self._process.poll() is not None:
                    return None
            answer = self._pipe.recv()
        except (EOFError, OSError):
            if self._process:
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(GRACE)
            return None
        if isinstance(answer, HmwaveError):
            raise answer
        return answer


def stop(job: Job) -> None:
    """End the attempt in a run's folder, whoever started it and on whichever machine."""
    with suppress(OSError):
        if not (job.folder / folder.OUTCOME).exists():
            (job.folder / STOP).touch()
            _end_survivors(job)


def serve() -> None:
    """The worker's main loop."""
    descriptor, manager, tied = map(int, sys.argv[1:4])
    del sys.argv[1:]
    signal.signal(signal.SIGINT, _interrupted)
    if tied:
        when_orphaned(manager, _leave)
    os.set_inheritable(descriptor, False)
    faulthandler.enable()
    pipe = Connection(descriptor)
    with suppress(EOFError, OSError):
        simulator = _load(pipe.recv())
        pipe.send(simulator if isinstance(simulator, HmwaveError) else True)
        while not isinstance(simulator, HmwaveError):
            job = pipe.recv()
            try:
                pipe.send(_attempt(simulator, job, manager))
            except HmwaveError as error:
                pipe.send(error)
    end_session(os.getpid())


def _interrupted(*_: Any) -> None:
    """End by the signal itself, so that it is told from a crash. LSF starts a job's end with it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.kill(os.getpid(), signal.SIGINT)


def _load(pickled: bytes) -> Simulator | SimulatorError:
    try:
        simulator = pickle.loads(pickled)
        if isinstance(simulator, Function):
            simulator.load()
    except Exception as error:
        return SimulatorError(f"A worker cannot load the simulator. {describe(error)}")
    return simulator


def _attempt(simulator: Simulator, job: Job, manager: int) -> Outcome:
    def leave_if_orphaned() -> None:
        if os.getppid() != manager:
            _leave()

    with folder.claim(job, leave_if_orphaned):
        if outcome := folder.recorded(job):
            return outcome
        leave_if_orphaned()
        _end_survivors(job)
        folder.begin(job)
        with _logging(job), _watched(job, manager, isinstance(simulator, Function)):
            outcome, trace = evaluate(simulator, job)
        outcome = folder.record(job, outcome, trace)
        if not isinstance(simulator, Function):  # a function may keep helpers for its next run
            end_session(os.getpid())
        return outcome


@contextmanager
def _logging(job: Job) -> Iterator[None]:
    """Send all output to the run's logs. Heirs of stdout keep it locked while they live."""
    (job.folder / OWNER).write_text(json.dumps([machine(), os.getpid()]))
    with (job.folder / STDOUT).open("a") as out, (job.folder / STDERR).open("a") as err:
        try_lock(out)
        os.dup2(out.fileno(), 1)
        os.dup2(err.fileno(), 2)
        yield
        unlock(out)


def _end_survivors(job: Job) -> None:
    """End what is left of an attempt. The lock proves that its session id is not stale."""
    with suppress(OSError, ValueError), (job.folder / STDOUT).open("r+") as out:
        where, session = json.loads((job.folder / OWNER).read_bytes())
        if where == machine() and not try_lock(out):
            end_session(session)


@contextmanager
def _watched(job: Job, manager: int, show_stack: bool) -> Iterator[None]:
    """End this worker if the run is late, told to stop, or long unwanted."""
    done = threading.Event()
    start = time.perf_counter()
    deciding = threading.Lock()

    def watch() -> None:
        while not done.wait(POLL):
            seconds = time.perf_counter() - start
            with deciding:
                if done.is_set():
                    return
                if job.timeout is not None and seconds > job.timeout:
                    if show_stack:
                        faulthandler.dump_traceback()
                    end_session(os.getpid())
                    folder.record(job, Outcome({}, _timed_out(job), seconds))
                    _leave()
                if os.path.exists(job.folder / STOP) or _unwanted(job, manager):
                    _leave()

    if job.timeout is not None:  # for compiled code that never lets another thread run
        faulthandler.dump_traceback_later(job.timeout + GRACE + 1, exit=True)
    threading.Thread(target=watch, daemon=True).start()
    yield
    with deciding:
        done.set()
    faulthandler.cancel_dump_traceback_later()


def _unwanted(job: Job, manager: int) -> bool:
    """Whether no manager has waited for the run for a day, or its study is gone."""
    lock = folder.locks(job.study) / str(job.id)
    try:
        if os.getppid() == manager:
            return False
        if not (job.folder / ".orphaned").exists():
            (job.folder / ".orphaned").touch()
            lock.touch()
        return time.time() - lock.stat().st_mtime > UNWANTED
    except OSError as error:
        return isinstance(error, FileNotFoundError)


def _timed_out(job: Job) -> str:
    return f"timed out after {job.timeout:g} s"


def _leave() -> NoReturn:
    end_session(os.getpid())
    os._exit(1)
