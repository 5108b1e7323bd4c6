"""To and from GPy, which is imported only on use because that takes a second."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from hmwave.emulate.gp.kernels import Cross
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel

_GPY_JITTER = 1e-8  # GPy adds this to the noise of every model
_COPYING = threading.Lock()  # GPy detaches a kernel from its parent while it copies it


class GPyKernel:
    """Any GPy kernel, behind the `Kernel` protocol. It sees the inputs in the user's units.

    `theta` holds the kernel's free parameters as GPy's optimisers see them, but with positive
    ones as logarithms. Fixed parameters stay fixed, and those with `own_priors` keep them.
    """

    name = "gpy"

    def __init__(self, kernel: Any, low: np.ndarray, span: np.ndarray) -> None:
        from paramz.transformations import Exponent, Logexp, __fixed__

        self.low = low
        self.span = span
        self._given = kernel.copy()
        self._copies = dict[int, Any]()
        for parameter in self._given.flattened_parameters:
            constraints = dict(parameter.constraints.items())
            fixed = constraints.get(__fixed__, [])  # `constrain` would free them
            for constraint, places in constraints.items():
                if isinstance(constraint, Logexp) and len(free := np.setdiff1d(places, fixed)):
                    whole = len(free) == parameter.size
                    (parameter if whole else parameter[free]).constrain(Exponent(), warning=False)
        self._start = self._given.optimizer_array.copy()
        size = self._given.size
        self._free = np.setdiff1d(
            np.arange(size), dict(self._given.constraints.items()).get(__fixed__, [])
        )
        with_prior = [place for _, places in self._given.priors.items() for place in places]
        self.own_priors = np.isin(self._free, with_prior)

    def log_prior(self, theta: np.ndarray) -> float:
        """The density in `theta` of the priors that the kernel was given with `set_prior`."""
        below, above, values = (
            self.at(theta + step).param_array.copy() for step in (-1e-5, 1e-5, 0)
        )
        density = sum(
            np.sum(prior.lnpdf(values[np.intersect1d(places, self._free)]))
            for prior, places in self._given.priors.items()
        )
        slopes = np.abs(above - below)[self._free[self.own_priors]] / 2e-5
        return float(max(density + np.log(slopes + 1e-300).sum(), -1e12))

    def at(self, theta: np.ndarray) -> Any:
        """The GPy kernel with these hyperparameters. Each thread changes a copy of its own."""
        if (thread := threading.get_ident()) not in self._copies:
            with _COPYING:
                self._copies[thread] = self._given.copy()
        kernel = self._copies[thread]
        kernel.optimizer_array = theta
        return kernel

    def _raw(self, x: np.ndarray) -> np.ndarray:
        return self.low + self.span * x

    def centre(self, x: np.ndarray) -> np.ndarray:
        """The values given, except that length scales left at GPy's 1 suit the inputs' ranges."""
        kernel = self.at(self._start)
        for parameter in kernel.flattened_parameters:
            if (
                parameter.name == "lengthscale"
                and not parameter.is_fixed
                and (parameter == 1).all()
            ):
                spans = self.span[parameter._parent_._all_dims_active]
                spans = spans if parameter.size == len(spans) else spans.mean()
                parameter[:] = 0.5 * np.sqrt(x.shape[1]) * spans
        return kernel.optimizer_array.copy()

    def prepare(self, x: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        return self._raw(x), np.triu_indices(len(x))

    def packed(self, prepared: Any, thetas: np.ndarray) -> np.ndarray:
        raw, pairs = prepared
        return np.array([self.at(theta).K(raw)[pairs] for theta in thetas])

    def gradient(self, prepared: Any, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        raw, pairs = prepared
        full = np.zeros((len(raw), len(raw)))
        full[pairs] = weights
        kernel = self.at(theta)
        kernel.update_gradients_full((full + full.T) / 2, raw)
        return kernel._transform_gradients(kernel.gradient.copy())

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            other = None if points is x else self._raw(x)  # a white kernel tells the two apart
            return np.array([self.at(t).K(self._raw(points), other) for t in thetas[which]])

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        return np.array([[self.at(t).K(self._raw(group)) for group in groups] for t in thetas])

    def features(self, thetas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.tile(x, (len(thetas), 1, 1))

    def amplitudes(self, thetas: np.ndarray) -> None:
        return None

    def diagonal(self, x: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        return np.array([self.at(theta).Kdiag(self._raw(x)) for theta in thetas])


def _kernel(process: GaussianProcess, variance: float, low: np.ndarray, span: np.ndarray) -> Any:
    """Of a process with one draw."""
    from GPy import kern

    theta = process.thetas[0, :-1]
    kernel = process.kernel
    if isinstance(kernel, GPyKernel):
        return kernel.at(theta).copy() * kern.Bias(len(span), variance, name="signal")
    lengths = np.exp(theta[: len(span)]) * span
    if kernel.name == "separable-matern32":
        parts = [kern.Matern32(1, 1.0, length, active_dims=[i]) for i, length in enumerate(lengths)]
        parts[0].variance = variance
        return kern.Prod(parts) if len(parts) > 1 else parts[0]
    kinds = {
        "squared-exponential": kern.RBF,
        "matern52": kern.Matern52,
        "matern32": kern.Matern32,
        "matern12": kern.Exponential,
    }
    if isinstance(kernel, ShapedKernel) and kernel.parts:
        from hmwave.emulate.gp.gpy_shape import Shaped

        return Shaped(kinds[kernel.name], variance, process, low, span)
    return kinds[kernel.name](len(span), variance, lengths, ARD=True)


def to_gpy(process: GaussianProcess, draw: int, low: np.ndarray, span: np.ndarray) -> Any:
    """One draw as a `GPRegression` on the inputs low + span · x."""
    import GPy

    process = process.take(slice(draw, draw + 1))
    d = len(span)
    beta = process.beta[0]
    mean = GPy.mappings.Constant(d, 1, beta[0] if len(beta) else 0.0)
    if process.trend == "linear":
        slope = GPy.mappings.Linear(d, 1)
        slope.A[:] = (beta[1:] / span)[:, None]
        mean.C[:] -= beta[1:] @ (low / span + 0.5)
        mean = GPy.mappings.Additive(mean, slope)
    variance = process.signal[0] / process.scale**2
    # A nugget that varies with the amplitude is part of the kernel.
    nugget = 0.0 if getattr(process.kernel, "amplitude", False) else process.nuggets[0]
    return GPy.models.GPRegression(
        low + span * process.x,
        process.y[:, None],
        _kernel(process, variance, low, span),
        normalizer=True,
        noise_var=max(variance * nugget - _GPY_JITTER, 1e-30),
        mean_function=mean,
    )
