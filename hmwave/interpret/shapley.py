"""Shapley effects from a sample whose inputs are dependent (Owen 2014; Broto et al. 2020).

A parameter's effect is what it adds to v(S) = Var E[y | x_S] / Var y, averaged over the orders in
which the parameters could be learned. The effects add up to 1.

v(S) is taken as the larger of two lower bounds. One is the R² of a regression on the parameters S.
The other is 1 less the total effects of the rest, which is the sharper in a thin region, where y
varies too little for a polynomial to follow it.
"""

from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.stats import qmc

_ORDERS = 128  # from a Sobol' sequence, which leave an error of about 0.02 in an effect
_EVERY_ORDER_UP_TO = 5  # parameters, which have 120 orders
_DEGREE = 4  # of the polynomial in each parameter, which follows two turns
_MOST_PRODUCTS = 150  # columns for pairs of parameters; an order costs the cube of all columns
_SWAPPED = 128  # points at which each parameter's total effect is measured
_CAUTION = 2.0  # times the total effects, which so few points may understate by a third
_RIDGE = 1e-9  # on the features' correlations, which a thin region makes all but singular


def swapped_points(points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """For each of the `axes` in turn, the first few points with other points' values on it."""
    swapped = np.tile(points[:_SWAPPED], (len(axes), 1, 1))
    for own, axis in zip(swapped, axes, strict=True):
        own[:, axis] = points[-_SWAPPED:, axis]
    return swapped.reshape(-1, points.shape[1])


def total_effects(values: np.ndarray, swapped: np.ndarray, axes: int) -> np.ndarray:
    """Jansen's (1999), from an output's `values` (m, c) and those at the `swapped_points`.

    Each is half the mean squared change that an axis makes, over the output's variance.
    """
    changes = swapped.reshape(axes, _SWAPPED, -1) - values[:_SWAPPED]
    return (changes**2).mean(axis=1).sum(axis=1) / 2 / values.var(axis=0).sum()


def _main_features(x: np.ndarray, is_choice: bool) -> np.ndarray:
    """Indicators of choices, or else powers, with the first power in the first column."""
    levels = np.unique(x)
    if is_choice:
        return np.equal.outer(x, levels[1:]).astype(float)
    centred = 2 * (x - levels[0]) / (np.ptp(levels) or 1) - 1
    return np.polynomial.legendre.legvander(centred, min(_DEGREE, len(levels) - 1))[:, 1:]


def _features(
    x: np.ndarray, is_choice: Sequence[bool], influence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Columns (m, p), and the two parameters (p, 2) that each needs, which may be the same.

    Pairs of the parameters with most `influence` get products: first of their first powers, and
    then of their second powers too, as far as there is room.
    """
    mains = [_main_features(own, choice) for own, choice in zip(x.T, is_choice, strict=True)]
    columns = [column for own in mains for column in own.T]
    needs = [(axis, axis) for axis, own in enumerate(mains) for _ in own.T]
    products = []
    for i, j in combinations(range(len(mains)), 2):
        for a, b in np.ndindex(mains[i].shape[1], mains[j].shape[1]):
            degree = a * (not is_choice[i]) + b * (not is_choice[j])
            if degree <= _DEGREE - 2:
                products.append((-influence[i] * influence[j] / 10**degree, i, j, a, b))
    for _, i, j, a, b in sorted(products)[:_MOST_PRODUCTS]:
        columns.append(mains[i][:, a] * mains[j][:, b])
        needs.append((i, j))
    return np.transpose(columns), np.array(needs)


def _orders(count: int, rng: np.random.Generator) -> np.ndarray:
    if count <= _EVERY_ORDER_UP_TO:
        return np.array(list(permutations(range(count))))
    orders = np.argsort(qmc.Sobol(count, rng=rng).random(_ORDERS // 2), axis=1)
    return np.vstack([orders, orders[:, ::-1]])


def shapley_effects(
    x: np.ndarray,
    is_choice: Sequence[bool],
    outputs: Sequence[np.ndarray],
    totals: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The effects (outputs, d) of the parameters `x` (m, d), of which some must vary.

    Each of the `outputs` is (m, c), and its variance is the sum of its columns'. `totals`
    (outputs, d) are the total effects, as shares of that.
    """
    count, d = x.shape
    features, needs = _features(x, is_choice, totals.clip(0, 1).max(axis=0))
    features -= features.mean(axis=0)
    features /= np.linalg.norm(features, axis=0) + 1e-300
    gram = features.T @ features + _RIDGE * np.eye(len(needs))
    centred = [own - own.mean(axis=0) for own in outputs]
    products = features.T @ np.hstack([own / np.linalg.norm(own) for own in centred])
    firsts = np.cumsum([0, *(own.shape[1] for own in outputs[:-1])])
    orders = _orders(d, rng)
    effects = np.zeros((d, len(outputs)))
    for order in orders:
        # With the features in the order in which they become known, one Cholesky factor gives
        # the R² of every leading set of them.
        known_at = np.argsort(order)[needs].max(axis=1)
        ranked = np.argsort(known_at, kind="stable")
        root = cholesky(gram[np.ix_(ranked, ranked)], lower=True, check_finite=False)
        gains = solve_triangular(root, products[ranked], lower=True, check_finite=False) ** 2
        explained = np.cumsum(np.add.reduceat(gains, firsts, axis=1), axis=0)
        used = np.searchsorted(known_at[ranked], np.arange(d), side="right")
        explained = np.vstack([np.zeros(len(outputs)), explained])[used]
        adjusted = 1 - (1 - explained) * ((count - 1) / (count - 1 - used))[:, None]
        unknown = totals.sum(axis=1) - np.cumsum(totals.T[order], axis=0)
        values = np.maximum(adjusted, 1 - _CAUTION * unknown).clip(0, 1)
        effects[order] += np.diff(np.maximum.accumulate(values), axis=0, prepend=0)
    return effects.T / len(orders)
