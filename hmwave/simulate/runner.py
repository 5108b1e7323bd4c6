"""The manager's one way to run a simulator, wherever the runs happen."""

import pickle
import queue
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hmwave.errors import InputError, SimulatorError
from hmwave.problem.run import Setting
from hmwave.problem.simulator import SimulatorSettings
from hmwave.problem.space import Space
from hmwave.simulate import folder as run_folder
from hmwave.simulate.command import Command
from hmwave.simulate.function import Function, from_name, from_object
from hmwave.simulate.job import Job, Outcome, Simulator, evaluate
from hmwave.simulate.remote import run_on
from hmwave.simulate.version import Version, of_files, of_function, of_name
from hmwave.simulate.worker import Stopped, Worker, stop

WORTH_KEEPING = 0.05  # seconds; a quicker run in this process is not worth a folder

Launch = Callable[[Job], Outcome]


class Runner:
    """Takes runs, makes them one by one in this process, and hands back their outcomes.

    It `gives_seeds` to a simulator that can take them. `may_repeat_draws` says that a function
    which cannot is copied to other processes, each with the same state of any generator.
    """

    gives_seeds = may_repeat_draws = False
    version: Callable[[], Version]  # of the code that makes a run now

    def __init__(self, launch: Launch, blank: Job, retries: int, workers: int = 1) -> None:
        self.workers = workers
        self._launch = launch
        self._blank = blank
        self._retries = retries
        self._jobs: dict[int, Job] = {}
        self._waiting: deque[Job] = deque()

    @property
    def busy(self) -> int:
        """How many runs have been submitted and not yet collected."""
        return len(self._jobs)

    def submit(self, run_id: int, parameters: dict[str, Setting], seed: int | None = None) -> None:
        """Queue a run, unless it is queued already. Runs start in this order."""
        if run_id not in self._jobs:
            given = seed if self.gives_seeds else None
            self._jobs[run_id] = replace(self._blank, id=run_id, parameters=parameters, seed=given)
            self._queue(self._jobs[run_id])

    def collect(self) -> list[tuple[int, Outcome]]:
        """Wait for a run to end, and give all that have. Empty if none is busy."""
        ended = self._wait() if self._jobs else []
        for run_id, _ in ended:
            del self._jobs[run_id]
        return ended

    def _queue(self, job: Job) -> None:
        self._waiting.append(job)

    def _wait(self) -> list[tuple[int, Outcome]]:
        return [self._run(self._waiting.popleft())]

    def _run(self, job: Job) -> tuple[int, Outcome]:
        outcome = self._launch(job)
        while outcome.reason is not None and job.attempt < self._retries:
            job = replace(job, attempt=job.attempt + 1)
            outcome = self._launch(job)
        return job.id, outcome

    def _close(self) -> None:
        """End the runs that are still going, those of an earlier manager too."""
        for job in self._jobs.values():
            stop(job)


class _ParallelRunner(Runner):
    """Gives each run under way a thread, which only waits for another process."""

    def __init__(
        self, launch: Launch, blank: Job, retries: int, workers: int, stopping: threading.Event
    ) -> None:
        super().__init__(launch, blank, retries, workers)
        self._threads = ThreadPoolExecutor(workers, "hmwave-run")
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._stopping = stopping

    def _queue(self, job: Job) -> None:
        self._threads.submit(self._run, job).add_done_callback(self._ended.put)

    def _wait(self) -> list[tuple[int, Outcome]]:
        futures: list[Future] = []
        while not futures or not self._ended.empty():
            with suppress(queue.Empty):  # wakes up for a signal that reached another thread
                futures.append(self._ended.get(timeout=0.25))
        ended = [future.result() for future in futures if not future.exception()]
        for future in filter(Future.exception, futures):
            if not ended:
                with suppress(Stopped):
                    future.result()
                raise SimulatorError("A run was stopped from outside. Run again to resume.")
            self._ended.put(future)  # raised next time, once the good runs are stored
        return ended

    def _close(self) -> None:
        self._stopping.set()
        self._threads.shutdown(cancel_futures=True)
        super()._close()


