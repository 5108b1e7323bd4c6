"""The gradient of a Gaussian process's mean in its inputs, for a shaped kernel."""

import numpy as np

from hmwave.emulate.gp.shape import MOST_LOG_AMPLITUDE, ShapedKernel

NUDGE = 1e-6  # for differences: smaller ones drown in the rounding of an all but exact fit


class KernelMean:
    """The part a(x) · k(x)ᵀα of one draw's mean, with its gradient.

    `theta` (1, hyperparameters) is the draw, and `alpha` (n, 1) the weights of the runs `x`. The
    amplitude a is held within the `amplitude_range`.
    """

    def __init__(
        self,
        kernel: ShapedKernel,
        theta: np.ndarray,
        x: np.ndarray,
        alpha: np.ndarray,
        amplitude_range: np.ndarray,
    ) -> None:
        self._kernel = kernel
        self._shape = shape = kernel.shape(theta)
        self._amplitude_range = amplitude_range
        z = kernel.features(theta)(x)
        self._q_to_runs = kernel.q_against(z)
        self._middle = z[0].mean(axis=0)  # features taken about it cancel less
        self._weights = np.hstack([alpha, alpha * (z[0] - self._middle)])  # [α, αz]
        self._jacobian = np.vstack([np.diag(1 / shape.lengths[0]), shape.directions[0].T])  # ∂z/∂w

    def in_warped_inputs(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """kᵀα (m,) and its gradient (m, d) in the warped inputs `w`, which have shape (1, m, d).

        In the features z, the gradient is 2 · factor · Σᵢ αᵢ k′(qᵢ) (z − zᵢ) over the runs i.
        """
        radial = self._kernel.radial
        z = self._shape.features(w)
        q = self._q_to_runs(z, slice(1))[0]
        # The first column of `sums` is Σ αᵢk′, and the others are Σ αᵢk′zᵢ.
        if radial.name == "squared-exponential":  # which is its own derivative
            sums = radial.correlation(q) @ self._weights
            value = sums[:, 0]
        else:
            value = radial.correlation(q.copy()) @ self._weights[:, 0]
            sums = radial.derivative(q) @ self._weights
        by_features = 2 * radial.factor * (sums[:, :1] * (z[0] - self._middle) - sums[:, 1:])
        return value, by_features @ self._jacobian

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a · kᵀα (m,) and its gradient (m, d) in the points."""
        shape = self._shape
        both = self._kernel.warped(np.vstack([points, points + NUDGE]), shape)
        w, nudged = np.split(both, 2, axis=1)
        value, gradient = self.in_warped_inputs(w)
        if self._kernel.amplitude:
            # The product rule: ∂(a f) = a (∂f + f ∂log a), where log a = M tanh(b·w / M).
            log_amplitudes = shape.log_amplitudes(w)[0]
            unheld = np.exp(log_amplitudes)
            amplitudes = unheld.clip(*self._amplitude_range)
            tanh_slope = 1 - (log_amplitudes / MOST_LOG_AMPLITUDE) ** 2
            tanh_slope[unheld != amplitudes] = 0
            gradient += np.outer(value * tanh_slope, shape.slopes[0])
            gradient *= amplitudes[:, None]
            value = amplitudes * value
        # Each input has its own warp, so one difference gives the slopes of them all.
        gradient *= (nudged - w)[0] / NUDGE
        return value, gradient
