"""Moves that leave the density exp(−β·H) on the unit cube invariant.

All chains advance together, so that each call of the energy gets many points. A chain's
direction comes from the other half of the population and never depends on its own position,
which is what makes the moves reversible.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Energy = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""H ≥ 0 at (m, d) points. Where H is above the point's limit, any value above it will do."""

_MOST_SHRINKS = 8  # a chain that has not found the slice by then stays put, which is reversible
_NEIGHBOUR_POOL = 200


@dataclass
class Population:
    """Points (n, d) in the unit cube and their energies (n,). Moves change both in place."""

    points: np.ndarray
    energies: np.ndarray

    def take(self, chosen: np.ndarray) -> "Population":
        return Population(self.points[chosen], self.energies[chosen])


def _far_differences(pool: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    first = rng.integers(len(pool), size=count)
    second = (first + rng.integers(1, len(pool), size=count)) % len(pool)
    return pool[first] - pool[second]


def _near_differences(pool: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Differences between neighbours, which follow a curved region and stay within one part."""
    pool = pool[:_NEIGHBOUR_POOL]
    scaled = (pool - pool.mean(axis=0)) / (pool.std(axis=0) + 1e-300)
    squares = (scaled**2).sum(axis=1)
    distances = squares - 2 * scaled @ scaled.T  # each row up to a constant
    np.fill_diagonal(distances, np.inf)
    neighbours = max(1, len(pool) // 12)
    nearest = np.argpartition(distances, neighbours, axis=1)
    first = rng.integers(len(pool), size=count)
    return pool[first] - pool[nearest[first, rng.integers(neighbours, size=count)]]


def _directions(points: np.ndarray, near_share: float, rng: np.random.Generator) -> np.ndarray:
    result = np.empty_like(points)
    halves = np.array_split(rng.permutation(len(points)), 2)
    for own, other in (halves, halves[::-1]):
        near = round(near_share * len(own))
        if near:
            result[own[:near]] = 2 * _near_differences(points[other], near, rng)
        result[own[near:]] = _far_differences(points[other], len(own) - near, rng)
    return result


def _limits(population: Population, beta: float, rng: np.random.Generator) -> np.ndarray:
    """The energy below which each chain's slice lies; with infinite β, the chain's own."""
    return population.energies + rng.exponential(size=len(population.energies)) / beta


def slice_move(
    energy: Energy, population: Population, beta: float, rng: np.random.Generator
) -> None:
    """Slice sampling with shrinkage (Neal 2003) along differences of other points."""
    points = population.points
    n, d = points.shape
    directions = _directions(points, 0.5, rng)
    # A few go along an axis, so that a population that has lost a dimension regains it.
    axial = np.flatnonzero((rng.random(n) < 0.1) | ~directions.any(axis=1))
    axes = rng.integers(d, size=len(axial))
    directions[axial] = np.eye(d)[axes] * (np.ptp(points, axis=0) + 1e-9)
    limits = _limits(population, beta, rng)

    width = 4 / np.sqrt(d + 1)
    low = -width * rng.random(n)
    with np.errstate(divide="ignore", invalid="ignore"):
        walls = np.array([-points / directions, (1 - points) / directions])
    high = np.fmin(low + width, np.fmin.reduce(walls.max(axis=0), axis=1))
    low = np.fmax(low, np.fmax.reduce(walls.min(axis=0), axis=1))

    moving = np.arange(n)
    for _ in range(_MOST_SHRINKS):
        steps = low[moving] + (high[moving] - low[moving]) * rng.random(len(moving))
        trial = np.clip(points[moving] + steps[:, None] * directions[moving], 0, 1)
        energies = energy(trial, limits[moving])
        hit = energies <= limits[moving]
        points[moving[hit]] = trial[hit]
        population.energies[moving[hit]] = energies[hit]
        moving = moving[~hit]
        steps = steps[~hit]
        if not len(moving):
            break
        low[moving] = np.where(steps < 0, steps, low[moving])
        high[moving] = np.where(steps < 0, high[moving], steps)


def jump_move(
    energy: Energy, population: Population, beta: float, rng: np.random.Generator
) -> None:
    """A Metropolis step by a whole difference of two other points, which crosses between parts."""
    trial = population.points + _directions(population.points, 0.0, rng)
    limits = _limits(population, beta, rng)
    moving = np.flatnonzero(((trial >= 0) & (trial <= 1)).all(axis=1))
    if len(moving):
        energies = energy(trial[moving], limits[moving])
        hit = energies <= limits[moving]
        population.points[moving[hit]] = trial[moving[hit]]
        population.energies[moving[hit]] = energies[hit]


def mix(
    energy: Energy, population: Population, beta: float, sweeps: int, rng: np.random.Generator
) -> None:
    """A slice move and a jump of every point, `sweeps` times."""
    for _ in range(sweeps):
        slice_move(energy, population, beta, rng)
        jump_move(energy, population, beta, rng)
