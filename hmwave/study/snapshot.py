"""One reading of a study, which cannot change its runs. The report is drawn from one."""

from functools import cached_property

import numpy as np

from hmwave.design.choosing import choose
from hmwave.design.protocol import Batch
from hmwave.fit.levels import FEWEST_RUNS
from hmwave.match.building import Encoded, points_inside
from hmwave.match.wave import WaveFit
from hmwave.schema import Status
from hmwave.study.proposing import runnable_settings
from hmwave.study.scorebook import Scorebook
from hmwave.study.status import status
from hmwave.study.study import Study, current_fit


class Snapshot:
    """A study's runs, with its fit and status, each worked out once and on demand."""

    def __init__(self, study: Study) -> None:
        self._workspace = workspace = study._workspace()
        self._scorebook = Scorebook(workspace)
        self.definition = workspace.definition
        self.progress = workspace.progress
        self.problem = workspace.problem
        self.goal = workspace.definition.goal
        self.runs = workspace.runs
        self.having = workspace.having
        self.series = workspace.series
        self.grids = workspace.grids
        self.begun_waves = workspace.begun_waves
        self.next_wave = workspace.last_wave + 1
        self.emulated = len(self.having("done")) >= FEWEST_RUNS

    @cached_property
    def fit(self) -> WaveFit:
        """The fit to all runs, with every wave scored for the study file as it is now."""
        if self.emulated:
            self._scorebook.catch_up()
        return self._scorebook.current()

    def latest_fit(self) -> WaveFit:
        """The fit to all runs, which is all that one forecast needs of the waves."""
        return vars(self).get("fit") or self._latest_alone

    @cached_property
    def _latest_alone(self) -> WaveFit:
        return current_fit(self._workspace)

    @cached_property
    def status(self) -> Status:
        if self.emulated:
            _ = self.fit
        return status(self._workspace)

    def stored_points(self, wave: int) -> np.ndarray:
        """The sample of a wave's region, without the cost of its emulators; perhaps no points."""
        stored = self._workspace.stored_fit(wave)
        dimension = self.problem.inputs.dimension
        if not stored:
            return np.empty((0, dimension))
        return points_inside(Encoded(stored.emulators, stored.points), dimension)

    def next_batch(self) -> tuple[str, Batch]:
        """The method that would choose the next wave, and its choice."""
        runnable = runnable_settings(self._workspace)
        n = self.problem.wave_size(self.next_wave)
        return choose(self.definition, self.fit, runnable, self.next_wave, n)
