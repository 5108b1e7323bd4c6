"""One grid target beside the runs: the cells that they share, and whether the runs can reach it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmwave.emulate.ensemble import Ensemble, left_out_squares, spectrum
from hmwave.observe.cell_checks import learn, most_squares
from hmwave.observe.cells import CellErrors
from hmwave.observe.checks import MOST_OUTLIERS, outlier_limit
from hmwave.problem.grid_targets import GridTarget
from hmwave.problem.series import GridReader
from hmwave.schema import CellJson, Reach

MOST_LACKING = 0.1  # of the usual cells: a run that lacks more has gone wrong, and is not used
_LARGEST = 1e30  # difference from an observation, which single precision still holds
_MIXED = 3.0  # times the runs' own spread, which is as far as a mix of them may stretch
# Left-out runs are the yardstick for a mix's residual. The observations may be at the box's edge.
_FURTHER = 2.0
# What the components leave out is about this share of a cell's weather. It only weights the cells.
_TAIL_SHARE = 0.25
_OUTSIDE = 3.0  # sd of its errors, by which an observation must be beyond all the runs


def misses(target: GridTarget, ids: Sequence[int], read: GridReader) -> np.ndarray:
    """Each run less the observations (runs, observed cells), with NaN for what it lacks."""
    cells = target.cells
    observed = target.observed.values.ravel()[cells]
    row_of = {run_id: row for row, run_id in enumerate(ids)}
    values = np.full((len(ids), len(cells)), np.nan, np.float32)
    for run_id, grid in read(target.name, ids):
        differences = target.read(grid).ravel()[cells] - observed
        values[row_of[run_id]] = differences.clip(-_LARGEST, _LARGEST)
    return values


def _usual_cells(values: np.ndarray) -> np.ndarray:
    """Whether most of the runs have each cell."""
    counts = sum(np.isfinite(row).astype(np.int32) for row in values)
    return 2 * counts > np.max(counts)


def shared_cells(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The columns that all of some `rows` have."""
    return np.flatnonzero(sum(np.isnan(values[row]) for row in rows) == 0)


def are_whole(values: np.ndarray) -> np.ndarray:
    """Whether each run has nearly all of the usual cells. None is, if those runs share no cell."""
    usual = _usual_cells(values)
    given = np.array([np.isfinite(row).sum(where=usual) for row in values])
    is_whole = given > (1 - MOST_LACKING) * usual.sum()
    return is_whole & bool(len(shared_cells(values, np.flatnonzero(is_whole))))


