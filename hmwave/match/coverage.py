"""Parts of the box that the runs have not explored, as after a range was widened or moved.

It is judged from the runs alone, so it holds for runs that were ingested too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmwave.problem.parameters import Space
from hmwave.problem.run import Run

_REFERENCE_POINTS = 4000
_NARROWEST = 0.05  # of the box: an emulator can be trusted to reach this far past its runs
# Runs by which a design may fall short at an end: from what a Latin hypercube can, to what a random
# design does once in a thousand times. In between, the runs' own widest gap says how even they are.
_SLACK, _WIDEST_GAPS = (2, 7), 1.5
_FEWEST_RUNS = 8  # that the box is taken to need, however small the first wave was


@dataclass(frozen=True)
class Slab:
    """The points of the unit cube that lie past `edge` on one `axis`: above it if `upper`."""

    axis: int
    upper: bool
    edge: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        along = points[:, self.axis]
        return along > self.edge if self.upper else along < self.edge


def design_size(space: Space, runs: Sequence[Run]) -> int:
    """How many evenly spread runs explore the box: the first wave's, up to ten a parameter."""
    first = min((run.wave for run in runs), default=0)
    settings = {(run.wave == first, tuple(run.parameters.values())) for run in runs}
    count = max(sum(is_first for is_first, _ in settings), _FEWEST_RUNS)
    return min(count, 10 * space.dimension, len(settings))


def unexplored(space: Space, tried: np.ndarray, size: int) -> list[Slab]:
    """The ends of ranges with under half the runs that a design of that `size` would put there."""
    reference = space.snap(space.draw(_REFERENCE_POINTS, np.random.default_rng(0)))
    slabs = []
    for axis in range(space.dimension if len(tried) else 0):
        for sign in (1, -1):
            # From the end inwards: each run, and the share of the box that lies beyond it.
            edges, box = np.sort(sign * tried[:, axis]), np.sort(sign * reference[:, axis])
            shares = np.searchsorted(box, edges - 1e-9) / len(box)
            gaps = shares[1:] - np.searchsorted(box, edges[:-1] + 1e-9) / len(box)
            slack = np.clip(_WIDEST_GAPS * size * gaps.max(initial=0), *_SLACK)
            lacking = (size * shares - slack) / 2 - np.arange(len(edges))
            lacking[shares < _NARROWEST] = 0
            if lacking.max() > 0:
                edge = sign * (edges[lacking.argmax()] - 1e-9)
                slabs.append(Slab(axis, sign < 0, float(edge)))
    return slabs
