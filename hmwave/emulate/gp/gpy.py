"""To and from GPy, which is imported only on use because that takes a second."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from hmwave.emulate.gp.kernels import Cross, Kernel
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel

_GPY_JITTER = 1e-8  # GPy adds this to the noise of every model
_COPYING = threading.Lock()  # GPy detaches a kernel from its parent while it copies it
_STEP = 1e-5  # of a central difference through GPy's transformations, which are smooth


def _free_places(parameters: Any) -> np.ndarray:
    """The places in a GPy kernel or parameter that are not fixed."""
    from paramz.transformations import __fixed__

    fixed = dict(parameters.constraints.items()).get(__fixed__, [])
    return np.setdiff1d(np.arange(parameters.size), fixed)


def _with_logarithms(kernel: Any) -> Any:
    """A copy whose free, positive parameters are optimised as logs, and not by GPy's softplus."""
    from paramz.transformations import Exponent, Logexp

    kernel = kernel.copy()
    for parameter in kernel.flattened_parameters:
        for constraint, places in list(parameter.constraints.items()):
            free = np.intersect1d(places, _free_places(parameter))  # `constrain` frees fixed ones
            if isinstance(constraint, Logexp) and len(free):
                part = parameter if len(free) == parameter.size else parameter[free]
                part.constrain(Exponent(), warning=False)
    return kernel


class GPyKernel(Kernel):
    """Any GPy kernel as a `Kernel`. It sees the inputs in the user's units, low + span · x.

    `theta` holds the kernel's free parameters as GPy's optimisers see them, but with positive
    ones as logarithms. Fixed parameters stay fixed, and those with priors keep them.
    """

    name = "gpy"

    def __init__(self, kernel: Any, low: np.ndarray, span: np.ndarray) -> None:
        self.low = low
        self.span = span
        self._given = _with_logarithms(kernel)
        self._start = self._given.optimizer_array.copy()
        self._copies = dict[int, Any]()
        self._free = _free_places(self._given)
        with_prior = [place for _, places in self._given.priors.items() for place in places]
        self.own_priors = [i for i, place in enumerate(self._free) if place in with_prior]

    def at(self, theta: np.ndarray) -> Any:
        """The GPy kernel with these hyperparameters. Each thread changes a copy of its own."""
        thread = threading.get_ident()
        if thread not in self._copies:
            with _COPYING:
                self._copies[thread] = self._given.copy()
        kernel = self._copies[thread]
        kernel.optimizer_array = theta
        return kernel

    def _raw(self, x: np.ndarray) -> np.ndarray:
        return self.low + self.span * x

    def log_prior(self, theta: np.ndarray) -> float:
        """The log density in `theta` of the priors that the kernel was given with `set_prior`."""
        below, above, values = (
            self.at(theta + step).param_array.copy() for step in (-_STEP, _STEP, 0)
        )
        log_density = sum(
            np.sum(prior.lnpdf(values[np.intersect1d(places, self._free)]))
            for prior, places in self._given.priors.items()
        )
        # The priors are on the parameters' values, so the change to theta has a Jacobian.
        slopes = np.abs(above - below)[self._free][self.own_priors] / (2 * _STEP)
        return max(log_density + np.log(slopes + 1e-300).sum(), -1e12)  # finite, for the optimiser

    def prior_mean(self, x: np.ndarray) -> np.ndarray:
        """The values given, except that length scales left at GPy's 1 suit the inputs' ranges."""
        kernel = self.at(self._start)
        for parameter in kernel.flattened_parameters:
            untouched = not parameter.is_fixed and (parameter == 1).all()
            if parameter.name == "lengthscale" and untouched:
                spans = self.span[parameter._parent_._all_dims_active]
                if parameter.size != len(spans):  # one length serves all its inputs
                    spans = spans.mean()
                parameter[:] = 0.5 * np.sqrt(x.shape[1]) * spans  # as in `prior_log_length`
        return kernel.optimizer_array.copy()

    def prepare(self, x: np.ndarray) -> tuple:
        """The runs in the user's units, and the places of a packed matrix's elements."""
        return self._raw(x), np.triu_indices(len(x))

    def packed(self, prepared: Any, thetas: np.ndarray) -> np.ndarray:
        raw, pairs = prepared
        return np.array([self.at(theta).K(raw)[pairs] for theta in thetas])

    def gradient(self, prepared: Any, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        raw, pairs = prepared
        triangle = np.zeros((len(raw), len(raw)))
        triangle[pairs] = weights
        kernel = self.at(theta)
        kernel.update_gradients_full((triangle + triangle.T) / 2, raw)
        return kernel._transform_gradients(kernel.gradient.copy())

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            other = None if points is x else self._raw(x)  # a white kernel tells the two apart
            return np.array([self.at(theta).K(self._raw(points), other) for theta in thetas[which]])

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        raw = self._raw(groups)
        return np.array([[self.at(theta).K(group) for group in raw] for theta in thetas])

    def diagonal(self, x: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        return np.array([self.at(theta).Kdiag(self._raw(x)) for theta in thetas])

    def features(self, thetas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.tile(x, (len(thetas), 1, 1))


def _kernel(process: GaussianProcess, variance: float, low: np.ndarray, span: np.ndarray) -> Any:
    """The GPy kernel of a process that has one draw."""
    from GPy import kern

    from hmwave.emulate.gp.gpy_shape import Shaped

    d = len(span)
    theta = process.kernel_thetas[0]
    kernel = process.kernel
    if isinstance(kernel, GPyKernel):
        return kernel.at(theta).copy() * kern.Bias(d, variance, name="signal")
    lengths = np.exp(theta[:d]) * span
    if kernel.name == "separable-matern32":
        parts = [kern.Matern32(1, 1.0, length, active_dims=[i]) for i, length in enumerate(lengths)]
        parts[0].variance = variance
        return kern.Prod(parts) if d > 1 else parts[0]
    kind = {
        "squared-exponential": kern.RBF,
        "matern52": kern.Matern52,
        "matern32": kern.Matern32,
        "matern12": kern.Exponential,
    }[kernel.name]
    if isinstance(kernel, ShapedKernel) and kernel.parts:
        return Shaped(kind, variance, process, low, span)
    return kind(d, variance, lengths, ARD=True)


def to_gpy(process: GaussianProcess, draw: int, low: np.ndarray, span: np.ndarray) -> Any:
    """One draw as a `GPRegression` on the inputs low + span · x."""
    import GPy

    process = process.take(slice(draw, draw + 1))
    d = len(span)
    beta = process.beta[0]
    mean = GPy.mappings.Constant(d, 1, beta[0] if len(beta) else 0.0)
    if process.trend == "linear":  # whose terms are x − ½, and must be put in the user's units
        linear = GPy.mappings.Linear(d, 1)
        linear.A[:] = (beta[1:] / span)[:, None]
        mean.C[:] -= beta[1:] @ (low / span + 0.5)
        mean = GPy.mappings.Additive(mean, linear)
    variance = process.signal[0] / process.scale**2  # GPy's normalizer standardises y as we do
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
