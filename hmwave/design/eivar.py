"""Expected integrated variance of the posterior (Sürer et al., equation 26).

The score is what a run takes off that variance, so the best run has the highest.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from hmwave.calibrate.belief import Belief
from hmwave.calibrate.learning import log_excess, log_second_moment
from hmwave.calibrate.likelihood import Likelihood
from hmwave.calibrate.surrogate import Surrogate
from hmwave.design.posterior_batch import Posterior, PosteriorCriterion
from hmwave.design.protocol import Context

_MOST_COMPONENTS = 4
_FEWEST_REFERENCES = 50
_WORK = 3e8  # about the multiplications for one choice, which limit the components and references
_CACHE = 2**16  # elements worked on at a time
_OVERFLOW = 600.0


@dataclass(frozen=True, eq=False)
class _Part:
    """One component at one level's reference points, and the runs that would join that level."""

    belief: Belief
    likelihood: Likelihood
    log_weights: np.ndarray
    joins: np.ndarray

    def log_gains(self) -> np.ndarray:
        belief, count = self.belief, len(self.log_weights)
        log, blocks = self.likelihood(belief.mean[:, :count], belief.variance[:, :count])
        heights, sums = 2 * log + self.log_weights, []
        width = max(len(block.latents) for block in blocks)
        step = max(1, _CACHE // (width * len(self.joins)))
        for rows in (slice(start, start + step) for start in range(0, count, step)):
            ratios = log_second_moment(blocks, partial(belief.explained, rows=rows), rows)
            sums.append(_log_weighted_excess(heights[rows], ratios))
        return np.where(self.joins, logsumexp(sums, axis=0), -np.inf)


def _log_weighted_excess(heights: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """log Σ exp(height) · (exp(ratio) − 1) over the first axis."""
    if ratios.max() > _OVERFLOW:
        return logsumexp(heights[:, None] + log_excess(ratios), axis=0)
    total = np.exp(heights - heights.max()) @ np.expm1(ratios, out=ratios)
    return heights.max() + np.log(np.maximum(total, 1e-300))


class IntegratedVariance:
    """EIVAR's reduction for each of `runs`, averaged over the mixture's first `components`.

    The integral is a sum over `references`, with the weights exp(`log_weights`).
    """

    def __init__(
        self,
        surrogate: Surrogate,
        references: np.ndarray,
        log_weights: np.ndarray,
        runs: np.ndarray,
        components: int,
    ) -> None:
        log_weights = log_weights + 2 * surrogate.log_prior(references) - np.log(components)
        depths = surrogate.depths(references)
        reached = surrogate.depths(runs)
        self.parts = []
        for depth in np.unique(depths):
            level, rows = surrogate.levels[depth], depths == depth
            self.parts += [
                _Part(
                    Belief(level.model.emulators, c, references[rows], runs, level.inflation),
                    surrogate.likelihoods[depth],
                    log_weights[rows],
                    reached >= depth,
                )
                for c in range(components)
            ]

    def log_scores(self) -> np.ndarray:
        return np.maximum(logsumexp([part.log_gains() for part in self.parts], axis=0), -1e300)

    def observe(self, run: int, liar: bool) -> None:
        for part in self.parts:
            if part.joins[run]:
                part.belief.observe(run, liar)


def _at_posterior_draws(
    _context: Context, posterior: Posterior, runs: np.ndarray
) -> IntegratedVariance:
    """Uniform reference points would miss a small posterior, so weigh draws from it."""
    surrogate = posterior.surrogate
    sizes = np.array([len(latents) for latents, _ in surrogate.likelihoods[0].blocks])
    affordable = int(_WORK / (len(runs) * (sizes**3 / 3 + 20 * sizes).sum()))
    most = min(_MOST_COMPONENTS, max(emulator.size for emulator in surrogate.emulators))
    components = min(max(affordable // len(posterior.draws), 2), most)
    draws = posterior.draws[: max(affordable // components, _FEWEST_REFERENCES)]
    log_weights = -surrogate.log_density(draws)
    return IntegratedVariance(surrogate, draws, log_weights, runs, components)


EIVAR = PosteriorCriterion(_at_posterior_draws)
