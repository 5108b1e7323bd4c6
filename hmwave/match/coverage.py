"""Parts of the box that the runs have not explored, as after a range was widened or moved.

It is judged from the runs alone, so it holds for runs that were ingested too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmwave.problem.run import Run
from hmwave.problem.space import Space

_REFERENCE_POINTS = 4000
_NARROWEST = 0.05  # of the box: an emulator can be trusted to reach this far past its runs
# Runs by which a design may fall short at an end: from what a Latin hypercube can, to what a random
# design does once in a thousand times. In between, the runs' own widest gap says how even they are.
_SLACK = (2, 7)
_WIDEST_GAPS = 1.5
_FEWEST_RUNS = 8  # that the box is taken to need, however small the first wave was


@dataclass(frozen=True)
class Slab:
    """The points of the unit cube that lie from `low` to `high` along one `axis`."""

    axis: int
    low: float
    high: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        return (points[:, self.axis] >= self.low) & (points[:, self.axis] <= self.high)


def design_size(space: Space, runs: Sequence[Run]) -> int:
    """How many evenly spread runs explore the box: the first wave's, up to ten a parameter."""
    first = min((run.wave for run in runs), default=0)
    settings = {(run.wave == first, tuple(run.parameters.values())) for run in runs}
    count = max(sum(is_first for is_first, _ in settings), _FEWEST_RUNS)
    return min(count, 10 * len(space.varied), len(settings))


def _lacking_end(along: np.ndarray, box: np.ndarray, size: int) -> float | None:
    """The place below which the runs are too few, given where they and the box's points lie."""
    edges = np.sort(along)
    box = np.sort(box)
    shares = np.searchsorted(box, edges - 1e-9) / len(box)  # of the box, below each run
    gaps = shares[1:] - np.searchsorted(box, edges[:-1] + 1e-9) / len(box)
    slack = np.clip(_WIDEST_GAPS * size * gaps.max(initial=0), *_SLACK)
    lacking = (size * shares - slack) / 2 - np.arange(len(edges))
    lacking[shares < _NARROWEST] = 0
    return float(min(edges[lacking.argmax()] - 1e-9, 1)) if lacking.max() > 0 else None


def unexplored(space: Space, tried: np.ndarray, size: int) -> list[Slab]:
    """Ends of ranges, and choices, with under half the runs that a design of that `size` gives."""
    reference = space.snap(space.draw(_REFERENCE_POINTS, np.random.default_rng(0)))
    slabs = []
    for axis, count in enumerate(space.kinds if len(tried) else ()):
        along = tried[:, axis]
        box = reference[:, axis]
        if count > 1:
            least = max((size / count - _SLACK[0]) / 2, size >= count)
            cells = (Slab(axis, i / count, (i + 1) / count) for i in range(count))
            slabs += [cell for cell in cells if cell.holds(tried).sum() < least]
            continue
        edge = _lacking_end(along, box, size)
        if edge is not None:
            slabs.append(Slab(axis, 0, edge))
        edge = _lacking_end(1 - along, 1 - box, size)
        if edge is not None:
            slabs.append(Slab(axis, 1 - edge, 1))
    return slabs
