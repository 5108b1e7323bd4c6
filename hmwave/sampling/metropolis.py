"""Metropolis–Hastings chains, which emcee runs with our proposals, and their convergence."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import emcee

LogDensity = Callable[[np.ndarray], np.ndarray]
"""An unnormalised log density at (m, d) points."""
Proposed = tuple[np.ndarray, np.ndarray]
"""A new point for each walker, and Hastings's log q(old | new) − log q(new | old)."""
Proposal = Callable[[np.ndarray, np.random.RandomState], Proposed]
"""A function of all the walkers (m, d), as emcee's `MHMove` takes."""


def metropolis(
    log_density: LogDensity,
    proposals: dict[Proposal, float],
    walkers: np.ndarray,
    rng: np.random.Generator,
) -> "emcee.EnsembleSampler":
    """A sampler for these walkers. Each step picks one of the `proposals`, by their weights."""
    import emcee

    moves = [(emcee.moves.MHMove(proposal), weight) for proposal, weight in proposals.items()]
    sampler = emcee.EnsembleSampler(*walkers.shape, log_density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    return sampler


@np.errstate(divide="ignore", invalid="ignore")
def gelman_rubin(chain: np.ndarray) -> float:
    """The R̂ of Gelman and Rubin (1992), for the worst coordinate of a (steps, walkers, d) chain.

    R̂² = (n − 1) / n + B / W for n steps, where B is the variance of the walkers' means and W the
    mean of their variances. ArviZ has it too, but its import would slow a small fit by a tenth.
    """
    between = chain.mean(axis=0).var(axis=0, ddof=1)
    within = chain.var(axis=0, ddof=1).mean(axis=0)
    return _worst(np.sqrt(1 - 1 / len(chain) + between / within))


@np.errstate(divide="ignore", invalid="ignore")
def convergence(chain: np.ndarray) -> tuple[float, float]:
    """The rank-normalised R̂ and the bulk effective size (Vehtari et al. 2021), each at worst."""
    from arviz_stats.base import array_stats

    return _worst(array_stats.rhat(chain.T)), float(np.nan_to_num(array_stats.ess(chain.T)).min())


def _worst(r_hats: np.ndarray) -> float:
    """Walkers that never moved have no variance to compare with, and count as unmixed."""
    return float(np.fmin(r_hats, 1e6).max())
