"""One output's emulator: an equal mixture of Gaussian processes, one a hyperparameter draw."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack

from hmwave.emulate.hyperparameters import (
    Hyperparameters,
    sample_hyperparameters,
    standardise,
    usable_mean,
)
from hmwave.emulate.kernels import contenders
from hmwave.emulate.likelihood import cholesky, mean_terms, nugget, regress

_CACHE = 2**16  # elements worked on at a time
_TRIANGULAR_FROM = 96  # runs from which a triangular product beats one batched full product


class Mixture(NamedTuple):
    """Equally weighted Gaussians, with the components on the first axis."""

    means: np.ndarray
    variances: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.means.mean(axis=0)

    @property
    def variance(self) -> np.ndarray:
        """Garbuno-Inigo et al. (2.2): the mean variance plus the variance of the means."""
        return self.variances.mean(axis=0) + self.means.var(axis=0)

    def exponentiated(self) -> "Mixture":
        """Gaussians with the means and variances of the components' lognormals."""
        spread = np.minimum(self.variances, 100)
        means = np.exp(np.clip(self.means + spread / 2, -230, 230))
        return Mixture(means, means**2 * np.expm1(spread))


class Emulator:
    """Gaussian processes conditioned on runs `x` (n, d) in the unit cube, with outputs `y` (n,).

    Results are in the units of `y`. With correlations k to the runs and mean terms h, component
    c has the mean hᵀβ + kᵀα and the variance signal[c] · (1 − |L⁻¹k|² + |R⁻ᵀ(h − HᵀK⁻¹k)|²),
    where LLᵀ = K and RᵀR = HᵀK⁻¹H.

    Attributes
    ----------
    signal, noise : (components,)
        The process's variance, and the nugget's. Unless the simulator is `noisy`, the nugget
        stands for detail that the kernel misses, and counts in `predict`'s variances.
    inverse_factors : (components, n, n)
        L⁻¹.
    alpha, beta : (components, n), (components, p)
        The mean's weights for the standardised output (y − offset) / scale.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        hyperparameters: Hyperparameters,
        mean: str = "constant",
        noisy: bool = False,
    ) -> None:
        self.x, self.y, self.hyperparameters, self.noisy = x, y, hyperparameters, noisy
        self.kernel, self.thetas = hyperparameters.kernel, hyperparameters.thetas
        self.mean = usable_mean(mean, x)
        self.size = len(self.thetas)
        standard, self.offset, self.scale = standardise(y)
        self._cross = self.kernel.against(x, self.thetas[:, :-1])
        self._nuggets = nugget(self.thetas)
        self.inverse_factors = np.empty((self.size, len(x), len(x)))
        for c in range(self.size):
            self.inverse_factors[c] = self._inverse_factor(c)

        columns = np.column_stack([mean_terms(x, self.mean), standard])
        whitened = self.inverse_factors @ columns
        r = regress(whitened)
        root = r[:, -1, -1]
        # The columns of K⁻¹[H, y]R⁻¹ are K⁻¹HR⁻¹ and α/√S; those of R⁻¹ hold −β/√S likewise.
        self._term_weights = np.linalg.inv(r)
        self._term_weights[:, :, -1] *= root[:, None]
        self._run_weights = self.inverse_factors.mT @ (whitened @ self._term_weights)
        self._term_weights = self._term_weights[:, :-1]
        self.alpha, self.beta = self._run_weights[:, :, -1], -self._term_weights[:, :, -1]
        # Integrating out the signal variance leaves a Student t; this is its variance.
        freedom = len(x) - self.beta.shape[1]
        self.signal = (self.scale * root) ** 2 / max(freedom - 2, 0.25)
        self.noise = self.signal * self._nuggets

    @classmethod
    def fit(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        rng: np.random.Generator,
        kernel: str = "auto",
        mean: str = "constant",
        noisy: bool = False,
        samples: int = 16,
    ) -> Self:
        """Sample the hyperparameters and condition on the runs."""
        drawn = sample_hyperparameters(
            x, y, contenders(kernel), rng, mean=mean, noisy=noisy, samples=samples
        )
        return cls(x, y, drawn, mean, noisy)

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.x, self.y, self.hyperparameters, self.mean, self.noisy)

    def _inverse_factor(self, c: int) -> np.ndarray:
        packed = lapack.dtrttp(self._cross(self.x, slice(c, c + 1))[0].T, uplo="L")[0]
        # Hyperparameters from a subset of the runs may need a larger nugget for all of them.
        while (factor := cholesky(packed, len(self.x), self._nuggets[c])) is None:
            self._nuggets[c] *= 10
        return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]

    def project(self, points: np.ndarray, which: slice) -> tuple[np.ndarray, np.ndarray]:
        """L⁻¹k, shape (components, m, n), and the mean's p error terms followed by the mean."""
        cross = self._cross(points, which)
        extra = cross @ self._run_weights[which]
        extra -= mean_terms(points, self.mean) @ self._term_weights[which]
        if len(self.x) < _TRIANGULAR_FROM:
            return cross @ self.inverse_factors[which].mT, extra
        for rows, inverse in zip(cross, self.inverse_factors[which], strict=True):
            blas.dtrmm(1.0, inverse.T, rows.T, trans_a=1, overwrite_b=1)
        return cross, extra

    def predict(self, points: np.ndarray, components: int | None = None) -> Mixture:
        """Means and variances, shape (components, m), of all components or of the first few."""
        count, n = min(components or self.size, self.size), len(self.x)
        means, variances = np.empty((2, count, len(points)))
        step = max(
            128 if n < 700 else 512, _CACHE // n
        )  # a factor beyond the cache needs more points
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            chunk = points[rows]
            group = max(1, _CACHE // (n * len(chunk)))
            for first in range(0, count, group):
                which = slice(first, min(first + group, count))
                white, extra = self.project(chunk, which)
                means[which, rows] = extra[:, :, -1]
                variances[which, rows] = (
                    self.kernel.diagonal(chunk, self.thetas[which, :-1])
                    - np.vecdot(white, white)
                    + np.einsum("cmp,cmp->cm", extra[:, :, :-1], extra[:, :, :-1])
                )
        np.maximum(variances, 1e-16, out=variances)
        if not self.noisy:
            variances += self._nuggets[:count, None]
        return Mixture(self.offset + self.scale * means, self.signal[:count, None] * variances)

    def covariance(self, a: np.ndarray, b: np.ndarray, component: int) -> np.ndarray:
        """One component's posterior covariance between two sets of points, without the nugget."""
        which = slice(component, component + 1)
        (white_a,), (extra_a,) = left = self.project(a, which)
        (white_b,), (extra_b,) = left if b is a else self.project(b, which)
        result = self.kernel.against(b, self.thetas[which, :-1])(a, slice(None))[0]
        result -= white_a @ white_b.T
        result += extra_a[:, :-1] @ extra_b[:, :-1].T
        result *= self.signal[component]
        return result

    def leave_one_out(self) -> Mixture:
        """Each run as predicted from the others, noise included (Dubrule 1983).

        The mean's coefficients and the signal variance are estimated again without the run.
        """
        terms = self._run_weights[:, :, :-1]
        precision = np.einsum("cij,cij->cj", self.inverse_factors, self.inverse_factors)
        precision = np.maximum(precision - np.vecdot(terms, terms), 1e-15 * precision)
        errors = self.scale * self.alpha / precision
        freedom = len(self.x) - terms.shape[2]
        total = self.signal[:, None] * max(freedom - 2, 0.25)
        rest = np.maximum(total - errors**2 * precision, 1e-6 * total)
        return Mixture(self.y - errors, rest / max(freedom - 3, 0.25) / precision)
