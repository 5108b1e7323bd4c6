"""Covariances of errors: along one index, at a cost in proportion to their number, or of a few."""

import numpy as np
from scipy.linalg import cholesky, cholesky_banded, solve_triangular
from scipy.linalg.lapack import dtbtrs

_LEAST_SHARE = 1e-4  # of the largest discrepancy, which stands in for none so that ratios exist


class Covariance:
    """Σᵢⱼ = vᵢ δᵢⱼ + aᵢ aⱼ exp(−|tᵢ − tⱼ| / length), for rising `places` t.

    v are the `variances` of independent errors, and a the `discrepancies`. The second term is
    Markov: subtracting φᵢ = (aᵢ / aᵢ₋₁) · exp(−(tᵢ − tᵢ₋₁) / length) times the error before leaves
    independent innovations. With M the matrix that does that, MΣMᵀ is tridiagonal. Its Cholesky
    factor L has two bands, and L⁻¹M whitens the errors (Ansley 1979).
    """

    def __init__(
        self, variances: np.ndarray, discrepancies: np.ndarray, places: np.ndarray, length: float
    ) -> None:
        self.variances = variances
        self.diagonal = variances + discrepancies**2
        self._carried = np.zeros(len(places) - 1)
        innovations = discrepancies**2
        if length and discrepancies.any():
            sizes = np.maximum(discrepancies, _LEAST_SHARE * discrepancies.max())
            steps = np.diff(places) / length
            self._carried = np.exp(-steps) * sizes[1:] / sizes[:-1]
            innovations = sizes**2 * np.append(1, np.maximum(-np.expm1(-2 * steps), 1e-12))
        bands = np.zeros((2, len(places)))
        bands[0] = innovations + variances
        bands[0, 1:] += self._carried**2 * variances[:-1]
        bands[1, :-1] = -self._carried * variances[:-1]
        self._root = cholesky_banded(bands, lower=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._root[0]).sum())

    def whiten(self, errors: np.ndarray) -> np.ndarray:
        """L⁻¹M times each row of `errors` (m, n). Errors that follow Σ become standard normal."""
        innovations = np.array(errors, dtype=float, order="C")
        innovations[:, 1:] -= self._carried * errors[:, :-1]
        return self._divide(innovations, "N")

    def solve(self, errors: np.ndarray) -> np.ndarray:
        """Σ⁻¹ times each row of `errors` (m, n)."""
        result = self._divide(self.whiten(errors), "T")
        result[:, :-1] -= self._carried * result[:, 1:]
        return result

    def _divide(self, rows: np.ndarray, transposed: str) -> np.ndarray:
        if not rows.size:
            return rows
        return dtbtrs(self._root, rows.T, uplo="L", trans=transposed, overwrite_b=True)[0].T


class DenseCovariance:
    """A covariance `matrix` Σ = LLᵀ, with the methods of `Covariance`."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.diagonal = self.variances = matrix.diagonal()
        # Components may be all but alike, and rounding must not make that impossible.
        root = cholesky(matrix + 1e-10 * np.diag(self.diagonal), lower=True)
        self._inverse_root = solve_triangular(root, np.eye(len(root)), lower=True)
        self.log_determinant = 2 * float(np.log(root.diagonal()).sum())

    def whiten(self, errors: np.ndarray) -> np.ndarray:
        return errors @ self._inverse_root.T

    def solve(self, errors: np.ndarray) -> np.ndarray:
        return self.whiten(errors) @ self._inverse_root


AnyCovariance = Covariance | DenseCovariance
