"""One reading of a study, which all the plots and sections of a report share."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from hmwave.analyse.diagnosis import diagnose
from hmwave.analyse.explaining import explain
from hmwave.analyse.gridded import is_grid
from hmwave.errors import EmptyRegionError, InputError, suggest
from hmwave.fit.training import TrainingSet
from hmwave.problem.space import Space
from hmwave.report.window import Window
from hmwave.schema import Diagnosis, Explanation
from hmwave.study.snapshot import Snapshot
from hmwave.study.study import Study


class View(Snapshot):
    """A snapshot of a study, with what its plots have in common."""

    @classmethod
    def of(cls, study: "Study | Self") -> Self:
        if isinstance(study, cls):
            return study
        if not isinstance(study, Study):
            raise InputError(
                f"A plot takes a Study, not {type(study).__name__}. Use hmwave.Study.open(folder)."
            )
        return cls(study)

    @property
    def space(self) -> Space:
        return self.problem.inputs

    @cached_property
    def training(self) -> TrainingSet:
        """A series' bands and its test may owe something to the fit."""
        if self.emulated and self.problem.has_series:
            return self.fit.training
        return TrainingSet.of(self.problem, self.runs)

    @cached_property
    def run_waves(self) -> np.ndarray:
        """The wave of each run in `training`."""
        return np.array([run.wave for run in self.training.runs], dtype=int)

    @cached_property
    def matches(self) -> np.ndarray:
        """Whether each run in `training` meets every target."""
        met = self.training.meeting(self.problem)
        return met.sum(axis=1) == max(met.shape[1], 1)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return diagnose(self.fit)

    @cached_property
    def explanation(self) -> Explanation:
        self.definition.need_targets("explain")
        return explain(self.latest_fit(), (), self.grids, self.progress)

    @cached_property
    def series_names(self) -> list[str]:
        """The runs' series: those that are observed or listed first."""
        runs = self.having("done")
        stored = set().union(*(run.series for run in runs))
        first = [*self.problem.points, *self.definition.listed_series]
        names = (name for name in dict.fromkeys([*first, *sorted(stored)]) if name in stored)
        return [name for name in names if not is_grid(self.problem, runs, name, self.grids)]

    @property
    def has_region(self) -> bool:
        return self.goal.has_region and self.emulated and self.fit.sample.found

    def windows(self, shown: Sequence[int], *others: np.ndarray) -> list[Window]:
        """Views of some axes. If there is a region, they close in on it and any other points."""
        if not self.has_region:
            return [Window.whole(self.space, place) for place in shown]
        points = np.vstack([self.fit.sample.points, *others])
        return [Window.around(self.space, place, points) for place in shown]

    def need_runs(self, plot: str) -> None:
        if not self.training.runs:
            raise InputError(f"`{plot}` needs a finished run. Next: {self.status['next']}")

    def need_region(self, plot: str) -> None:
        self.definition.need_targets(plot)
        if not self.fit.sample.found:
            raise EmptyRegionError(
                f"`{plot}` needs a region, and none is left. {self.fit.scores['empty']['message']}"
            )

    def rng(self) -> np.random.Generator:
        """A fresh stream, so that a plot is the same whatever was drawn before it."""
        return np.random.default_rng(self.problem.seed)


def places(chosen: str | Sequence[str], known: Sequence[str], kind: str) -> list[int]:
    """Where the names that a user chose stand among the `known` ones."""
    names = [chosen] if isinstance(chosen, str) else list(dict.fromkeys(chosen))
    if not names:
        raise InputError(f"Name at least one {kind}, or leave the argument out.")
    for name in names:
        if name not in known:
            raise InputError(f"The study has no {kind} {name!r}.{suggest(str(name), known)}")
    return [known.index(name) for name in names]
