"""A learned shape as a GPy kernel. Importing this imports GPy."""

from typing import Any, cast

import numpy as np
from GPy import kern

from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel


class Shaped(kern.Kern):
    """a(x) a(x′) k(z(x), z(x′)), with the amplitude a and the features z of a one-draw `process`.

    k is one of GPy's stationary kernels. Its `variance` and its `lengthscale`, one for each
    feature, are free parameters. The warps, the directions and the amplitude are fixed. Inputs are
    X = low + span · x. As everywhere in GPy, X2 is None for the covariance of X with itself.
    """

    def __init__(
        self,
        kind: type,
        variance: float,
        process: GaussianProcess,
        low: np.ndarray,
        span: np.ndarray,
    ) -> None:
        super().__init__(len(span), None, "shaped")
        self._process = process
        self._low = low
        self._span = span
        kernel = cast(ShapedKernel, process.kernel)
        # An amplitude scales the nugget too, which GPy's constant noise cannot follow.
        self._nugget = process.nuggets[0] if kernel.amplitude else 0.0
        self.radial = kind(kernel.inputs + kernel.directions, variance, ARD=True, name="radial")
        self.link_parameter(self.radial)

    @property
    def variance(self) -> Any:
        return self.radial.variance

    @property
    def lengthscale(self) -> Any:
        return self.radial.lengthscale

    def _unit(self, X: np.ndarray) -> np.ndarray:
        return (np.asarray(X) - self._low) / self._span

    def _features(self, X: np.ndarray | None) -> np.ndarray | None:
        return None if X is None else self._process.features(self._unit(X))

    def _amplitudes(self, X: np.ndarray) -> np.ndarray:
        return self._process.amplitudes(self._unit(X))[0]

    def _amplitude_products(self, X: np.ndarray, X2: np.ndarray | None) -> np.ndarray:
        return np.outer(self._amplitudes(X), self._amplitudes(X if X2 is None else X2))

    def K(self, X: np.ndarray, X2: np.ndarray | None = None) -> np.ndarray:
        result = np.array(self.radial.K(self._features(X), self._features(X2)))
        if X2 is None:
            result += self._nugget * self.variance[0] * np.eye(len(X))
        return result * self._amplitude_products(X, X2)

    def Kdiag(self, X: np.ndarray) -> np.ndarray:
        return (1 + self._nugget) * self.variance[0] * self._amplitudes(X) ** 2

    def update_gradients_full(
        self, dL_dK: np.ndarray, X: np.ndarray, X2: np.ndarray | None = None
    ) -> None:
        weights = dL_dK * self._amplitude_products(X, X2)
        self.radial.update_gradients_full(weights, self._features(X), self._features(X2))
        if X2 is None:
            self.variance.gradient += self._nugget * weights.trace()
