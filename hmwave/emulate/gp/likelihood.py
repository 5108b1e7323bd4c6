"""The posterior density of a Gaussian process's hyperparameters θ.

The model is y ~ N(Hβ, σ²K), where H holds the p terms of the mean and K is the runs' correlations
with the nugget on the diagonal. Integrating out β under a flat prior gives R&W 2.45. Integrating
out σ² too, under the prior 1/σ², leaves

    log p(y | θ) = −½ log|K| − ½ log|HᵀK⁻¹H| − ½ (n − p) log S + constant,

where S = yᵀPy is the generalised residual sum of squares, and P = K⁻¹ − K⁻¹H(HᵀK⁻¹H)⁻¹HᵀK⁻¹.

Two factorisations give all of it: the Cholesky factor LLᵀ = K, and then QR = L⁻¹[H, y]. The first
p elements on R's diagonal multiply to √|HᵀK⁻¹H|, and the last is √S, up to their signs.
"""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import approx_fprime

from hmwave.emulate.gp.kernels import Kernel

NUGGET_FLOOR = 1e-12  # of the signal variance: about the least that a Cholesky factor survives
LENGTH_PRIOR_SD = 1.5  # of a log length: two sds allow a factor of 20 either way
# The mean and sd of the log nugget, by `noisy`. An exact simulator's is all but zero unless the
# runs demand more, and a noisy one's may be anything up to the size of the signal.
NUGGET_PRIOR = {False: (-16.0, 4.0), True: (-4.0, 3.0)}
RIDGE = 1e-7  # keeps collinear mean terms, and outputs that the mean fits exactly, finite

KernelType = TypeVar("KernelType")


def mean_terms(x: np.ndarray, mean: str) -> np.ndarray:
    """H: the regressors of a zero, constant or linear mean, shape (n, p)."""
    ones = np.ones((len(x), 0 if mean == "zero" else 1))
    return np.hstack([ones, x - 0.5]) if mean == "linear" else ones


def nugget(thetas: np.ndarray) -> np.ndarray:
    """The nugget, as a share of the signal variance. Its log is the last hyperparameter."""
    return NUGGET_FLOOR + np.exp(thetas[..., -1])


def cholesky(packed: np.ndarray, n: int, added: np.ndarray | float) -> np.ndarray | None:
    """L, for a packed matrix with `added` on its diagonal. None unless it is positive definite."""
    matrix, _ = lapack.dtpttr(n, packed, uplo="L")
    matrix.ravel("K")[:: n + 1] += added  # the diagonal, in place
    factor, failed = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    return None if failed else factor


