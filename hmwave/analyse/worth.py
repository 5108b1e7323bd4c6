"""Candidate measurements, ranked by how much each should narrow a forecast."""

import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmwave.advice.learned import doubts
from hmwave.analyse.emulated import OutputEmulator
from hmwave.analyse.gridded import GridEmulator, is_grid
from hmwave.analyse.over import check_over, usual_over
from hmwave.analyse.population import Population
from hmwave.analyse.values import check_output, usual_axis
from hmwave.cores import one_blas_thread
from hmwave.errors import InputError
from hmwave.interpret.information import Regression
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader, series_among
from hmwave.problem.targets import amount
from hmwave.progress import Progress
from hmwave.tables import listing

_MOST_FORECAST = 60  # points of a series that stand for its whole variance
_FORECAST_CELLS = 200  # and cells of a grid, which differ more
_MOST_CELLS = 20_000  # of a grid that are candidates, each of which costs a regression
_GLANCE = 300  # points, which tell how much of a variance no parameter explains
_MOSTLY = 0.25  # of a forecast's variance: more than this that no parameter explains is remarked on


class Error(NamedTuple):
    """A measurement's sd: a `size`, which is a share of the true value if it `is_relative`."""

    size: float
    is_relative: bool

    @classmethod
    def of(cls, name: str, given: Any) -> "Error":
        if isinstance(given, str):
            try:
                return cls(amount(f"The sd of {name!r}", given, 1.0), True)
            except ValueError as error:
                raise InputError(str(error)) from None
        is_number = isinstance(given, Real) and not isinstance(given, bool)
        if not (is_number and 0 <= given < math.inf):
            raise InputError(
                f'The sd of {name!r} must be 0 or more, or a share such as "2%", not {given!r}.'
            )
        return cls(float(given), False)

    def sds(self, values: np.ndarray) -> np.ndarray:
        return self.size * (np.abs(values) if self.is_relative else np.ones_like(values))


class WorthRequest:
    """The arguments of `Study.worth`, checked before anything is fitted."""

    def __init__(
        self,
        definition: Definition,
        runs: Iterable[Run],
        output: str,
        measurements: Mapping[str, float | str],
        over: str | None,
    ) -> None:
        if not (isinstance(measurements, Mapping) and measurements):
            raise InputError(
                "Name what could be measured, each with the sd of its error, as in "
                '--measure level=0.1 or {"level": 0.1}.'
            )
        runs = list(runs)
        space = definition.problem.inputs
        for name in (output, *measurements):
            if name in space.fixed or space.words.get(name):
                kind = "is fixed" if name in space.fixed else "has choices"
                raise InputError(f"'{name}' {kind}, so it has no variance. Name an output.")
            if name not in space.words:
                check_output(definition, runs, name)
        self.output = output
        self.errors = {name: Error.of(name, given) for name, given in measurements.items()}
        self.over = over or usual_over(definition)
        check_over(definition, "worth", self.over)