def packed(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some rows and columns, moved within the same memory, of which there may be no second lot."""
    for place, row in enumerate(rows.tolist()):
        if place != row or len(columns) < values.shape[1]:
            values[place, : len(columns)] = values[row, columns]
    return values[: len(rows), : len(columns)]


class _Mix(NamedTuple):
    """The `residuals` (N,) of the nearest mix of the runs, and the `gram` matrix behind it."""

    residuals: np.ndarray
    gram: np.ndarray


class Cells:
    """The cells of a `target` that all the runs `rows` of its `misses` have, less any bad ones.

    Attributes
    ----------
    columns : (N,) their places among the observed cells
    lost : the share of the cells that most runs have, which are left out as some run lacks them
    runs : each run less the observations there
    stated : their errors as the study file has them
    precisions, gram : weights (N,) for the cells, and the runs' inner products under those
    tail : (N,) the variance that `components` of the runs leave out
    reach : how near a mix of the runs comes
    """

    def __init__(
        self, target: GridTarget, values: np.ndarray, rows: np.ndarray, components: int
    ) -> None:
        self.target = target
        self.columns = shared_cells(values, rows)
        self.lost = 1 - len(self.columns) / int(_usual_cells(values).sum())
        self._components = min(components, len(rows) // 2)
        self._take(packed(values, rows, self.columns))
        bad = self._bad_cells()
        outliers = [self.cell(place, self._residuals) for place in bad]
        if bad:
            kept = np.delete(np.arange(len(self.columns)), bad)
            self.columns = self.columns[kept]
            self._take(packed(self.runs.values, np.arange(len(rows)), kept))
        self.reach = self._reach(outliers)

    def _take(self, values: np.ndarray) -> None:
        target = self.target
        cells = target.cells[self.columns]
        sds, discrepancies, weights = (
            own.ravel()[cells] for own in (target.sds, target.discrepancies, target.weights)
        )
        self.stated = CellErrors(
            target.observed.axes, cells, sds, discrepancies, target.lengths, weights
        )
        self.runs = Ensemble(values)
        variance = self.runs.variance()
        # Until a discrepancy is learned, it is taken to be as large as the runs' own spread.
        unknown = (variance.mean() or 1.0) * target.is_estimated
        self.precisions = weights / (self.stated.variances + unknown)
        self.gram = self.runs.gram(self.precisions)
        patterns = self.runs.mix(spectrum(self.gram).coefficients[: self._components])
        left = np.maximum(len(values) * variance - np.vecdot(patterns.T, patterns.T), 0)
        self.tail = left / max(len(values) - 1 - self._components, 1)
        self._residuals = self._nearest_mix(self.precisions, self.gram)

    @property
    def _ridge(self) -> float:
        return len(self.runs) / _MIXED**2

    def _nearest_mix(self, precisions: np.ndarray, gram: np.ndarray) -> np.ndarray:
        """The observations less the mix of the runs that is nearest them, by ridge regression."""
        wanted = -self.runs.mean
        squares, directions = spectrum(gram)
        along = directions @ self.runs.products(precisions * wanted)
        return wanted - self.runs.mix(
            (along * (squares > 0) / (squares + self._ridge)) @ directions
        )

    def _bad_cells(self) -> list[int]:
        """A few cells that no mix comes near, if it does come near all the others."""
        precisions = self.precisions.copy()
        gram = self.gram
        residuals = self._residuals
        sds = np.sqrt(self.stated.variances + self.tail / _TAIL_SHARE)
        found: list[int] = []
        while len(found) <= MOST_OUTLIERS:
            scores = np.abs(residuals) / (sds + 1e-100) * (precisions > 0)
            bulk = np.median(scores) / ndtri(0.75)
            scores /= max(bulk, 1.0)
            worst = int(scores.argmax())
            if scores[worst] <= outlier_limit(scores):
                fits = self.target.is_estimated or self._is_reached(precisions, residuals)
                self._residuals = residuals if fits else self._residuals
                return found if fits else []
            found.append(worst)
            anomalies = self.runs.values[:, worst] - self.runs.mean[worst]
            gram = gram - precisions[worst] * np.outer(anomalies, anomalies)
            precisions[worst] = 0
            residuals = self._nearest_mix(precisions, gram)
        return []

    def _is_reached(self, precisions: np.ndarray, residuals: np.ndarray) -> bool:
        yardstick = _FURTHER * left_out_squares(self.gram, self._ridge).max()
        return bool(
            precisions @ residuals**2 <= most_squares(self.stated, precisions, 1) + yardstick
        )

    def cell(self, place: int, residuals: np.ndarray) -> CellJson:
        """Where a cell is, and by how much its observation is above a fit."""
        label = self.target.observed.label(int(self.stated.cells[place]))
        return CellJson(at=label, residual=float(residuals[place]))

    def _reach(self, outliers: list[CellJson]) -> Reach:
        values = self.runs.values
        beyond = np.maximum(values.min(axis=0), -values.max(axis=0))
        is_outside = beyond > _OUTSIDE * np.sqrt(self.stated.variances)
        worst = int((self.precisions * self._residuals**2).argmax())
        return Reach(
            reachable=self._is_reached(self.precisions, self._residuals),
            outside=float(is_outside.mean()),
            worst=self.cell(worst, self._residuals),
            outliers=outliers,
        )

    @property
    def weather(self) -> np.ndarray:
        """A first guess (N,) at the variance that no parameter explains."""
        return self.tail / _TAIL_SHARE

    def first_errors(self) -> CellErrors:
        """With any discrepancy that the best run leaves, which errs on the large side."""
        if not self.target.is_estimated:
            return self.stated
        squares = self.gram.diagonal() + 2 * self.runs.products(self.precisions * self.runs.mean)
        return learn(self.stated, self.runs.values[squares.argmin()].astype(float), 0.0, 0).errors
