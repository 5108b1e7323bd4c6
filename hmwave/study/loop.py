"""The wave loop: run what is pending, fit, choose, and again."""

import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from typing import Literal

from hmwave.advice.runs import version_warnings
from hmwave.errors import InputError, SimulatorError, StoreError
from hmwave.fit.levels import FEWEST_RUNS
from hmwave.fit.training import check_parameters
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import FILE
from hmwave.simulate.folder import recorded
from hmwave.simulate.job import Job
from hmwave.simulate.runner import Runner, open_runner
from hmwave.simulate.version import encode
from hmwave.study.grades import are_independent
from hmwave.study.misreads import refuse_misreads
from hmwave.study.outcomes import HOPELESS, Outcomes
from hmwave.study.parallel import fitting_pool
from hmwave.study.proposing import ends_empty, make_up_for, pending_runs, propose
from hmwave.study.reading import tell_reading
from hmwave.study.scorebook import Scorebook
from hmwave.study.withdrawal import WITHDRAWN, withdraw
from hmwave.study.workspace import Workspace
from hmwave.tables.options import UNDER_SIMULATOR

End = Literal["finished", "edited"]
"""Why the loop ended. If the study file was edited, it must start again from the new one."""

DEFAULT_WAVES = 10  # bounds the cost of a study that never converges
_GRADED_EVERY = 50  # runs
_UNSEEDED = (
    "The simulator is copied to other processes, where a random generator made outside it can "
    "give every run the same draws. Add an argument named seed, as in `def simulate(p, seed)`, "
    "and make the generator from it."
)


def run_waves(
    workspace: Workspace,
    waves: int | None,
    function: Callable | None,
    workers: int | None,
    executor: Executor | None,
) -> End:
    """A `function`, `workers` or an `executor` takes the place of what the study file says."""
    problem = workspace.problem
    check_parameters(problem, workspace.runs)
    simulator = open_runner(
        problem.simulator,
        workspace.home,
        problem.inputs,
        problem.required_outputs,
        series=problem.required_series,
        reading=problem.reading,
        seeded_command=bool(problem.waves.replicates),
        function=function,
        workers=workers,
        executor=executor,
    )
    with workspace.writing(), simulator as runner:
        refuse_misreads(workspace)
        tell_reading(workspace)
        if problem.emulator.noisy and runner.may_repeat_draws:
            workspace.progress.warn(_UNSEEDED)
        is_local = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor | None)
        cores = problem.simulator.cores(runner.workers if is_local else 1)
        with fitting_pool(cores, len(problem.output_names)):
            return _Loop(workspace, runner, Scorebook(workspace)).run(waves)


