"""Sampling a posterior on the unit cube: tempering finds the modes, and chains weigh them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmwave.progress import advance
from hmwave.sampling.anneal import MOST_LEVELS, next_step, resample
from hmwave.sampling.hamiltonian import Gradient, Hamiltonian
from hmwave.sampling.metropolis import LogDensity, Proposal, Proposed, convergence, metropolis
from hmwave.sampling.moves import Population, in_cube, mix
from hmwave.sampling.proposals import GaussianMixture

GOOD_R_HAT = 1.05
_STEPS = 20  # the fewest between two checks of convergence, which are not free
_STAGES = (180, 240, 2400)  # the most steps in each: short while the proposals are still learning
_FIRST_LEAPS = 20  # steps of a stage that only learns the metric, as leaps are too dear to discard
# A Hamiltonian proposal costs about twenty of the others, and its mean squared jump is about one
# variance. So it cannot pay where theirs is over a twentieth, as when a rare mode slows them.
_JUMP_WITHOUT_LEAPS = 0.05
_LEARNT = 1500  # draws that a stage adds to the population, and the most that it keeps of the old
_MOST_COMPONENTS = 24  # of the independent proposals: enough for several curved modes
_WALKERS = 64  # more weigh modes better, and each needs as many steps for R̂ to fall
_LEAPING_WALKERS = 40  # by then the modes are weighed, and each walker's leaps are the cost
_DRAWS_A_WALKER = 32  # at most, so that a larger sample takes more walkers and no longer chains
_TUNING_STEPS = 10  # few serve, since every walker's acceptance counts in each
_ACCEPTANCE = 0.65  # the best for leapfrog steps (Neal 2011)
_FIRST_STEP = 0.3  # of the leapfrog, in the metric's units, where a Gaussian would allow about 1
_LEAST_STEP = 0.05  # a rough gradient costs acceptance however small the step


@dataclass(frozen=True)
class Chains:
    """Posterior draws (n, d), and how far to trust them.

    `r_hat` is 1 when all walkers agree, and `effective_size` is the number of independent draws
    that would be as precise as the chains. Both are those of the worst coordinate.
    """

    points: np.ndarray
    r_hat: float
    effective_size: float
    acceptance: float
    walkers: int
    steps: int


class Effort(NamedTuple):
    """The effective size that is `enough`, if less than the draws. Brief chains have one stage."""

    enough: int | None = None
    is_brief: bool = False


FULL = Effort()


def temper(
    log_density: LogDensity,
    draw: Callable[[int, np.random.Generator], np.ndarray],
    n: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """`n` points from density^β at each of a rising series of β, from 0 to 1.

    `draw` gives so many uniform points, from where the density may be above zero. As in `anneal`,
    each rise halves the effective sample size, and resampling carries the modes' weights along.
    """

    def energy(points: np.ndarray, _limits: object = None) -> np.ndarray:
        return -log_density(points)

    start = draw(3 * n, rng)  # spare points are cheap, and save the first levels
    population = Population(start, energy(start))
    sweeps = min(1 + start.shape[1] // 3, 10)  # a sweep moves a point along only two lines
    beta = 0.0
    levels = [start[:n]]
    while beta < 1:
        gaps = population.energies - population.energies.min()
        step = next_step(gaps, min(n, np.isfinite(gaps).sum()) / 2)
        if step < 1 - beta and len(levels) < MOST_LEVELS:
            beta += step
        else:
            step = 1 - beta
            beta = 1.0
            sweeps += 1  # the last level is the result
        population = population.take(resample(np.exp(-step * gaps), n, rng))
        mix(energy, population, beta, sweeps, rng)
        advance("level", len(levels))
        levels.append(population.points.copy())
    return levels


def _proposals(population: np.ndarray, rng: np.random.Generator) -> dict[Proposal, float]:
    """Two proposals, with their weights. The `population` stays fixed, so the chains are valid."""
    size, d = population.shape
    mixture = GaussianMixture.fit(population, _MOST_COMPONENTS, rng)
    inflation = 1 + 0.5 / np.sqrt(d)  # covers the tails

    def independent(walkers: np.ndarray, _: object) -> Proposed:
        """It crosses between modes of any shape, so the chains correct the tempering's weights."""
        new = mixture.draw(len(walkers), rng, inflation)
        log_old, log_new = np.split(mixture.log_density(np.vstack([walkers, new]), inflation), 2)
        return new, log_old - log_new

    def differential(walkers: np.ndarray, random: np.random.RandomState) -> Proposed:
        """Differential evolution (ter Braak 2006), which moves where the mixture fits poorly."""
        count = len(walkers)
        first, second = population[random.randint(size, size=(2, count))]
        # 2.38 / √(2d) is best for a Gaussian. A curved or split posterior needs shorter steps too.
        scales = 2.38 / np.sqrt(2 * d) * 10 ** random.uniform(-1, 0.2, (count, 1))
        return walkers + scales * (first - second), np.zeros(count)

    return {independent: 0.7, differential: 0.3}


