"""Correlation functions, each evaluated for many hyperparameter vectors at once.

A kernel's hyperparameters `theta` are log length scales, one an input. Matrices over the runs
are *packed*: the lower triangle, column by column, as LAPACK stores it.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

Cross = Callable[[np.ndarray, slice], np.ndarray]


class Correlation(Protocol):
    """What a Gaussian process needs of its kernel. `thetas` has shape (k, hyperparameters)."""

    @property
    def name(self) -> str: ...

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        """A function of m points and a slice of `thetas`: correlations with `x`, (k, m, n)."""

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The correlations inside each of g groups of s points, shape (k, g, s, s)."""

    def diagonal(self, x: np.ndarray, thetas: np.ndarray) -> np.ndarray | float:
        """Each point's correlation with itself, broadcastable to (k, m)."""

    def features(self, thetas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function of m points: coordinates (k, m, f) in which near points are alike."""

    def amplitudes(self, thetas: np.ndarray) -> Cross | None:
        """Like `against`: the factor (k, m) on the sd at each point. None if it is 1 everywhere."""


class Kernel(Correlation, Protocol):
    """A plain kernel, whose hyperparameters are found by their gradient alone."""

    def centre(self, x: np.ndarray) -> np.ndarray:
        """The prior mean of `theta`."""

    def prepare(self, x: np.ndarray) -> Any:
        """Whatever `packed` and `gradient` can compute once for the runs `x`."""

    def packed(self, prepared: Any, thetas: np.ndarray) -> np.ndarray:
        """The runs' correlation matrices, shape (k, n(n + 1)/2)."""

    def gradient(self, prepared: Any, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in `theta` of `weights @ packed`."""


def prior_log_length(inputs: int) -> float:
    """Distances in the cube grow as √d. With shorter lengths, many inputs rule nothing out."""
    return float(np.log(0.5 * np.sqrt(inputs)))


def _pair_differences(x: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(len(x))
    columns = np.ascontiguousarray(x.T)
    return columns.take(first, axis=1) - columns.take(second, axis=1)


class _Stationary:
    name: str

    def centre(self, x: np.ndarray) -> np.ndarray:
        return np.full(x.shape[1], prior_log_length(x.shape[1]))

    def diagonal(self, x: np.ndarray, thetas: np.ndarray) -> float:
        return 1.0

    def features(self, thetas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: (x - 0.5) * np.exp(-thetas)[:, None]

    def amplitudes(self, thetas: np.ndarray) -> None:
        return None


class Radial(_Stationary):
    """A function of q = factor · Σ (Δ / length)², so that matrix products give every distance."""

    factor: float
    far: float  # the |q| beyond which correlations would underflow, and slow every later product

    def profile(self, q: np.ndarray) -> np.ndarray:
        """The correlation; overwrites `q`."""
        raise NotImplementedError

    def slope(self, q: np.ndarray) -> np.ndarray:
        """The correlation's derivative in q; may overwrite `q`."""
        raise NotImplementedError

    def limited(self, q: np.ndarray, bound: float) -> np.ndarray:
        return q if bound < self.far else np.clip(q, -self.far, self.far, out=q)

    def prepare(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _pair_differences(x) ** 2, np.ptp(x, axis=0) ** 2

    def _distances(self, prepared: tuple[np.ndarray, np.ndarray], scales: np.ndarray) -> np.ndarray:
        squares, largest = prepared
        return self.limited(scales @ squares, np.abs(scales @ largest).max())

    def packed(self, prepared: Any, thetas: np.ndarray) -> np.ndarray:
        q = self._distances(prepared, self.factor * np.exp(-2 * thetas))
        flat = q.reshape(-1)
        for start in range(0, q.size, 32768):  # stay in the cache
            self.profile(flat[start : start + 32768])
        return q

    def gradient(self, prepared: Any, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        scales = self.factor * np.exp(-2 * theta)
        return (
            -2 * scales * (prepared[0] @ (weights * self.slope(self._distances(prepared, scales))))
        )

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        middle = x.mean(axis=0)  # centring keeps a² − 2ab + b² accurate
        b = (x - middle).T
        scales = self.factor * np.exp(-2 * thetas)
        squares = (scales @ b**2)[:, None]
        right = np.hstack([-2 * scales[:, :, None] * b, squares, np.ones_like(squares)])
        largest = np.abs(squares).max()

        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            a = points - middle
            own = scales[which] @ (a * a).T
            left = np.empty((*own.shape, len(middle) + 2))
            left[:, :, :-2] = a
            left[:, :, -2] = 1.0
            left[:, :, -1] = own
            bound = 2 * (largest + np.abs(own).max(initial=0))
            return self.profile(self.limited(left @ right[which], bound))

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        scaled = (groups - groups[:, :1]) * np.exp(-thetas)[:, None, None]
        own = np.vecdot(scaled, scaled)
        q = self.factor * (own[..., None] + own[..., None, :] - 2 * scaled @ scaled.mT)
        return self.profile(self.limited(q, np.inf))


class SquaredExponential(Radial):
    """exp(−r²/2)."""

    name = "squared-exponential"
    factor = -0.5
    far = 150.0

    def profile(self, q: np.ndarray) -> np.ndarray:
        return np.exp(q, out=q)

    slope = profile


def _root(q: np.ndarray, times: float = -1.0) -> np.ndarray:
    """times · √q, where rounding may have left q just below zero."""
    root = np.abs(q)
    return np.multiply(np.sqrt(root, out=root), times, out=root)


class Matern52(Radial):
    """(1 + √5 r + 5r²/3) exp(−√5 r)."""

    name = "matern52"
    factor = 5 / 3
    far = 1e4

    def profile(self, q: np.ndarray) -> np.ndarray:
        t = _root(q, -np.sqrt(3))
        q -= t
        q += 1
        q *= np.exp(t, out=t)
        return q

    def slope(self, q: np.ndarray) -> np.ndarray:
        t = _root(q, -np.sqrt(3))
        return (t - 1) * np.exp(t) / 2


class Matern32(Radial):
    """(1 + √3 r) exp(−√3 r)."""

    name = "matern32"
    factor = 3.0
    far = 2e4

    def profile(self, q: np.ndarray) -> np.ndarray:
        t = _root(q)
        np.subtract(1, t, out=q)
        q *= np.exp(t, out=t)
        return q

    def slope(self, q: np.ndarray) -> np.ndarray:
        return -np.exp(_root(q)) / 2


class Matern12(Radial):
    """exp(−r), for an output that jumps."""

    name = "matern12"
    factor = 1.0
    far = 2e4

    def profile(self, q: np.ndarray) -> np.ndarray:
        return np.exp(_root(q), out=q)

    def slope(self, q: np.ndarray) -> np.ndarray:
        t = _root(q)
        return np.divide(np.exp(t), 2 * t, out=np.zeros_like(t), where=t < 0)


class SeparableMatern32(_Stationary):
    """The product over inputs of one-dimensional Matérn 3/2 correlations."""

    name = "separable-matern32"

    @staticmethod
    def _product(gaps: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Correlations (k, ...) from distances along each input (d, ...)."""
        rates = np.sqrt(3) * np.exp(-thetas)
        result = np.exp(-np.minimum(np.tensordot(rates, gaps, 1), 300.0))
        for rate, gap in zip(rates.T, gaps, strict=True):
            result *= 1 + np.multiply.outer(rate, gap)
        return np.minimum(result, 1.0, out=result)

    def prepare(self, x: np.ndarray) -> np.ndarray:
        return np.abs(_pair_differences(x))

    def packed(self, prepared: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        return self._product(prepared, thetas)

    def gradient(self, prepared: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        r = np.sqrt(3) * np.exp(-theta)[:, None] * prepared
        return (r**2 / (1 + r)) @ (weights * self._product(prepared, theta[None])[0])

    def against(self, x: np.ndarray, thetas: np.ndarray) -> Cross:
        def cross(points: np.ndarray, which: slice) -> np.ndarray:
            return self._product(np.abs(points.T[:, :, None] - x.T[:, None, :]), thetas[which])

        return cross

    def within(self, groups: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        along = np.moveaxis(groups, -1, 0)
        return self._product(np.abs(along[..., None] - along[..., None, :]), thetas)


_BUILT_IN: list[Kernel] = [
    SquaredExponential(),
    Matern52(),
    Matern32(),
    Matern12(),
    SeparableMatern32(),
]
KERNELS = {kernel.name: kernel for kernel in _BUILT_IN}
RADIALS = {kernel.name: kernel for kernel in _BUILT_IN if isinstance(kernel, Radial)}


def contenders(name: str) -> list[Kernel]:
    """The kernels that a `kernel` setting allows, from smooth to rough."""
    names = ["squared-exponential", "matern52", "matern12"] if name == "auto" else [name]
    return [KERNELS[name] for name in names]
