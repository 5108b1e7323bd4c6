"""Linear algebra on runs that each have very many outputs, such as the cells of a grid.

Everything goes through the runs' inner products, of which there are only n². That is the method of
snapshots (Sirovich 1987). A pattern is then a mix of the runs, given by its n coefficients.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

_BLOCK = 2**21  # values that are held in double precision at a time
_ROWS = 2**24  # the same, of whole runs that have been through a metric
_ROUNDING = 1e-12  # of the largest eigenvalue, below which one is no direction at all


class Ensemble:
    """The `values` (runs, cells), which may be in single precision, and their `mean` (cells,)."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.mean = values.mean(axis=0, dtype=float)

    def __len__(self) -> int:
        return len(self.values)

    def _anomalies(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of cells, with the runs' differences from the mean there."""
        step = max(_BLOCK // len(self), 1)
        for start in range(0, len(self.mean), step):
            cells = slice(start, start + step)
            yield cells, self.values[:, cells] - self.mean[cells]

    def variance(self) -> np.ndarray:
        return np.concatenate([np.mean(block**2, axis=0) for _, block in self._anomalies()])

    def mix(self, coefficients: np.ndarray) -> np.ndarray:
        """The patterns (…, cells) that some `coefficients` (…, runs) make of the anomalies."""
        patterns = np.empty((*coefficients.shape[:-1], len(self.mean)))
        for cells, block in self._anomalies():
            patterns[..., cells] = coefficients @ block
        return patterns

    def products(self, directions: np.ndarray) -> np.ndarray:
        """Each anomaly's inner products (runs, …) with some `directions` (…, cells)."""
        return np.sum([block @ directions[..., cells].T for cells, block in self._anomalies()], 0)

    def gram(self, precisions: np.ndarray) -> np.ndarray:
        """The anomalies' inner products (runs, runs), with a weight for each cell."""
        roots = np.sqrt(precisions)
        gram = np.zeros((len(self), len(self)))
        for cells, block in self._anomalies():
            block *= roots[cells]
            gram += block @ block.T
        return gram

    def gram_under(self, metric: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The same, where a `metric` multiplies rows (m, cells) by a precision matrix."""
        pieces = np.array_split(self.values, 1 + self.values.size // _ROWS)
        gram = np.hstack([self.products(metric(rows - self.mean)) for rows in pieces])
        return (gram + gram.T) / 2


class Spectrum(NamedTuple):
    """Orthogonal patterns, as `coefficients` (k, runs), with their `squares`, the largest first."""

    squares: np.ndarray
    coefficients: np.ndarray


def spectrum(gram: np.ndarray, weights: np.ndarray | None = None) -> Spectrum:
    """The principal patterns of the runs, about their mean. Runs may have unequal `weights`."""
    if weights is None:
        contrasts = helmert(len(gram))
    else:
        contrasts = np.sqrt(weights)[:, None] * (np.eye(len(gram)) - weights / weights.sum())
    squares, vectors = np.linalg.eigh(contrasts @ gram @ contrasts.T)
    coefficients = vectors.T[::-1] @ contrasts
    largest = np.take_along_axis(coefficients, np.abs(coefficients).argmax(axis=1)[:, None], 1)
    squares = np.where(squares > _ROUNDING * squares[-1], squares, 0.0)[::-1]
    return Spectrum(squares, coefficients * np.where(largest < 0, -1, 1))  # whatever the library


def left_out_squares(gram: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """Each run's squared distance from the nearest mix of the others.

    With H the inverse of the Gram matrix plus a `ridge`, run j's residual is the mix Hⱼ / Hⱼⱼ.
    """
    squares, coefficients = spectrum(gram)
    padded = squares + ridge + _ROUNDING * squares[0] + 1e-100
    residuals = (squares / padded**2) @ coefficients**2
    return residuals / ((1 / padded) @ coefficients**2) ** 2
