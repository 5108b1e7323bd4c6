"""The wave loop: run what is pending, fit, choose, and again."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from hmwave.design.criteria import may_end_empty
from hmwave.errors import SimulatorError, StoreError
from hmwave.match.fitting import FEWEST_RUNS
from hmwave.simulate.runner import Runner, open_runner
from hmwave.study.fit import Fit
from hmwave.study.fits import Fits
from hmwave.study.parallel import fitting_pool
from hmwave.study.proposing import propose
from hmwave.study.records import Run
from hmwave.study.state import State

DEFAULT_WAVES = 10
_HOPELESS = 6  # failures in a row, before any run has ever succeeded


def run_waves(
    state: State,
    function: Callable | None,
    waves: int | None,
    workers: int | None,
    executor: Executor | None,
) -> None:
    problem = state.problem
    names = problem.inputs.names, problem.required_outputs
    simulator = open_runner(
        problem.simulator,
        state.folder,
        *names,
        function=function,
        workers=workers,
        executor=executor,
    )
    with (
        state.writing(),
        simulator as runner,
        fitting_pool(runner.workers) as map_jobs,
    ):
        _Loop(state, runner, Fits(state, map_jobs)).run(waves)


class _Loop:
    def __init__(self, state: State, runner: Runner, fits: Fits) -> None:
        self.state, self.runner, self.fits = state, runner, fits
        self.failures = 0
        self.size = state.problem.wave_size(2)
        self.overlap = state.problem.waves.asynchronous and self.size < runner.workers

    def run(self, waves: int | None) -> None:
        state = self.state
        limit = waves or DEFAULT_WAVES * (self.runner.workers // self.size if self.overlap else 1)
        self._submit(state.having("pending"))
        while state.last_wave < limit:
            while not self._ready():
                self._collect()
            started = time.perf_counter()
            fit = self._fit()
            verdict = fit.scores["verdict"] if fit else "continue"
            if verdict == "empty" and may_end_empty(state.problem):
                break
            if verdict == "converged" and not waves:
                break
            if not (runs := propose(state, fit, None, started, self.runner.workers)):
                break
            self._submit(runs)
        while self.runner.busy:
            self._collect()
        fit = self.fits.catch_up()
        if not waves and state.last_wave >= limit and fit and fit.scores["verdict"] == "continue":
            state.progress.note(
                f"Stopped at the default limit of {limit} waves. To go on, ask for more, as with "
                f"--waves {state.last_wave + 2}."
            )

    def _fit(self) -> Fit | None:
        if self.runner.busy:  # waves overlap, so the latest one's score is of all that has ended
            return self.fits.at(self.state.last_wave, hurry=True)
        return self.fits.catch_up()

    def _ready(self) -> bool:
        """Whether to choose now: when all runs have ended or, if waves overlap, enough have."""
        if not self.runner.busy:
            return True
        enough = max(FEWEST_RUNS, 2 * self.state.problem.inputs.dimension, self.size)
        room = self.runner.busy <= self.runner.workers - self.size
        return self.overlap and room and len(self.state.having("done")) >= enough

    def _submit(self, runs: list[Run]) -> None:
        for run in runs:
            self.runner.submit(run.id, run.parameters)

    def _collect(self) -> None:
        state = self.state
        wave = state.last_wave
        latest = [run.status != "pending" for run in state.runs if run.wave == wave]
        state.progress.step(f"Wave {wave}: simulating", sum(latest), len(latest))
        ended = [
            replace(
                state.run(run_id), status="failed" if outcome.reason else "done", **vars(outcome)
            )
            for run_id, outcome in self.runner.collect()
        ]
        try:
            state.save(ended)
        except StoreError as error:
            results = "; ".join(f"run {run.id}: {run.outputs or run.reason}" for run in ended)
            raise StoreError(f"{error} These results could not be stored: {results}") from error
        for run in (run for run in ended if run.status == "failed"):
            self.failures += 1
            state.progress.note(f"Run {run.id} failed: {run.reason}")
            if not state.having("done") and (self.failures >= _HOPELESS or not self.runner.busy):
                log = f"Its log is {state.folder / run.log}. " if run.log else ""
                raise SimulatorError(
                    f"The first {len(state.having('failed'))} runs all failed. Run {run.id}: "
                    f"{run.reason}\n{log}Fix the simulator, then `hmwave retry "
                    f"{state.folder}` and run again. If it fails only at some settings, just run "
                    "again."
                )
