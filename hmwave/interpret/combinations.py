"""The combinations of parameters that a region has narrowed: weighted sums, or products of powers.

The best known direction is the least eigenvector of the region's correlation matrix. But that has
every parameter in it, and mixes all the things that are known. So it is sought among a few
parameters at a time, and rounded. These candidates are judged by their whole range over the region.
Ranges add, so a mixture of two known combinations is never narrower than the better of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

# What a candidate pays, in the log of its range. It must be so much narrower than a simpler one.
_A_TERM = 0.14
_A_DIGIT = 0.1  # of weights that are not whole numbers
_A_SUM = 0.1  # rather than a product, which needs no common unit and so is easier to read
_A_UNIT = 0.01  # of the sum of whole weights' sizes
_LARGEST_WHOLE = 4  # weight or power that is tried: a larger one is no easier to read than 0.2
_MOST_DIGITS = 6  # of a weight, which serve a region that is a millionth as thick as it is long
_SIZES = (2, 3, 4, 5, 6, 7, 8, 10, 14, 20, 30, 50, 100)  # numbers of terms that are tried
_FEW = 6  # terms, up to which a set of parameters is searched for more than one combination
_MOST_PIVOTS = 20  # parameters from which a search starts, which bounds the cost
_NARROWED = 0.5  # of its prior range, which a combination may keep and still be called known
# Of the range that it would have if its parameters varied independently over the region. A box
# gives 1, and a ball about 0.7.
_TOGETHER = 0.55
_LEAST_NOVELTY = 0.3  # of its sd: a curved sheet has many flat approximations that differ by less
_PRIOR_TAIL = 0.001  # left off each end of a prior range, which the log of zero would make endless
_RIDGE = 1e-14  # on the correlation matrix, which a region that is all but flat makes singular

Weights = tuple[float, ...]


@dataclass(frozen=True)
class Combination:
    """Σ wᵢxᵢ or, if it `is_log`, Σ wᵢ log xᵢ, for the parameters in the places `terms`."""

    terms: tuple[int, ...]
    weights: Weights
    is_log: bool

    def of(self, settings: np.ndarray) -> np.ndarray:
        """The sum, at settings (m, d) in the parameters' own units."""
        own = settings[:, list(self.terms)]
        return (np.log(own) if self.is_log else own) @ self.weights

    def share_left(self, region: np.ndarray, prior: np.ndarray) -> float:
        """The sum's range over the settings of a `region`, as a share of that over the `prior`."""
        before = np.quantile(self.of(prior), [_PRIOR_TAIL, 1 - _PRIOR_TAIL])
        return min(float(np.ptp(self.of(region)) / np.ptp(before)), 1.0)


class _Candidate(NamedTuple):
    """A `combination`, with its `direction` (d,) among the standardised parameters.

    `thinness` is its range as a share of what independent parameters would give. `cost` is the log
    of its range over their sd, with what it pays for being complicated.
    """

    combination: Combination
    direction: np.ndarray
    thinness: float
    cost: float


def _supports(correlations: np.ndarray) -> list[tuple[int, ...]]:
    """Sets of columns: each parameter with those that best predict it, by forward selection."""
    count = len(correlations)
    found = set()
    predictability = np.linalg.inv(correlations).diagonal()
    for pivot in np.argsort(-predictability, kind="stable")[:_MOST_PIVOTS].tolist():
        chosen = [pivot]
        partial = correlations.copy()  # given the parameters that have been added to the pivot
        while len(chosen) < count:
            gains = partial[pivot] ** 2 / (partial.diagonal().clip(0) + _RIDGE)
            gains[chosen] = -1
            best = int(gains.argmax())
            partial -= np.outer(partial[best], partial[best]) / (abs(partial[best, best]) + _RIDGE)
            chosen.append(best)
            if len(chosen) in (*_SIZES, count):
                found.add(tuple(sorted(chosen)))
    # Where two combinations share parameters, the best predictors of each may be those of neither.
    fewer = [combinations(own, len(own) - 1) for own in found if 2 < len(own) <= _FEW]
    return sorted(found.union(*fewer))


def _directions(correlations: np.ndarray) -> Iterator[np.ndarray]:
    """The least eigenvector and, among a few parameters, the regression of each on the rest."""
    yield np.linalg.eigh(correlations).eigenvectors[:, 0]
    if 2 < len(correlations) <= _FEW:
        yield from np.linalg.inv(correlations)


