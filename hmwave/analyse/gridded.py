"""Forecasts and predictions of outputs that are grids."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hmwave.analyse.wild import without_wild_runs
from hmwave.axes.axis import Axis
from hmwave.axes.lookup import Mismatch
from hmwave.axes.regrid import Regridding
from hmwave.emulate.outputs import OutputModel
from hmwave.errors import InputError
from hmwave.fit.grids import most_runs
from hmwave.fit.levels import learner_for
from hmwave.fit.model import FEWEST_TRUSTED_RUNS
from hmwave.fit.whole_grids import WholeGrids
from hmwave.match.regime import Regime
from hmwave.match.wave import WaveFit
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader, Series
from hmwave.progress import Progress
from hmwave.tables import counted
from hmwave.tables.limits import MAX_GRID_VALUES

_MOST_DRAWN = 2**28  # values in all, beyond which a forecast is over fewer points
_FEWEST_DRAWS = 400  # which place the ends of a 95% band to about 4% of its width
_AT_ONCE = 2**22  # values that are drawn at a time
_MOST_PREDICTED = MAX_GRID_VALUES // 4  # values of each statistic, which take 512 MiB


def is_grid(problem: Problem, runs: Sequence[Run], name: str, read: GridReader) -> bool:
    """Whether the runs' output of this name has several dimensions, or is observed as a grid."""
    ids = [run.id for run in runs if name in run.series][:1]
    return any(name in problem.grids or not isinstance(g, Series) for _, g in read(name, ids))


