"""Closed forms for the squared-exponential kernel (Blanchard and Sapsis 2021, appendices B, C).

The paper has a zero mean. Here the basis φ(x) holds the p mean terms and then the correlations with
the n runs, and the posterior covariance is σ² (k(a, b) − v(a)ᵀφ(b)) for the kriging weights v.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from hmwave.emulate.gp.likelihood import mean_terms
from hmwave.emulate.protocol import Process
from hmwave.sampling.gaussians import Gaussians

if TYPE_CHECKING:
    from hmwave.emulate.gp.process import GaussianProcess


class WithGradient(NamedTuple):
    """A value for each draw, (k, ...), and its gradient in the point x, (k, ..., d)."""

    value: np.ndarray
    gradient: np.ndarray


def _dot(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each draw's vector times its matrix."""
    return (vectors[:, None] @ matrices)[:, 0]


class ClosedForms:
    """A process's variance and integrated squared covariance, with their gradients."""

    def __init__(self, process: "GaussianProcess") -> None:
        self.process = process
        self._rates = np.exp(-2 * process.kernel_thetas)  # 1 / length²
        self._p = process.beta.shape[1]
        # ∂h/∂x: zeros for the constant, and then the identity if the mean is linear.
        self._term_gradients = np.eye(self._p, process.x.shape[1], -1)
        self._gram = np.empty((0, 0, 0))

    def follow(self, process: Process) -> None:
        """Go on with the same process conditioned on more runs, and keep the work done so far."""
        self.process = cast("GaussianProcess", process)

    def _basis(self, x: np.ndarray) -> WithGradient:
        """φ(x), shape (k, p + n)."""
        process = self.process
        h = mean_terms(x[None], process.trend).repeat(process.draws, axis=0)
        k = process.correlations(x[None], slice(None))[:, 0]
        gradient = np.empty((process.draws, self._p + len(process.x), len(x)))
        gradient[:, : self._p] = self._term_gradients
        gradient[:, self._p :] = k[:, :, None] * self._rates[:, None] * (process.x - x)
        return WithGradient(np.hstack([h, k]), gradient)

    def _kriging_weights(self, basis: np.ndarray) -> np.ndarray:
        """v, which is a symmetric matrix times φ = [h, k]. It is R&W 2.42 rearranged.

        With e = R⁻ᵀ(HᵀK⁻¹k − h), v = [R⁻¹e, K⁻¹k − K⁻¹HR⁻¹e].
        """
        process = self.process
        h, k = np.split(basis[:, None], [self._p], axis=2)
        r_inverse = process.term_weights[:, :, :-1]
        of_trend = process.run_weights[:, :, :-1]  # K⁻¹HR⁻¹
        e = k @ of_trend - h @ r_inverse
        of_runs = k @ process.whiteners.mT @ process.whiteners - e @ of_trend.mT
        return np.concatenate([e @ r_inverse.mT, of_runs], axis=2)[:, 0]

    def variance_gradient(self, x: np.ndarray) -> np.ndarray:
        """−2σ² vᵀ∂φ at one point; shape (k, d)."""
        basis = self._basis(x)
        weights = self._kriging_weights(basis.value)
        return -2 * self.process.signal[:, None] * _dot(weights, basis.gradient)

    def _rounding(self, weights: np.ndarray) -> np.ndarray:
        return 4 * np.finfo(float).eps * (1 + np.vecdot(weights, weights)) * self.process.signal**2

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """The error to expect in `squared_covariance`, whose terms nearly cancel."""
        return self._rounding(self._kriging_weights(self._basis(x).value))

    def _terms(self, points: np.ndarray) -> np.ndarray:
        """h at points (..., d). It is linear, so at a density's mean it is the mean of h."""
        ones = np.ones((*points.shape[:-1], 1))
        return np.concatenate([ones, points - 0.5], axis=-1)[..., : self._p]

    def _products(self, x: np.ndarray, runs: np.ndarray, weight: Gaussians) -> WithGradient:
        """∫ k(x, t) φ(t) w(t) dt for the basis φ of these `runs`, which is the paper's C.4.

        Each integrand is a Gaussian in t. Its gradient in x is itself times rates · (t − x).
        """
        # The mean terms: k(x, t) w(t) has a mass and a mean for each component of w.
        masses, product = weight.times(x[None], self._rates)
        masses = masses[:, 0]
        means = product.mean[:, 0]
        terms = masses[:, :, None] * self._terms(means)
        term_moments = terms.mT @ (means - x)
        if self._p > 1:  # a linear term times t − x has the variance in it too
            term_moments += self._term_gradients * (masses[:, None] @ product.variance[:, 0])

        # The runs: k(x, t) k(run, t) is a narrower Gaussian around their midpoint.
        masses, product = weight.times((x + runs) / 2, 2 * self._rates)
        masses *= np.exp(-self._rates @ ((x - runs) ** 2).T / 4)[:, :, None]
        run_moments = (masses[:, :, None] @ (product.mean - x))[:, :, 0]

        value = np.hstack([terms.sum(axis=1), masses.sum(axis=2)])
        return WithGradient(value, np.hstack([term_moments, run_moments]) * self._rates[:, None])

    def _extend_gram(self, weight: Gaussians) -> None:
        """Bring the Gram matrix ∫φφᵀw up to date with the process's runs."""
        if not len(self._gram):  # the block of the mean terms, ∫hhᵀw
            means = self._terms(weight.components.mean)
            variances = np.append(0, weight.shares @ weight.components.variance)
            gram = means.T * weight.shares @ means + np.diag(variances[: self._p])
            self._gram = np.tile(gram, (self.process.draws, 1, 1))
        runs = self.process.x
        for run in range(self._gram.shape[1] - self._p, len(runs)):
            column = self._products(runs[run], runs[: run + 1], weight).value
            self._gram = np.pad(self._gram, ((0, 0), (0, 1), (0, 1)))
            self._gram[:, -1] = self._gram[:, :, -1] = column

    def squared_covariance(self, x: np.ndarray, weight: Gaussians) -> WithGradient:
        """∫ cov²(x, t) w(t) dt over the cube. Every call must give the same `weight`.

        It is σ⁴ (∫k²w + vᵀ(Gv − 2∫kφw)) for the Gram matrix G, which is the paper's C.3c.
        """
        self._extend_gram(weight)
        # With x itself as one more run, the last product is ∫k²w and the others are ∫kφw.
        products, gradients = self._products(x, np.vstack([self.process.x, x]), weight)
        with_basis = products[:, :-1]
        basis = self._basis(x)
        weights = self._kriging_weights(basis.value)
        gap = _dot(weights, self._gram) - with_basis
        value = products[:, -1] + np.vecdot(weights, gap - with_basis)
        half_gradient = (
            gradients[:, -1]
            - _dot(weights, gradients[:, :-1])
            + _dot(self._kriging_weights(gap), basis.gradient)
        )
        size = self.process.signal**2
        value = np.maximum(size * value - self._rounding(weights), 0)
        return WithGradient(value, 2 * size[:, None] * half_gradient)
