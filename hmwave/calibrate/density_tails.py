"""An importance sample of the priors that reaches far into both tails of an output.

In normal scores the priors are one standard Gaussian. The proposal mixes it with a wider one,
and with others placed where pilot samples found ever rarer outputs (the cross-entropy method).
The priors keep a fixed share, so no weight is large, whatever the pilots miss.
"""

from collections.abc import Callable

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from hmwave.calibrate.density import RAREST, ranked
from hmwave.problem.space import Space
from hmwave.sampling.anneal import effective_size

Output = Callable[[np.ndarray], np.ndarray]
_Gaussian = tuple[np.ndarray, np.ndarray]  # the mean and sd along each axis

_TAILS = (3e-2, 1e-3, 3e-5)
_PRIOR_SHARE = 0.25
_WIDE_SHARE = 0.125
_FEWEST_EXTREMES = 32
_CLUSTERS = 3


def sobol(size: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread points strictly inside the unit cube. `size` is a power of two."""
    return qmc.Sobol(dimension, rng=rng).random(size) + 2.0**-31


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: each index appears in proportion to its weight, to within one."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(size) + rng.uniform(1e-9, 1)) / size * total[-1])


def tail_sample(
    space: Space, output: Output, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`size` points of the unit cube, a power of two, and their weights, which sum to one."""
    if space.allowed:  # the priors are then no product, so their own draws must serve
        return space.snap(space.draw_prior(size, rng)), np.full(size, 1 / size)
    normal = ndtri(sobol(size, space.dimension, rng))
    proposals: list[_Gaussian] = []

    def in_cube(scores: np.ndarray) -> np.ndarray:
        return space.snap(space.prior_quantile(ndtr(scores)))

    for tail, pilot in zip(_TAILS, np.split(normal, 4), strict=False):
        scores, weights = _propose(pilot[:8192], proposals)
        order, below = ranked(output(in_cube(scores)), weights)
        for rows, rarity in ((order, below), (order[::-1], 1 - below[::-1])):
            extreme = rows[: max(int(np.searchsorted(rarity, tail)), _FEWEST_EXTREMES)]
            proposals += _clusters(scores[extreme], weights[extreme], rng)
    scores, weights = _propose(normal, proposals)
    return in_cube(scores), weights


def _propose(normal: np.ndarray, proposals: list[_Gaussian]) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal points turned into draws from the proposal, and their weights."""
    size, d = normal.shape
    fixed = [(np.zeros(d), np.full(d, sd)) for sd in (1.0, 1 + 1.5 / np.sqrt(d))]
    means, sds = np.array(fixed + proposals).swapaxes(0, 1)
    rest = [(1 - _PRIOR_SHARE - _WIDE_SHARE) / len(proposals) for _ in proposals]
    ends = np.cumsum([0, _PRIOR_SHARE, _WIDE_SHARE, *rest])
    counts = np.diff(np.rint(size * ends / ends[-1]).astype(int))
    scores = np.repeat(means, counts, axis=0) + np.repeat(sds, counts, axis=0) * normal
    over_prior = scores**2 @ ((1 - sds**-2) / 2).T + scores @ (means / sds**2).T
    over_prior -= ((means / sds) ** 2 / 2 + np.log(sds)).sum(axis=1)
    weights = 1 / (np.exp(np.clip(over_prior, -100, 100)) @ counts)
    return scores, weights / weights.sum()


def _clusters(scores: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> list[_Gaussian]:
    """A Gaussian that amply covers each cluster.

    Each departs from the prior only by more than chance, which in many dimensions would add up.
    """
    typical = scores[resample(weights, 256, rng)]
    labels = vq(scores, kmeans(typical, _CLUSTERS, iter=1, thresh=1e-2, rng=rng)[0])[0]
    covering = []
    for members in (labels == label for label in np.unique(labels)):
        mean = np.average(scores[members], axis=0, weights=weights[members])
        variance = np.average((scores[members] - mean) ** 2, axis=0, weights=weights[members])
        chance = np.sqrt(2 * np.log(2 * len(mean)) / effective_size(weights[members]))
        sd = np.minimum((np.sqrt(variance) + chance / 10) * (1.3 + chance), 1)
        covering.append((np.where(np.abs(mean) > chance, mean, 0.0), sd))
    return covering


def condense(
    values: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and weights of at most `size` points with the same distribution of values.

    One point, drawn by weight, stands for each run of neighbours in value. Runs are shortest
    in the tails.
    """
    order, below = ranked(values, weights)
    scores = ndtri(np.clip(below, RAREST / 10, 1 - RAREST / 10))
    starts = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], size)))
    before = np.append(0, np.cumsum(weights[order]))
    totals = np.add.reduceat(weights[order], starts)
    drawn = np.searchsorted(before[1:-1], before[starts] + totals * rng.random(len(starts)))
    return order[drawn], totals
