"""One wave's predictive distribution and sample. building.py makes and stores them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hmwave.emulate.calibration import bounded
from hmwave.emulate.coding import Coding
from hmwave.fit.failures import Failures
from hmwave.fit.training import TrainingSet, unit_inputs
from hmwave.fit.undefined import Undefined
from hmwave.match.closest import ClosestFit
from hmwave.match.coverage import Slab, design_size, unexplored
from hmwave.match.explore import Sample
from hmwave.match.known import KnownSettings
from hmwave.match.near_misses import near_misses
from hmwave.match.predictive import Predictive
from hmwave.match.regime import Regime
from hmwave.match.region import Region
from hmwave.match.verdict import scouts_agree
from hmwave.problem.definition import Definition
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.scale import Scales
from hmwave.schema import Scores

_WORTH_TRYING = 0.2  # the chance of a value, which lets runs find where the values end


@dataclass(eq=False)
class WaveFit:
    """What the runs up to one wave say. Without a region, `sample` is from the priors.

    No miss beyond the `bound` is forgiven by `nth`. A study with series has a `closest_fit`.
    """

    definition: Definition
    wave: int
    training: TrainingSet
    predictive: Predictive
    sample: Sample
    bound: float = np.inf
    scores: Scores = field(default_factory=Scores)
    closest_fit: ClosestFit | None = None

    @property
    def problem(self) -> Problem:
        return self.definition.problem

    @property
    def regime(self) -> Regime:
        """The regime that comes nearest the targets, which in most studies is the only one."""
        return self.predictive.first

    def region(self) -> Region:
        problem = self.problem
        return Region(
            self.predictive,
            problem.waves,
            problem.inputs,
            self.definition.emulated_covariance,
            self.bound,
            self.known,
            self.undefined,
        )

    def portable(self) -> "WaveFit":
        """The same for another process, without any grids' directions, which are large."""
        if not self.training.components:
            return self
        return replace(self, training=replace(self.training, components=None))

    def verdicts(self, misfits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether results with `misfits` (m, targets) meet every target, and pass the nth rule."""
        misses = (~(misfits <= self.training.bands.cutoff)).sum(axis=1)
        gross = (misfits > self.bound).any(axis=1)
        return misses == 0, (misses < self.regime.nth) & ~gross

    def outputs_for(self, previous: "WaveFit", rows: Sequence[int] | np.ndarray) -> np.ndarray:
        """The outputs of the runs `rows`, with the components that a `previous` fit chose."""
        y = self.training.y[rows]
        components = previous.training.components
        ids = [self.training.runs[row].id for row in rows]
        y[:, self.problem.component_columns] = components.project(ids) if components else np.nan
        return y

    def observed_runs(
        self, previous: "WaveFit", rows: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and `outputs_for` of such runs `rows` as are in the observed mode."""
        modes = self.predictive.modes
        kept = [row for row in rows if not modes or modes.in_first[row]]
        return self.training.x[kept], self.outputs_for(previous, kept)

    @property
    def _declared(self) -> np.ndarray:
        """Whether each target has undefined = "miss"."""
        return np.array([own.undefined == "miss" for own in self.problem.targets.values()], bool)

    @cached_property
    def known(self) -> KnownSettings | None:
        """The settings that need no emulator, if the simulator is exact and takes whole numbers."""
        problem = self.problem
        if np.isinf(problem.inputs.size) or problem.emulator.noisy or not problem.targets:
            return None
        return KnownSettings(self.training, self._declared)

    @cached_property
    def failures(self) -> Failures:
        failed = unit_inputs(self.problem, self.training.failed)
        return Failures(self.training.x, failed, Coding(self.problem.inputs.kinds))

    @cached_property
    def undefined(self) -> Undefined:
        problem = self.problem
        lacking = np.isnan(self.training.y[:, : len(problem.targets)])
        lacking[:, list(self.training.set_aside)] = False
        # A missing value is a gross miss, which only a stated `nth` forgives.
        nth = 1 if problem.waves.nth == "auto" else problem.nth
        return Undefined(
            self.training.x, lacking, self._declared, nth, Coding(problem.inputs.kinds)
        )

    @property
    def closest(self) -> np.ndarray:
        """The least implausible point (1, d), if the emulators expect a match nowhere; or none."""
        obstacle = self.scores.get("empty") or self.scores.get("conflict")
        return unit_inputs(self.problem, [Run(0, 0, obstacle["closest"])] if obstacle else [])

    def is_new_since(self, previous: "WaveFit | None") -> np.ndarray:
        """Whether each run is one that a `previous` fit had not seen."""
        seen = previous.training.row_of if previous else {}
        return np.array([run.id not in seen for run in self.training.runs], dtype=bool)

    def is_borne_out(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Whether it expects a match nowhere, and new runs `x` with the outputs `y` agree."""
        if not len(self.closest):
            return False
        scouted = self.scores["verdict"] == "empty"
        return scouts_agree(self.region().without_margin(), self.closest, x, y, scouted)

    @cached_property
    def near_misses(self) -> np.ndarray:
        """The places outside the region that runs have yet to test, the most plausible first.

        A run that fails, or gives no value, would test nothing.
        """
        places = near_misses(self.region(), self.training.x, self.training.misfit)
        return places[self.failures.safe(places) & (self.undefined.chance(places) > _WORTH_TRYING)]

    def feasible(self, points: np.ndarray) -> np.ndarray:
        """Whether a run at each point is likely to succeed, and so to teach the emulators.

        Where an undeclared target's output has no value, a run could not even rule the point out.
        """
        safe = self.failures.safe(points)
        if len(self.undefined.undeclared):
            safe &= self.undefined.chance(points) > _WORTH_TRYING
        return safe

    @cached_property
    def unexplored(self) -> list[Slab]:
        """The parts of the box where too few runs have been tried for any verdict."""
        space = self.problem.inputs
        runs = self.training.runs + self.training.failed
        return unexplored(space, unit_inputs(self.problem, runs), design_size(space, runs))

    @cached_property
    def scales(self) -> Scales:
        """The scales of the targets' transforms, with tails bounded by what the runs have shown."""
        return Scales(bounded(self.problem.scales[j], z) for j, z in enumerate(self.training.y.T))
