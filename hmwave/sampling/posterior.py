"""Sampling a posterior on the unit cube: annealing finds the modes, and emcee weighs them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hmwave.sampling.anneal import next_step, resample
from hmwave.sampling.moves import Population, mix

if TYPE_CHECKING:
    import emcee

LogDensity = Callable[[np.ndarray], np.ndarray]
"""An unnormalised log density at (m, d) points of the unit cube."""
Draw = Callable[[int, np.random.Generator], np.ndarray]
"""So many uniform points, from where the density may be above zero."""

POOR_R_HAT = 1.1
_GOOD_R_HAT = 1.05
_MOST_LEVELS = 300
_STEPS, _STAGES = 30, (120, 180, 480)  # steps between checks, and the most in each stage
_LEARNT = 1500  # draws that a stage adds to the population
_DRAWS_A_WALKER = 16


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
    population, beta, levels = Population(start, energy(start)), 0.0, [start[:n]]
    while beta < 1:
        gaps = population.energies - population.energies.min()
        step = next_step(gaps, min(n, np.isfinite(gaps).sum()) / 2)
        step = min(step, 1 - beta) if len(levels) < _MOST_LEVELS else 1 - beta
        beta = 1.0 if step == 1 - beta else beta + step
        population = population.take(resample(np.exp(-step * gaps), n, rng))
        mix(energy, population, beta, min(1 + d // 3, 10) + (beta == 1), rng)
        levels.append(population.points.copy())
    return levels


class _Independent:
    """Proposals from a Gaussian mixture fitted to the population.

    They cross between modes of any shape, so the chains correct the annealing's weights.
    """

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        n, d = points.shape
        self.centre, self.scale = points.mean(axis=0), points.std(axis=0) + 1e-12
        count = int(np.clip(n // (20 + d * (d + 1)), 1, 24))
        self.mixture = GaussianMixture(
            count, reg_covar=1e-9, init_params="k-means++", random_state=rng.integers(2**32)
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.mixture.fit((points - self.centre) / self.scale)  # any fit is a valid proposal
        self.widening = 1 + 0.5 / np.sqrt(d)  # covers the tails
        self.roots = self.widening * np.linalg.cholesky(self.mixture.covariances_)
        self.mixture.precisions_cholesky_ /= self.widening

    def __call__(
        self, coords: np.ndarray, random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        mixture = self.mixture
        parts = random.choice(len(self.roots), len(coords), p=mixture.weights_)
        new = random.standard_normal(coords.shape)
        for part, (mean, root) in enumerate(zip(mixture.means_, self.roots, strict=True)):
            new[parts == part] = mean + new[parts == part] @ root.T
        heights = mixture.score_samples(np.vstack([(coords - self.centre) / self.scale, new]))
        return self.centre + self.scale * new, heights[: len(new)] - heights[len(new) :]


def convergence(chain: np.ndarray) -> tuple[float, float]:
    """R̂ and the effective size of a (steps, walkers, d) chain, for its worst coordinate.

    Both come from the spread of the walkers' means, which shows a walker that is stuck in one
    mode. Its autocorrelation would not.
    """
    total = chain.var(axis=(0, 1))
    between = chain.mean(axis=0).var(axis=0)
    share = np.clip((between / np.where(total > 0, total, 1)).max(), 1 / len(chain), 1 - 1e-6)
    return float((1 - share) ** -0.5), float(chain.shape[1] / share)


def _sampler(
    log_density: LogDensity, population: np.ndarray, walkers: int, rng: np.random.Generator
) -> "emcee.EnsembleSampler":
    """Its proposals are shaped by `population`, which stays fixed, so the chains are valid."""
    import emcee

    def bounded(points: np.ndarray) -> np.ndarray:
        result = np.full(len(points), -np.inf)
        if (inside := ((points >= 0) & (points <= 1)).all(axis=1)).any():
            result[inside] = log_density(points[inside])
        return result

    def differential(coords: np.ndarray, random: np.random.RandomState) -> tuple:
        first, second = population[random.randint(len(population), size=(2, len(coords)))]
        sizes = 2.38 / np.sqrt(2 * d) * 10 ** random.uniform(-1, 0.2, (len(coords), 1))
        return coords + sizes * (first - second), np.zeros(len(coords))

    d = population.shape[1]
    moves = [
        (emcee.moves.MHMove(_Independent(population, rng)), 0.7),
        (emcee.moves.MHMove(differential), 0.3),
    ]
    sampler = emcee.EnsembleSampler(walkers, d, bounded, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    return sampler


def sample_posterior(
    log_density: LogDensity,
    population: np.ndarray,
    n: int,
    rng: np.random.Generator,
    progress: Callable[[int], None] = lambda steps: None,
) -> Chains:
    """Run emcee from an annealed population until it holds `n` effective draws, or gives up.

    Chains that mix slowly start a new stage, with proposals that have learnt from them.
    """
    d, steps = population.shape[1], 0
    walkers = max(100, 2 * d, -(-n // _DRAWS_A_WALKER))
    state = population[resample(np.ones(len(population)), walkers, rng)]
    for length in _STAGES:
        sampler, enough = _sampler(log_density, population, walkers, rng), False
        while sampler.iteration < length and not enough:
            progress(steps)
            state = sampler.run_mcmc(state, _STEPS, skip_initial_state_check=True).coords
            steps += _STEPS
            chain = sampler.get_chain(discard=min(sampler.iteration // 4, _STEPS))
            r_hat, effective = convergence(chain)
            enough = r_hat <= _GOOD_R_HAT and effective >= n
        if enough:
            break
        population = np.vstack([population, _spaced(chain, _LEARNT, rng)])
    acceptance = float(sampler.acceptance_fraction.mean())
    return Chains(_spaced(chain, n, rng), r_hat, effective, acceptance, walkers, steps)


def _spaced(chain: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` draws in random order, from steps as far apart as they can be."""
    kept = np.linspace(len(chain) - 1, 0, -(-n // chain.shape[1])).round().astype(int)
    return rng.permutation(chain[kept].reshape(-1, chain.shape[2]))[:n]
