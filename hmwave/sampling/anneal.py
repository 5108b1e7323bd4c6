"""Transitional annealed adaptive slice sampling, TA²S² (Garbuno-Inigo et al. §3)."""

import math
from dataclasses import dataclass

import numpy as np

from hmwave.progress import advance
from hmwave.sampling.moves import Energy, Population, mix

_MOST_LEVELS = 300


@dataclass(frozen=True)
class Annealed:
    """The end of an annealing, in the unit cube.

    If `reached`, the population is uniform on H = 0, which is the share `fraction` of where the
    start was uniform. If not, it is gathered around the least energies that were found.
    """

    population: Population
    reached: bool
    fraction: float
    log_variance: float
    levels: list[np.ndarray]


def effective_size(weights: np.ndarray) -> float:
    """How many equally weighted points a weighted sample is worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def next_step(gaps: np.ndarray, wanted: float) -> float:
    """The rise in β at which the weights exp(−rise · gaps) have the effective size `wanted`."""
    positive = gaps[(gaps > 0) & np.isfinite(gaps)]
    if not len(positive):
        return 1.0
    low = math.log(1e-3 / positive.max())
    high = math.log(50 / max(positive.min(), 1e-200))
    for _ in range(30):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            enough = effective_size(np.exp(-math.exp(middle) * gaps)) > wanted
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


def resample(weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: `n` indices, in random order."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(n) + rng.random()) / n * cumulative[-1]
    return rng.permutation(np.searchsorted(cumulative, marks, side="right"))


def _stalled(energies: np.ndarray, least: list[float], tolerance: float) -> bool:
    """Whether the population has settled on a least energy that is above zero."""
    settled = len(least) > 4 and least[-5] - least[-1] < tolerance * least[-1]
    return settled and np.median(energies) - least[-1] < 2 * tolerance * least[-1]


def anneal(
    energy: Energy,
    start: Population,
    n: int,
    rng: np.random.Generator,
    *,
    sweeps: int,
    tolerance: float = 1e-3,
) -> Annealed:
    """Raise β from 0 to infinity, so that each level halves the effective sample size.

    `start` is uniform and may hold more than `n` points, which saves the first levels. The
    search gives up once the least energy is known to the relative `tolerance`.
    """
    population = start
    beta = 0.0
    log_fraction = 0.0
    independent = 0.0
    ancestors = np.arange(len(start.points))
    levels = [start.points[:n].copy()]
    least = []
    while np.isfinite(population.energies).any() and len(levels) < _MOST_LEVELS:
        energies = population.energies
        least.append(float(energies.min()))
        if _stalled(energies, least, tolerance):
            break
        wanted = min(n, np.isfinite(energies).sum()) / 2
        if (inside := energies == 0).sum() >= wanted:
            weights = inside.astype(float)
            beta = math.inf
        else:
            step = next_step(energies - least[-1], wanted)
            with np.errstate(over="ignore"):
                weights = np.exp(-step * (energies - least[-1]))
            log_fraction = log_fraction - step * least[-1]
            beta = beta + step
        log_fraction += math.log(weights.mean())
        independent += 1 / effective_size(weights) - 1 / len(weights)
        families = np.bincount(ancestors, weights / weights.sum())

        chosen = resample(weights, n, rng)
        population = population.take(chosen)
        ancestors = ancestors[chosen]
        if inside.sum() < n or len(levels) > 1:  # else these are independent draws already
            mix(energy, population, beta, sweeps, rng)
        levels.append(population.points.copy())
        advance("annealing level", len(levels) - 1)
        if beta == math.inf:
            # The spread of weight over first-level ancestors shows what poor mixing adds to
            # the variance (Chan and Lai 2013).
            variance = max(independent, families @ families - 1 / len(start.points))
            variance += len(start.points) ** -2.0
            return Annealed(population, True, min(1.0, math.exp(log_fraction)), variance, levels)
    return Annealed(population, False, 0.0, 0.0, levels)