class GridEmulator:
    """The emulators of the grid `name`. Each is fitted when a point first needs it."""

    def __init__(self, fit: WaveFit, name: str, read: GridReader, progress: Progress) -> None:
        self._fit = fit
        self._name = name
        training = fit.training
        ranked = np.argsort(training.misfit, kind="stable")
        rows = np.array([row for row in ranked if name in training.runs[row].series], int)
        if len(rows) >= FEWEST_TRUSTED_RUNS:
            # The nearest runs, and some of the rest.
            half = most_runs(len(next(read(name, [training.runs[rows[0]].id]))[1])) // 2
            rest = np.random.default_rng(0).permutation(rows[half:])
            rows = np.append(rows[:half], rest[:half])
            self.grids = WholeGrids(name, [training.runs[row].id for row in rows], read)
            rows = rows[self.grids.rows]
        if len(rows) < FEWEST_TRUSTED_RUNS:
            raise InputError(
                f"Only {counted(len(rows), 'run')} gave all of {name!r}, too few to emulate it. "
                "Add runs that report it."
            )
        self._rows = without_wild_runs(fit, name, rows, self.grids.extremes(), progress)
        self.grids.keep(np.isin(rows, self._rows))
        self._models: dict[bytes, OutputModel] = {}

    def _model(self, rows: np.ndarray) -> OutputModel:
        """Of those of the wave's runs `rows` that have the grid, or of all if they are too few."""
        members = np.isin(self._rows, rows)
        members |= members.sum() < 2 * FEWEST_TRUSTED_RUNS
        if members.tobytes() not in self._models:
            problem = self._fit.problem
            given = self._fit.training.x[self._rows], learner_for(problem)
            rng = problem.rng(self._fit.wave, "fit")
            self._models[members.tobytes()] = self.grids.model(members, *given, rng)
        return self._models[members.tobytes()]

    def _applying(
        self, points: np.ndarray, in_first: np.ndarray
    ) -> Iterator[tuple[OutputModel, np.ndarray]]:
        """Each model with the rows of its points. Near a match, it is of the best runs alone."""
        split = self._fit.predictive.split
        for regime, is_within in zip(
            self._fit.predictive.regimes, [in_first, ~in_first], strict=False
        ):
            every = self._rows
            if split:
                every = np.flatnonzero(split.in_first == (regime is self._fit.regime))
            rows = np.flatnonzero(is_within)
            finest = _finest(regime)
            is_near = regime.depths(points[rows]) >= finest[0] if len(rows) else rows > 0
            for runs, own in ((every, ~is_near), (np.intersect1d(every, finest[1]), is_near)):
                if own.any():
                    yield self._model(runs), rows[own]

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The simulator's mean at each point, and its sd; both of the shape (m, *grid)."""
        if len(points) * len(self.grids.first) > _MOST_PREDICTED:
            raise InputError(
                f"{len(points):,} points of '{self._name}' would pass the limit of "
                f"{_MOST_PREDICTED:,} values. Give fewer points at a time."
            )
        means, variances = np.empty((2, len(points), len(self.grids.cells)))
        for model, rows in self._applying(points, self._fit.regime.chance(points) >= 0.5):
            latent = model.latent(points[rows], None, False).mT
            means[rows] = model.offset + latent[0] @ model.basis
            variances[rows] = latent[1] @ model.basis**2 + model.unexplained
        return self.grids.on_grid(means), self.grids.on_grid(np.sqrt(variances))

    def some_cells(self, count: int) -> np.ndarray:
        """At most so many of the cells, at random, which stand for the whole grid's variance."""
        return np.sort(np.random.default_rng(0).permutation(len(self.grids.cells))[:count])

    def means(self, points: np.ndarray, in_first: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The simulator's (m, cells) at some points, if they are `in_first` regime or not."""
        means = np.empty((len(points), len(cells)))
        for model, rows in self._applying(points, in_first):
            latent = model.latent(points[rows], None, False)[0].T
            means[rows] = model.offset[cells] + latent @ model.basis[:, cells]
        return means

    def band(
        self, points: np.ndarray, in_first: np.ndarray, levels: Sequence[float], of_readings: bool
    ) -> np.ndarray:
        """The quantiles (levels, *grid) of one run at each of some points, or of its readings."""
        cells = len(self.grids.cells)
        count = min(max(_MOST_DRAWN // cells, _FEWEST_DRAWS), len(points))
        rng = self._fit.problem.rng(self._fit.wave, "forecast")
        chosen = rng.permutation(len(points))[:count]
        errors = self._error_variances() if of_readings else np.zeros(cells)
        band = np.empty((len(levels), cells))
        for some, values in self.draws(points[chosen], in_first[chosen], rng, errors):
            band[:, some] = np.quantile(np.sort(values, axis=1), levels, axis=1)
        if self.grids.is_amount and not of_readings:
            band = np.maximum(band, 0)
        return self.grids.on_grid(band)

    def draws(
        self,
        points: np.ndarray,
        in_first: np.ndarray,
        rng: np.random.Generator,
        errors: np.ndarray | float = 0.0,
        cells: np.ndarray | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few of the `cells` at a time, and one run's values there (cells, m).

        Independent errors are added, whose variances are the `errors`.
        """
        count = len(points)
        errors = np.broadcast_to(errors, len(self.grids.cells))
        cells = np.arange(len(errors)) if cells is None else cells
        drawn = []
        for model, rows in self._applying(points, in_first):
            means, variances = model.latent(points[rows], None, True).mT
            drawn.append((model, rows, rng.normal(means, np.sqrt(variances))))
        scores = ndtri(rng.permutation((np.arange(count) + 0.5) / count))
        for some in np.array_split(cells, 1 + len(cells) * count // _AT_ONCE):
            values = np.empty((len(some), count))
            for model, rows, latent in drawn:
                sds = np.sqrt(model.residual[some] + errors[some])
                values[:, rows] = (model.offset[some] + latent @ model.basis[:, some]).T
                values[:, rows] += np.outer(sds, scores[rows])
            yield some, values

    def _error_variances(self) -> np.ndarray:
        """Of a reading of each cell. One that was not observed has the usual errors."""
        target = self._fit.problem.grids[self._name]
        observed = target.observed
        variances = np.where(
            np.isnan(observed.values), np.nan, target.sds**2 + target.discrepancies**2
        )
        own = np.full(self.grids.first.values.shape, np.nan)
        with suppress(Mismatch):
            own = Regridding(observed.axes, self.grids.first.axes)(variances)
        own = np.where(np.isnan(own), np.nanmedian(variances), own)
        learned = [e for e in self._fit.scores.get("discrepancy", []) if e["output"] == self._name]
        return own.ravel()[self.grids.cells] + sum(each["discrepancy"] ** 2 for each in learned)

    def holding(self, values: np.ndarray) -> Grid:
        """Values of the grid's shape, with its coordinates and units."""
        first = self.grids.first
        target = self._fit.problem.grids.get(self._name)
        return Grid(first.axes, values, first.units or (target.observed.units if target else ""))


def _finest(regime: Regime) -> tuple[int, np.ndarray]:
    """The regime's finest focus level, and its runs."""
    fitted = min(regime.models, key=lambda own: (not own.level, len(own.rows)))
    return fitted.level, fitted.rows if fitted.level else np.concatenate(
        [m.rows for m in regime.models]
    )


def by_point(grid: Grid, values: np.ndarray) -> Grid:
    """Values (m, *grid) as a grid with a first dimension `point`."""
    return Grid(
        (replace(Axis.positions(len(values)), name="point"), *grid.axes), values, grid.units
    )


def as_table(grids: Mapping[str, Grid]) -> pd.DataFrame:
    """A row for each cell, with a column for each dimension and for each of the like `grids`."""
    first = next(iter(grids.values()))
    places = [
        np.arange(len(axis)) if axis.kind == "positions" and axis.names is None else axis.column()
        for axis in first.axes
    ]
    table = pd.MultiIndex.from_product(places, names=first.dimensions).to_frame(index=False)
    table = table.assign(**{name: grid.values.ravel() for name, grid in grids.items()})
    if first.units:
        table.attrs["units"] = first.units
    return table
