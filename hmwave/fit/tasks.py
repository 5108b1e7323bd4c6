"""The slow part of one latent output's fit, in two steps that another process can take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from hmwave.emulate.learning import Depth, Learner
from hmwave.emulate.protocol import Encoded
from hmwave.fit.model import own_scale_density
from hmwave.fit.scale_search import ScaleSearch
from hmwave.problem.scale import Scale

_ROUGH = 0.02  # of an output's sd: an error that is worth a search, however wide the target


class Earlier(NamedTuple):
    """What was learned before. A `search` keeps its shape, adds to it, or also starts afresh."""

    scale: Scale
    learned: Encoded
    search: Literal["none", "onwards", "afresh"]


@dataclass(frozen=True, eq=False)
class FitTask:
    """Runs `x` with the outputs `y`, and what is known of how to emulate them.

    Attributes
    ----------
    tolerance : (n,) the error that would not matter at each run
    rescalable, target : whether a scale may be chosen, and the value that it must serve
    scale, hints : at first those of a coarser level, if there is one
    bar : the mean log density of left-out runs that a finer level must show it can beat
    earlier : this output's emulator from the wave before, and how much to search beyond it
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
    earlier: Earlier | None = None

    def sketched(self) -> "FitTask | None":
        """With its scale chosen, and a sketch as its one hint. None if it will not meet the bar."""
        learner = self.learner
        x = self.x
        y = self.y
        start = None
        if not learner.can_shape(x, y):
            job = replace(self, earlier=None)
            return replace(job, scale=Scale(), hints=()) if learner.shaped else job
        job = replace(self, tolerance=np.minimum(self.tolerance, _ROUGH * y.std()))
        search = ScaleSearch(learner, x, y, self.target, job.tolerance) if self.rescalable else None
        earlier = self.earlier if self.earlier and learner.has_shape(self.earlier.learned) else None
        if earlier and earlier.search == "afresh" and not search:
            earlier = None
        if earlier and learner.can_shape(x, earlier.scale.forward(y)):
            depth: Depth = "none" if earlier.search == "none" else "directions"
            if not search:
                return replace(
                    job, hints=[learner.map_fit(x, y, job.tolerance, earlier.learned, depth)]
                )
            scale, map_fit = search.choose(
                earlier.scale, earlier.learned, depth, earlier.search == "afresh"
            )
            return replace(job, scale=scale, hints=[map_fit])
        job = replace(job, earlier=None)
        if self.hints and learner.can_shape(x, z := self.scale.forward(y)):
            start = learner.trial(x, z, self.hints[0])
            emulator = learner.build(x, z, start)
            hope = search.suggest(emulator, self.scale)[1] if search else 0.0
            if own_scale_density(emulator.leave_one_out(), z, self.scale).mean() + hope < self.bar:
                return None
        if not search:
            return replace(job, hints=[learner.map_fit(x, y, job.tolerance, start)])
        scale, map_fit = search.choose(self.scale, start)
        return replace(job, scale=scale, hints=[map_fit])

    def learned(self) -> Encoded:
        z = self.scale.forward(self.y)
        tolerance = self.scale.stretch(self.tolerance, self.y)
        rng = np.random.default_rng(self.seed)
        if self.earlier and self.earlier.search == "none":
            return self.learner.update(self.x, z, rng, self.hints[0])
        return self.learner.learn(self.x, z, rng, self.hints, tolerance)
