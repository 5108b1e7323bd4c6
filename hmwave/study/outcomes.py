"""From a simulator's outcomes to runs, with a watch on targets that the runs do not give."""

from collections import Counter
from dataclasses import replace

import numpy as np

from hmwave.advice.runs import fill_warnings
from hmwave.errors import SimulatorError
from hmwave.fit.training import raw_outputs
from hmwave.problem.run import Run
from hmwave.problem.series import restored
from hmwave.problem.shortfalls import absences, series_faults, serves
from hmwave.simulate.job import Outcome
from hmwave.study.misreads import misreads
from hmwave.study.reading import tell_reading
from hmwave.study.unusable import refuse_unusable
from hmwave.study.workspace import Workspace
from hmwave.tables import listing

HOPELESS = 6  # runs with the same fault, before any run has been without it


class Outcomes:
    """Of the runs of one call of `run`."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._faults = Counter[str]()
        self._doubted = set[str]()
        self._indexes = set[tuple[str, str, str | None]]()
        self._has_fill_values = False

    def ended(
        self, run_id: int, outcome: Outcome, version: str | None
    ) -> tuple[Run, dict[str, str]]:
        """The run with its outcome, and by output what is wrong. It fails if no output serves."""
        problem = self.workspace.problem
        series = {name: restored(*own) for name, own in outcome.series.items()}
        run = replace(
            self.workspace.run(run_id),
            outputs=outcome.outputs,
            log=outcome.log,
            seconds=outcome.seconds,
            simulator=version,
            series=frozenset(series),
            unsaved=series,
        )
        faults = series_faults(problem, run, outcome.unreadable)
        reason = outcome.reason
        if faults and not reason and not serves(problem, run):
            reason = next(iter(faults.values()))
        faults = {} if reason else absences(problem, run, outcome.blank) | faults
        for name in outcome.doubts.keys() - self._doubted:
            self._doubted.add(name)
            self.workspace.progress.warn(f"Run {run.id}: {outcome.doubts[name]}")
        return replace(run, status="failed" if reason else "done", reason=reason), faults

    def complain(self, run: Run, faults: dict[str, str]) -> None:
        """Warn of an output that falls short, and stop if it has in every run so far."""
        problem = self.workspace.problem
        self._check_series(run)
        self._faults.update(faults.keys())
        for name in [name for name in faults if self._faults[name] == 1][:3]:
            self.workspace.progress.warn(f"Run {run.id}: {faults[name]}")
        for name in (name for name in faults if self._faults[name] == HOPELESS):
            if self._never_given(problem.points[name].names if name in problem.points else [name]):
                raise SimulatorError(
                    f"{faults[name]} So it was in {HOPELESS} runs, which are kept. Mend that, and "
                    "run again."
                )

    def _check_series(self, run: Run) -> None:
        """Say how a new kind of index is read, and stop at once if it cannot join the others."""
        workspace = self.workspace
        indexes = {(name, own.axes[0].kind, own.axes[0].name) for name, own in run.unsaved.items()}
        if not indexes <= self._indexes:
            self._indexes |= indexes
            for message in misreads(workspace):
                raise SimulatorError(message)
            for name, target in workspace.problem.grids.items():
                if name in run.unsaved and (fault := target.fault(run.unsaved[name])):
                    raise SimulatorError(f"In run {run.id}, {fault} The run is kept.")
            tell_reading(workspace)
        if run.unsaved and not self._has_fill_values:
            for warning in fill_warnings(workspace.problem, [run], []):
                self._has_fill_values = True
                workspace.progress.warn(warning)

    def _never_given(self, names: list[str]) -> list[str]:
        done = self.workspace.having("done")
        problem = self.workspace.problem
        absent = np.isnan(raw_outputs(names, done)).all(axis=0)
        arrays = set().union(*(run.series for run in done)).difference(problem.targets)
        return [n for n, never in zip(names, absent, strict=True) if never and n not in arrays]

    def in_vain(self) -> bool:
        """After a wave: whether a target has had no value in any run. The user is told."""
        refuse_unusable(self.workspace)
        problem = self.workspace.problem
        stated = [name for name in problem.targets if name not in problem.components]
        if names := self._never_given([*stated, *problem.grids]):
            self.workspace.progress.warn(
                f"No run has given {listing(names, 4)} a value, so the study stopped after this "
                "wave. Mend the simulator or remove the target. If it has a value only at some "
                "settings, run again for another wave."
            )
        return bool(names)