class _Quantities:
    """Parameters and outputs at the points of a population. Each is emulated once."""

    def __init__(self, fit: WaveFit, read: GridReader, progress: Progress) -> None:
        self._fit = fit
        self._read = read
        self._progress = progress
        self._emulators: dict[str, OutputEmulator | GridEmulator] = {}

    def _emulator(self, name: str) -> OutputEmulator | GridEmulator:
        if name not in self._emulators:
            fit = self._fit
            if is_grid(fit.problem, fit.training.runs, name, self._read):
                self._emulators[name] = GridEmulator(fit, name, self._read, self._progress)
            else:
                read = series_among(self._read)
                self._emulators[name] = OutputEmulator(
                    fit, name, read, self._progress, is_rough=True
                )
        return self._emulators[name]

    def _parameter(self, name: str, population: Population) -> np.ndarray:
        space = self._fit.problem.inputs
        return space.from_unit(population.points)[:, [space.names.index(name)]]

    def forecast(self, name: str, population: Population, rng: np.random.Generator) -> np.ndarray:
        """Its values (m, c), at some of its points or cells if it has many."""
        if name in self._fit.problem.inputs.words:
            return self._parameter(name, population)
        emulator = self._emulator(name)
        if isinstance(emulator, OutputEmulator):
            return emulator.values(population, _MOST_FORECAST)[1]
        cells = emulator.some_cells(_FORECAST_CELLS)
        pieces = emulator.draws(population.points, population.in_first, rng, cells=cells)
        return np.vstack([values for _, values in pieces]).T

    def unexplained(self, name: str, population: Population) -> float:
        """The share of a number's or a series' variance that is noise or the emulator's error."""
        emulator = self._emulators.get(name)
        if not isinstance(emulator, OutputEmulator):
            return 0.0
        some = population.first(_GLANCE)
        runs, medians = (
            emulator.values(own, _MOST_FORECAST)[1] for own in (some, some.without_luck())
        )
        return min(
            float((runs - medians).var(axis=0).sum() / (runs.var(axis=0).sum() + 1e-300)), 1.0
        )

    def candidates(
        self,
        name: str,
        population: Population,
        error: Error,
        regression: Regression,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """A row for the quantity, or for each of its points or cells."""

        def removed(values: np.ndarray, _places: object = None) -> np.ndarray:
            return regression.variance_removed(values, error.sds(values))[None]

        if name in self._fit.problem.inputs.words:
            return _rows(name, [name], removed(self._parameter(name, population))[0])
        emulator = self._emulator(name)
        if isinstance(emulator, GridEmulator):
            grids = emulator.grids
            if len(grids.cells) > _MOST_CELLS:
                raise InputError(
                    f"'{name}' has {len(grids.cells):,} cells, and `worth` can rank "
                    f"{_MOST_CELLS:,}. Name summaries of it under [derived], such as means over "
                    "regions."
                )
            pieces = emulator.draws(population.points, population.in_first, rng)
            shares = np.concatenate([removed(values.T)[0] for _, values in pieces])
            return _rows(name, [f"{name}[{grids.first.label(c)}]" for c in grids.cells], shares)
        shares = emulator.summarise(population, removed)[0]
        if not any(name in run.series for run in self._fit.training.runs):
            return _rows(name, [name], shares)
        axis = usual_axis(self._fit, name, series_among(self._read))
        return _rows(name, [f"{name}[{label}]" for label in axis.labels()], shares)


def _rows(name: str, labels: list[str], shares: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"measurement": labels, "output": name, "variance_removed": shares})


def worth_by_output(
    fit: WaveFit, request: WorthRequest, read: GridReader, progress: Progress
) -> Iterator[pd.DataFrame]:
    """For each quantity that could be measured, a row for each of its points, in their order.

    A measurement is of another run than the forecast's, so their noise and the emulators' errors
    are independent. That understates its worth, unless it is of the very number that is forecast.
    """
    rng = fit.problem.rng(fit.wave, "explain")
    quantities = _Quantities(fit, read, progress)
    with one_blas_thread():
        population = Population.over(fit, request.over, progress, "forecast")
        forecast = quantities.forecast(request.output, population, rng)
        if not (forecast.std(axis=0) > 1e-12 * np.abs(forecast).max(axis=0)).any():
            raise InputError(f"'{request.output}' does not vary, so no measurement can narrow it.")
        regression = Regression(forecast, rng)
        other_runs = population.redrawn(rng)
        for name, error in request.errors.items():
            progress.step(f"Weighing {name}")
            is_itself = name == request.output and forecast.shape[1] == 1
            own = population if is_itself else other_runs
            yield quantities.candidates(name, own, error, regression, rng)
        names = dict.fromkeys([request.output, *request.errors])
        shares = {name: quantities.unexplained(name, population) for name in names}
    is_noisy = fit.problem.emulator.noisy
    share = shares.pop(request.output)
    if share > _MOSTLY:
        progress.warn(
            f"About {share:.0%} of the variance of '{request.output}' is {'noise or ' * is_noisy}"
            "the emulator's error, which no measurement of anything else removes."
        )
    vague = [name for name, own in shares.items() if own > _MOSTLY]
    if vague and not is_noisy:
        progress.warn(
            f"The emulators of {listing(vague)} are vague, so measuring may be worth more than "
            "this says. More runs would tell."
        )
    if request.over != "prior" and "does_not_fit" not in fit.scores:
        for warning in doubts(fit.scores, "the ranking"):
            progress.warn(warning)


def worth(
    fit: WaveFit, request: WorthRequest, read: GridReader, progress: Progress
) -> pd.DataFrame:
    """The best first. A point of a series that too few runs reach has no row."""
    table = pd.concat(worth_by_output(fit, request, read, progress)).dropna()
    table = table.sort_values("variance_removed", ascending=False, kind="stable")
    table = table.reset_index(drop=True)
    table.attrs |= {"output": request.output, "over": request.over}
    return table
