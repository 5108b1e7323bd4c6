"""A median and band for a number, a series or a grid, over what the observations leave."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hmwave.analyse.emulated import OutputEmulator
from hmwave.analyse.gridded import GridEmulator, as_table, is_grid
from hmwave.analyse.over import check_over, usual_over
from hmwave.analyse.population import Population
from hmwave.analyse.readings import future_readings, observed_values
from hmwave.analyse.values import check_output, usual_axis
from hmwave.cores import one_blas_thread
from hmwave.errors import InputError
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.grid import Grid
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader, series_among
from hmwave.progress import Progress
from hmwave.tables import counted

BAND = ("lower", "median", "upper")


class ForecastRequest:
    """The arguments of `Study.forecast`, checked before anything is fitted."""

    def __init__(
        self,
        definition: Definition,
        runs: Iterable[Run],
        output: str,
        over: str | None,
        level: float,
        observations: bool = False,
    ) -> None:
        check_output(definition, runs, output)
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        over = over or usual_over(definition)
        check_over(definition, "forecast", over)
        if observations and output not in definition.problem.grids:
            observed_values(definition, output)
        self.observations: bool = bool(observations)
        self.output: str = output
        self.over: str = over
        self.level: float = float(level)

    @property
    def levels(self) -> list[float]:
        return [(1 - self.level) / 2, 0.5, (1 + self.level) / 2]

    @property
    def attributes(self) -> dict[str, Any]:
        """What a table or a file says of itself."""
        stated = {"output": self.output, "over": self.over, "level": self.level}
        return stated | {"observations": True} if self.observations else stated


def _cells_band(
    request: ForecastRequest, emulator: GridEmulator, population: Population
) -> dict[str, Grid]:
    given = population.points, population.in_first, request.levels, request.observations
    return dict(zip(BAND, map(emulator.holding, emulator.band(*given)), strict=True))


def grid_band(
    fit: WaveFit, request: ForecastRequest, emulator: GridEmulator, progress: Progress
) -> dict[str, Grid]:
    with one_blas_thread():
        population = Population.over(fit, request.over, progress)
        progress.step(f"Emulating {request.output}")
        return _cells_band(request, emulator, population)


def forecast_grids(
    fit: WaveFit, request: ForecastRequest, read: GridReader, progress: Progress
) -> dict[str, Grid]:
    """The band of a grid, a series or a number, with its coordinates and units."""
    name = request.output
    if is_grid(fit.problem, fit.training.runs, name, read):
        return grid_band(fit, request, GridEmulator(fit, name, read, progress), progress)
    table = forecast(fit, request, read, progress)
    held = read(name, [run.id for run in fit.training.runs if name in run.series][:1])
    for _, first in held:
        axis = usual_axis(fit, name, series_among(read))
        axis = replace(axis, name=axis.name if len(axis.columns) == 1 else "at")
        return {end: Grid((axis,), table[end].to_numpy(), first.units) for end in BAND}
    units = fit.problem.targets[name].units if name in fit.problem.targets else ""
    return {end: Grid((), table[end].to_numpy().reshape(()), units) for end in BAND}


def forecast(
    fit: WaveFit,
    request: ForecastRequest,
    read: GridReader,
    progress: Progress,
    is_rough: bool = False,
) -> pd.DataFrame:
    """`at`, or a grid's dimensions, and the `BAND`. A rough one is good enough to draw."""
    band_over = forecaster(fit, request, read, progress, is_rough)
    with one_blas_thread():
        count = len(fit.sample.points) if is_rough else None
        population = Population.over(fit, request.over, progress, count=count)
        progress.step(f"Emulating {request.output}")
        table = band_over(population)
    table.attrs |= request.attributes
    return table


def forecaster(
    fit: WaveFit,
    request: ForecastRequest,
    read: GridReader,
    progress: Progress,
    is_rough: bool = False,
) -> Callable[[Population], pd.DataFrame]:
    """What gives the table of `forecast` over any population, and emulates the output only once."""
    name = request.output
    if is_grid(fit.problem, fit.training.runs, name, read):
        band_over = partial(_cells_band, request, GridEmulator(fit, name, read, progress))
        return lambda population: as_table(band_over(population))
    emulator = OutputEmulator(fit, name, series_among(read), progress, is_rough)
    readings = future_readings(fit, name, emulator.columns) if request.observations else None

    def quantiles(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        values = readings(values, emulator.columns[places]) if readings else values
        return np.quantile(values, request.levels, axis=0)

    def table_over(population: Population) -> pd.DataFrame:
        band = emulator.summarise(population, quantiles)
        if blank := np.isnan(band[0]).sum():
            progress.warn(
                f"Most runs lack {counted(blank, 'point')} of {name!r}, so those are left blank."
            )
        return pd.DataFrame({"at": emulator.at} | dict(zip(BAND, band, strict=True)))

    return table_over