class _Loop:
    def __init__(self, workspace: Workspace, runner: Runner, scorebook: Scorebook) -> None:
        self.workspace = workspace
        self.runner = runner
        self.scorebook = scorebook
        self.outcomes = Outcomes(workspace)
        self.collected = False
        self.ungraded = 0
        self.version: str | None = None
        self.failures = 0
        self.noisy = workspace.problem.emulator.noisy
        self.size = workspace.problem.wave_size(2)
        self.overlap = workspace.problem.waves.asynchronous and self.size < runner.workers

    def run(self, waves: int | None) -> End:
        workspace = self.workspace
        limit = waves or DEFAULT_WAVES * (self.runner.workers // self.size if self.overlap else 1)
        self._note_version()
        withdrawn = withdraw(workspace)
        self._recover_withdrawn()
        unmade = [run for run in withdrawn if workspace.run(run.id).dropped]
        make_up_for(workspace, unmade, self._fit)
        self._submit()
        while workspace.last_wave < limit:
            while not self._ready():
                self._collect()
            if self._edited() or (self.collected and self.outcomes.in_vain()):
                break
            started = time.perf_counter()
            fit = self._fit()
            if fit and (ends_empty(fit) or "blocked" in fit.scores):
                break
            is_done = fit and (fit.scores["verdict"] == "converged" or "needs_edit" in fit.scores)
            if is_done and not waves:
                break
            if not propose(workspace, fit, None, started, self.runner.workers):
                break
            self._submit()
        while self.runner.busy:
            self._collect()
        self._recover_withdrawn()
        fit = None if self._edited() else self._fit()
        if self._edited():  # asked again, as fitting takes time
            workspace.progress.warn(
                f"{FILE}, or a table that it names, was edited during the run. The study goes on "
                "from the new version, with every run so far."
            )
            return "edited"
        if fit and "needs_edit" not in fit.scores:
            self._say_why_stopped(fit.scores["verdict"], waves, limit)
        return "finished"

    def _say_why_stopped(self, verdict: str, waves: int | None, limit: int) -> None:
        """Where the verdict does not explain it, or no run was made at all."""
        made = self.workspace.last_wave
        if not waves and made >= limit and verdict == "continue":
            why = f"Stopped at the default limit of {limit} waves."
        elif waves and made >= waves and not self.collected:
            why = f"No runs were made: --waves counts all waves, and the study has {made}."
        elif not waves and verdict == "converged" and not self.collected:
            why = "No runs were made, as the study has converged."
        else:
            return
        self.workspace.progress.note(f"{why} To go on, ask for more, as with --waves {made + 1}.")

    def _edited(self) -> bool:
        """Whether the study file or its tables now say something else, which can be read."""
        try:
            return self.workspace.is_outdated()
        except InputError as error:
            self.workspace.progress.warn(
                f"{FILE} was edited during the run, and cannot be read, so the study goes on as "
                f"it was. {error}"
            )
            return False

    def _recover_withdrawn(self) -> None:
        """Store the results of withdrawn runs that had begun, and outlived an earlier manager."""
        workspace = self.workspace
        for run in workspace.having("dropped"):
            job = Job(workspace.home, run.id, run.parameters, ())
            if run.dropped == WITHDRAWN and (outcome := recorded(job)):
                ended, _ = self.outcomes.ended(run.id, outcome, self.version)
                workspace.save([replace(ended, dropped=None)])
                workspace.progress.note(f"Run {run.id} was under way already. Its result is kept.")

    def _note_version(self) -> None:
        """Keep the simulator's version, with a warning when that leaves earlier runs behind."""
        workspace = self.workspace
        version = encode(self.runner.version())
        if version != self.version:
            for warning in version_warnings(version, workspace.having("done"), workspace.folder):
                workspace.progress.warn(warning)
        self.version = version

    def _fit(self) -> WaveFit | None:
        if self.runner.busy:  # waves overlap, so the latest one's score is of all that has ended
            return self.scorebook.at(self.workspace.last_wave, hurry=True)
        return self.scorebook.catch_up("verdict")

    def _ready(self) -> bool:
        """Whether to choose now: when all runs have ended or, if waves overlap, enough have."""
        if not self.runner.busy:
            return True
        enough = max(FEWEST_RUNS, 2 * self.workspace.problem.inputs.dimension, self.size)
        room = self.runner.busy <= self.runner.workers - self.size
        return self.overlap and room and len(self.workspace.having("done")) >= enough

    def _submit(self) -> None:
        """Queue the pending runs. The runner passes over those that it has already."""
        for run in pending_runs(self.workspace):
            self.runner.submit(run.id, run.parameters, run.seed if self.noisy else None)

    def _collect(self) -> None:
        workspace = self.workspace
        wave = workspace.last_wave
        latest = [run.status != "pending" for run in workspace.runs if run.wave == wave]
        workspace.progress.step(f"Wave {wave}: simulating", sum(latest), len(latest))
        self._note_version()  # before waiting, as the next runs to end have begun
        judged = [self.outcomes.ended(*each, self.version) for each in self.runner.collect()]
        self.collected = True
        ended = [run for run, _ in judged]
        try:
            workspace.save(ended)
        except StoreError as error:
            results = "; ".join(f"run {run.id}: {run.outputs or run.reason}" for run in ended)
            raise StoreError(f"{error} These results could not be stored: {results}") from error
        self.ungraded += len(ended)
        if self.ungraded >= _GRADED_EVERY and are_independent(workspace.problem):
            self.ungraded = 0
            _ = workspace.grades  # stored, so that `status` stays quick meanwhile
        for run, faults in judged:
            self.outcomes.complain(run, faults)
        stored = (workspace.run(run.id) for run in ended)
        for run in (run for run in stored if run.status == "failed"):
            self.failures += 1
            workspace.progress.note(f"Run {run.id} failed: {run.reason}")
            needs_key = UNDER_SIMULATOR in (run.reason or "")  # so every later run would fail too
            is_hopeless = needs_key or self.failures >= HOPELESS or not self.runner.busy
            if is_hopeless and not workspace.having("done"):
                log = f"Its log is {workspace.folder / run.log}. " if run.log else ""
                raise SimulatorError(
                    f"The first {len(workspace.having('failed'))} runs all failed. "
                    f"Run {run.id}: {run.reason}\n{log}Fix the simulator, then `hmwave retry "
                    f"{workspace.folder}` and run again. If it fails only at some settings, just "
                    "run again."
                )
