"""An importance sample of the priors that reaches far into both tails of an output.

In normal scores the priors are one standard Gaussian. The proposal mixes it with a wider one,
and with others placed where pilot samples found ever rarer outputs (the cross-entropy method).
The priors keep a fixed share, so no weight is large, whatever the pilots miss. A point that
breaks a constraint is left out, which restricts the priors to the allowed settings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from hmwave.calibrate.density import RAREST, ranked
from hmwave.problem.space import Space
from hmwave.sampling.anneal import effective_size, resample

Output = Callable[[np.ndarray], np.ndarray]
_Gaussian = tuple[np.ndarray, np.ndarray]  # the mean and sd along each axis

_PILOT_TAILS = (3e-2, 1e-3, 3e-5)  # each pilot finds outputs 30 times rarer than the last
_MOST_IN_PILOT = 8192  # points: more would place the Gaussians no better
_FAR_TAIL = 1e-4  # the rarest quantile that is reported
_PRIOR_SHARE = 0.25  # of the proposal, so that no weight is over four times an even one
_WIDE_SHARE = 0.125  # for extremes that the pilots miss
_FEWEST_EXTREMES = 32  # points: fewer give no cluster a mean and an sd
_CLUSTERS = 3  # in each tail of each pilot, as an extreme can have several causes
_LEAST_MASS = 0.02  # of the priors must be allowed, or the pilots have too few points to steer by


class TailSample(NamedTuple):
    """Points of the unit cube, their weights, which sum to one, and the output's values there.

    They stand for `size` independent draws, and reach as far as `size_in_tails` of those would.
    """

    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    size: float
    size_in_tails: float


def sobol_points(size: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread points strictly inside the unit cube. `size` is a power of two."""
    return qmc.Sobol(dimension, rng=rng).random(size) + 2.0**-31  # half of the points' spacing


def tail_sample(space: Space, output: Output, size: int, rng: np.random.Generator) -> TailSample:
    """Sample the priors with up to `size` points, which must be a power of two."""
    normal = ndtri(sobol_points(size, space.dimension, rng))
    pilots = np.split(normal[: 4 * _MOST_IN_PILOT], 4)
    if space.admits(space.prior_quantile(ndtr(pilots[0]))).mean() < _LEAST_MASS:
        points, effective = space.prior_within(size, rng)
        points = space.snap(points)
        return TailSample(points, np.full(size, 1 / size), output(points), effective, effective)

    gaussians: list[_Gaussian] = []
    for tail, pilot in zip(_PILOT_TAILS, pilots, strict=False):
        scores, points, weights = _propose(space, pilot, gaussians)
        for rows in _tails(output(points), weights, tail):
            gaussians += _clusters(scores[rows], weights[rows], rng)

    _, points, weights = _propose(space, normal, gaussians)
    values = output(points)
    # Of n independent draws, n·P lie in a tail of probability P.
    tails = [weights[rows] for rows in _tails(values, weights, _FAR_TAIL)]
    size_in_tails = min(effective_size(tail) / tail.sum() for tail in tails)
    return TailSample(points, weights, values, len(points), size_in_tails)


def _tails(values: np.ndarray, weights: np.ndarray, probability: float) -> list[np.ndarray]:
    """The rows of the lowest values and those of the highest, each with about this probability."""
    order, below = ranked(values, weights)
    lowest = max(np.sum(below < probability), _FEWEST_EXTREMES)
    highest = max(np.sum(1 - below < probability), _FEWEST_EXTREMES)
    return [order[:lowest], order[-highest:]]


def _propose(
    space: Space, normal: np.ndarray, gaussians: list[_Gaussian]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn standard normal points into draws from the proposal, and keep the allowed ones.

    The results are their normal scores, the same in the unit cube, and their weights.
    """
    size, d = normal.shape
    # The wide Gaussian's radius, about sd·√d, is 1.5 beyond the prior's in any dimension.
    fixed = [(np.zeros(d), np.full(d, sd)) for sd in (1.0, 1 + 1.5 / np.sqrt(d))]
    means, sds = np.swapaxes(fixed + gaussians, 0, 1)
    rest = [(1 - _PRIOR_SHARE - _WIDE_SHARE) / len(gaussians) for _ in gaussians]
    ends = np.cumsum([0, _PRIOR_SHARE, _WIDE_SHARE, *rest])
    counts = np.diff(np.rint(size * ends / ends[-1]).astype(int))
    scores = np.repeat(means, counts, axis=0) + np.repeat(sds, counts, axis=0) * normal

    # log N(z; mean, sd) − log N(z; 0, 1) for each Gaussian, expanded in powers of z.
    log_ratios = scores**2 @ ((1 - sds**-2) / 2).T + scores @ (means / sds**2).T
    log_ratios -= ((means / sds) ** 2 / 2 + np.log(sds)).sum(axis=1)
    # The balance heuristic: each point is weighed against the whole mixture.
    weights = 1 / (np.exp(np.clip(log_ratios, -100, 100)) @ counts)

    points = space.snap(space.prior_quantile(ndtr(scores)))
    kept = space.admits(points)
    return scores[kept], points[kept], weights[kept] / weights[kept].sum()


def _clusters(scores: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> list[_Gaussian]:
    """Cluster the weighted points by k-means, and give a Gaussian that amply covers each cluster.

    Each departs from the prior only by more than chance, which in many dimensions would add up.
    """
    typical = scores[resample(weights, 256, rng)]  # SciPy's k-means takes no weights
    centres, _ = kmeans(typical, _CLUSTERS, iter=1, thresh=1e-2, rng=rng)
    labels, _ = vq(scores, centres)
    gaussians = []
    for label in np.unique(labels):
        members = scores[labels == label]
        own = weights[labels == label]
        mean = np.average(members, axis=0, weights=own)
        sd = np.sqrt(np.average((members - mean) ** 2, axis=0, weights=own))
        # The largest of d means that are truly zero is about √(2 log 2d) standard errors.
        chance = np.sqrt(2 * np.log(2 * len(mean)) / effective_size(own))
        # Too narrow a Gaussian gives large weights, so it is widened, and more so on few points.
        sd = np.minimum((sd + chance / 10) * (1.3 + chance), 1)
        gaussians.append((np.where(np.abs(mean) > chance, mean, 0.0), sd))
    return gaussians


def condense(
    values: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and weights of at most `size` points with the same distribution of values.

    One point, drawn by weight, stands for each stratum of neighbours in value. The strata hold
    least weight in the tails.
    """
    order, below = ranked(values, weights)
    # The strata are evenly spaced in normal scores, out to a little past where densities end.
    scores = ndtri(np.clip(below, RAREST / 10, 1 - RAREST / 10))
    starts = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], size)))
    totals = np.add.reduceat(weights[order], starts)
    # In each stratum, a uniform mark on the cumulative weight picks the point.
    before = np.append(0, np.cumsum(weights[order]))
    marks = before[starts] + totals * rng.random(len(starts))
    return order[np.searchsorted(before[1:-1], marks)], totals
