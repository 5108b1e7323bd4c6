"""The share of a forecast's variance that a measurement should remove (Strong et al. 2014).

For a forecast g and a measurement z, that is Var E[g | z] / Var g, by the law of total variance.
E[g | z] is found by regressing g on z over a sample. For a linear Gaussian model the share is
Cov(g, z)² / (Var g · Var z), which is what the Schur complement takes from Var g.
"""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtri

_KNOTS = np.linspace(-2.1, 2.1, 7)  # normal scores: each piece of the spline has 2% of the points
_CUBIC = 3
_REPEATS = 2  # draws of the error at each point, of opposite signs


def _spline_basis(count: int) -> np.ndarray:
    """Orthonormal splines (count, p) in the normal scores of so many ranks."""
    scores = ndtri((np.arange(count) + 0.5) / count)
    knots = np.concatenate([[scores[0]] * (_CUBIC + 1), _KNOTS, [scores[-1]] * (_CUBIC + 1)])
    return np.linalg.qr(BSpline.design_matrix(scores, knots, _CUBIC).toarray()).Q


class Regression:
    """Of a `forecast` (m, c) on measurements. Its variance is the sum of its columns'.

    The spline is in the measurement's rank, so one basis serves every measurement. All share one
    draw of the errors, so that neighbouring points of a series get neighbouring answers.
    """

    def __init__(self, forecast: np.ndarray, rng: np.random.Generator) -> None:
        count = len(forecast)
        centred = forecast - forecast.mean(axis=0)
        self._forecast = np.tile(centred / np.linalg.norm(centred), (_REPEATS, 1)) / _REPEATS**0.5
        errors = ndtri(rng.permutation((np.arange(count) + 0.5) / count))
        self._errors = np.append(errors, -errors)
        self._basis = _spline_basis(_REPEATS * count)
        # What as many columns would explain by chance, as in an adjusted R².
        self._by_chance = (self._basis.shape[1] - 1) / count

    def variance_removed(self, values: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """For each column of `values` (m, k), if it is measured with errors of `sds` (m, k)."""
        shares = np.empty(values.shape[1])
        for place, (own, sd) in enumerate(zip(values.T, sds.T, strict=True)):
            measured = np.tile(own, _REPEATS) + np.tile(sd, _REPEATS) * self._errors
            ranked = self._forecast[np.argsort(measured)]
            shares[place] = np.sum((self._basis.T @ ranked) ** 2)
        return ((shares - self._by_chance) / (1 - self._by_chance)).clip(0, 1)
