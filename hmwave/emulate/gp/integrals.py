"""Closed forms for the squared-exponential kernel (Blanchard and Sapsis 2021, appendices B, C)."""

from typing import cast

import numpy as np

from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.protocol import Emulator
from hmwave.sampling.gaussians import Gaussians

Sloped = tuple[np.ndarray, np.ndarray]
"""A value for each draw, shape (k,), and its gradient, (k, d)."""


def _dot(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (vectors[:, None] @ matrices)[:, 0]


class ClosedForms:
    """A process's variance and integrated squared covariance, with their gradients."""

    def __init__(self, process: GaussianProcess) -> None:
        self.process = process
        self._rates = np.exp(-2 * process.thetas[:, :-1])
        self._terms = process.beta.shape[1]
        self._gram = np.empty((0, 0, 0))

    def follow(self, process: Emulator) -> None:
        """Go on with the same process conditioned on more runs, and keep the work done so far."""
        self.process = cast(GaussianProcess, process)

    def _basis(self, x: np.ndarray) -> Sloped:
        """φ(x), shape (k, p + n), and its Jacobian, (k, p + n, d)."""
        basis = self.process.basis(x)
        runs = self.process.x
        p = self._terms
        jacobian = np.empty((*basis.shape, len(x)))
        jacobian[:, :p] = np.eye(p, len(x), -1)
        jacobian[:, p:] = basis[:, p:, None] * self._rates[:, None] * (runs - x)
        return basis, jacobian

    def variance_gradient(self, x: np.ndarray) -> np.ndarray:
        """At one point; shape (k, d)."""
        basis, jacobian = self._basis(x)
        return -2 * self.process.signal[:, None] * _dot(self.process.solve(basis), jacobian)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """The error to expect in `squared_covariance`, whose terms nearly cancel."""
        weights = self.process.solve(self.process.basis(x))
        return 4 * np.finfo(float).eps * (1 + np.vecdot(weights, weights)) * self.process.signal**2

    def _term_means(self, mean: np.ndarray) -> np.ndarray:
        ones = np.ones((*mean.shape[:-1], 1))
        return np.concatenate([ones, mean - 0.5], axis=-1)[..., : self._terms]

    def _with_terms(self, x: np.ndarray, weight: Gaussians) -> Sloped:
        """∫ k(x, t) h(t) w(t) dt for the mean terms h, and its Jacobian."""
        mass, product = weight.times(x[None], self._rates)
        mass = mass[:, 0]
        mean = product.mean[:, 0]
        parts = mass[:, :, None] * self._term_means(mean)
        jacobian = parts.mT @ (mean - x)
        if self._terms > 1:
            jacobian += np.eye(self._terms, len(x), -1) * (mass[:, None] @ product.variance[:, 0])
        return parts.sum(axis=1), jacobian * self._rates[:, None]

    def _with_runs(self, x: np.ndarray, runs: np.ndarray, weight: Gaussians) -> Sloped:
        """∫ k(x, t) k(run, t) w(t) dt, and its Jacobian."""
        mass, product = weight.times((x + runs) / 2, 2 * self._rates)
        mass *= np.exp(-self._rates @ ((x - runs) ** 2).T / 4)[:, :, None]
        jacobian = (mass[:, :, None] @ (product.mean - x))[:, :, 0]
        return mass.sum(axis=2), jacobian * self._rates[:, None]

    def _products(self, x: np.ndarray, runs: np.ndarray, weight: Gaussians) -> Sloped:
        """∫ k(x, t) φ(t) w(t) dt for the basis φ of these runs, and its Jacobian."""
        terms = self._with_terms(x, weight)
        others = self._with_runs(x, runs, weight)
        return np.hstack([terms[0], others[0]]), np.hstack([terms[1], others[1]])

    def _extend_gram(self, weight: Gaussians) -> None:
        """Bring ∫φφᵀw up to date with the process's runs."""
        runs = self.process.x
        p = self._terms
        if not len(self._gram):
            means = self._term_means(weight.shape.mean)
            gram = means.T * weight.shares @ means
            gram += np.diag(np.append(0, weight.shares @ weight.shape.variance)[:p])
            self._gram = np.tile(gram, (len(self._rates), 1, 1))
        for row in range(self._gram.shape[1], p + len(runs)):
            self._gram = np.pad(self._gram, ((0, 0), (0, 1), (0, 1)))
            column = self._products(runs[row - p], runs[: row - p + 1], weight)[0]
            self._gram[:, row] = self._gram[:, :, row] = column

    def squared_covariance(self, x: np.ndarray, weight: Gaussians) -> Sloped:
        """∫ cov²(x, t) w(t) dt over the cube. Every call must give the same `weight`.

        With kriging weights v, cov(x, t) = k(x, t) − vᵀφ(t), so the integral is
        ∫k²w − 2vᵀ∫kφw + vᵀ(∫φφᵀw)v.
        """
        self._extend_gram(weight)
        solve = self.process.solve
        size = self.process.signal**2
        products, slopes = self._products(x, np.vstack([self.process.x, x]), weight)
        basis, jacobian = self._basis(x)
        weights = solve(basis)
        gap = _dot(weights, self._gram) - products[:, :-1]
        value = products[:, -1] + np.vecdot(weights, gap - products[:, :-1])
        half = slopes[:, -1] - _dot(weights, slopes[:, :-1]) + _dot(solve(gap), jacobian)
        return np.maximum(size * value - self.rounding(x), 0), 2 * size[:, None] * half
