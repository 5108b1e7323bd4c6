"""Expected integrated variance of the posterior (Sürer et al., equation 26).

The score is what a run takes off that variance, so the best run has the highest.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from hmwave.calibrate.arrays import Likelihood
from hmwave.calibrate.learning import log_excess, log_second_moment
from hmwave.calibrate.surrogate import Surrogate
from hmwave.design.posterior_batch import Posterior, PosteriorCriterion
from hmwave.design.protocol import Context
from hmwave.emulate.lookahead import Lookahead

_MOST_DRAWS = 4  # more would leave the work for too few reference points
_FEWEST_REFERENCES = 50  # with fewer, the picks gather around single ones
_WORK = 3e8  # about the multiplications for one choice, which limit the draws and references
_CACHE = 2**16  # elements worked on at a time
_OVERFLOW = 600.0  # a logarithm that is near the largest double


@dataclass(frozen=True, eq=False)
class _Term:
    """One draw at one level's reference points, and the runs that would join that level."""

    latents: list[Lookahead]
    likelihood: Likelihood
    log_weights: np.ndarray
    joins: np.ndarray

    def log_gains(self) -> np.ndarray:
        """For each run: log Σ weight · (E[L′²] − L²) over the references (equation 26)."""
        count = len(self.log_weights)
        means = np.array([ahead.mean[:count] for ahead in self.latents])
        variances = np.array([ahead.variance[:count] for ahead in self.latents])
        log_likelihood, blocks = self.likelihood(means, variances)
        log_weights = 2 * log_likelihood + self.log_weights
        sums = []
        width = max(len(block.latents) for block in blocks)
        step = max(1, _CACHE // (width * len(self.joins)))
        for start in range(0, count, step):
            rows = slice(start, start + step)
            ratios = log_second_moment(blocks, partial(self._explained, rows=rows), rows)
            sums.append(_log_weighted_excess(log_weights[rows], ratios))
        return np.where(self.joins, logsumexp(sums, axis=0), -np.inf)

    def _explained(self, latent: int, rows: slice) -> np.ndarray:
        return self.latents[latent].explained(rows)


def _log_weighted_excess(log_weights: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """log Σ exp(log weight) · (exp(ratio) − 1) over the first axis."""
    if ratios.max() > _OVERFLOW:
        return logsumexp(log_weights[:, None] + log_excess(ratios), axis=0)
    total = np.exp(log_weights - log_weights.max()) @ np.expm1(ratios, out=ratios)
    return log_weights.max() + np.log(np.maximum(total, 1e-300))


class IntegratedVariance:
    """EIVAR's reduction for each of `runs`, averaged over the mixture's first `draws`.

    The integral is a sum over `references`, with the weights exp(`log_weights`).
    """

    def __init__(
        self,
        surrogate: Surrogate,
        references: np.ndarray,
        log_weights: np.ndarray,
        runs: np.ndarray,
        draws: int,
    ) -> None:
        log_weights = log_weights + 2 * surrogate.log_prior(references) - np.log(draws)
        depths = surrogate.depths(references)
        reached = surrogate.depths(runs)
        self.terms = []
        for depth in np.unique(depths):
            level = surrogate.levels[depth]
            rows = depths == depth
            self.terms += [
                _Term(
                    level.look_ahead(c, references[rows], runs),
                    surrogate.likelihoods[depth],
                    log_weights[rows],
                    reached >= depth,
                )
                for c in range(draws)
            ]

    def log_scores(self) -> np.ndarray:
        return np.maximum(logsumexp([term.log_gains() for term in self.terms], axis=0), -1e300)

    def believe(self, run: int, liar: bool) -> None:
        for term in self.terms:
            for ahead in term.latents if term.joins[run] else ():
                ahead.believe(run, liar)


def _over_posterior(
    _context: Context, posterior: Posterior, runs: np.ndarray
) -> IntegratedVariance:
    """Uniform reference points would miss a small posterior, so weigh points from it."""
    surrogate = posterior.surrogate
    sizes = np.array([len(latents) for latents in surrogate.likelihoods[0].blocks])
    affordable = int(_WORK / (len(runs) * (sizes**3 / 3 + 20 * sizes).sum()))
    most = min(_MOST_DRAWS, max(emulator.draws for emulator in surrogate.emulators))
    draws = min(max(affordable // len(posterior.points), 2), most)
    points = posterior.points[: max(affordable // draws, _FEWEST_REFERENCES)]
    log_weights = -surrogate.log_density(points)
    return IntegratedVariance(surrogate, points, log_weights, runs, draws)


EIVAR = PosteriorCriterion(_over_posterior)
