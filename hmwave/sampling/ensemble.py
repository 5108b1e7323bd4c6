"""emcee for a smooth posterior whose modes are known, with a check of its mixing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

POOR_MIXING = 2.0
_STEP_SIZES = np.array([1.0, 0.7, 0.45, 0.25, 0.12])
_MOST_ROUNDS = 3


@dataclass(frozen=True)
class Mode:
    """A Gaussian approximation around one mode, and the log of the mass that it holds."""

    centre: np.ndarray
    covariance: np.ndarray
    log_mass: float = 0.0


class _CrankNicolson:
    """Proposals that leave a mode's Gaussian invariant: x' = μ + √(1 − β²)(x − μ) + βLξ.

    Only the posterior's departure from that Gaussian causes rejections, so few walkers serve in
    many dimensions. β = 1 is an independent draw.
    """

    def __init__(self, mode: Mode) -> None:
        self.centre = mode.centre
        self.root = np.linalg.cholesky(mode.covariance)
        self.whiten = np.linalg.inv(self.root)

    def __call__(
        self, coords: np.ndarray, random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        beta = _STEP_SIZES[random.randint(len(_STEP_SIZES), size=(len(coords), 1))]
        old = (coords - self.centre) @ self.whiten.T
        new = np.sqrt(1 - beta**2) * old + beta * random.standard_normal(old.shape)
        return self.centre + new @ self.root.T, (new**2 - old**2).sum(axis=1) / 2


@dataclass(frozen=True)
class _Crossing:
    """Independent draws from the mixture of all modes' Gaussians, which cross between modes."""

    modes: Sequence[_CrankNicolson]
    shares: np.ndarray

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        each = [
            np.log(share * mode.whiten.diagonal().prod() + 1e-300)
            - (((points - mode.centre) @ mode.whiten.T) ** 2).sum(axis=1) / 2
            for mode, share in zip(self.modes, self.shares, strict=True)
        ]
        return np.logaddexp.reduce(each)

    def __call__(
        self, coords: np.ndarray, random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        homes = [self.modes[i] for i in random.choice(len(self.modes), len(coords), p=self.shares)]
        new = np.array([h.centre + h.root @ random.standard_normal(coords.shape[1]) for h in homes])
        return new, self._log_density(coords) - self._log_density(new)


def mixing(chain: np.ndarray) -> float:
    """R̂ of the median coordinate of a (steps, walkers, d) chain: 1 when walkers agree."""
    within = chain.var(axis=0).mean(axis=0)
    return float(np.median(np.sqrt(chain.var(axis=(0, 1)) / np.maximum(within, 1e-12))))


def sample_modes(
    log_density: Callable[[np.ndarray], np.ndarray],
    modes: Sequence[Mode],
    walkers: int,
    rng: np.random.Generator,
    steps: int,
) -> tuple[np.ndarray, float]:
    """The chain, shape (steps, walkers, d), and its R̂.

    `log_density` takes all walkers at once. They start from the modes' Gaussians, so a short
    chain of so many `steps` is enough; it is lengthened while R̂ is above `POOR_MIXING`.
    """
    import emcee

    masses = np.array([mode.log_mass for mode in modes])
    shares = np.exp(masses - masses.max())
    shares /= shares.sum()
    proposals = [_CrankNicolson(mode) for mode in modes]
    d = len(modes[0].centre)
    homes = [proposals[i] for i in rng.choice(len(modes), size=walkers, p=shares)]
    centres = np.array([home.centre for home in homes])
    start = centres + [home.root @ rng.standard_normal(d) for home in homes]
    # Where the Gaussian reaches past a wall of the posterior, start nearer the mode.
    floor = log_density(np.array([mode.centre for mode in modes])).min() - d - 3
    for _ in range(6):
        heights = log_density(start)
        if not (low := ~(heights > floor)).any():
            break
        start[low] = centres[low] + 0.6 * (start[low] - centres[low])
    else:
        start[low] = centres[low]
        heights = log_density(start)

    moves = [(emcee.moves.MHMove(p), share) for p, share in zip(proposals, shares, strict=True)]
    if len(modes) > 1:
        moves.append((emcee.moves.MHMove(_Crossing(proposals, shares)), 0.3))
    sampler = emcee.EnsembleSampler(walkers, d, log_density, moves=moves, vectorize=True)
    random = np.random.RandomState(rng.integers(2**32))
    state = emcee.State(start, log_prob=heights, random_state=random.get_state())
    for _ in range(_MOST_ROUNDS):
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        if (r_hat := mixing(sampler.get_chain())) <= POOR_MIXING:
            break
    return sampler.get_chain(), r_hat
