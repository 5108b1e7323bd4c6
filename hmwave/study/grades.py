"""How each run stands against the targets: all that `status` needs of its many outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmwave.fit.training import TrainingSet
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run


class Grade(NamedTuple):
    """A run's status and number of outputs, and its targets that are `met` and `lacking`.

    `misfit` is the worst of the others; None if the run failed, or has no place in the cube.
    """

    status: str
    size: int
    met: int
    lacking: int
    misfit: float | None


def are_independent(problem: Problem) -> bool:
    """Whether a run's grade owes nothing to the others. A one-sided target's unit is from them."""
    return all(np.isfinite(target.ends).all() for target in problem.targets.values())


def grade(problem: Problem, runs: Sequence[Run]) -> dict[int, Grade]:
    """By id, for runs that have ended."""
    training = TrainingSet.of(problem, runs)
    met = training.met(problem).tolist()
    lacking = np.isnan(training.misfits).sum(axis=1).tolist()
    figures = zip(met, lacking, training.misfit.tolist(), strict=True)
    judged = dict(zip(training.row_of, figures, strict=True))
    return {
        run.id: Grade(
            run.status, len(run.outputs) + len(run.series), *judged.get(run.id, (0, 0, None))
        )
        for run in runs
    }