def _roundings(direction: np.ndarray, sds: np.ndarray) -> dict[Weights, float]:
    """Simple weights that are nearly along a direction, each with what it must pay."""
    weights = direction / sds
    relative = (weights / weights[np.abs(direction).argmax()]).tolist()
    prices = {}
    for digits in range(_MOST_DIGITS, 0, -1):
        rounded = tuple(float(f"{weight:.{digits}g}") for weight in relative)
        prices[rounded] = _A_DIGIT * digits + _A_UNIT * len(weights)
    for largest in range(1, _LARGEST_WHOLE + 1):
        whole = np.rint(largest * weights / np.abs(weights).max())
        if whole.all():
            whole /= np.gcd.reduce(whole.astype(int)) * np.sign(whole[0])
            prices[tuple(whole.tolist())] = _A_UNIT * np.abs(whole).sum()
    return prices


def _candidates(
    region: np.ndarray, places: np.ndarray, is_log: bool, rng: np.random.Generator
) -> Iterator[_Candidate]:
    """For each set of the parameters `places`, and each direction among them, its best rounding."""
    x = np.log(region[:, places]) if is_log else region[:, places]
    sds = x.std(axis=0)
    independent = rng.permuted(x, axis=0)
    correlations = np.corrcoef(x.T) + _RIDGE * np.eye(len(places))
    for columns in map(list, _supports(correlations)):
        for direction in _directions(correlations[np.ix_(columns, columns)]):
            prices = _roundings(direction, sds[columns])
            tried = np.array(list(prices))
            ranges = np.ptp(tried @ x[:, columns].T, axis=1) + 1e-300
            lengths = np.linalg.norm(tried * sds[columns], axis=1)
            costs = np.log(ranges / lengths) + list(prices.values()) + _A_TERM * len(columns)
            costs += _A_SUM * (not is_log)
            best = int(costs.argmin())
            rounded = np.zeros(region.shape[1])
            rounded[places[columns]] = tried[best] * sds[columns] / lengths[best]
            combination = Combination(tuple(places[columns].tolist()), list(prices)[best], is_log)
            thinness = ranges[best] / np.ptp(independent[:, columns] @ tried[best])
            yield _Candidate(combination, rounded, thinness, costs[best])


def _known_beside(
    candidates: list[_Candidate], others: list[_Candidate]
) -> list[tuple[_Candidate, float]]:
    """Those that are thin even for the new part of their direction, with that part's length."""
    if not candidates:
        return []
    directions = np.array([own.direction for own in candidates])
    if others:
        spanned = np.linalg.qr(np.transpose([own.direction for own in others])).Q
        directions -= directions @ spanned @ spanned.T
    return [
        (own, novelty)
        for own, novelty in zip(
            candidates, np.linalg.norm(directions, axis=1).tolist(), strict=True
        )
        if own.thinness <= _TOGETHER * novelty and novelty > _LEAST_NOVELTY
    ]


def known_combinations(
    region: np.ndarray, prior: np.ndarray, rng: np.random.Generator
) -> list[Combination]:
    """From settings (m, d) over the `region` and over the `prior`; the best known first.

    Each is judged by the part of its direction that is new, beside those that were taken before
    it. So none only restates them, and a − 2b never follows a / b = 2.
    """
    varies = np.ptp(region, axis=0) > 0
    is_positive = (region > 0).all(axis=0) & (prior > 0).all(axis=0)
    candidates = [
        candidate
        for is_log, is_usable in ((False, varies), (True, varies & is_positive))
        if is_usable.sum() > 1
        for candidate in _candidates(region, np.flatnonzero(is_usable), is_log, rng)
        if candidate.thinness <= _TOGETHER
        and candidate.combination.share_left(region, prior) <= _NARROWED
    ]
    chosen: list[_Candidate] = []
    while known := _known_beside(candidates, chosen):
        chosen.append(min(known, key=lambda pair: pair[0].cost - np.log(pair[1]))[0])
    for candidate in sorted(chosen, key=lambda own: -own.thinness):
        others = [own for own in chosen if own is not candidate]
        if not _known_beside([candidate], others):  # it was a rough form of a later one
            chosen = others
    found = [candidate.combination for candidate in chosen]
    return sorted(found, key=lambda own: own.share_left(region, prior))
