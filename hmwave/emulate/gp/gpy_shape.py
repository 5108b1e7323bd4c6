"""A learned shape as a GPy kernel. Importing this imports GPy."""

from typing import Any, cast

import numpy as np
from GPy import kern

from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel


class Shaped(kern.Kern):
    """One of GPy's stationary kernels, of the features of a `process` with a single draw.

    Its `variance` and its `lengthscale`, one for each feature, are free parameters. The warps, the
    directions and the amplitude are fixed. Inputs are low + span · x.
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
        self._nugget = process.nuggets[0] * cast(ShapedKernel, process.kernel).amplitude
        self.radial = kind(
            process.features(process.x[:1]).shape[1], variance, ARD=True, name="radial"
        )
        self.link_parameter(self.radial)

    @property
    def variance(self) -> Any:
        return self.radial.variance

    @property
    def lengthscale(self) -> Any:
        return self.radial.lengthscale

    def _placed(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features and the amplitudes."""
        x = (np.asarray(X) - self._low) / self._span
        return self._process.features(x), self._process.amplitudes(x)[0] * np.ones(len(x))

    def K(self, X: np.ndarray, X2: np.ndarray | None = None) -> np.ndarray:
        z, a = self._placed(X)
        other_z, other_a = self._placed(X if X2 is None else X2)
        result = np.array(self.radial.K(z, None if X2 is None else other_z))
        if X2 is None:
            result += self._nugget * self.variance[0] * np.eye(len(z))
        return result * np.outer(a, other_a)

    def Kdiag(self, X: np.ndarray) -> np.ndarray:
        return (1 + self._nugget) * self.variance[0] * self._placed(X)[1] ** 2

    def update_gradients_full(
        self, dL_dK: np.ndarray, X: np.ndarray, X2: np.ndarray | None = None
    ) -> None:
        z, a = self._placed(X)
        other_z, other_a = self._placed(X if X2 is None else X2)
        weights = dL_dK * np.outer(a, other_a)
        self.radial.update_gradients_full(weights, z, None if X2 is None else other_z)
        if X2 is None:
            self.variance.gradient += self._nugget * weights.trace()
