"""The slow part of one latent output's fit, in two steps that another process can take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hmwave.emulate.learning import Learner
from hmwave.emulate.protocol import Encoded
from hmwave.match.guard import own_scale_density
from hmwave.match.scales import ScaleSearch
from hmwave.problem.scale import Scale

_ROUGH = 0.02  # of an output's sd: an error that is worth a search, however wide the target


@dataclass(frozen=True, eq=False)
class Job:
    """Runs `x` with the outputs `y`, and what is known of how to emulate them.

    Attributes
    ----------
    tolerance : (n,) the error that would not matter at each run
    rescalable, target : whether a scale may be chosen, and the value that it must serve
    scale, hints : at first those of a coarser level, if there is one
    bar : the mean log density of left-out runs that a finer level must show it can beat
    """

    learner: Learner
    x: np.ndarray
    y: np.ndarray
    tolerance: np.ndarray
    seed: tuple[int, ...]
    rescalable: bool = False
    target: float | None = None
    scale: Scale = field(default_factory=Scale)
    hints: Sequence[Encoded] = ()
    bar: float = -np.inf

    def sketched(self) -> "Job | None":
        """With its scale chosen, and a sketch as its one hint. None if it will not meet the bar."""
        learner, x, y, start = self.learner, self.x, self.y, None
        if not learner.can_shape(x, y):
            return replace(self, scale=Scale(), hints=()) if learner.shaped else self
        job = replace(self, tolerance=np.minimum(self.tolerance, _ROUGH * y.std()))
        search = ScaleSearch(learner, x, y, self.target, job.tolerance) if self.rescalable else None
        if self.hints and learner.can_shape(x, z := self.scale.forward(y)):
            start = learner.trial(x, z, self.hints[0])
            emulator = learner.build(x, z, start)
            hope = search.suggest(emulator, self.scale)[1] if search else 0.0
            if own_scale_density(emulator.leave_one_out(), z, self.scale).mean() + hope < self.bar:
                return None
        if not search:
            return replace(job, hints=[learner.sketch(x, y, job.tolerance, start)])
        scale, sketch = search.choose(self.scale, start)
        return replace(job, scale=scale, hints=[sketch])

    def learned(self) -> Encoded:
        z, tolerance = self.scale.forward(self.y), self.scale.stretch(self.tolerance, self.y)
        return self.learner.learn(
            self.x, z, np.random.default_rng(self.seed), self.hints, tolerance
        )
