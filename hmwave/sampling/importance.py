"""A region's volume, and uniform points from it, by importance sampling.

Annealing finds a region, but its volume is a product of many noisy factors. Drawing from a density
q that is fitted to the annealed points measures the region in one step. A draw inside it has the
weight 1 / q, one outside has none, and the volume is the mean weight.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hmwave.progress import advance
from hmwave.sampling.anneal import effective_size, resample
from hmwave.sampling.proposals import DefensiveMixture

ENOUGH = 400  # effective draws, which give a volume to 5%
INTERVAL_SDS = 2.2  # each way for 95%: above 1.96, as the variance is an estimate too
_TRUSTED = 50  # effective draws: with fewer, the weights' own variance is no guide to the error
_UNSEEN = 0.04  # relative error from the rare, large weights that a sample seldom shows
_FIRST_DRAWS = 1200  # which are `ENOUGH` at once, if the density fits well
_MOST_DRAWS = 50_000  # in one round, before the density is fitted again
_MOST_FITTED = 2000  # points: more take longer to fit, and give no better a density


@dataclass(frozen=True)
class Volume:
    """A share of the box, and the variance of its logarithm."""

    fraction: float
    log_variance: float

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval for the fraction."""
        log_factor = INTERVAL_SDS * math.sqrt(self.log_variance)
        factor = math.exp(min(log_factor, 700))  # any more would overflow
        return self.fraction / factor, min(1.0, self.fraction * factor)


class ImportanceSample:
    """The `points` that fell in the region out of so many `draws`, with their `log_weights`."""

    def __init__(self, points: np.ndarray, log_weights: np.ndarray, draws: int) -> None:
        self.points = points
        self.log_weights = log_weights
        self.draws = draws
        self._weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
        self.effective_size = effective_size(self._weights) if len(points) else 0.0

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` points, uniform over the region, with repeats."""
        return self.points[resample(self._weights, n, rng)]

    def distinct(self, rng: np.random.Generator) -> np.ndarray:
        """As many uniform points as it is worth, of which few are repeats."""
        return self.uniform(int(self.effective_size), rng) if len(self.points) else self.points

    def part(self, is_kept: np.ndarray) -> "ImportanceSample":
        return ImportanceSample(self.points[is_kept], self.log_weights[is_kept], self.draws)

    def share(self, is_counted: np.ndarray) -> float:
        """Of the volume, the share for which some of the points stand."""
        return float(self._weights[is_counted].sum() / self._weights.sum())

    def roughly_uniform(self, rng: np.random.Generator) -> np.ndarray:
        """Points to fit a density to. The √n largest weights are capped, so that no few rule."""
        cap = np.sort(self._weights)[-math.isqrt(len(self.points))]
        weights = np.minimum(self._weights, cap)
        count = min(math.ceil(2 * effective_size(weights)), _MOST_FITTED)
        return self.points[resample(weights, count, rng)]

    def volume_if_surer(self, log_variance: float) -> Volume | None:
        """The volume, if it is surer than an estimate with this variance of its logarithm."""
        if self.effective_size < _TRUSTED:
            return None
        fraction = min(1.0, math.exp(logsumexp(self.log_weights)) / self.draws)
        # The relative variance of a mean weight is 1 / effective size − 1 / draws.
        variance = 1 / self.effective_size - 1 / self.draws + _UNSEEN**2
        # Poor weights understate their own variance, so it is raised up to threefold.
        variance *= max(1, 3 - 2 * self.effective_size / ENOUGH)
        return Volume(fraction, variance) if variance < log_variance else None


def _pooled(rounds: list[ImportanceSample]) -> ImportanceSample:
    """Several rounds as one. Each draw keeps the weight from its own round's density."""
    points = np.vstack([each.points for each in rounds])
    log_weights = np.hstack([each.log_weights for each in rounds])
    return ImportanceSample(points, log_weights, sum(each.draws for each in rounds))


def importance_sample(
    contains: Callable[[np.ndarray], np.ndarray],
    inside: np.ndarray,
    budget: int,
    rng: np.random.Generator,
    enough: int = ENOUGH,
) -> ImportanceSample:
    """Draw around the points `inside`, until the effective size is `enough` or the `budget` ends.

    Each round fits its density to what the rounds before found, which repairs a poorly spread
    start. Only the later half of the rounds counts, as the first ones' weights are the worst.
    """
    rounds = []
    to_fit = inside[:_MOST_FITTED]
    shares = None
    draws = _FIRST_DRAWS
    while True:
        density = DefensiveMixture(to_fit, rng, shares)
        points = density.draw(draws, rng)
        points = points[contains(points)]
        latest = ImportanceSample(points, -density.log_density(points), draws)
        rounds.append(latest)
        budget -= draws

        sample = _pooled(rounds[len(rounds) // 2 :])
        advance("measuring", min(int(sample.effective_size), enough), enough)
        if sample.effective_size >= enough or budget < draws / 2:
            return sample

        if len(points):  # each point that has been found displaces two of the start's
            found = sample.roughly_uniform(rng)
            kept = max(0, min(len(inside), _MOST_FITTED // 2) - 2 * len(found))
            to_fit = np.vstack([inside[:kept], found])
            shares = density.better_shares(latest.roughly_uniform(rng))
        # Aim a fifth past what the yield so far suggests, and at most treble the round.
        needed = 1.2 * enough / (sample.effective_size + 1) * sample.draws
        draws = int(min(max(needed, draws), 3 * draws, _MOST_DRAWS, budget))
