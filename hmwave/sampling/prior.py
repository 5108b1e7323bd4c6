"""Draws from a prior that is restricted to a subset of the unit cube.

Rejection serves wherever the subset holds enough of the prior's mass. Otherwise a sequential Monte
Carlo sampler tempers from the density q = p + c to the prior p, through p^β q^(1−β). It starts
from the accepted draws, whose density is p, pooled with uniform points, whose density on the same
scale is the constant c. So a part of the subset is found if it has either mass or volume.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmwave.sampling.anneal import effective_size, next_step, resample
from hmwave.sampling.moves import Population, mix

_BATCH = 16_000  # draws at a time: the first batch finds any part with 0.03% of the prior's mass
_LEAST_MASS = 0.02  # below this, rejection tests more points than tempering does
_CHAINS = 2000  # which weigh separate parts to a few percent


class Subset(NamedTuple):
    """A set's test `contains(points)`, its uniform `draw(n, rng)`, and its share of the cube."""

    contains: Callable
    draw: Callable
    volume: float


def draw_within(
    draw_prior: Callable, log_prior: Callable, subset: Subset, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw `n` points from the restricted prior, and say how many independent ones they are worth.

    The prior has independent axes, and `log_prior` is normalised over the cube. Tempered points
    may repeat. They are worth at least the effective size of their last weights.
    """
    batches: list[np.ndarray] = []
    accepted = 0
    while _LEAST_MASS * _BATCH * len(batches) <= accepted:
        points = draw_prior(_BATCH, rng)
        batches.append(points[subset.contains(points)])
        accepted += len(batches[-1])
        if accepted >= n:
            return np.vstack(batches)[:n], n

    uniform = subset.draw(max(n, _CHAINS), rng)
    log_c = np.log(len(uniform) / (_BATCH * len(batches)) / subset.volume)
    points = np.vstack([*batches, uniform])

    def energy(trial: np.ndarray, limits: np.ndarray | float) -> np.ndarray:
        """−log(p^β q^(1−β)). The subset's test is dear, so it is made only within the limits."""
        log_p = log_prior(trial)
        energies = -beta * log_p - (1 - beta) * np.logaddexp(log_p, log_c)
        rows = np.flatnonzero(energies <= limits)
        energies[rows[~subset.contains(trial[rows])]] = np.inf
        return energies

    def redraw_axes(population: Population) -> None:
        """A Metropolis-Hastings move that draws a few axes afresh from the prior.

        Unlike `mix`, it needs no spread in the population, so it parts copies of a single point.
        """
        old = population.points
        redrawn = rng.random(old.shape) < rng.random((len(old), 1)) ** 2
        trial = np.where(redrawn, draw_prior(len(old), rng), old)
        log_hastings = log_prior(old) - log_prior(trial)
        limits = population.energies + log_hastings + rng.exponential(size=len(old))
        energies = energy(trial, limits)
        moved = energies <= limits
        old[moved] = trial[moved]
        population.energies[moved] = energies[moved]

    sweeps = min(2 + points.shape[1] // 3, 10)  # a move is along one line, so more axes need more
    beta = 0.0
    levels = 0
    while beta < 1:
        # The weights are (p / q)^step, and each step leaves them worth half of the chains.
        gaps = np.logaddexp(0, log_c - log_prior(points))
        gaps -= gaps.min()
        step = next_step(gaps, _CHAINS / 2)
        weights = np.exp(-min(step, 1 - beta) * gaps)
        size = int(effective_size(weights))
        beta = min(beta + step, 1)
        levels += 1
        points = points[resample(weights, max(size, _CHAINS), rng)]
        population = Population(points, energy(points, -np.inf))  # all are in the subset
        # The points lag behind each level a little, which the last level must make up for.
        for _ in range(sweeps * levels if beta == 1 else sweeps):
            redraw_axes(population)
            mix(energy, population, 1.0, 1, rng)
    return np.resize(points, (n, points.shape[1])), min(size, n)
