"""Moves that leave the density exp(−β·H) on the unit cube invariant.

All chains advance together, so that each call of the energy H gets many points. A chain's
direction comes from the other half of the population and never depends on its own position,
which is what makes the moves reversible.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Energy = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""H ≥ 0 at (m, d) points, given a limit for each. Above its limit, any larger value will do."""

_MOST_SHRINKS = 8  # a chain that has not found the slice by then stays put, which is reversible
_NEIGHBOUR_POOL = 200  # points among which to find neighbours, at a cost of their number squared


@dataclass
class Population:
    """Points (n, d) in the unit cube and their energies (n,). Moves change both in place."""

    points: np.ndarray
    energies: np.ndarray

    def take(self, chosen: np.ndarray) -> "Population":
        return Population(self.points[chosen], self.energies[chosen])


def in_cube(points: np.ndarray) -> np.ndarray:
    """Whether each of (m, d) points is in the unit cube."""
    return np.all((points >= 0) & (points <= 1), axis=1)


def _far_differences(pool: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Differences between any two points of the pool, which have the shape of the whole region."""
    first = rng.integers(len(pool), size=count)
    second = (first + rng.integers(1, len(pool), size=count)) % len(pool)
    return pool[first] - pool[second]


def _near_differences(pool: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Differences between neighbours, which follow a curved region and stay within one part."""
    pool = pool[:_NEIGHBOUR_POOL]
    scaled = (pool - pool.mean(axis=0)) / (pool.std(axis=0) + 1e-300)
    first = rng.integers(len(pool), size=count)
    drawn, places = np.unique(first, return_inverse=True)
    # |b|² − 2a·b orders the points b as their distance from a does.
    distances = (scaled**2).sum(axis=1) - 2 * scaled[drawn] @ scaled.T
    distances[np.arange(len(drawn)), drawn] = np.inf
    neighbours = max(1, len(pool) // 12)  # few enough to lie in the same part, if parts are few
    nearest = np.argpartition(distances, neighbours, axis=1)
    second = nearest[places, rng.integers(neighbours, size=count)]
    return pool[first] - pool[second]


def _directions(points: np.ndarray, near_share: float, rng: np.random.Generator) -> np.ndarray:
    """For each point, a difference of two in the other half. A `near_share` join neighbours."""
    directions = np.empty_like(points)
    halves = np.array_split(rng.permutation(len(points)), 2)
    for own, other in (halves, halves[::-1]):
        near = round(near_share * len(own))
        if near:
            directions[own[:near]] = 2 * _near_differences(points[other], near, rng)
        directions[own[near:]] = _far_differences(points[other], len(own) - near, rng)
    return directions


def _slice_limits(population: Population, beta: float, rng: np.random.Generator) -> np.ndarray:
    """The energy below which each chain's slice lies: H + e / β, for an exponential e.

    A uniform height under exp(−βH) comes to this, and so does Metropolis's test.
    """
    return population.energies + rng.exponential(size=len(population.energies)) / beta


def _accept(
    energy: Energy,
    population: Population,
    chains: np.ndarray,
    trial: np.ndarray,
    limits: np.ndarray,
) -> np.ndarray:
    """Move each of these `chains` to its trial point if that is in its slice. Says which moved."""
    energies = energy(trial, limits[chains])
    accepted = energies <= limits[chains]
    population.points[chains[accepted]] = trial[accepted]
    population.energies[chains[accepted]] = energies[accepted]
    return accepted


def slice_move(
    energy: Energy, population: Population, beta: float, rng: np.random.Generator
) -> None:
    """Slice sampling with shrinkage (Neal 2003, §4.2) along differences of other points."""
    points = population.points
    n, d = points.shape
    directions = _directions(points, 0.5, rng)
    # A tenth go along an axis, so that a population that has lost a dimension regains it.
    axial = np.flatnonzero((rng.random(n) < 0.1) | ~directions.any(axis=1))
    axes = rng.integers(d, size=len(axial))
    directions[axial] = np.eye(d)[axes] * (np.ptp(points, axis=0) + 1e-9)
    limits = _slice_limits(population, beta, rng)

    # Place an interval of steps at random around each point. In d dimensions, a chord through a
    # region is about 1/√d of the distance between two of its points.
    width = 4 / np.sqrt(d + 1)
    low = -width * rng.random(n)
    high = low + width
    # Cut it where the line leaves the cube. `fmin` and `fmax` skip the 0/0 of a line along a face.
    with np.errstate(divide="ignore", invalid="ignore"):
        to_faces = np.array([-points, 1 - points]) / directions
    high = np.fmin(high, np.fmin.reduce(to_faces.max(axis=0), axis=1))
    low = np.fmax(low, np.fmax.reduce(to_faces.min(axis=0), axis=1))

    # Draw from the interval, and after each miss shrink it towards the point.
    moving = np.arange(n)
    for _ in range(_MOST_SHRINKS):
        steps = low + (high - low) * rng.random(len(moving))
        trial = np.clip(points[moving] + steps[:, None] * directions[moving], 0, 1)
        missed = ~_accept(energy, population, moving, trial, limits)
        if not missed.any():
            break
        moving = moving[missed]
        low = np.where(steps < 0, steps, low)[missed]
        high = np.where(steps < 0, high, steps)[missed]


def jump_move(
    energy: Energy, population: Population, beta: float, rng: np.random.Generator
) -> None:
    """A Metropolis step by a whole difference of two other points, which crosses between parts."""
    trial = population.points + _directions(population.points, 0.0, rng)
    limits = _slice_limits(population, beta, rng)
    moving = np.flatnonzero(in_cube(trial))
    if len(moving):
        _accept(energy, population, moving, trial[moving], limits)


def mix(
    energy: Energy, population: Population, beta: float, sweeps: int, rng: np.random.Generator
) -> None:
    """A slice move and a jump of every point, `sweeps` times."""
    for _ in range(sweeps):
        slice_move(energy, population, beta, rng)
        jump_move(energy, population, beta, rng)