def solve_lower(factor: np.ndarray, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L⁻¹ or L⁻ᵀ times the columns. SciPy's own wrapper costs more than a small solve does."""
    return lapack.dtrtrs(factor, columns, lower=1, trans=transposed)[0]


def regress(whitened: np.ndarray) -> np.ndarray:
    """R in QR = L⁻¹[H, y], for one such matrix or a stack of them."""
    *stack, _, width = whitened.shape
    ridge = np.broadcast_to(RIDGE * np.eye(width), (*stack, width, width))
    return np.asarray(np.linalg.qr(np.concatenate([whitened, ridge], axis=-2), mode="r"))


@dataclass
class Likelihood(Generic[KernelType]):
    """What the plain and the shaped kernels' posteriors share, for runs `x` with outputs `y`.

    Each run's nugget is multiplied by its element of `weights`.
    """

    kernel: KernelType
    x: np.ndarray
    y: np.ndarray
    mean: str
    noisy: bool = False
    weights: np.ndarray | float = 1.0
    prior_mean: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        terms = mean_terms(self.x, self.mean)
        self.n, p = terms.shape
        self._columns = np.column_stack([terms, self.y])  # [H, y]
        self._powers = np.append(np.ones(p), self.n - p)  # of R's diagonal in the likelihood

    def log_posterior(self, thetas: np.ndarray) -> np.ndarray:
        """One value for each row of `thetas`, up to a constant; −∞ where K has no factor."""
        raise NotImplementedError

    def _log_likelihood(self, l_diagonal: np.ndarray, r: np.ndarray) -> np.ndarray:
        """log p(y | θ), from the diagonals of L and R."""
        r_diagonal = np.abs(r.diagonal(axis1=-2, axis2=-1))
        return -np.log(l_diagonal).sum(axis=-1) - np.log(r_diagonal) @ self._powers

    def _sensitivity(self, factor: np.ndarray, u: np.ndarray) -> np.ndarray:
        """W = (n − p) PyyᵀP / S − P, of which only the lower triangle is valid.

        The log likelihood's derivative in a hyperparameter is ½ tr(W ∂K), as in R&W 5.9. The last
        column of U = L⁻ᵀQ is Py / √S, and the others' outer products sum to K⁻¹ − P.
        """
        sensitivity = ((u * self._powers) @ u.T).T  # transposed into LAPACK's order
        sensitivity -= lapack.dpotri(factor, lower=1)[0]  # K⁻¹
        return sensitivity

    def starting_points(self) -> list[np.ndarray]:
        """The best common length with a slight nugget and with a substantial one, best first."""
        log_factors = np.array([0.7, 0.0, -0.7, -1.4, -2.1, -2.8])  # from twice the prior's to 1/16
        grid = np.tile(self.prior_mean, (2, len(log_factors), 1))
        grid[:, :, :-1] += log_factors[:, None]
        grid[1, :, -1] = -1.0 if self.noisy else -5.0  # the substantial log nugget
        values = self.log_posterior(np.concatenate(grid)).reshape(2, -1)
        return [grid[row, values[row].argmax()] for row in np.argsort(-values.max(axis=1))]


class MarginalLikelihood(Likelihood[Kernel]):
    """The posterior for a plain kernel. The default priors are independent Gaussians."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._prepared = self.kernel.prepare(self.x)
        centre = self.kernel.prior_mean(self.x)
        nugget_mean, nugget_sd = NUGGET_PRIOR[self.noisy]
        self.prior_mean = np.append(centre, nugget_mean)
        self.prior_sd = np.append(np.full(len(centre), LENGTH_PRIOR_SD), nugget_sd)
        self._has_own_prior = np.isin(np.arange(len(centre) + 1), self.kernel.own_priors)

    def log_likelihood(self, thetas: np.ndarray) -> np.ndarray:
        """log p(y | θ) for each row of `thetas`; −∞ where K has no factor."""
        packed = self.kernel.packed(self._prepared, thetas[:, :-1])
        diagonals = np.full((len(thetas), self.n), np.inf)
        whitened = np.zeros((len(thetas), *self._columns.shape))
        for i, added in enumerate(nugget(thetas)):
            factor = cholesky(packed[i], self.n, added * self.weights)
            if factor is not None:
                diagonals[i] = factor.diagonal()
                whitened[i] = solve_lower(factor, self._columns)
        return self._log_likelihood(diagonals, regress(whitened))

    def log_posterior(self, thetas: np.ndarray) -> np.ndarray:
        scores = (thetas - self.prior_mean) / self.prior_sd
        # Beyond 8 sds the prior decides alone, and the kernel could overflow.
        bounded = self.prior_mean + self.prior_sd * np.clip(scores, -8, 8)
        log_prior = -(np.where(self._has_own_prior, 0, scores) ** 2).sum(axis=1) / 2
        if self.kernel.own_priors:
            log_prior += [self.kernel.log_prior(theta[:-1]) for theta in thetas]
        return self.log_likelihood(bounded) + log_prior

    def loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, and its gradient, for a minimiser."""
        kernel = self.kernel
        kernel_theta = theta[:-1]
        added = nugget(theta)
        packed = kernel.packed(self._prepared, kernel_theta[None])[0]
        factor = cholesky(packed, self.n, added * self.weights)
        if factor is None:
            return 1e12, np.zeros_like(theta)  # a line search cannot retreat from infinity
        whitened = solve_lower(factor, self._columns)
        r = regress(whitened)
        value = self._log_likelihood(factor.diagonal(), r)

        # R&W 5.9: ½ tr(W ∂K). A packed matrix has one of each pair off the diagonal, so only the
        # diagonal is left to halve.
        q = solve_triangular(r, whitened.T, trans="T", check_finite=False).T
        sensitivity = self._sensitivity(factor, solve_lower(factor, q, transposed=True))
        sensitivity.ravel("K")[:: self.n + 1] /= 2
        packed_sensitivity, _ = lapack.dtrttp(sensitivity, uplo="L")
        by_kernel = kernel.gradient(self._prepared, kernel_theta, packed_sensitivity)
        by_nugget = (sensitivity.diagonal() * self.weights).sum() * (added - NUGGET_FLOOR)

        # The priors.
        if kernel.own_priors:
            value += kernel.log_prior(kernel_theta)
            by_kernel += approx_fprime(kernel_theta, kernel.log_prior, 1e-5)
        scores = np.where(self._has_own_prior, 0, (theta - self.prior_mean) / self.prior_sd)
        return scores @ scores / 2 - value, scores / self.prior_sd - np.append(by_kernel, by_nugget)
