"""From a simulator's outcomes to runs, with a watch on series that fall short of the targets."""

from collections import Counter
from dataclasses import replace

import numpy as np

from hmwave.errors import SimulatorError
from hmwave.match.training import raw_outputs
from hmwave.problem.run import Run
from hmwave.problem.series import Series
from hmwave.problem.shortfalls import series_faults, serves
from hmwave.simulate.job import Outcome
from hmwave.study.workspace import Workspace

HOPELESS = 6  # runs with the same fault, before any run has been without it


class Outcomes:
    """Of the runs of one call of `run`."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.faults = workspace, Counter[str]()

    def ended(self, run_id: int, outcome: Outcome) -> tuple[Run, dict[str, str]]:
        """The run with its outcome, and what is wrong with its series. It fails if none serves."""
        problem = self.workspace.problem
        series = {
            name: Series(np.array(at), np.array(values), dated)
            for name, (at, values, dated) in outcome.series.items()
        }
        run = replace(
            self.workspace.run(run_id),
            outputs=outcome.outputs,
            log=outcome.log,
            seconds=outcome.seconds,
            series=frozenset(series),
            unsaved=series,
        )
        faults, reason = series_faults(problem, run, outcome.unreadable), outcome.reason
        if faults and not reason and not serves(problem, run):
            reason = next(iter(faults.values()))
        return replace(run, status="failed" if reason else "done", reason=reason), faults

    def complain(self, run: Run, faults: dict[str, str]) -> None:
        """Warn of a series that falls short, and stop if it has in every run so far."""
        for name, fault in faults.items():
            self.faults[name] += 1
            if self.faults[name] == 1:
                self.workspace.progress.warn(f"Run {run.id}: {fault}")
            if self.faults[name] == HOPELESS:
                problem = self.workspace.problem
                needed = problem.points[name].names if name in problem.points else [name]
                if np.isnan(raw_outputs(needed, self.workspace.having("done"))).all(axis=0).any():
                    raise SimulatorError(
                        f"{fault} So it was in {HOPELESS} runs, which are kept. Mend that, and "
                        "run again."
                    )
