"""The errors of a grid's cells. Their correlations are a Kronecker product, so none is dense."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import chdtri

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY
from hmwave.axes.globe import TURN, is_longitude

_LEAST_INDEPENDENT = 0.02  # of the variance: with less, a metric would prize the finest detail
_SOLVED = 1e-3  # of a pattern, which its direction may leave unexplained
_MOST_STEPS = 10  # of conjugate gradients: more would shrink a region by under 1%


def distances(axis: Axis, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Between some places of an axis: in days along times, and the short way along longitudes."""
    apart = np.abs(axis.at[rows] - axis.at[others])
    if is_longitude(axis):
        return np.minimum(apart % TURN, TURN - apart % TURN)
    return apart if axis.holds == "numbers" else apart / DAY


def _along_each(matrices: Sequence[np.ndarray | None], grids: np.ndarray) -> np.ndarray:
    """The Kronecker product of the `matrices` times each of some `grids`. None is the identity."""
    for dimension, matrix in enumerate(matrices, start=1):
        if matrix is not None:
            grids = np.moveaxis(np.tensordot(grids, matrix, (dimension, 1)), -1, dimension)
    return grids


@dataclass(frozen=True, eq=False)
class CellErrors:
    """The errors of N of a grid's `cells`, which are places in its flattened values.

    `sds`, `discrepancies` and `weights` (N,), and the `lengths`, are as in `GridTarget`.
    """

    axes: Sequence[Axis]
    cells: np.ndarray
    sds: np.ndarray
    discrepancies: np.ndarray
    lengths: Sequence[float]
    weights: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def variances(self) -> np.ndarray:
        return self.sds**2 + self.discrepancies**2

    @cached_property
    def correlations(self) -> list[np.ndarray | None]:
        """Of the discrepancy along each dimension; None where it is independent."""
        rows = [np.arange(len(axis)) for axis in self.axes]
        return [
            np.exp(-distances(axis, own[:, None], own) / length) if length else None
            for axis, own, length in zip(self.axes, rows, self.lengths, strict=True)
        ]

    def on_grid(self, rows: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        """Rows (m, N) of values at the cells, as m whole grids."""
        grids = np.full((len(rows), np.prod(self.shape)), elsewhere)
        grids[:, self.cells] = rows
        return grids.reshape(len(rows), *self.shape)

    def _times(self, matrices: Sequence[np.ndarray | None], row: np.ndarray) -> np.ndarray:
        return _along_each(matrices, self.on_grid(row[None])).ravel()[self.cells]

    def correlate(self, row: np.ndarray) -> np.ndarray:
        """The discrepancy's correlation matrix times a `row` (N,)."""
        return self._times(self.correlations, row)

    def projected(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariances VΣVᵀ (q, q) of the `directions` V (q, N): by the sds, and the rest.

        They are exact, whatever the mask. A cell's weight divides its variance.
        """
        independent = self.sds**2 / self.weights
        sizes = self.discrepancies / np.sqrt(self.weights)
        by_sds = [directions @ (independent * row) for row in directions]
        by_discrepancy = [directions @ (sizes * self.correlate(sizes * row)) for row in directions]
        return np.array(by_sds), np.array(by_discrepancy)

    def freedom(self, precisions: np.ndarray) -> float:
        """Of Σ pᵢ eᵢ²: its squared mean over half its variance (Satterthwaite 1946)."""
        total = precisions * self.variances
        shared = precisions * self.discrepancies**2
        squares = [own if own is None else own**2 for own in self.correlations]
        half_variance = total @ total - shared @ shared + shared @ self._times(squares, shared)
        return float(total.sum() ** 2 / half_variance) if half_variance else float(len(total))

    def most_squares(self, precisions: np.ndarray, level: float) -> float:
        """The value that Σ pᵢ eᵢ² passes with the chance `level`."""
        freedom = self.freedom(precisions)
        return float(precisions @ self.variances * chdtri(freedom, level) / freedom)


class Metric:
    """Roughly the inverse of some `errors`' covariance, with an independent `extra` (N,) added.

    It takes the correlated share of the variance to be the same in every cell. It only chooses
    directions, whose errors are then worked out exactly, so its roughness loses no match.

    Attributes
    ----------
    variances : (N,) of each cell
    is_diagonal : whether it is just their inverses
    """

    def __init__(self, errors: CellErrors, extra: np.ndarray) -> None:
        self._errors = errors
        self.variances = errors.variances / errors.weights + extra
        share = np.mean(errors.discrepancies**2 / errors.weights / self.variances)
        self.is_diagonal = not (share and any(errors.lengths))
        if self.is_diagonal:
            return
        self._share = share = min(share, 1 - _LEAST_INDEPENDENT)
        spectra = [
            (np.ones(size), None) if own is None else np.linalg.eigh(own)
            for size, own in zip(errors.shape, errors.correlations, strict=True)
        ]
        self._vectors = [vectors for _, vectors in spectra]
        self._values = 1 - share + share * reduce(np.multiply.outer, [own for own, _ in spectra])

    def _correlated(self, row: np.ndarray) -> np.ndarray:
        return (1 - self._share) * row + self._share * self._errors.correlate(row)

    def _decorrelated(self, row: np.ndarray) -> np.ndarray:
        """Its inverse for a whole grid. Masked cells count as zeros, so a coast is a cliff."""
        transposed = [own if own is None else own.T for own in self._vectors]
        spectrum = _along_each(transposed, self._errors.on_grid(row[None]))
        return _along_each(self._vectors, spectrum / self._values).ravel()[self._errors.cells]

    def _solved(self, row: np.ndarray) -> np.ndarray:
        """The inverse for any mask, by conjugate gradients."""
        matrix, guess = (
            LinearOperator((len(row), len(row)), own, dtype=float)
            for own in (self._correlated, self._decorrelated)
        )
        return cg(matrix, row, M=guess, rtol=_SOLVED, maxiter=_MOST_STEPS)[0]

    def _applied(self, inverse: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        if self.is_diagonal:
            rows /= self.variances
            return rows
        sds = np.sqrt(self.variances)
        for row in rows:
            row[:] = inverse(row / sds) / sds
        return rows

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The precision times each of the `rows` (m, N), in their place."""
        return self._applied(self._solved, rows)

    def quickly(self, rows: np.ndarray) -> np.ndarray:
        """The same, but too large along the edges of a mask."""
        return self._applied(self._decorrelated, rows)
