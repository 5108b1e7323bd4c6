"""A median and band for a number, a series or a grid, over what the observations leave."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from hmwave.advice.misfit import TOO_SURE
from hmwave.analyse.gridded import GridEmulator, as_table, is_grid
from hmwave.analyse.over import check_over, points_over
from hmwave.analyse.readings import future_readings, observed_values
from hmwave.analyse.values import usual_axis, values_of
from hmwave.analyse.wild import without_wild_runs
from hmwave.calibrate.forecast import Draws, as_runs_give, first_regime_chance
from hmwave.errors import InputError, suggest
from hmwave.fit.model import FEWEST_TRUSTED_RUNS, FittedModel
from hmwave.fit.series import SeriesFitter
from hmwave.match.building import fitter_for
from hmwave.match.regime import Regime
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.grid import Grid
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader, SeriesReader, point_of, series_among
from hmwave.progress import Progress
from hmwave.scale import Scale, Scales
from hmwave.tables import counted, listing

BAND = ("lower", "median", "upper")
_POINTS = 4000  # which place the ends of a 95% band to about 1% of its width
_COVERED = 0.5  # of the runs must reach a point of the series for it to be forecast
_AT_ONCE = 500  # points of a series whose draws are held, which bounds the memory

Applying = Callable[[Regime, np.ndarray], Iterable[tuple[FittedModel, np.ndarray]]]
"""The models that apply in a regime, each with the rows of some points at which it does."""
Finish = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the draws (m, c) of some of the outputs that were asked for, and their rows, to a band."""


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
        known = dict.fromkeys(name for run in runs for name in (*sorted(run.series), *run.outputs))
        known |= dict.fromkeys(definition.problem.derived if known else ())
        point = point_of(str(output))
        if known and output not in known and not (point and point[0] in known):
            hint = suggest(str(output), known) or f" They gave {listing(list(known))}."
            raise InputError(f"No run gave an output {output!r}.{hint}")
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        goal = definition.goal
        over = over or (
            "nroy" if goal.has_region else "posterior" if goal.has_posterior else "prior"
        )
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


def _least(y: np.ndarray) -> float:
    """A whole series that no run takes below zero is an amount, which cannot go there."""
    return 0.0 if y.shape[1] > 1 and not (y < 0).any() else -np.inf


class _Afresh:
    """What is emulated for this forecast alone: the points `reached`, which enough runs gave.

    No band goes below the `least` value.
    """

    def __init__(self, fit: WaveFit, output: str, y: np.ndarray, progress: Progress) -> None:
        given = np.isfinite(y)
        self.reached = given.sum(axis=0) >= max(_COVERED * given.any(axis=1).sum(), 1)
        self._y = y[:, self.reached]
        rows = np.flatnonzero(given[:, self.reached].all(axis=1) & self.reached.any())
        if len(rows) < FEWEST_TRUSTED_RUNS:
            raise InputError(
                f"Only {counted(len(rows), 'run')} gave all of {output!r}, too few to forecast it. "
                "Add runs that report it."
            )
        self._fit = fit
        self._fitter = fitter_for(fit.problem, fit.training, fit.wave)
        self._rows = without_wild_runs(fit, output, rows, self._y[rows], progress)
        self.least = _least(self._y[self._rows])

    def applying(
        self, regime: Regime, points: np.ndarray
    ) -> Iterator[tuple[FittedModel, np.ndarray]]:
        """As `Regime.applying`. A regime with too few runs of its own takes them all."""
        rows = self._rows
        split = self._fit.predictive.split
        if split:
            own = rows[split.in_first[rows] == (regime is self._fit.regime)]
            rows = own if len(own) >= FEWEST_TRUSTED_RUNS else rows
        rng = self._fit.problem.rng(self._fit.wave, "fit")
        series = SeriesFitter(self._fitter, self._y, rows)
        levels = np.where(regime.depths(points, series.finest) == series.finest, series.finest, 0)
        for level in np.unique(levels).tolist():
            yield series.fit(level, rng), np.flatnonzero(levels == level)