def _tune(
    log_density: LogDensity, leaps: Hamiltonian, walkers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Set the leapfrog's step by stochastic approximation. Returns where the walkers end up."""
    sampler = metropolis(log_density, {leaps: 1.0}, walkers, rng)
    for trial in range(1, _TUNING_STEPS + 1):
        moved = sampler.run_mcmc(walkers, 1, skip_initial_state_check=True).coords
        acceptance = (moved != walkers).any(axis=1).mean()
        walkers = moved
        step = leaps.step * np.exp(2 * (acceptance - _ACCEPTANCE) / np.sqrt(trial))
        leaps.step = max(step, _LEAST_STEP)
    return walkers


def _squared_jump(chain: np.ndarray) -> float:
    """A step's mean squared length over the variance, for the coordinate that moves least."""
    jumps = np.mean(np.diff(chain, axis=0) ** 2, axis=(0, 1))
    variances = np.maximum(chain.var(axis=(0, 1)), np.finfo(float).tiny)
    return float(np.min(jumps / variances))


def _thinned(chain: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` draws in random order, from steps as far apart as they can be."""
    steps, walkers, _ = chain.shape
    kept = np.linspace(steps - 1, 0, math.ceil(n / walkers)).round().astype(int)
    return rng.permutation(np.vstack(chain[kept]))[:n]


def sample_posterior(
    log_density: LogDensity,
    population: np.ndarray,
    n: int,
    rng: np.random.Generator,
    gradient: Gradient | None = None,
    effort: Effort = FULL,
) -> Chains:
    """`n` draws, by chains that start from a tempered `population`.

    They run until they agree and their effective size is what the `effort` asks, or until they
    give up. Chains that mix slowly start a new stage, with proposals that have learnt from them.
    With a `gradient`, those later stages add Hamiltonian proposals, if the others move too little.
    """

    def bounded(points: np.ndarray) -> np.ndarray:
        result = np.full(len(points), -np.inf)
        inside = in_cube(points)
        if inside.any():
            result[inside] = log_density(points[inside])
        return result

    size, d = population.shape
    count = max(_WALKERS, 2 * d, math.ceil(n / _DRAWS_A_WALKER))
    walkers = population[resample(np.ones(size), count, rng)]
    steps = 0
    leap_size = _FIRST_STEP
    for stage, most_steps in enumerate(_STAGES, start=1):
        # Fit the proposals to the population so far.
        proposals = _proposals(population, rng)
        if gradient and stage > 1:
            if stage == 2:  # the first with leaps
                most_steps = _FIRST_LEAPS
                walkers = walkers[: count * _LEAPING_WALKERS // _WALKERS]
            leaps = Hamiltonian(gradient, population[-_LEARNT:], leap_size)
            walkers = _tune(bounded, leaps, walkers, rng)
            steps += _TUNING_STEPS
            leap_size = leaps.step
            proposals[leaps] = 1.0

        # Lengthen the chains by an eighth at a time. Their first tenth is the warm-up.
        sampler = metropolis(bounded, proposals, walkers, rng)
        while True:
            more = max(_STEPS, sampler.iteration // 8)
            for state in sampler.sample(walkers, iterations=more, skip_initial_state_check=True):
                walkers = state.coords
                steps += 1
                advance("step", steps)
            chain = sampler.get_chain(discard=sampler.iteration // 10)
            r_hat, effective_size = convergence(chain)
            converged = r_hat <= GOOD_R_HAT and effective_size >= (effort.enough or n)
            # R̂² − 1 falls as the inverse of the length, which foretells the steps that it needs.
            needed = sampler.iteration * (r_hat**2 - 1) / (GOOD_R_HAT**2 - 1)
            hopeless = needed > 2 * most_steps and stage < len(_STAGES)
            if converged or hopeless or sampler.iteration >= most_steps:
                break
        if converged or effort.is_brief:
            break
        if stage == 1 and _squared_jump(chain) > _JUMP_WITHOUT_LEAPS:
            gradient = None
        population = np.vstack([population[-_LEARNT:], _thinned(chain, _LEARNT, rng)])

    acceptance = float(sampler.acceptance_fraction.mean())
    return Chains(_thinned(chain, n, rng), r_hat, effective_size, acceptance, len(walkers), steps)
