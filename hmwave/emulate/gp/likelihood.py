"""The posterior density of a Gaussian process's hyperparameters."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import approx_fprime

from hmwave.emulate.gp.kernels import Kernel

NUGGET_FLOOR = 1e-12  # of the signal variance: about the least that a Cholesky factor survives
LENGTH_PRIOR_SD = 1.5
NUGGET_PRIOR = {False: (-16.0, 4.0), True: (-4.0, 3.0)}  # mean and sd of its log, by `noisy`
RIDGE = 1e-7  # keeps collinear mean terms, and outputs that the mean fits exactly, finite


def mean_terms(x: np.ndarray, mean: str) -> np.ndarray:
    """The regressors of a zero, constant or linear mean, shape (n, p)."""
    ones = np.ones((len(x), int(mean != "zero")))
    return np.hstack([ones, x - 0.5]) if mean == "linear" else ones


def nugget(thetas: np.ndarray) -> np.ndarray:
    """The nugget, as a share of the signal variance. Its log is the last hyperparameter."""
    return NUGGET_FLOOR + np.exp(thetas[..., -1])


def cholesky(packed: np.ndarray, n: int, added: np.ndarray | float) -> np.ndarray | None:
    """The lower factor of a packed matrix with `added` on its diagonal, if it has one."""
    matrix, _ = lapack.dtpttr(n, packed, uplo="L")
    matrix.ravel("K")[:: n + 1] += added
    factor, failed = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    return None if failed else factor


def regress(whitened: np.ndarray) -> np.ndarray:
    """R in the QR factors of L⁻¹[H, y]. Its last element is the root of the residual S."""
    *batch, _, width = whitened.shape
    ridge = np.broadcast_to(RIDGE * np.eye(width), (*batch, width, width))
    return np.asarray(np.linalg.qr(np.concatenate([whitened, ridge], axis=-2), mode="r"))


def starting_points(
    prior_mean: np.ndarray, log_posterior: Callable[[np.ndarray], np.ndarray]
) -> list[np.ndarray]:
    """The best common length with a negligible nugget and with a substantial one, best first."""
    shifts = np.array([0.7, 0.0, -0.7, -1.4, -2.1, -2.8])
    grid = np.tile(prior_mean, (2, len(shifts), 1))
    grid[:, :, :-1] += shifts[:, None]
    grid[1, :, -1] = -5.0 if prior_mean[-1] < -8 else -1.0
    heights = log_posterior(grid.reshape(2 * len(shifts), -1)).reshape(2, -1)
    return [grid[row, heights[row].argmax()] for row in np.argsort(-heights.max(axis=1))]


class MarginalLikelihood:
    """The mean's coefficients and the signal variance are integrated out, which leaves

    log p(y | θ) = −½ log|K| − ½ log|HᵀK⁻¹H| − ½ (n − p) log S + constant,

    where S is the generalised residual sum of squares and H holds the p mean terms. Each run's
    nugget is multiplied by its element of `weights`.
    """

    def __init__(
        self,
        kernel: Kernel,
        x: np.ndarray,
        y: np.ndarray,
        mean: str,
        noisy: bool = False,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self.kernel = kernel
        self._weights = weights
        self.n = len(x)
        self._prepared = kernel.prepare(x)
        self._columns = np.asfortranarray(np.column_stack([mean_terms(x, mean), y]))
        terms = self._columns.shape[1] - 1
        self._powers = np.append(np.ones(terms), self.n - terms)
        centre = kernel.centre(x)
        self.prior_mean = np.append(centre, NUGGET_PRIOR[noisy][0])
        self.prior_sd = np.append(np.full(len(centre), LENGTH_PRIOR_SD), NUGGET_PRIOR[noisy][1])
        # A user's kernel may bring priors, which take the place of the default ones.
        self._by_default = ~np.append(
            getattr(kernel, "own_priors", np.zeros(len(centre), bool)), False
        )
        self._own_prior: Any = None if self._by_default.all() else cast(Any, kernel).log_prior

    def log_likelihood(self, thetas: np.ndarray) -> np.ndarray:
        """One value for each row of `thetas`; minus infinity where K has no factor."""
        packed = self.kernel.packed(self._prepared, thetas[:, :-1])
        diagonals = np.full((len(thetas), self.n), np.inf)
        whitened = np.zeros((len(thetas), *self._columns.shape))
        for i, added in enumerate(nugget(thetas)):
            if (factor := cholesky(packed[i], self.n, added * self._weights)) is not None:
                diagonals[i] = factor.diagonal()
                whitened[i] = lapack.dtrtrs(factor, self._columns, lower=1)[0]
        return self._value(diagonals, regress(whitened))

    def _value(self, diagonals: np.ndarray, r: np.ndarray) -> np.ndarray:
        roots = np.abs(r.diagonal(axis1=-2, axis2=-1))
        return -np.log(diagonals).sum(axis=-1) - np.log(roots) @ self._powers

    def log_posterior(self, thetas: np.ndarray) -> np.ndarray:
        scores = (thetas - self.prior_mean) / self.prior_sd
        bounded = self.prior_mean + self.prior_sd * np.clip(scores, -8, 8)
        prior = -((scores * self._by_default) ** 2).sum(axis=1) / 2
        if self._own_prior:
            prior += [self._own_prior(theta[:-1]) for theta in thetas]
        return self.log_likelihood(bounded) + prior

    def descent(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, and its gradient.

        With P = K⁻¹ − K⁻¹H(HᵀK⁻¹H)⁻¹HᵀK⁻¹, the log likelihood's derivative in K is
        ½ ((n − p) P y yᵀ P / S − P).
        """
        added = float(nugget(theta))
        packed = self.kernel.packed(self._prepared, theta[None, :-1])[0]
        factor = cholesky(packed, self.n, added * self._weights)
        if factor is None:
            return 1e12, np.zeros_like(theta)
        whitened = lapack.dtrtrs(factor, self._columns, lower=1)[0]
        r = regress(whitened)
        value = self._value(factor.diagonal(), r)
        orthonormal = solve_triangular(r, whitened.T, trans="T", check_finite=False).T
        u = lapack.dtrtrs(factor, orthonormal, lower=1, trans=1)[0]
        weights = ((u * self._powers) @ u.T).T
        weights -= lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        weights.ravel("K")[:: self.n + 1] /= 2  # packing keeps one of each pair off the diagonal
        gradient = np.append(
            self.kernel.gradient(self._prepared, theta[:-1], lapack.dtrttp(weights, uplo="L")[0]),
            (weights.diagonal() * self._weights).sum() * (added - NUGGET_FLOOR),
        )
        scores = (theta - self.prior_mean) / self.prior_sd * self._by_default
        if self._own_prior:
            value += self._own_prior(theta[:-1])
            gradient[:-1] += approx_fprime(theta[:-1], self._own_prior, 1e-5)
        return float(scores @ scores / 2 - value), scores / self.prior_sd - gradient
