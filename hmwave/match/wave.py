"""One wave's predictive distribution and sample. building.py makes and stores them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hmwave.emulate.calibration import bounded
from hmwave.emulate.coding import Coding
from hmwave.fit.failures import Failures
from hmwave.fit.training import TrainingSet, unit_inputs
from hmwave.match.coverage import Slab, design_size, unexplored
from hmwave.match.explore import Sample
from hmwave.match.known import KnownSettings
from hmwave.match.predictive import Predictive
from hmwave.match.regime import Regime
from hmwave.match.region import Region
from hmwave.problem.definition import Definition
from hmwave.problem.problem import Problem
from hmwave.scale import Scales
from hmwave.schema import Scores


@dataclass(eq=False)
class WaveFit:
    """What the runs up to one wave say. Without a region, `sample` is from the priors.

    No miss beyond the `bound` is forgiven by `nth`.
    """

    definition: Definition
    wave: int
    training: TrainingSet
    predictive: Predictive
    sample: Sample
    bound: float = np.inf
    scores: Scores = field(default_factory=Scores)

    @property
    def problem(self) -> Problem:
        return self.definition.problem

    @property
    def regime(self) -> Regime:
        """The regime that comes nearest the targets, which in most studies is the only one."""
        return self.predictive.first

    def region(self) -> Region:
        problem = self.problem
        covariance = self.definition.emulated_covariance
        return Region(
            self.predictive, problem.waves, problem.inputs, covariance, self.bound, self.known
        )

    def verdicts(self, misfits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether results with `misfits` (m, targets) meet every target, and pass the nth rule."""
        misses = (~(misfits <= self.training.bands.cutoff)).sum(axis=1)
        gross = (misfits > self.bound).any(axis=1)
        return misses == 0, (misses < self.problem.nth) & ~gross

    def observed_runs(self, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and outputs of those of the runs `rows` that are in the observed mode."""
        modes = self.predictive.modes
        kept = [row for row in rows if not modes or modes.in_first[row]]
        return self.training.x[kept], self.training.y[kept]

    @cached_property
    def known(self) -> KnownSettings | None:
        """The settings that need no emulator, if the simulator is exact and takes whole numbers."""
        problem = self.problem
        if np.isinf(problem.inputs.size) or problem.emulator.noisy or not problem.targets:
            return None
        return KnownSettings(self.training.x, self.training.y, self.training.bands)

    @cached_property
    def failures(self) -> Failures:
        failed = unit_inputs(self.problem, self.training.failed)
        return Failures(self.training.x, failed, Coding(self.problem.inputs.kinds))

    @cached_property
    def feasible(self) -> Callable[[np.ndarray], np.ndarray]:
        """A test of whether points are likely to run without failing."""
        return self.failures.safe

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
