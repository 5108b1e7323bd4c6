"""All that the interactive page holds, as JSON for explorer.js."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from hmwave.advice.learned import doubts
from hmwave.analyse.emulated import OutputEmulator, wave_values
from hmwave.analyse.gridded import is_grid
from hmwave.analyse.population import Population
from hmwave.analyse.surroundings import TODAY, Needs, Surroundings, surroundings
from hmwave.analyse.values import usual_axis
from hmwave.errors import InputError
from hmwave.fit.training import raw_outputs
from hmwave.match.nested import SCALES
from hmwave.match.wave import WaveFit
from hmwave.problem.parameters import spelt
from hmwave.progress import working_on
from hmwave.report.series import MOST_SERIES, observations
from hmwave.report.view import View
from hmwave.tables import csv_cell, inert, listing

Json = dict[str, Any]

_MOST_NUMBERS = 12  # of the wave's outputs that get a panel unasked
_MOST_UNLISTED = 2  # other numbers that do, each of which must be emulated first
_MOST_SWITCHES = 15  # targets: the rest share one
_MOST_RUNS = 1000  # that are marked, the best first
_MOST_PLACES = 600  # along a series, which is about the width of its panel in pixels
_MOST_PATTERNS = 24  # that a series' curves are stored as, like the emulator's own components
_UNSEEN = 0.003  # of the curves' sd at a place: an error of under a pixel


def _packed(values: np.ndarray, kind: str) -> Json:
    """An array as the bytes of a JavaScript typed array, which take a third of the room of text."""
    data = np.ascontiguousarray(values, dtype=np.dtype(kind).newbyteorder("<")).tobytes()
    return {"kind": kind, "bytes": base64.b64encode(data).decode()}


def _finite(values: Sequence[float] | np.ndarray) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]


def _places(at: np.ndarray) -> list[Any]:
    return (at.astype("datetime64[ms]").astype(str) if at.dtype.kind == "M" else at).tolist()


class Content:
    """With panels for some `outputs`, or else for the first few of each kind."""

    def __init__(self, view: View, outputs: Sequence[str]) -> None:
        self._view = view
        self._fit: WaveFit = view.latest_fit()
        self._notes: list[str] = []
        self._is_chosen = bool(outputs)
        for name in outputs:
            if is_grid(view.problem, self._fit.training.runs, name, view.grids):
                raise InputError(
                    f"'{name}' is a grid, and the page has no maps. `hmwave forecast` draws one. "
                    f'To brush it, name a summary, such as "mean({name})" under [derived].'
                )
        rng = view.problem.rng(self._fit.wave, "explain")
        with working_on(view.progress, "Sampling in and around the region"):
            self._around: Surroundings = surroundings(self._fit, rng)
        self._chances = rng.random(len(self._around.points))
        self._population = Population.of_medians(self._fit, self._around.points)
        self._runs = np.argsort(self._fit.training.misfit, kind="stable")[:_MOST_RUNS]
        self._outputs = list(outputs) or self._usual_outputs()

    def _usual_outputs(self) -> list[str]:
        """The targets that do most work come first."""
        view = self._view
        problem = view.problem
        runs = self._fit.training.runs
        hidden = {*problem.components, *(n for own in problem.points.values() for n in own.names)}
        needs = self._around.needs
        listed = problem.output_names[len(problem.targets) :]
        targets = [name for name in problem.targets if name not in hidden]
        targets.sort(key=lambda name: -round(needs[name].growth or 1.0, 1))
        emulated = [*listed[: _MOST_NUMBERS // 2], *targets, *listed[_MOST_NUMBERS // 2 :]]
        given = dict.fromkeys(name for run in runs for name in run.numbers)
        others = [name for name in given if name not in hidden and name not in emulated]
        series = view.series_names
        left_out = [*emulated[_MOST_NUMBERS:], *others[_MOST_UNLISTED:], *series[MOST_SERIES:]]
        if left_out:
            self._notes.append(
                f"There is no panel for {listing(left_out, 4)}. `hmwave explore --output` "
                "chooses the outputs."
            )
        return [*others[:_MOST_UNLISTED], *emulated[:_MOST_NUMBERS], *series[:MOST_SERIES]]

    def _parameters(self) -> list[Json]:
        space = self._view.space
        points = space.from_unit(self._around.points)
        runs = self._fit.training.x[self._runs]
        runs = np.where(space.out_of_range(runs), np.nan, space.from_unit(runs))
        return [
            {
                "name": inert(space.names[axis]),
                "heading": csv_cell(space.names[axis]),
                "units": inert(parameter.units),
                "isLog": parameter.scale == "log",
                "isWhole": parameter.integer,
                "choices": [inert(spelt(choice)) for choice in parameter.choices or ()],
                "cells": [csv_cell(choice) for choice in parameter.choices or ()],
                "range": parameter.unrounded(np.arange(2.0)).tolist(),
                "default": None
                if parameter.default is None
                else parameter.number(parameter.default),
                "values": _packed(points[:, axis], "float64"),
                "runs": _packed(runs[:, axis], "float64"),
            }
            for axis in space.varied
            for parameter in [space.parameters[axis]]
        ]

    def _number(self, name: str, values: np.ndarray, of_runs: np.ndarray) -> Json:
        problem = self._view.problem
        target = problem.targets.get(name)
        band = None
        if target and name in problem.tested_as:  # a joint test has no band for one reading
            band = _finite(self._fit.training.limits[:, list(problem.targets).index(name)])
        return {
            "name": inert(name),
            "heading": csv_cell(name),
            "units": inert(target.units) if target else "",
            "band": band,
            "values": _packed(values, "float64"),
            "runs": _packed(of_runs[self._runs], "float64"),
        }

    def _series(self, name: str, emulator: OutputEmulator) -> Json:
        """Its curves as a few patterns, by the singular values of their standardised values."""
        view = self._view
        places, curves = emulator.values(self._population, _MOST_PLACES)
        centre = np.median(curves, axis=0)
        # The region's own points come first, and their small spread must be resolved.
        scale = curves[: len(curves) // 4].std(axis=0) + 1e-6 * curves.std(axis=0).max() + 1e-300
        standard = (curves - centre) / scale
        squares, vectors = np.linalg.eigh(standard.T @ standard)
        is_seen = np.cumsum(squares) > _UNSEEN**2 * standard.size
        patterns = vectors.T[-int(np.clip(is_seen.sum(), 1, _MOST_PATTERNS)) :]
        axis = usual_axis(self._fit, name, view.series)
        if len(places) < len(axis) / 1.5:
            self._notes.append(f"'{name}' is drawn at {len(places)} of its {len(axis):,} points.")
        seen = observations(view, name)
        return {
            "name": inert(name),
            "at": _places(axis.drawn()[places]),
            "centre": _packed(centre, "float64"),
            "patterns": _packed(patterns * scale, "float64"),
            "scores": _packed(standard @ patterns.T, "float32"),
            "observed": seen and {"at": _places(seen.at), "values": _finite(seen.values)},
        }

    def _panels(self) -> tuple[list[Json], list[Json]]:
        """Those of the numbers, and of the series."""
        view = self._view
        fit = self._fit
        column_of = {name: column for column, name in enumerate(view.problem.output_names)}
        own = [n for n in self._outputs if n in column_of and fit.regime.emulated[column_of[n]]]
        columns = np.array([column_of[name] for name in own], int)
        values = (
            dict(zip(own, wave_values(fit, self._population, columns).T, strict=True))
            if own
            else {}
        )
        numbers = []
        series = []
        for name in self._outputs:
            try:
                if name in values:
                    of_runs = raw_outputs([name], fit.training.runs)[:, 0]
                    numbers.append(self._number(name, values[name], of_runs))
                    continue
                emulator = OutputEmulator(fit, name, view.series, view.progress, is_rough=True)
                if name in view.series_names:
                    series.append(self._series(name, emulator))
                else:
                    medians = emulator.values(self._population, 1)[1][:, 0]
                    numbers.append(self._number(name, medians, emulator.of_runs[:, 0]))
            except InputError as error:
                if self._is_chosen:
                    raise
                self._notes.append(str(error))
        return numbers, series

    def _targets(self) -> list[Json]:
        """Those that do most work first."""
        needs = self._around.needs
        names = sorted(needs, key=lambda name: -round(needs[name].growth or 1.0, 1))
        shown = {name: needs[name] for name in names}
        if len(names) > _MOST_SWITCHES:
            rest = [shown.pop(name) for name in names[_MOST_SWITCHES - 1 :]]
            shown[f"the other {len(rest)} targets"] = _together(rest, self._fit.regime.nth)
        return [
            {
                "name": inert(name),
                "tests": own.tests,
                "growth": own.growth,
                "isSampledWithout": own.is_sampled_without,
                "missed": [_packed(steps, "uint8") for steps in own.missed.T],
                "outright": _packed(own.outright, "uint8"),
            }
            for name, own in shown.items()
        ]

    def _first_pair(self) -> list[int]:
        """The two parameters that go together most over the region; or the one, and an output."""
        points = self._fit.sample.points[:, self._view.space.varied]
        standard = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
        correlations = np.triu(np.abs(standard.T @ standard), 1)
        if not correlations.any():
            return [0, 1]
        return [int(place) for place in np.unravel_index(correlations.argmax(), correlations.shape)]

    def _limits(self) -> list[str]:
        problem = self._view.problem
        notes = list(self._around.notes)
        if problem.grids:
            notes.append(
                f"There is no map of {listing(list(problem.grids))}, though it rules points out. "
                "`hmwave forecast` draws one."
            )
        if not problem.inputs.has_uniform_priors:
            notes.append("The points ignore the priors, by which `hmwave forecast` weighs them.")
        if problem.emulator.noisy:
            notes.append("An output's value is its mean, without the simulator's noise.")
        if self._fit.definition.covariance is not None:
            notes.append("A target that is switched off still counts in the joint test.")
        return notes

    def as_json(self) -> Json:
        fit = self._fit
        problem = fit.problem
        numbers, series = self._panels()
        tests = sum(own.tests for own in self._around.needs.values())
        met = fit.training.meeting(problem)[self._runs]
        return {
            "scales": SCALES,
            "today": TODAY,
            "nths": [max(min(problem.waves.rank(count), count), 1) for count in range(tests + 1)],
            "weights": _packed(self._around.weights, "float64"),
            "chances": _packed(self._chances, "float32"),
            "targets": self._targets(),
            "parameters": self._parameters(),
            "pair": self._first_pair(),
            "fixed": [[csv_cell(n), csv_cell(value)] for n, value in problem.inputs.fixed.items()],
            "numbers": numbers,
            "series": series,
            "runs": [fit.training.runs[row].id for row in self._runs],
            "isMatch": met.all(axis=1).tolist(),
            "warnings": [inert(text) for text in doubts(fit.scores, "this page")],
            "notes": [inert(text) for text in (*self._limits(), *self._notes)],
        }


def _together(needs: Sequence[Needs], nth: int) -> Needs:
    """Several targets under one switch."""
    missed = np.sort(np.hstack([own.missed for own in needs]), axis=1)[:, -nth:]
    outright = np.max([own.outright for own in needs], axis=0)
    return Needs(missed, outright, sum(own.tests for own in needs))
