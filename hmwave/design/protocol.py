"""What a criterion is given, and what it gives back. Points are in the unit cube."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hmwave.design.runnable import Runnable
from hmwave.match.wave import WaveFit
from hmwave.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Context:
    """The state of a study when its next runs are chosen.

    Attributes
    ----------
    fit : the latest wave's emulators and sample; every required output has an emulator
    runnable : the runs so far, and which settings are left
    candidates : (·, d) distinct NROY points that can be run and have not been; there may be none
    """

    fit: WaveFit
    runnable: Runnable
    candidates: np.ndarray
    rng: np.random.Generator

    @property
    def problem(self) -> Problem:
        return self.fit.problem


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
