"""Emulating every cell of a grid, for a forecast or a prediction, through principal components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hmwave.axes.lookup import Mismatch
from hmwave.emulate.ensemble import Ensemble, spectrum
from hmwave.emulate.learning import Learner
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.pca import MOST_COMPONENTS
from hmwave.fit.cells import are_whole, packed, shared_cells
from hmwave.fit.weather import has_weather
from hmwave.problem.grid import Grid
from hmwave.problem.series import GridReader

_NEGLIGIBLE = 1e-3  # of the runs' sd: an error that changes no band
_REFERENCE_RUNS = 5  # whose median is sound even if two of them blew up
_USELESS = 2  # components in a row that the parameters do not predict, after which none is tried
_PREDICTED = 0.1  # of a component's variance, below which it is better left in the residual


class WholeGrids:
    """The grids of the runs `ids`, at the cells of the `first` of them.

    Attributes
    ----------
    rows : the places among the `ids` of the runs that are whole
    cells : (N,) the places in the flattened grid of the cells that all of those have
    values : (rows, N) less the `reference` (N,), so that single precision keeps their digits
    """

    def __init__(self, name: str, ids: Sequence[int], read: GridReader) -> None:
        _, self.first = next(read(name, ids))
        some = np.sort([self._flat(grid) for _, grid in read(name, ids[:_REFERENCE_RUNS])], axis=0)
        reference = np.nan_to_num(some[len(some) // 2])
        values = np.full((len(ids), len(self.first)), np.nan, np.float32)
        self._goes_negative = np.zeros(len(ids), bool)
        row_of = {run_id: row for row, run_id in enumerate(ids)}
        for run_id, grid in read(name, ids):
            values[row_of[run_id]] = (self._flat(grid) - reference).clip(-1e30, 1e30)
            self._goes_negative[row_of[run_id]] = (grid.values < 0).any()
        self.rows = np.flatnonzero(are_whole(values))
        self.cells = shared_cells(values, self.rows)
        self.values = packed(values, self.rows, self.cells)
        self.reference = reference[self.cells]

    def _flat(self, grid: Grid) -> np.ndarray:
        """Its values at the cells of the first grid, or NaN if it cannot be read there."""
        try:
            return grid.read_at(self.first.axes).ravel().astype(float)
        except Mismatch:
            return np.full(len(self.first), np.nan)

    @property
    def is_amount(self) -> bool:
        """Whether no run is below zero anywhere."""
        return not self._goes_negative[self.rows].any()

    def extremes(self) -> np.ndarray:
        """The values (rows, c) at each cell where some run strays furthest, as in a blow-up."""
        furthest = np.unique([np.abs(row).argmax() for row in self.values])
        return self.values[:, furthest].astype(float)

    def keep(self, is_kept: np.ndarray) -> None:
        """Forget all but some of the `rows`."""
        self.values = packed(self.values, np.flatnonzero(is_kept), np.arange(len(self.cells)))
        self.rows = self.rows[is_kept]

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values (…, N) at the cells, in the grid's shape and with NaN elsewhere."""
        whole = np.full((*values.shape[:-1], len(self.first)), np.nan)
        whole[..., self.cells] = values
        return whole.reshape(*values.shape[:-1], *self.first.values.shape)

    def model(
        self, members: np.ndarray, x: np.ndarray, learner: Learner, rng: np.random.Generator
    ) -> OutputModel:
        """From the runs that are `members` (rows,), of all the inputs `x` (rows, d)."""
        ensemble = Ensemble(self.values)
        squares, coefficients = spectrum(ensemble.gram(np.ones(len(self.cells))), members * 1.0)
        left = np.cumsum(squares[::-1])[::-1]
        needed = int((left > _NEGLIGIBLE**2 * left[0]).sum())
        count = max(min(MOST_COMPONENTS, int(members.sum()) // 2, needed), 1)
        scores = (coefficients[:count] * np.sqrt(squares[:count, None])).T[members]
        x = x[members]
        is_noisy = has_weather(learner, x, scores, np.zeros(count))
        learner = replace(learner, shaped=True, noisy=is_noisy)
        emulators = []
        is_useless: list[bool] = []
        for own in scores.T:
            learned = learner.learn(x, own, rng, tolerance=_NEGLIGIBLE * scores[:, 0].std())
            emulators.append(learner.build(x, own, learned))
            errors = emulators[-1].leave_one_out().mean - own
            is_useless.append(np.mean(errors**2) > (1 - _PREDICTED) * own.var())
            if is_useless[-_USELESS:] == [True] * _USELESS:
                break
        count = len(emulators)
        basis = ensemble.mix(coefficients[:count] / np.sqrt(squares[:count, None] + 1e-300))
        offset = ensemble.mean + ensemble.mix(members / members.sum())
        residual = np.zeros(len(offset))
        for row, own in zip(np.flatnonzero(members), scores[:, :count], strict=True):
            residual += (self.values[row] - offset - own @ basis) ** 2
        # The basis was fitted to these runs, so a new run leaves more unexplained than they do.
        residual *= len(x) / max(len(x) - count - 1, 1) ** 2
        return OutputModel(self.cells, emulators, basis, offset + self.reference, residual)
