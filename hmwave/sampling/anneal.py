"""Transitional annealed adaptive slice sampling, TA²S² (Garbuno-Inigo et al. 2020, §3).

A population passes through the densities exp(−β·H), from β = 0, which is uniform, to infinite β,
which is uniform on H = 0. Each level weights the points for a higher β, resamples them and moves
them, as in sequential Monte Carlo. The levels' mean weights multiply to the volume of H = 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from hmwave.progress import advance
from hmwave.sampling.moves import Energy, Population, mix

MOST_LEVELS = 300  # each about halves the volume, so this reaches a share of some 10⁻⁹⁰


@dataclass(frozen=True)
class Annealed:
    """The end of an annealing, in the unit cube, with the points of each of its `levels`.

    If `reached`, the population is uniform on H = 0. That is the share `fraction` of where the
    start was uniform, and its logarithm has the variance `log_variance`. If not, the population is
    gathered around the least energies that were found, at the last level's `beta`.
    """

    population: Population
    reached: bool
    fraction: float
    log_variance: float
    levels: list[np.ndarray]
    beta: float = math.inf


def effective_size(weights: np.ndarray) -> float:
    """(Σw)² / Σw²: how many equally weighted points would be as precise as a weighted sample."""
    return float(weights.sum() ** 2 / (weights @ weights))


@np.errstate(over="ignore")
def _weights(gaps: np.ndarray, step: float) -> np.ndarray:
    """The importance weights for a `step` up in β. A product that overflows gives 0, rightly."""
    return np.exp(-step * gaps)


def next_step(gaps: np.ndarray, wanted: float) -> float:
    """The step in β at which the weights exp(−step · gaps) have the effective size `wanted`.

    `gaps` are the energies less the least of them.
    """
    positive = gaps[(gaps > 0) & np.isfinite(gaps)]
    if not len(positive):
        return 1.0
    # Bisect the log step, between one that changes no weight and one that leaves only the best.
    low = math.log(1e-3 / positive.max())
    high = math.log(50 / max(positive.min(), 1e-200))
    for _ in range(30):
        middle = (low + high) / 2
        if effective_size(_weights(gaps, math.exp(middle))) > wanted:
            low = middle
        else:
            high = middle
    return math.exp(low)


def resample(weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: `n` indices, in random order."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(n) + rng.random()) / n * cumulative[-1]
    return rng.permutation(np.searchsorted(cumulative, marks, side="right"))


def _stalled(energies: np.ndarray, least: list[float], tolerance: float) -> bool:
    """Whether the `least` energy has not fallen for four levels, and most points are near it."""
    slack = tolerance * least[-1]
    settled = len(least) > 4 and least[-5] - least[-1] < slack
    return settled and np.median(energies) - least[-1] < 2 * slack


def anneal(
    energy: Energy,
    start: Population,
    n: int,
    rng: np.random.Generator,
    *,
    sweeps: int,
    tolerance: float = 1e-3,
    last_beta: float = math.inf,
) -> Annealed:
    """Raise β from 0 to `last_beta`, so that each level halves the effective sample size.

    `start` is uniform and may hold more than `n` points, which saves the first levels. The
    search gives up once the least energy is known to the relative `tolerance`.
    """
    population = start
    beta = 0.0
    log_fraction = 0.0
    ideal_variance = 0.0  # of the log fraction, if every level's points were independent
    starters = len(start.points)
    ancestors = np.arange(starters)
    levels = [start.points[:n].copy()]
    least = []
    while np.isfinite(population.energies).any() and len(levels) < MOST_LEVELS:
        energies = population.energies
        least.append(float(energies.min()))
        if beta >= last_beta or _stalled(energies, least, tolerance):
            break

        # Weight the points for the next β, which is infinite once enough of them are inside.
        wanted = min(n, np.isfinite(energies).sum()) / 2
        inside = energies == 0
        if inside.sum() >= wanted:
            beta = math.inf
            weights = inside.astype(float)
        else:
            gaps = energies - least[-1]  # so that the largest weight is 1
            step = min(next_step(gaps, wanted), last_beta - beta)
            beta += step
            weights = _weights(gaps, step)
            log_fraction -= step * least[-1]
        log_fraction += math.log(weights.mean())
        ideal_variance += 1 / effective_size(weights) - 1 / len(weights)
        family_shares = np.bincount(ancestors, weights / weights.sum())

        # Resample, and move the copies apart.
        chosen = resample(weights, n, rng)
        population = population.take(chosen)
        ancestors = ancestors[chosen]
        if inside.sum() < n or len(levels) > 1:  # else these are independent draws already
            mix(energy, population, beta, sweeps, rng)
        advance("annealing level", len(levels))
        levels.append(population.points.copy())

        if beta == math.inf:
            # The spread of weight over the starting points' families shows what poor mixing adds
            # to the variance (Chan and Lai 2013). The last term keeps it above zero.
            family_variance = family_shares @ family_shares - 1 / starters
            variance = max(ideal_variance, family_variance) + starters**-2.0
            return Annealed(population, True, min(1.0, math.exp(log_fraction)), variance, levels)
    return Annealed(population, False, 0.0, 0.0, levels, beta)
