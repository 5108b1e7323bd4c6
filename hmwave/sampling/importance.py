"""A region's volume, and uniform points from it, by importance sampling.

Annealing finds a region, but its volume is a product of many noisy factors. Drawing from a density
that is fitted to the annealed points measures the region in one step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hmwave.progress import advance
from hmwave.sampling.anneal import effective_size, resample
from hmwave.sampling.proposals import Cover

ENOUGH = 400  # effective draws, which give a volume to 5%
_TRUSTED = 50  # effective draws: with fewer, the weights' own variance is no guide to the error
_UNSEEN = 0.04  # relative error from the rare, large weights that a sample seldom shows
_FIRST_DRAWS, _MOST_DRAWS = 1200, 50_000  # in one round
_MOST_FITTED = 2000  # points: more take longer to fit, and give no better a density


@dataclass(frozen=True)
class Volume:
    """A share of the box, and the variance of its logarithm."""

    fraction: float
    log_variance: float

    @property
    def interval(self) -> tuple[float, float]:
        """Of 95%."""
        # Above 1.96, as the variance is an estimate too.
        factor = math.exp(min(2.2 * math.sqrt(self.log_variance), 700))
        return self.fraction / factor, min(1.0, self.fraction * factor)


@dataclass(frozen=True)
class Weighed:
    """The `points` that fell in the region out of so many `draws`, with their weights' logs."""

    points: np.ndarray
    logs: np.ndarray
    draws: int

    @property
    def _weights(self) -> np.ndarray:
        return np.exp(self.logs - self.logs.max())

    @property
    def worth(self) -> float:
        """How many uniform points these are worth."""
        return effective_size(self._weights) if len(self.logs) else 0.0

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` points, uniform over the region, with repeats."""
        return self.points[resample(self._weights, n, rng)]

    def to_fit(self, rng: np.random.Generator) -> np.ndarray:
        """About uniform points. The largest weights are capped, so that no few points rule."""
        weights = np.minimum(self._weights, np.sort(self._weights)[-math.isqrt(len(self.logs))])
        count = min(math.ceil(2 * effective_size(weights)), _MOST_FITTED)
        return self.points[resample(weights, count, rng)]

    def improving(self, annealed: Volume) -> Volume | None:
        """The volume, if it is surer than the `annealed` one."""
        if (worth := self.worth) < _TRUSTED:
            return None
        fraction = min(1.0, math.exp(logsumexp(self.logs)) / self.draws)
        variance = 1 / worth - 1 / self.draws + _UNSEEN**2
        variance *= max(1, 3 - 2 * worth / ENOUGH)  # poor weights understate their own variance
        return Volume(fraction, variance) if variance < annealed.log_variance else None


def weigh(
    contains: Callable[[np.ndarray], np.ndarray],
    inside: np.ndarray,
    budget: int,
    rng: np.random.Generator,
    enough: int = ENOUGH,
) -> Weighed:
    """Draw around the points `inside`, until the draws are worth `enough` or pass the `budget`.

    Each round fits its density to what the rounds before found, which repairs a poorly spread
    start. Only the later half of the rounds counts, as the first ones' weights are the worst.
    """
    rounds: list[Weighed] = []
    fitted = inside[:_MOST_FITTED]
    shares = None
    draws = _FIRST_DRAWS
    while True:
        cover = Cover(fitted, rng, shares)
        points = cover.draw(draws, rng)
        points = points[contains(points)]
        rounds.append(Weighed(points, -cover.log_density(points), draws))
        weighed = _pooled(rounds[len(rounds) // 2 :])
        left = budget - _pooled(rounds).draws
        advance("measuring", min(int(worth := weighed.worth), enough), enough)
        if worth >= enough or left < draws / 2:
            return weighed
        if len(points):  # the start counts for less as the draws are worth more
            found = weighed.to_fit(rng)
            kept = max(0, min(len(inside), _MOST_FITTED // 2) - 2 * len(found))
            fitted = np.vstack([inside[:kept], found])
            shares = cover.better_shares(rounds[-1].to_fit(rng))
        wanted = np.clip(1.2 * enough / (worth + 1) * weighed.draws, draws, 3 * draws)
        draws = int(min(wanted, _MOST_DRAWS, left))


def _pooled(rounds: list[Weighed]) -> Weighed:
    """Several rounds as one, each with its own weights."""
    points = np.vstack([r.points for r in rounds])
    logs = np.hstack([r.logs for r in rounds])
    return Weighed(points, logs, sum(r.draws for r in rounds))
