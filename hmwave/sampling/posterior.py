"""Sampling a posterior on the unit cube: annealing finds the modes, and emcee weighs them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hmwave.progress import advance
from hmwave.sampling.anneal import next_step, resample
from hmwave.sampling.hamiltonian import Gradient, Hamiltonian
from hmwave.sampling.moves import Population, mix
from hmwave.sampling.proposals import GaussianMixture

if TYPE_CHECKING:
    import emcee

LogDensity = Callable[[np.ndarray], np.ndarray]
"""An unnormalised log density at (m, d) points of the unit cube."""
Draw = Callable[[int, np.random.Generator], np.ndarray]
"""So many uniform points, from where the density may be above zero."""

GOOD_R_HAT = 1.05
_MOST_LEVELS = 300
_STEPS, _STAGES = 20, (180, 240, 2400)  # the fewest steps between checks, and the most in a stage
_FIRST_LEAPS = 20  # steps of a stage that only learns the metric, as leaps are too dear to discard
_LEARNT = 1500  # draws that a stage adds to the population
_WALKERS = 64  # more weigh modes better, and each needs as many steps for R̂ to fall
_LEAPING_WALKERS = 40  # by then the modes are weighed, and each walker's leaps are the cost
_DRAWS_A_WALKER = 32
_TUNING_STEPS, _ACCEPTANCE = 10, 0.65  # the latter is best for leapfrog steps (Neal 2011)
_FIRST_STEP, _LEAST_STEP = 0.3, 0.05  # in the metric's units


@dataclass(frozen=True)
class Chains:
    """Posterior draws (n, d), and how far to trust them.

    `r_hat` is 1 when all walkers agree, and `effective_size` is the number of independent draws
    that the chains are worth. Both are those of the worst coordinate.
    """

    points: np.ndarray
    r_hat: float
    effective_size: float
    acceptance: float
    walkers: int
    steps: int


def temper(
    log_density: LogDensity, draw: Draw, n: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """`n` points from density^β at each of a rising series of β, from 0 to 1.

    Each rise halves the effective sample size. Resampling carries the modes' weights along.
    """

    def energy(points: np.ndarray, _limits: np.ndarray | None = None) -> np.ndarray:
        return -log_density(points)

    start = draw(3 * n, rng)
    d = start.shape[1]
    population = Population(start, energy(start))
    beta = 0.0
    levels = [start[:n]]
    while beta < 1:
        gaps = population.energies - population.energies.min()
        step = next_step(gaps, min(n, np.isfinite(gaps).sum()) / 2)
        step = min(step, 1 - beta) if len(levels) < _MOST_LEVELS else 1 - beta
        beta = 1.0 if step == 1 - beta else beta + step
        population = population.take(resample(np.exp(-step * gaps), n, rng))
        mix(energy, population, beta, min(1 + d // 3, 10) + (beta == 1), rng)
        levels.append(population.points.copy())
        advance("level", len(levels) - 1)
    return levels


class _Independent:
    """Proposals from a Gaussian mixture fitted to the population.

    They cross between modes of any shape, so the chains correct the annealing's weights.
    """

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        self._mixture = GaussianMixture.fit(points, 24, rng)
        self._rng = rng
        self._widening = 1 + 0.5 / np.sqrt(points.shape[1])  # covers the tails

    def __call__(self, coords: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
        new = self._mixture.draw(len(coords), self._rng, self._widening)
        heights = self._mixture.log_density(np.vstack([coords, new]), self._widening)
        return new, heights[: len(new)] - heights[len(new) :]


def convergence(chain: np.ndarray) -> tuple[float, float]:
    """R̂ and the bulk effective size of a (steps, walkers, d) chain, for its worst coordinate.

    They are the rank-normalised, split ones of Vehtari et al. (2021), as ArviZ and Stan give them.
    """
    from arviz_stats.base import array_stats

    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = array_stats.rhat(chain.T)
        effective = array_stats.ess(chain.T)
    # Walkers that never moved have no variance to compare with.
    return float(np.nan_to_num(r_hat, nan=1e6, posinf=1e6).max()), float(
        np.nan_to_num(effective).min()
    )


def _sampler(
    log_density: LogDensity, moves: list[tuple], walkers: np.ndarray, rng: np.random.Generator
) -> "emcee.EnsembleSampler":
    import emcee

    def bounded(points: np.ndarray) -> np.ndarray:
        result = np.full(len(points), -np.inf)
        if (inside := ((points >= 0) & (points <= 1)).all(axis=1)).any():
            result[inside] = log_density(points[inside])
        return result

    weighted = [(emcee.moves.MHMove(proposal), share) for proposal, share in moves]
    sampler = emcee.EnsembleSampler(*walkers.shape, bounded, moves=weighted, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    return sampler


def _plain_moves(population: np.ndarray, rng: np.random.Generator) -> list[tuple]:
    """Proposals and their shares. The `population` stays fixed, so the chains are valid."""

    def differential(coords: np.ndarray, random: np.random.RandomState) -> tuple:
        first, second = population[random.randint(len(population), size=(2, len(coords)))]
        sizes = (
            2.38 / np.sqrt(2 * coords.shape[1]) * 10 ** random.uniform(-1, 0.2, (len(coords), 1))
        )
        return coords + sizes * (first - second), np.zeros(len(coords))

    return [(_Independent(population, rng), 0.7), (differential, 0.3)]


def _tuned(
    log_density: LogDensity, move: Hamiltonian, state: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Set the move's step, and give the walkers as that leaves them."""
    sampler = _sampler(log_density, [(move, 1.0)], state, rng)
    for trial in range(_TUNING_STEPS):
        moved = sampler.run_mcmc(state, 1, skip_initial_state_check=True).coords
        accepted = (moved != state).any(axis=1).mean()
        state = moved
        # A rough gradient costs acceptance however small the step, so that has a floor.
        step = move.step * np.exp(2 * (accepted - _ACCEPTANCE) / np.sqrt(1 + trial))
        move.step = max(step, _LEAST_STEP)
    return state


