"""What a criterion is given, and what it gives back. Points are in the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hmwave.match.focus import Focus
from hmwave.problem.field import FieldData
from hmwave.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Context:
    """The state of a study when its next runs are chosen.

    Attributes
    ----------
    focus : the emulators; every required output has one
    x, y : the runs that are done, and their outputs on the emulated scale, NaN where missing
    pending, failed : (·, d) the other runs
    nroy : (·, d) a sample of the NROY region; empty if there is none, or no target
    candidates : (·, d) distinct NROY points that can be run and have not been
    feasible : whether each of some points is likely to run without failing
    runnable : the nearest distinct points to some points that can be run and have not been
    covariance : the targets' error covariance on the emulated scale, if the study gives one
    field : the measurements, if the simulator has control variables
    """

    problem: Problem
    focus: Focus
    x: np.ndarray
    y: np.ndarray
    pending: np.ndarray
    failed: np.ndarray
    nroy: np.ndarray
    candidates: np.ndarray
    feasible: Callable[[np.ndarray], np.ndarray]
    runnable: Callable[[np.ndarray], np.ndarray]
    covariance: np.ndarray | None
    field: FieldData | None
    rng: np.random.Generator

    @property
    def tried(self) -> np.ndarray:
        return np.vstack([self.x, self.pending, self.failed])


@dataclass(frozen=True, eq=False)
class Ranking:
    """The candidates behind a choice, their scores, and the cutoff on those if there was one."""

    candidates: np.ndarray
    scores: np.ndarray
    cutoff: float | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    """The next runs, and anything that the user should be told about the choice."""

    points: np.ndarray
    ranking: Ranking | None = None
    notes: tuple[str, ...] = ()


class Criterion(Protocol):
    """A way to choose runs. `design.criteria` finds one by name."""

    def choose(self, context: Context, n: int) -> Batch:
        """About `n` new runs."""
