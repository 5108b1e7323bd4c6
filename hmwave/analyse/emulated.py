"""A number or a series at the points of a population, whether or not the wave emulates it."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import numpy as np

from hmwave.analyse.population import Population
from hmwave.analyse.values import values_of
from hmwave.analyse.wild import without_wild_runs
from hmwave.calibrate.forecast import Draws, as_runs_give
from hmwave.errors import InputError
from hmwave.fit.model import FEWEST_TRUSTED_RUNS, FittedModel
from hmwave.fit.series import SeriesFitter
from hmwave.match.building import fitter_for
from hmwave.match.regime import Regime
from hmwave.match.wave import WaveFit
from hmwave.problem.series import SeriesReader
from hmwave.progress import Progress
from hmwave.scale import Scale, Scales
from hmwave.tables import counted

_COVERED = 0.5  # of the runs must reach a point of the series for it to be forecast
_AT_ONCE = 500  # points of a series whose draws are held, which bounds the memory

Applying = Callable[[Regime, np.ndarray], Iterable[tuple[FittedModel, np.ndarray]]]
"""The models that apply in a regime, each with the rows of some points at which it does."""
Summary = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the values (m, c) of some outputs, and their places, to what is kept of them (k, c)."""


def _least(y: np.ndarray) -> float:
    """A whole series that no run takes below zero is an amount, which cannot go there."""
    return 0.0 if y.shape[1] > 1 and not (y < 0).any() else -np.inf


class _Afresh:
    """What is emulated for this forecast alone: the points `reached`, which enough runs gave.

    No band goes below the `least` value.
    """

    def __init__(
        self, fit: WaveFit, output: str, y: np.ndarray, progress: Progress, is_rough: bool
    ) -> None:
        self._is_rough = is_rough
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
        self._series: dict[Regime, SeriesFitter] = {}
        self._models: dict[tuple[Regime, int], FittedModel] = {}
        self.least = _least(self._y[self._rows])

    def _runs_in(self, regime: Regime) -> np.ndarray:
        """A regime with too few runs of its own takes them all."""
        rows = self._rows
        split = self._fit.predictive.split
        own = rows[split.in_first[rows] == (regime is self._fit.regime)] if split else rows
        return own if len(own) >= FEWEST_TRUSTED_RUNS else rows

    def applying(
        self, regime: Regime, points: np.ndarray
    ) -> Iterator[tuple[FittedModel, np.ndarray]]:
        """As `Regime.applying`. Each model is fitted when a point first needs it."""
        if regime not in self._series:
            rows = self._runs_in(regime)
            self._series[regime] = SeriesFitter(self._fitter, self._y, rows, self._is_rough)
        series = self._series[regime]
        levels = np.where(regime.depths(points, series.finest) == series.finest, series.finest, 0)
        for level in np.unique(levels).tolist():
            if (regime, level) not in self._models:
                rng = self._fit.problem.rng(self._fit.wave, "fit")
                self._models[regime, level] = series.fit(level, rng)
            yield self._models[regime, level], np.flatnonzero(levels == level)


def _in_the_wave(
    fit: WaveFit, columns: np.ndarray, regime: Regime, points: np.ndarray
) -> Iterator[tuple[FittedModel, np.ndarray]]:
    """The wave's own models of the outputs `columns`, where they apply."""
    regime = regime if regime.emulated[columns].all() else fit.regime
    for levels in regime.groups:
        if np.isin(levels[0].columns, columns).any():
            yield from regime.applying(levels, points)