class _Population:
    """The points that a forecast is over, each with its regime and its own random numbers."""

    def __init__(self, fit: WaveFit, over: str, progress: Progress) -> None:
        if "does_not_fit" in fit.scores and over != "prior" and fit.sample.found:
            progress.warn(f"{TOO_SURE.format('band')} {fit.scores['closest_fit']['message']}")
        rng = fit.problem.rng(fit.wave, "forecast")
        self._fit = fit
        self.points, _ = points_over(fit, over, _POINTS, rng, progress, rough=True)
        # Evenly spaced levels in a random order leave less Monte-Carlo error than random ones.
        levels = (np.arange(_POINTS) + 0.5) / _POINTS
        self._scores = ndtri(rng.permutation(levels))
        self._picks = rng.permutation(levels)
        chance = first_regime_chance(fit, self.points, matched=over != "prior")
        self.in_first = rng.permutation(levels) < chance

    def bands(
        self, applying: Applying, columns: np.ndarray, scales: Scales, y: np.ndarray, band: Finish
    ) -> np.ndarray:
        """The `band` (3, columns) of some models' outputs, of which the runs gave `y`."""
        draws = []
        for regime, within in zip(
            self._fit.predictive.regimes, [self.in_first, ~self.in_first], strict=False
        ):
            rows = np.flatnonzero(within)
            for fitted, own in applying(regime, self.points[rows]) if len(rows) else ():
                draws.append(Draws(fitted, self.points, rows[own], self._scores, self._picks))
        bands = []
        for some in np.array_split(np.arange(len(columns)), 1 + len(columns) // _AT_ONCE):
            values = np.empty((_POINTS, len(some)))
            for each in draws:
                each.fill(values, columns[some], scales)
            if self._fit.problem.emulator.noisy:
                values = as_runs_give(values, y[:, some])
            bands.append(band(values, some))
        return np.hstack(bands)


def _in_the_wave(
    fit: WaveFit, columns: np.ndarray, regime: Regime, points: np.ndarray
) -> Iterator[tuple[FittedModel, np.ndarray]]:
    """The wave's own models of the outputs `columns`, where they apply."""
    regime = regime if regime.emulated[columns].all() else fit.regime
    for levels in regime.groups:
        if np.isin(levels[0].columns, columns).any():
            yield from regime.applying(levels, points)


def grid_band(
    fit: WaveFit, request: ForecastRequest, emulator: GridEmulator, progress: Progress
) -> dict[str, Grid]:
    with threadpool_limits(1):
        sample = _Population(fit, request.over, progress)
        progress.step(f"Emulating {request.output}")
        band = emulator.band(sample.points, sample.in_first, request.levels, request.observations)
    return dict(zip(BAND, map(emulator.holding, band), strict=True))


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
    fit: WaveFit, request: ForecastRequest, read: GridReader, progress: Progress
) -> pd.DataFrame:
    """`at`, or a grid's dimensions, and the `BAND`."""
    if is_grid(fit.problem, fit.training.runs, request.output, read):
        table = as_table(forecast_grids(fit, request, read, progress))
    else:
        table = _series_band(fit, request, series_among(read), progress)
    table.attrs |= request.attributes
    return table


def _series_band(
    fit: WaveFit, request: ForecastRequest, read: SeriesReader, progress: Progress
) -> pd.DataFrame:
    """Of a number too. What the wave emulates is never emulated again."""
    name = request.output
    levels = request.levels
    y, columns, asked, at = values_of(fit, name, read)
    emulated = (columns >= 0) & fit.regime.emulated[columns]
    band = np.full((3, len(columns)), np.nan)
    readings = future_readings(fit, name, columns) if request.observations else None

    def band_of(
        places: np.ndarray, least: float, values: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        values = np.maximum(values, least)
        if readings:
            values = readings(values, columns[places[rows]])
        return np.quantile(values, levels, axis=0)

    with threadpool_limits(1):
        sample = _Population(fit, request.over, progress)
        places = asked[emulated[asked]]
        if len(places):
            applying = partial(_in_the_wave, fit, columns[places])
            finish = partial(band_of, places, _least(y))
            band[:, places] = sample.bands(
                applying, columns[places], fit.scales, y[:, places], finish
            )
        if len(places) < len(asked):
            progress.step(f"Emulating {name}")
            afresh = _Afresh(fit, name, y, progress)
            reached = np.flatnonzero(afresh.reached)
            wanted = np.flatnonzero(np.isin(reached, asked) & ~emulated[reached])
            places = reached[wanted]
            if len(places):
                unscaled = Scales(Scale() for _ in reached)
                finish = partial(band_of, places, afresh.least)
                band[:, places] = sample.bands(
                    afresh.applying, wanted, unscaled, y[:, places], finish
                )
    blank = np.isnan(band[0, asked]).sum()
    if blank == len(asked):
        raise InputError(f"Too few runs gave {name!r} to forecast it. Add runs that report it.")
    if blank:
        progress.warn(
            f"Most runs lack {counted(blank, 'point')} of {name!r}, so those are left blank."
        )
    lower, median, upper = band[:, asked]
    return pd.DataFrame({"at": at, "lower": lower, "median": median, "upper": upper})
