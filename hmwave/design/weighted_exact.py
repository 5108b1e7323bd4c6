"""Closed forms for the squared-exponential kernel (Blanchard and Sapsis 2021, appendices B, C).

Each result is a value, shape (k,), and its gradient, (k, d), for a belief's k components.
"""

import numpy as np

from hmwave.calibrate.ratio_mixture import Gaussians
from hmwave.design.weighted_belief import Belief

Sloped = tuple[np.ndarray, np.ndarray]


def _rates(belief: Belief) -> np.ndarray:
    return np.exp(-2 * belief.thetas)


def _basis(belief: Belief, x: np.ndarray) -> Sloped:
    """φ(x), shape (k, p + n), and its Jacobian, (k, p + n, d)."""
    basis, n = belief.basis(x[None])[:, 0], len(belief.x)
    jacobian = np.empty((*basis.shape, len(x)))
    jacobian[:, :-n] = np.eye(basis.shape[1] - n, len(x), -1)
    jacobian[:, -n:] = basis[:, -n:, None] * _rates(belief)[:, None] * (belief.x - x)
    return basis, jacobian


def _dot(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (vectors[:, None] @ matrices)[:, 0]


def variance(belief: Belief, x: np.ndarray) -> Sloped:
    basis, jacobian = _basis(belief, x)
    return belief.variance(belief.features(x[None]))[:, 0], -2 * _dot(belief.solve(basis), jacobian)


def rounding(weights: np.ndarray) -> np.ndarray:
    """The error to expect in `SquaredCovariance`, whose terms nearly cancel, by kriging weights."""
    return 4 * np.finfo(float).eps * (1 + np.vecdot(weights, weights))


class SquaredCovariance:
    """∫ cov²(x, t) w(t) dt over the cube, for the belief as it stands at each call.

    With kriging weights v, cov(x, t) = k(x, t) − vᵀφ(t), so the integral is
    ∫k²w − 2vᵀ∫kφw + vᵀ(∫φφᵀw)v.
    """

    def __init__(self, belief: Belief, weight: Gaussians) -> None:
        self._belief, self._weight, self._rates = belief, weight, _rates(belief)
        self._terms = p = len(belief.signs) - len(belief.x)
        means = self._term_means(weight.shape.mean)
        gram = means.T * weight.shares @ means
        gram += np.diag(np.append(0, weight.shares @ weight.shape.variance)[:p])
        self._gram = np.tile(gram, (len(self._rates), 1, 1))

    def _term_means(self, mean: np.ndarray) -> np.ndarray:
        ones = np.ones((*mean.shape[:-1], 1))
        return np.concatenate([ones, mean - 0.5], axis=-1)[..., : self._terms]

    def _with_terms(self, x: np.ndarray) -> Sloped:
        """∫ k(x, t) h(t) w(t) dt for the mean terms h, and its Jacobian."""
        mass, product = self._weight.times(x[None], self._rates)
        mass, mean = mass[:, 0], product.mean[:, 0]
        parts = mass[:, :, None] * self._term_means(mean)
        jacobian = parts.mT @ (mean - x)
        if self._terms > 1:
            jacobian += np.eye(self._terms, len(x), -1) * (mass[:, None] @ product.variance[:, 0])
        return parts.sum(axis=1), jacobian * self._rates[:, None]

    def _with_runs(self, x: np.ndarray, runs: np.ndarray, slopes: bool) -> Sloped:
        """∫ k(x, t) k(run, t) w(t) dt and, if `slopes` are wanted, its Jacobian."""
        mass, product = self._weight.times((x + runs) / 2, 2 * self._rates)
        mass *= np.exp(-self._rates @ ((x - runs) ** 2).T / 4)[:, :, None]
        if not slopes:
            return mass.sum(axis=2), np.empty(0)
        jacobian = (mass[:, :, None] @ (product.mean - x))[:, :, 0]
        return mass.sum(axis=2), jacobian * self._rates[:, None]

    def _catch_up(self) -> None:
        """Extend ∫φφᵀw to the runs that it lacks."""
        runs, known = self._belief.x, self._gram.shape[1]
        if not (extra := self._terms + len(runs) - known):
            return
        self._gram = np.pad(self._gram, ((0, 0), (0, extra), (0, extra)))
        for row in range(known, known + extra):
            earlier = runs[: row - self._terms + 1]
            parts = self._with_terms(earlier[-1]), self._with_runs(earlier[-1], earlier, False)
            column = np.hstack([value for value, _ in parts])
            self._gram[:, row, : row + 1] = self._gram[:, : row + 1, row] = column

    def __call__(self, x: np.ndarray) -> Sloped:
        self._catch_up()
        belief = self._belief
        parts = self._with_terms(x), self._with_runs(x, np.vstack([belief.x, x]), True)
        products, slopes = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        basis, jacobian = _basis(belief, x)
        weights = belief.solve(basis)
        gap = _dot(weights, self._gram) - products[:, :-1]
        value = products[:, -1] + np.vecdot(weights, gap - products[:, :-1])
        half = slopes[:, -1] - _dot(weights, slopes[:, :-1]) + _dot(belief.solve(gap), jacobian)
        return np.maximum(value - rounding(weights), 0), 2 * half