def sample_posterior(
    log_density: LogDensity,
    population: np.ndarray,
    n: int,
    rng: np.random.Generator,
    gradient: Gradient | None = None,
    worth: int | None = None,
) -> Chains:
    """Run emcee from an annealed population until it holds `n` effective draws, or gives up.

    Chains that mix slowly start a new stage, with proposals that have learnt from them. With a
    `gradient`, those stages add Hamiltonian proposals. It may stop at draws `worth` fewer.
    """
    d = population.shape[1]
    steps = 0
    step = _FIRST_STEP
    walkers = max(_WALKERS, 2 * d, -(-n // _DRAWS_A_WALKER))
    state = population[resample(np.ones(len(population)), walkers, rng)]
    for stage, length in enumerate(_STAGES):
        moves = _plain_moves(population, rng)
        if stage and gradient:
            length = _FIRST_LEAPS if stage == 1 else length
            state = state[: max(_LEAPING_WALKERS, len(state) * 5 // 8)] if stage == 1 else state
            leaps = Hamiltonian(gradient, population[-_LEARNT:], step)
            state = _tuned(log_density, leaps, state, rng)
            step = leaps.step
            moves = [*moves, (leaps, 1.0)]
            steps = steps + _TUNING_STEPS
        sampler = _sampler(log_density, moves, state, rng)
        while True:
            more = max(_STEPS, sampler.iteration // 8)
            for moved in sampler.sample(state, iterations=more, skip_initial_state_check=True):
                state = moved.coords
                steps = steps + 1
                advance("step", steps)
            chain = sampler.get_chain(discard=sampler.iteration // 10)
            r_hat, effective = convergence(chain)
            enough = r_hat <= GOOD_R_HAT and effective >= (worth or n)
            # R̂² − 1 falls as the inverse of the length, which tells whether this stage can do.
            hopeless = (r_hat**2 - 1) * sampler.iteration > 2 * (GOOD_R_HAT**2 - 1) * length
            if enough or sampler.iteration >= length or (hopeless and stage < len(_STAGES) - 1):
                break
        if enough:
            break
        population = np.vstack([population[-_LEARNT:], _spaced(chain, _LEARNT, rng)])
    acceptance = float(sampler.acceptance_fraction.mean())
    return Chains(_spaced(chain, n, rng), r_hat, effective, acceptance, len(state), steps)


def _spaced(chain: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` draws in random order, from steps as far apart as they can be."""
    kept = np.linspace(len(chain) - 1, 0, -(-n // chain.shape[1])).round().astype(int)
    return rng.permutation(chain[kept].reshape(-1, chain.shape[2]))[:n]
