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
def worst_r_hat(chain: np.ndarray, method: str = "rank") -> float:
    """R̂ of the worst coordinate of a (steps, walkers, d) chain: 1 when the walkers agree.

    The `method` is ArviZ's. "rank" is the rank-normalised, split R̂ of Vehtari et al. (2021), as
    Stan gives it. "identity" is that of Gelman and Rubin (1992), which costs a tenth as much.
    """
    from arviz_stats.base import array_stats

    r_hats = array_stats.rhat(chain.T, method=method)
    # Walkers that never moved have no variance to compare with, and count as unmixed.
    return float(np.fmin(r_hats, 1e6).max())


@np.errstate(divide="ignore", invalid="ignore")
def convergence(chain: np.ndarray) -> tuple[float, float]:
    """R̂ and the bulk effective size (Vehtari et al. 2021), each for its worst coordinate."""
    from arviz_stats.base import array_stats

    return worst_r_hat(chain), float(np.nan_to_num(array_stats.ess(chain.T)).min())
