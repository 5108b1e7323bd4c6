"""The region as seen along pairs of axes: least implausibility and optical depth.

Both are as in Vernon, Goldstein and Bower (2010), but found by search and by sampling. A grid
over the hidden axes would miss a small region altogether.
"""

from collections.abc import Mapping
from functools import partial
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from hmwave.match.explore import Sample
from hmwave.match.implausibility import nth_largest
from hmwave.match.region import Region
from hmwave.sampling.moves import Population, mix

DRAWS = 2  # of each mixture; the rest change nothing that a plot can show
_EFFORT = 1.6e10  # multiplications, by `Region.work`: more makes a plot smoother, and slower
_MOST_POINTS = 100_000
_HAIR = 1e-6  # of implausibility: too little to see, and enough to put a value past the cutoff


def affordable(region: Region, least: int, most: int = _MOST_POINTS) -> int:
    """How many points a plot should assess."""
    return int(np.clip(_EFFORT / (DRAWS * region.work.sum() + 1), least, most))


def shown_implausibility(region: Region, points: np.ndarray) -> np.ndarray:
    """The nth largest implausibility, moved to the side of the cutoff that the verdict is on.

    The region may keep a point above the cutoff, where the emulators are unsure, and may rule out
    one below it, as for a gross miss. Those rise with their energy, which leads a search back in.
    """
    assessed = region.assess(points, DRAWS)
    cutoff = region.bands.cutoff
    worst = np.maximum(nth_largest(assessed.by_target, region.nth), assessed.joint)
    kept = np.minimum(worst, cutoff - _HAIR)
    ruled_out = np.maximum(worst, cutoff + _HAIR * (1 + assessed.energy))
    return np.where(assessed.nroy, kept, ruled_out)


class Projection:
    """A grid over two axes, which keeps the least implausible point seen in each cell."""

    def __init__(self, axes: tuple[int, int], edges: Mapping[int, np.ndarray], d: int) -> None:
        self.axes = list(axes)
        self.edges = [edges[axis] for axis in axes]
        self.shape = len(self.edges[0]) - 1, len(self.edges[1]) - 1
        self.least = np.full(self.shape, np.inf)
        self._best = np.zeros((*self.shape, d))
        self._cells = np.indices(self.shape).reshape(2, -1).T
        self._lower, self._upper = (
            np.column_stack([e[c + side] for e, c in zip(self.edges, self._cells.T, strict=True)])
            for side in (0, 1)
        )

    def record(self, points: np.ndarray, implausibility: np.ndarray) -> None:
        i, j = (
            np.searchsorted(e, points[:, a]) - 1 for e, a in zip(self.edges, self.axes, strict=True)
        )
        rows = np.flatnonzero((i >= 0) & (i < self.shape[0]) & (j >= 0) & (j < self.shape[1]))
        cells = i[rows], j[rows]
        np.minimum.at(self.least, cells, implausibility[rows])
        rows = rows[implausibility[rows] == self.least[cells]]
        self._best[i[rows], j[rows]] = points[rows]

    def _into_cells(self, points: np.ndarray) -> np.ndarray:
        points = np.clip(points, 0, 1)
        inset = 0.01 * (self._upper - self._lower)
        points[:, self.axes] = np.clip(
            points[:, self.axes], self._lower + inset, self._upper - inset
        )
        return points

    def first_guesses(self, sample: np.ndarray) -> np.ndarray:
        """For each cell, the nearest sample point, moved there along the sample's own trend."""
        centres = (self._lower + self._upper) / 2
        seen = sample[:, self.axes]
        size = np.array([np.ptp(e) for e in self.edges])
        nearest = sample[KDTree(seen / size).query(centres / size)[1]]
        trend = np.linalg.lstsq(seen - seen.mean(axis=0), sample - sample.mean(axis=0))[0]
        return self._into_cells(nearest + (centres - nearest[:, self.axes]) @ trend)

    def next_guesses(self, sample: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each cell, the line through two neighbours' best points, or a step from one."""
        n = len(self._cells)
        step = rng.integers(-1, 2, (n, 2))
        near, far = (
            self._best[tuple(np.clip(self._cells + k * step, 0, np.array(self.shape) - 1).T)]
            for k in (1, rng.choice([-1, 2], (n, 1)))
        )
        own = self._best.reshape(n, -1)
        jump = np.subtract(*sample[rng.integers(len(sample), size=(2, n))])
        jump = np.where(rng.random((n, 1)) < 0.5, jump, rng.normal(size=jump.shape) * (near - own))
        jump *= 10 ** rng.uniform(-1, 0.3, (n, 1))
        guesses = [near, 2 * near - far, (near + far) / 2, own + jump, near + jump]
        return self._into_cells(np.array(guesses)[rng.integers(5, size=n), np.arange(n)])

    def depth(self, points: np.ndarray, fraction: float, cutoff: float) -> np.ndarray:
        """The share of the hidden axes' volume that is NROY in each cell; NaN where none is."""
        counts = np.histogramdd(points[:, self.axes], self.edges)[0]
        inside = (self.least <= cutoff) | (counts > 0)
        if points.shape[1] == 2:  # nothing is hidden
            return np.where(inside, 1.0, np.nan)
        areas = np.outer(*map(np.diff, self.edges))
        blur = partial(gaussian_filter, sigma=[0.7 * (size > 12) for size in self.shape])
        density = np.maximum(blur(counts), 0.2) / (blur(areas * inside) + 1e-300) / len(points)
        return np.where(inside, np.minimum(fraction * density, 1), np.nan)


def project(
    region: Region, sample: Sample, edges: Mapping[int, np.ndarray], rng: np.random.Generator
) -> dict[tuple[int, int], Projection]:
    """Search every pair of the axes in `edges`. Each point tried counts towards all pairs."""
    d = sample.points.shape[1]
    grids = {pair: Projection(pair, edges, d) for pair in combinations(edges, 2)}

    def record(points: np.ndarray) -> None:
        points = points[region.space.admits(points)]
        implausibility = shown_implausibility(region, points)
        for grid in grids.values():
            grid.record(points, implausibility)

    if grids:
        cells = sum(grid.least.size for grid in grids.values())
        guesses = [grid.first_guesses(sample.points) for grid in grids.values()]
        record(np.vstack([sample.points, *guesses, region.space.draw(cells // 2, rng)]))
        for _ in range(
            min(affordable(region, (1 if d == 2 else 3) * cells) // cells, 3 if d == 2 else 40)
        ):
            record(np.vstack([grid.next_guesses(sample.points, rng) for grid in grids.values()]))
    return grids


def grow(region: Region, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """More points that are uniform over the region, for smoother histograms."""
    population = Population(points.copy(), np.zeros(len(points)))
    generations = [points]
    for _ in range(affordable(region, 0, 60_000) // (5 * len(points)) if len(points) > 3 else 0):
        mix(partial(region.energy, draws=DRAWS), population, np.inf, 1, rng)
        generations.append(population.points.copy())
    return np.vstack(generations)
