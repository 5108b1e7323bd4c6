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
def convergence(chain: np.ndarray) -> tuple[float, float]:
    """R̂ and the bulk effective size of a (steps, walkers, d) chain, for its worst coordinate.

    They are the rank-normalised, split ones of Vehtari et al. (2021), as ArviZ and Stan give them.
    """
    from arviz_stats.base import array_stats

    # Walkers that never moved have no variance to compare with.
    r_hats = np.nan_to_num(array_stats.rhat(chain.T), nan=1e6, posinf=1e6)
    sizes = np.nan_to_num(array_stats.ess(chain.T))
    return float(r_hats.max()), float(sizes.min())
