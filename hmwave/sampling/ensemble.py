"""Short chains for a smooth posterior whose modes are known, with a check of their mixing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hmwave.sampling.metropolis import LogDensity, Proposal, Proposed, gelman_rubin, metropolis
from hmwave.sampling.proposals import GaussianMixture

# The walkers start spread like the posterior, so their short chains need not cross it, and R̂ is
# typically 1.7. Above this, they have hardly moved in some coordinate.
POOR_MIXING = 5.0
_STEP_SIZES = np.array([1.0, 0.7, 0.45, 0.25, 0.12])  # untuned: one suits, however good the fit
_CROSSING = 0.3  # the weight of proposals between modes, beside 1 for those within them
_FEWEST_WALKERS = 8  # with fewer, R̂ says little
_MOST_ROUNDS = 3  # a chain that is still unmixed by then is reported


class Laplace(NamedTuple):
    """A Gaussian approximation around one mode, and the log of the mass that it holds."""

    centre: np.ndarray
    covariance: np.ndarray
    log_mass: float = 0.0


def _draw(
    gaussians: GaussianMixture, n: int, random: np.random.Generator | np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """`n` draws from the modes' Gaussians, and the mode that each is from."""
    homes = random.choice(len(gaussians.shares), n, p=gaussians.shares)
    centres = gaussians.means[homes]
    offsets = [root @ random.standard_normal(len(root)) for root in gaussians.roots[homes]]
    return centres + offsets, centres


def _crank_nicolson(centre: np.ndarray, root: np.ndarray) -> Proposal:
    """x′ = μ + √(1 − β²)(x − μ) + βLξ, which leaves N(μ, LLᵀ) invariant (Cotter et al. 2013).

    Only the posterior's departure from that Gaussian causes rejections, so few walkers serve in
    many dimensions. β = 1 is an independent draw.
    """
    whitener = np.linalg.inv(root)

    def propose(walkers: np.ndarray, random: np.random.RandomState) -> Proposed:
        beta = random.choice(_STEP_SIZES, (len(walkers), 1))
        old = (walkers - centre) @ whitener.T
        new = np.sqrt(1 - beta**2) * old + beta * random.standard_normal(old.shape)
        return centre + new @ root.T, (new**2 - old**2).sum(axis=1) / 2

    return propose


def _proposals(gaussians: GaussianMixture) -> dict[Proposal, float]:
    """One proposal within each mode, and independent draws from them all, which cross over."""

    def crossing(walkers: np.ndarray, random: np.random.RandomState) -> Proposed:
        new, _ = _draw(gaussians, len(walkers), random)
        return new, gaussians.log_density(walkers) - gaussians.log_density(new)

    within = map(_crank_nicolson, gaussians.means, gaussians.roots)
    proposals = dict(zip(within, gaussians.shares, strict=True))
    if len(proposals) > 1:
        proposals[crossing] = _CROSSING
    return proposals


def _start(
    log_density: LogDensity, gaussians: GaussianMixture, walkers: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Walkers drawn from the modes' Gaussians, and their log densities.

    Where a Gaussian reaches past a wall of the posterior, they are pulled in towards the mode.
    """
    points, centres = _draw(gaussians, walkers, rng)
    # A Gaussian's draws lie about d/2 below its mode in log density, and seldom d + 3.
    floor = log_density(gaussians.means).min() - points.shape[1] - 3
    for _ in range(6):  # which leaves a twentieth of the distance
        log_densities = log_density(points)
        low = ~(log_densities > floor)  # or NaN
        if not low.any():
            return points, log_densities
        points[low] = (centres + 0.6 * (points - centres))[low]
    points[low] = centres[low]
    return points, log_density(points)


def sample_modes(
    log_density: LogDensity,
    modes: Sequence[Laplace],
    n: int,
    rng: np.random.Generator,
    steps: int,
    draws_a_walker: int = 1,
) -> tuple[np.ndarray, float]:
    """`n` draws, the most probable first, and the R̂ of the chains that gave them.

    The walkers start from the modes' Gaussians, so a short chain of so many `steps` is enough. It
    is lengthened while R̂ is above `POOR_MIXING`.
    """
    import emcee

    centres, covariances, log_masses = map(np.array, zip(*modes, strict=True))
    gaussians = GaussianMixture(softmax(log_masses), centres, np.linalg.cholesky(covariances))
    walkers = max(math.ceil(n / draws_a_walker), _FEWEST_WALKERS)
    state = emcee.State(*_start(log_density, gaussians, walkers, rng))
    sampler = metropolis(log_density, _proposals(gaussians), state.coords, rng)
    for _ in range(_MOST_ROUNDS):
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        chain = sampler.get_chain()
        r_hat = gelman_rubin(chain)
        if r_hat <= POOR_MIXING:
            break

    # Take the last step, and as many earlier ones as are needed, evenly spaced.
    spacing = len(chain) // draws_a_walker
    draws = np.concatenate(chain[::-spacing])[:n]
    best = int(log_density(draws).argmax())
    draws[[0, best]] = draws[[best, 0]]
    return draws, r_hat