def _pieces(
    fit: WaveFit, population: Population, applying: Applying, columns: np.ndarray, scales: Scales
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some places among the models' outputs `columns`, and the values (m, places) there."""
    points = population.points
    draws = []
    within = [population.in_first, ~population.in_first]
    for regime, rows in zip(fit.predictive.regimes, map(np.flatnonzero, within), strict=False):
        for fitted, own in applying(regime, points[rows]) if len(rows) else ():
            draws.append(Draws(fitted, points, rows[own], population.luck))
    for places in np.array_split(np.arange(len(columns)), 1 + len(columns) // _AT_ONCE):
        values = np.empty((len(points), len(places)))
        for each in draws:
            each.fill(values, columns[places], scales)
        yield places, values


def wave_values(fit: WaveFit, population: Population, columns: np.ndarray) -> np.ndarray:
    """The values (m, columns) of some outputs that the wave has emulators for."""
    pieces = _pieces(fit, population, partial(_in_the_wave, fit, columns), columns, fit.scales)
    return np.hstack([values for _, values in pieces])


class OutputEmulator:
    """Of the number or series `name`. What the wave emulates is never emulated again.

    If it `is_rough`, the rest is emulated more quickly: well enough to draw or to rank.

    Attributes
    ----------
    at : the label of each point that was asked for, which is NaN for a number
    columns : the place of each of the series' points among the wave's outputs, or −1
    """

    def __init__(
        self,
        fit: WaveFit,
        name: str,
        read: SeriesReader,
        progress: Progress,
        is_rough: bool = False,
    ) -> None:
        self._is_rough = is_rough
        self._fit = fit
        self._name = name
        self._progress = progress
        self._y, self.columns, self._asked, self.at = values_of(fit, name, read)
        self._is_emulated = (self.columns >= 0) & fit.regime.emulated[self.columns]

    @property
    def of_runs(self) -> np.ndarray:
        """The runs' own values (runs, asked)."""
        return self._y[:, self._asked]

    @cached_property
    def _afresh(self) -> _Afresh:
        self._progress.step(f"Emulating {self._name}")
        return _Afresh(self._fit, self._name, self._y, self._progress, self._is_rough)

    def _values(self, population: Population) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the series' points at a time, and their values."""
        is_noisy = population.luck and self._fit.problem.emulator.noisy
        for places, values in self._emulated(population):
            yield places, as_runs_give(values, self._y[:, places]) if is_noisy else values

    def _emulated(self, population: Population) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        fit = self._fit
        asked = self._asked
        own = asked[self._is_emulated[asked]]
        if len(own):
            applying = partial(_in_the_wave, fit, self.columns[own])
            for some, values in _pieces(fit, population, applying, self.columns[own], fit.scales):
                yield own[some], np.maximum(values, _least(self._y))
        if len(own) == len(asked):
            return
        afresh = self._afresh
        reached = np.flatnonzero(afresh.reached)
        wanted = np.flatnonzero(np.isin(reached, asked) & ~self._is_emulated[reached])
        if len(wanted):
            unscaled = Scales(Scale() for _ in reached)
            for some, values in _pieces(fit, population, afresh.applying, wanted, unscaled):
                yield reached[wanted[some]], np.maximum(values, afresh.least)

    def _too_few(self) -> InputError:
        return InputError(
            f"Too few runs gave {self._name!r} to forecast it. Add runs that report it."
        )

    def summarise(self, population: Population, summary: Summary) -> np.ndarray:
        """The `summary` (k, asked). It is NaN at a point that too few runs reach."""
        result = None
        for places, values in self._values(population):
            own = summary(values, places)
            if result is None:
                result = np.full((len(own), len(self.columns)), np.nan)
            result[:, places] = own
        if result is None:
            raise self._too_few()
        return result[:, self._asked]

    def values(self, population: Population, most: int) -> tuple[np.ndarray, np.ndarray]:
        """At `most` so many of the points, evenly: their places among those asked, and values."""
        step = 1 + (len(self._asked) - 1) // most
        kept = [
            (places[places % step == 0], values[:, places % step == 0])
            for places, values in self._values(population)
        ]
        if not kept:
            raise self._too_few()
        places = np.concatenate([own for own, _ in kept])
        order = np.argsort(places)
        return np.searchsorted(self._asked, places[order]), np.hstack([own for _, own in kept])[
            :, order
        ]
