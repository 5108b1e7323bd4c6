"""Correlation functions, each evaluated for many hyperparameter vectors at once.

A kernel's hyperparameters `theta` are log length scales, one an input, and `thetas` holds k such
vectors as rows. Matrices over the runs are *packed*: the lower triangle, column by column, as
LAPACK stores it.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

Cross = Callable[[np.ndarray, slice], np.ndarray]
"""A function of m points, and of a slice that says which rows of `thetas` to use."""

_CACHE = 2**15  # correlations worked on at a time: more spill out of the processor's cache


class Correlation(Protocol):
    """What a Gaussian process needs of its kernel."""

    @property
    def name(self) -> str: ...

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        """The function that gives the correlations (k, m, n) of m points with the n runs `x`."""

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The correlations inside each of g groups of s points, shape (k, g, s, s)."""

    def diagonal(self, x: np.ndarray, thetas: np.ndarray) -> np.ndarray | float:
        """Each point's correlation with itself, broadcastable to (k, m)."""
        return 1.0

    def features(self, thetas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function that gives m points coordinates (k, m, f) in which near points are alike."""
        return lambda x: (x - 0.5) * np.exp(-thetas)[:, None]

    def amplitudes(self, thetas: np.ndarray) -> Cross | None:
        """The function that gives the factor (k, m) on the sd, or None if that is 1 everywhere."""
        return None


class Kernel(Correlation, Protocol):
    """A plain kernel, whose hyperparameters are optimised by their gradient alone."""

    own_priors: Sequence[int] = ()
    """The places in `theta` whose prior is `log_prior`, and not the default one."""

    def log_prior(self, theta: np.ndarray) -> float:
        """The log density of the `own_priors`."""
        return 0.0

    def prior_mean(self, x: np.ndarray) -> np.ndarray:
        """The mean of the default prior of `theta`."""
        return np.full(x.shape[1], prior_log_length(x.shape[1]))

    def prepare(self, x: np.ndarray) -> Any:
        """Whatever `packed` and `gradient` can compute once for the runs `x`."""

    def packed(self, prepared: Any, thetas: np.ndarray) -> np.ndarray:
        """The runs' correlation matrices, shape (k, n(n + 1)/2)."""

    def gradient(self, prepared: Any, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in `theta` of `weights @ packed`."""


def prior_log_length(inputs: int) -> float:
    """Distances in the cube grow as √d. With shorter lengths, many inputs rule nothing out."""
    return np.log(0.5 * np.sqrt(inputs))


def _pair_differences(x: np.ndarray) -> np.ndarray:
    """The difference Δ along each input between every two runs, packed: (d, n(n + 1)/2)."""
    first, second = np.triu_indices(len(x))
    columns = np.ascontiguousarray(x.T)
    return columns.take(first, axis=1) - columns.take(second, axis=1)


class Radial(Kernel):
    """A function of the distance r alone, where r² = Σ (Δ / length)² over the inputs.

    It is evaluated from q = `factor` · r². Matrix products give every q at once, and the factor
    saves each kernel a pass over them.
    """

    factor: float
    far: float  # the |q| beyond which correlations would underflow, and slow every later product

    def __reduce__(self) -> tuple:
        """There is one of each, even after a journey to another process."""
        return _radial, (self.name,)

    @abstractmethod
    def correlation(self, q: np.ndarray) -> np.ndarray:
        """The correlation, which overwrites `q`."""

    @abstractmethod
    def derivative(self, q: np.ndarray) -> np.ndarray:
        """The correlation's derivative in q, which may overwrite `q`."""

    def clipped(self, q: np.ndarray, bound: float = np.inf) -> np.ndarray:
        """Hold `q` within `far`. A known `bound` on |q| usually saves the pass."""
        return q if bound < self.far else np.clip(q, -self.far, self.far, out=q)

    def _rates(self, thetas: np.ndarray) -> np.ndarray:
        """factor / length², so that q = Σ rate · Δ²."""
        return self.factor * np.exp(-2 * thetas)

    def prepare(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Δ² for every pair of runs, and the largest Δ² along each input."""
        return _pair_differences(x) ** 2, np.ptp(x, axis=0) ** 2

    def _packed_q(self, prepared: Any, rates: np.ndarray) -> np.ndarray:
        squares, largest = prepared
        return self.clipped(rates @ squares, np.abs(rates @ largest).max())

    def packed(self, prepared: Any, thetas: np.ndarray) -> np.ndarray:
        matrices = self._packed_q(prepared, self._rates(thetas))
        flat = matrices.ravel()
        for start in range(0, flat.size, _CACHE):
            self.correlation(flat[start : start + _CACHE])  # in place
        return matrices

    def gradient(self, prepared: Any, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By the chain rule, with ∂q / ∂log length = −2 · rate · Δ²."""
        squares, _ = prepared
        rates = self._rates(theta)
        by_q = weights * self.derivative(self._packed_q(prepared, rates))
        return -2 * rates * (squares @ by_q)

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        """For a point a and a run b, q = [a, 1, Σ rate a²] · [−2 rate b, Σ rate b², 1]."""
        middle = x.mean(axis=0)  # centring keeps a² − 2ab + b² accurate
        b = (x - middle).T
        rates = self._rates(thetas)
        b_squared = (rates @ b**2)[:, None]
        right = np.hstack([-2 * rates[:, :, None] * b, b_squared, np.ones_like(b_squared)])
        largest = np.abs(b_squared).max()

        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            a = points - middle
            a_squared = rates[which] @ (a * a).T
            left = np.ones((*a_squared.shape, len(middle) + 2))
            left[:, :, :-2] = a
            left[:, :, -1] = a_squared
            # (a − b)² is at most 2(a² + b²).
            bound = 2 * (largest + np.abs(a_squared).max(initial=0))
            return self.correlation(self.clipped(left @ right[which], bound))

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        # Taken about each group's first point, a² − 2ab + b² stays accurate.
        scaled = (groups - groups[:, :1]) * np.exp(-thetas)[:, None, None]
        squares = np.vecdot(scaled, scaled)[..., None]
        q = self.factor * (squares + squares.mT - 2 * scaled @ scaled.mT)
        return self.correlation(self.clipped(q))


class SquaredExponential(Radial):
    """exp(−r²/2) (R&W 4.9), which is exp(q)."""

    name = "squared-exponential"
    factor = -0.5
    far = 150.0

    def correlation(self, q: np.ndarray) -> np.ndarray:
        return np.exp(q, out=q)

    derivative = correlation


def _root(q: np.ndarray, times: float = -1.0) -> np.ndarray:
    """times · √q in a new array, where rounding may have left q just below zero."""
    root = np.abs(q)
    np.sqrt(root, out=root)
    root *= times
    return root


class Matern52(Radial):
    """(1 + √5 r + 5r²/3) exp(−√5 r) (R&W 4.17), which is (q − t + 1) exp(t) with t = −√(3q)."""

    name = "matern52"
    factor = 5 / 3
    far = 1e4

    def correlation(self, q: np.ndarray) -> np.ndarray:
        t = _root(q, -np.sqrt(3))
        q -= t
        q += 1
        q *= np.exp(t, out=t)
        return q

    def derivative(self, q: np.ndarray) -> np.ndarray:
        t = _root(q, -np.sqrt(3))
        return (t - 1) * np.exp(t) / 2


class Matern32(Radial):
    """(1 + √3 r) exp(−√3 r) (R&W 4.17), which is (1 − t) exp(t) with t = −√q."""

    name = "matern32"
    factor = 3.0
    far = 2e4

    def correlation(self, q: np.ndarray) -> np.ndarray:
        t = _root(q)
        np.subtract(1, t, out=q)
        q *= np.exp(t, out=t)
        return q

    def derivative(self, q: np.ndarray) -> np.ndarray:
        return -np.exp(_root(q)) / 2


class Matern12(Radial):
    """exp(−r), for an output that jumps. It is exp(t) with t = −√q."""

    name = "matern12"
    factor = 1.0
    far = 2e4

    def correlation(self, q: np.ndarray) -> np.ndarray:
        return np.exp(_root(q), out=q)

    def derivative(self, q: np.ndarray) -> np.ndarray:
        # At q = 0 it is infinite, but is then multiplied by a distance of zero.
        t = _root(q)
        return np.divide(np.exp(t), 2 * t, out=np.zeros_like(t), where=t < 0)


class SeparableMatern32(Kernel):
    """The product over the inputs of (1 + s) exp(−s), where s = √3 |Δ| / length."""

    name = "separable-matern32"

    def prepare(self, x: np.ndarray) -> np.ndarray:
        return np.abs(_pair_differences(x))

    def packed(self, prepared: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The correlations (k, ...) for any array (d, ...) of |Δ| along each input."""
        rates = np.sqrt(3) * np.exp(-thetas)
        exponent = np.tensordot(rates, prepared, 1)
        result = np.exp(-np.minimum(exponent, 300.0))  # any further would underflow
        for rate, gap in zip(rates.T, prepared, strict=True):
            result *= 1 + np.multiply.outer(rate, gap)
        return np.minimum(result, 1.0, out=result)

    def gradient(self, prepared: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative of the log correlation in a log length is s² / (1 + s)."""
        s = np.sqrt(3) * np.exp(-theta)[:, None] * prepared
        return (s**2 / (1 + s)) @ (weights * self.packed(prepared, theta[None])[0])

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            return self.packed(np.abs(points.T[:, :, None] - x.T[:, None]), thetas[which])

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        by_input = np.moveaxis(groups, -1, 0)[..., None]
        return self.packed(np.abs(by_input - by_input.mT), thetas)


# They go from smooth to rough.
RADIALS: dict[str, Radial] = {
    kernel.name: kernel for kernel in (SquaredExponential(), Matern52(), Matern32(), Matern12())
}
KERNELS: dict[str, Kernel] = {**RADIALS, SeparableMatern32.name: SeparableMatern32()}


def _radial(name: str) -> Radial:
    return RADIALS[name]


def contenders(name: str) -> list[Kernel]:
    """The kernels that a `kernel` setting allows, from smooth to rough."""
    names = ["squared-exponential", "matern52", "matern12"] if name == "auto" else [name]
    return [KERNELS[name] for name in names]
