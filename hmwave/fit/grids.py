"""A wave's grids as a few components, which are then emulated and tested as any outputs are.

A component is vᵀ(run − observations), for a direction v = Σ⁻¹p. The patterns p are the runs'
principal ones under the metric Σ⁻¹, so that the errors weight them (Salter and Williamson 2022).
Runs near the observations weigh most, which turns the basis towards those as far as the runs allow
(after Salter et al. 2019). The observations' own pattern is never a direction, as their errors
would then be counted twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hmwave.emulate.ensemble import left_out_squares, spectrum
from hmwave.fit.cells import Cells, are_whole, misses
from hmwave.fit.levels import FEWEST_RUNS
from hmwave.observe.cells import CellErrors, Metric
from hmwave.observe.model import Discrepancy
from hmwave.observe.projected import ProjectedErrors, factors_about
from hmwave.problem.arrays import ArrayTarget
from hmwave.problem.grid_targets import observed_cells
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader
from hmwave.schema import ComponentsJson, GridFit

_VAGUE_FACTOR = 0.5  # the sd of the log of a factor on an estimated discrepancy, before any fit
_MOST_RUNS = 500  # that choose the directions, whose cost grows as the square of this
_MOST_VALUES = 2**28  # of those runs, which then take 1 GiB
_NEAREST = 2  # runs for each component, which weigh about alike; further ones weigh less
_NEGLIGIBLE = 0.1  # of its errors' sd: a component that varies less would change no verdict


@dataclass(frozen=True, eq=False)
class Projection:
    """For each grid, the `columns` of its observed cells that are used and their `directions`."""

    problem: Problem
    read: GridReader
    columns: Sequence[np.ndarray]
    directions: Sequence[np.ndarray]

    def __call__(self, ids: Sequence[int]) -> np.ndarray:
        """The components (runs, q) of runs that had no part in the directions; NaN if they lack."""
        scores = np.zeros((len(ids), len(self.problem.components)))
        for target, columns, directions in zip(
            self.problem.grids.values(), self.columns, self.directions, strict=True
        ):
            for row, run_id in enumerate(ids):
                scores[row] += directions @ misses(target, [run_id], self.read)[0, columns]
        return scores


@dataclass(frozen=True, eq=False)
class Components:
    """The components' `scores` (runs, q) for the runs `ids`, and their errors.

    Attributes
    ----------
    stated, estimated, weather, guesses : as in `ProjectedErrors`, but with no weather in `stated`
    has_weather : whether the runs scatter in ways that no parameter explains
    fits : what has been found of each grid
    project : gives the scores of later runs
    """

    ids: list[int]
    scores: np.ndarray
    stated: np.ndarray
    estimated: np.ndarray
    weather: np.ndarray
    guesses: Sequence[Discrepancy]
    project: Callable[[Sequence[int]], np.ndarray]
    has_weather: bool = False
    fits: list[GridFit] = field(default_factory=list)

    def added_to(self, problem: Problem, runs: Sequence[Run]) -> list[Run]:
        """The runs, with the components among their outputs."""
        own = {
            run_id: dict(zip(problem.components, scores, strict=True))
            for run_id, scores in zip(self.ids, self.scores.tolist(), strict=True)
        }
        return [replace(run, outputs=run.outputs | own.get(run.id, {})) for run in runs]

    def errors(self, array: ArrayTarget) -> ProjectedErrors:
        grids = getattr(array.targets[0], "grids", ())
        is_observed = any(grid.settings.compare == "run" for grid in grids)
        return ProjectedErrors(
            array,
            self.guesses,
            stated=self.stated + self.weather * is_observed,
            estimated=self.estimated,
            weather=self.weather,
        )

    def encode(self) -> ComponentsJson:
        return ComponentsJson(
            runs=self.ids,
            scores=self.scores.tolist(),
            covariances=np.array([self.stated, self.estimated, self.weather]).tolist(),
            guesses=[list(guess) for guess in self.guesses],
            has_weather=self.has_weather,
            fits=self.fits,
        )

    @classmethod
    def decode(
        cls, stored: ComponentsJson, problem: Problem, runs: Sequence[Run], read: GridReader
    ) -> Self:
        """The directions are too large to store. Only a later wave needs them, and remakes them."""
        remade: list[Projection] = []

        def project(ids: Sequence[int]) -> np.ndarray:
            if not remade and (reduction := Reduction.of(problem, runs, read)):
                remade.append(reduction.projection)
            return remade[0](ids)

        stated, estimated, weather = np.array(stored["covariances"])
        guesses = [Discrepancy(*guess) for guess in stored["guesses"]]
        given = stored["runs"], np.array(stored["scores"]), stated, estimated, weather, guesses
        return cls(*given, project, stored["has_weather"], stored["fits"])


class Reduction:
    """The work of choosing the components, which holds the runs `ids` of all the `grids`.

    Attributes
    ----------
    weights : (runs,) how much each counts towards the patterns
    scores : (runs, q) their components
    projection : gives those of other runs
    """

    def __init__(
        self, problem: Problem, read: GridReader, ids: list[int], grids: Sequence[Cells]
    ) -> None:
        self.ids = ids
        self.grids = grids
        self._first_errors = [grid.first_errors() for grid in grids]
        metrics = [
            Metric(e, grid.weather) for e, grid in zip(self._first_errors, grids, strict=True)
        ]
        gram, self.weights = self._weighed(metrics, len(problem.components))
        coefficients = self._patterns(gram, len(problem.components))
        directions = [
            m(grid.runs.mix(coefficients)) for m, grid in zip(metrics, grids, strict=True)
        ]
        self.projection = Projection(problem, read, [grid.columns for grid in grids], directions)
        self.scores = sum(
            (grid.runs.products(own) + own @ grid.runs.mean for own, grid in self._each()),
            # A run's own weather is in the directions, and would make its scores too large. The
            # observations have no such part.
            start=-left_out_squares(gram).min() * coefficients.T,
        )
        sds = np.sqrt(np.sum(self.covariances(self._first_errors), axis=0).diagonal())
        sds = np.hypot(sds, np.sqrt(self._first_weather().diagonal()))
        varies = self.scores.std(axis=0) > _NEGLIGIBLE * sds
        factors = np.divide(1, sds, out=np.zeros(len(sds)), where=varies & (sds > 0))
        self.scores *= factors
        for own in directions:
            own *= factors[:, None]

    @classmethod
    def of(cls, problem: Problem, runs: Sequence[Run], read: GridReader) -> Self | None:
        """From the `runs` that are done. It is None if too few have the grids."""
        ids = _affordable(problem, ids_with_grids(problem, runs))
        if len(ids) < FEWEST_RUNS:
            return None
        values = [misses(target, ids, read) for target in problem.grids.values()]
        rows = np.flatnonzero(np.all([are_whole(own) for own in values], axis=0))
        if len(rows) < FEWEST_RUNS:
            return None
        grids = [
            Cells(target, own, rows, len(problem.components))
            for target, own in zip(problem.grids.values(), values, strict=True)
        ]
        return cls(problem, read, [ids[row] for row in rows], grids)

    def _each(self) -> list[tuple[np.ndarray, Cells]]:
        return list(zip(self.projection.directions, self.grids, strict=True))

    def _weighed(self, metrics: Sequence[Metric], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The runs' inner products, and weights that fall with their distance from the best run."""
        gram = np.zeros((len(self.ids), len(self.ids)))
        misfits = np.zeros(len(self.ids))
        for metric, grid in zip(metrics, self.grids, strict=True):
            runs = grid.runs
            gram += (
                runs.gram(1 / metric.variances)
                if metric.is_diagonal
                else runs.gram_under(metric.quickly)
            )
            misfits += 2 * runs.products(metric.quickly(runs.mean[None].copy())[0])
        best = (misfits + gram.diagonal()).argmin()
        distances = np.maximum(gram.diagonal() - 2 * gram[best] + gram[best, best], 0)
        near = np.sort(distances)[: _NEAREST * count + 1][-1] or distances.max() or 1.0
        return gram, near / (near + distances)

    def _patterns(self, gram: np.ndarray, count: int) -> np.ndarray:
        """Their coefficients (count, runs). Those beyond what the runs can give are zero."""
        squares, coefficients = spectrum(gram, self.weights)
        kept = min(count, len(gram) // 2, int((squares > 0).sum()))
        return np.pad(
            coefficients[:kept] / np.sqrt(squares[:kept, None]), ((0, count - kept), (0, 0))
        )

    def covariances(self, errors: Sequence[CellErrors]) -> tuple[np.ndarray, np.ndarray]:
        """Those of the components under each grid's `errors`: as stated, and as estimated."""
        count = self.scores.shape[1]
        stated, estimated = np.zeros((2, count, count))
        for (directions, grid), own in zip(self._each(), errors, strict=True):
            by_sds, by_discrepancy = own.projected(directions)
            stated += by_sds
            (estimated if grid.target.is_estimated else stated)[...] += by_discrepancy
        return stated, estimated

    def _first_weather(self) -> np.ndarray:
        return np.sum(
            [[own @ (grid.weather * row) for row in own] for own, grid in self._each()], 0
        )

    def with_errors(self, components: Components, errors: Sequence[CellErrors]) -> Components:
        """A component that is always zero gets an sd of 1, so that there is an inverse."""
        stated, estimated = self.covariances(errors)
        unused = np.diag(~self.scores.any(axis=0))
        return replace(components, stated=stated + unused, estimated=estimated)

    def components(self, runs: Sequence[Run]) -> Components:
        """Of all the `runs` that have the grids, with a first guess at the errors."""
        problem = self.projection.problem
        every = ids_with_grids(problem, runs)
        others = sorted(set(every) - set(_affordable(problem, every)))
        scores = np.vstack([self.scores, self.projection(others)])
        given = np.isfinite(scores).all(axis=1)
        ids = np.array([*self.ids, *others])[given].tolist()
        is_estimated = any(grid.target.is_estimated for grid in self.grids)
        guesses = factors_about(1.0, _VAGUE_FACTOR) * is_estimated
        fits = [
            GridFit(
                output=grid.target.name,
                cells=len(grid.columns),
                runs=len(ids),
                lost=grid.lost,
                **grid.reach,
            )
            for grid in self.grids
        ]
        weather = self._first_weather()
        blank = Components(ids, scores[given], weather, weather, weather, guesses, self.projection)
        return self.with_errors(replace(blank, fits=fits), self._first_errors)


def ids_with_grids(problem: Problem, runs: Sequence[Run]) -> list[int]:
    return [run.id for run in runs if run.series.issuperset(problem.grids)]


def most_runs(cells: int) -> int:
    """That are held at once, of grids with so many cells."""
    return min(_MOST_RUNS, _MOST_VALUES // cells)


def _affordable(problem: Problem, ids: list[int]) -> list[int]:
    """The runs that choose the directions: all, or else the latest and some of the rest."""
    half = most_runs(observed_cells(problem.grids.values())) // 2
    if len(ids) <= 2 * half:
        return ids
    earlier = np.linspace(0, len(ids) - half - 1, half).astype(int)
    return [ids[row] for row in earlier] + ids[-half:]