@contextmanager
def open_runner(
    settings: SimulatorSettings,
    folder: Path,
    inputs: Space,
    outputs: Sequence[str],
    *,
    function: Callable | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    seeded_command: bool = False,
    series: Sequence[str] = (),
    reading: Mapping[str, Any] | None = None,
) -> Iterator[Runner]:
    """Check the simulator's set-up and give a runner. Leaving stops every run under way.

    `function`, `workers` and `executor` take the place of what the settings say. A
    `seeded_command` may name `seed`. `series` are those that some `outputs` are points of, and
    `reading` says how to read them.
    Inside the context SIGTERM raises KeyboardInterrupt.
    """
    if workers is None and "workers" in settings.model_fields_set:
        workers = settings.workers
    blank = Job(
        Path(folder).resolve(),
        0,
        {},
        tuple(outputs),
        settings.timeout,
        series=tuple(series),
        reading=reading or {},
    )
    with ExitStack() as stack:
        stack.enter_context(_handling(signal.SIGTERM, signal.default_int_handler))
        simulator, version = _simulator(stack, settings, blank, inputs, function, seeded_command)
        lookup = settings.table is not None and function is None
        isolate = isinstance(simulator, Command) or settings.timeout is not None
        if executor is None and (settings.scheduler or settings.cluster) and not lookup:
            from hmwave.simulate.cluster import connect

            pickle.dumps(simulator)  # fails before any job is queued, if at all
            executor, workers = stack.enter_context(connect(settings, blank.study, workers))
            isolate = True
        if lookup or (executor is None and not isolate and (workers or 1) == 1):
            runner = Runner(partial(_run_quickly, simulator), blank, settings.retries)
        else:
            runner = _parallel(
                stack, simulator, blank, settings.retries, workers, executor, isolate
            )
        runner.gives_seeds = (
            simulator.takes_seed if isinstance(simulator, Function) else seeded_command
        )
        runner.version = version
        copied = isinstance(runner, _ParallelRunner) and (
            isolate or not isinstance(executor, ThreadPoolExecutor)
        )
        runner.may_repeat_draws = (
            copied and isinstance(simulator, Function) and not runner.gives_seeds
        )
        try:
            yield runner
        finally:  # a second Ctrl-C must not leave children behind
            with _handling(signal.SIGINT, _ignore), _handling(signal.SIGTERM, _ignore):
                runner._close()


def _simulator(
    stack: ExitStack,
    settings: SimulatorSettings,
    blank: Job,
    inputs: Space,
    function: Callable | None,
    seeded_command: bool,
) -> tuple[Simulator, Callable[[], Version]]:
    """The simulator, and a function that gives the version of its code."""
    study = blank.study
    if function is not None:
        return from_object(function), of_function(function).copy
    if settings.python:
        loaded = stack.enter_context(from_name(settings.python, study))
        return loaded, of_name(settings.python, study).copy
    if settings.command:
        command = Command(settings, study, [*inputs.every, *["seed"] * seeded_command])
        return command, command.version
    if settings.table:
        from hmwave.simulate.table import RunTable

        path = study / settings.table
        return from_object(RunTable(path, inputs, blank.outputs)), of_files([path], study).copy
    raise InputError(
        "The study has no simulator. Set python, command or table under [simulator], "
        "or run it yourself with `hmwave propose` and `hmwave ingest`."
    )


def _run_quickly(simulator: Simulator, job: Job) -> Outcome:
    """Run in this process, with a folder only if there is something to find or keep in it."""
    if job.folder.exists():
        return run_folder.run_here(simulator, job)
    outcome, trace = evaluate(simulator, job)
    if outcome.reason is not None or outcome.seconds > WORTH_KEEPING:
        with suppress(OSError):
            run_folder.begin(job)
            return run_folder.record(job, outcome, trace)
    return outcome


def _parallel(
    stack: ExitStack,
    simulator: Simulator,
    blank: Job,
    retries: int,
    workers: int | None,
    executor: Executor | None,
    isolate: bool,
) -> Runner:
    with run_folder.writing(blank.study):
        run_folder.locks(blank.study).mkdir(parents=True, exist_ok=True)
    count = workers or getattr(executor, "_max_workers", None) or 1
    stopping = threading.Event()
    if executor is None:
        launch = _local(stack, simulator, count, stopping)
    else:
        if isolate or not isinstance(executor, ThreadPoolExecutor):
            pickle.dumps(simulator)  # fails now, if at all
        launch = partial(run_on, executor, simulator, isolate=isolate, stopping=stopping)
    return _ParallelRunner(launch, blank, retries, count, stopping)


def _local(stack: ExitStack, simulator: Simulator, count: int, stopping: threading.Event) -> Launch:
    from joblib import cpu_count

    idle = [Worker(simulator, threads=max(1, cpu_count() // count)) for _ in range(count)]

    @stack.callback
    def dismiss() -> None:
        with ThreadPoolExecutor(count) as threads:
            list(threads.map(Worker.dismiss, idle))

    def launch(job: Job) -> Outcome:
        worker = idle.pop()
        try:
            return run_folder.recorded(job) or worker.run(job, stopping.is_set)
        finally:
            idle.append(worker)

    return launch


@contextmanager
def _handling(number: int, handler: Callable) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if before is None else before)


def _ignore(*_: Any) -> None:
    """Unlike SIG_IGN, a handler is not passed on to new processes."""
