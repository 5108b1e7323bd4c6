"""Asking the emulators about points, with tables in the user's names and units."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hmwave.analyse.gridded import GridEmulator, by_point, is_grid
from hmwave.cores import one_blas_thread
from hmwave.emulate.protocol import Mixture
from hmwave.errors import EmptyRegionError, InputError, suggest
from hmwave.match.explore import uniform_points
from hmwave.match.implausibility import by_test, nth_largest
from hmwave.match.wave import WaveFit
from hmwave.problem.grid import Grid
from hmwave.problem.series import GridReader
from hmwave.problem.space import Space
from hmwave.progress import Progress, working_on
from hmwave.tables import MAX_POINTS, ReadOptions, Source, listing, read_table, unfixed_values


class Points:
    """A user's table of points, and the same in the `unit` cube.

    `unfixed` has, by row, any fixed parameters that are given another value.
    """

    def __init__(self, space: Space, source: Source, options: ReadOptions) -> None:
        if isinstance(source, np.ndarray) and not (source.dtype.names or options.names):
            raise InputError(
                "Points are matched to parameters by name. Give `names`, or a DataFrame, as in "
                f"pandas.DataFrame(points, columns={list(space.words)})."
            )
        table = read_table(source, space.every, options, max_rows=MAX_POINTS)
        values = np.zeros((len(table), space.dimension))
        self.unfixed = unfixed_values(table, space.fixed)
        values[:, space.varied] = table.settings(space.words)
        self._given: dict[str, Any] = {}
        for name, parameter in space.every.items():
            if name in space.fixed:
                column = [
                    self.unfixed.get(row, space.fixed).get(name, parameter.value)
                    for row in range(len(table))
                ]
                if name in space.names:
                    values[:, space.names.index(name)] = column
                self._given[name] = column
            else:
                numbers = values[:, space.names.index(name)]
                self._given[name] = (
                    [*map(parameter.setting, numbers)] if parameter.choices else numbers
                )
        with np.errstate(all="ignore"):
            unit = space.to_unit(values)
        for row, axis in np.argwhere(~np.isfinite(unit))[:1]:
            raise InputError(
                f"{table.where(int(row), space.names[axis])}: the parameter is log-scaled, so it "
                "must be above zero. Correct the value, or remove the row."
            )
        self.unit = np.clip(unit, -1e3, 1e3, out=unit)
        whole = isinstance(source, pd.DataFrame) and len(source) == len(values)
        self._index = getattr(source, "index", None) if whole else None

    def pieces(self, size: int, text: str, progress: Progress) -> Iterator[slice]:
        for start in range(0, len(self.unit), size):
            progress.step(text, start, len(self.unit))
            yield slice(start, start + size)

    def beside(self, results: dict[str, np.ndarray]) -> pd.DataFrame:
        """The points as they were given, and then these columns."""
        given = {name: values for name, values in self._given.items() if name not in results}
        return pd.DataFrame(given | results, index=self._index, copy=False)


def check(fit: WaveFit, points: Points, progress: Progress) -> pd.DataFrame:
    space = fit.problem.inputs
    names = fit.problem.tested_as
    region = fit.region()
    unit = points.unit
    first, second, chance, joint = np.full((4, len(unit)), np.nan)
    culprit = np.zeros(len(unit), dtype=int)
    with one_blas_thread():
        for rows in points.pieces(region.chunk, "Checking points", progress):
            assessed = region.assess(unit[rows])
            # The implausibilities are those of the predictions, which know of no margin.
            by_target = assessed.by_target
            if np.any(fit.regime.margin):
                by_target = region.without_margin().assess(unit[rows]).by_target
            first[rows] = by_target.max(axis=1)
            chance[rows] = assessed.probability
            joint[rows] = assessed.joint
            if len(set(names)) > 1:
                second[rows] = nth_largest(by_test(names, by_target), 2)
            blame = np.column_stack([assessed.by_target, assessed.joint]).argmax(axis=1)
            culprit[rows] = np.where(assessed.nroy, 0, 1 + blame)
    reasons = ["", *names, "the targets jointly", *(f"the range of {n}" for n in space.names)]
    if space.allowed:
        broken = space.allowed.broken(unit)
        culprit = np.where(broken.any(axis=1), len(reasons) + broken.argmax(axis=1), culprit)
        reasons += [f"the constraint {constraint.text}" for constraint in space.allowed.constraints]
    outside = space.out_of_range(unit)
    strays = outside.any(axis=1)
    if strays.any():
        culprit[strays] = len(names) + 2 + outside[strays].argmax(axis=1)
        progress.warn(
            f"{strays.sum():,} points lie outside the parameters' ranges, so they are not NROY."
        )
    for row, others in points.unfixed.items():
        culprit[row] = len(reasons) + list(space.fixed).index(next(iter(others)))
    reasons += [f"the fixed value of {name}" for name in space.fixed]
    results = {
        "implausibility": first,
        "second_implausibility": second,
        "probability": chance,
        "nroy": culprit == 0,
        "ruled_out_by": np.array(reasons, dtype=object)[culprit],
    }
    if fit.definition.covariance is not None:
        results["multivariate_implausibility"] = joint
    return points.beside(results)


def quantile_levels(given: float | Iterable[float]) -> list[float]:
    """The distinct levels that a user asked for."""
    levels = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for level in levels:
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(
                f"A quantile must be a number between 0 and 1, such as 0.975, not {level!r}."
            )
    return list(dict.fromkeys(map(float, levels)))


def predict(fit: WaveFit, points: Points, levels: list[float], progress: Progress) -> pd.DataFrame:
    """Means and sds and, if there are `levels`, those quantiles and any noise."""
    problem = fit.problem
    unit = points.unit
    noisy = bool(levels) and problem.emulator.noisy
    suffixes = ["mean", "sd", *(f"q{level}" for level in levels), *["noise_sd"] * noisy]
    columns = np.empty((len(suffixes), len(unit), fit.regime.outputs))
    with one_blas_thread():
        for rows in points.pieces(fit.region().chunk, "Predicting", progress):
            overall = fit.predictive.overall(unit[rows], levels)
            mean = overall.mixture.mean
            in_units = Mixture(*fit.scales.moments(*overall.mixture))
            columns[:2, rows] = in_units.mean, np.sqrt(in_units.variance)
            for column, quantile in zip(columns[2:], overall.quantiles, strict=False):
                column[rows] = fit.scales.outputs(quantile, mean, overall.mixture.variance)
            if noisy:
                columns[-1, rows] = np.sqrt(fit.scales.moments(mean, overall.noise)[1])
    unseen = {name for own in points.unfixed.values() for name in own} - set(problem.inputs.names)
    if unseen:
        progress.warn(
            f"Every run had the same {listing(sorted(unseen))}, so predictions are for that."
        )
    strays = problem.inputs.out_of_range(unit).any(axis=1).sum()
    if strays:
        progress.warn(
            f"{strays:,} points lie outside the parameters' ranges, where predictions are poor."
        )
    results = {
        f"{name}_{suffix}": column[:, j]
        for j, name in enumerate(problem.output_names)
        if name not in problem.components
        for suffix, column in zip(suffixes, columns, strict=True)
    }
    return points.beside(results)


def predict_grids(
    fit: WaveFit,
    points: Points,
    levels: list[float],
    names: Iterable[str],
    read: GridReader,
    progress: Progress,
) -> dict[str, Grid]:
    """The columns of `predict` for some outputs that are grids, each along `point` too."""
    results: dict[str, Grid] = {}
    for name in names:
        if not is_grid(fit.problem, fit.training.runs, name, read):
            raise InputError(
                f"No run gave a grid {name!r}.{suggest(name, fit.problem.grids)} Numbers, and the "
                "observed points of series, are predicted without `output`."
            )
        emulator = GridEmulator(fit, name, read, progress)
        with one_blas_thread():
            mean, sd = emulator.predict(points.unit)
        columns = {"mean": mean, "sd": sd} | {f"q{own}": mean + ndtri(own) * sd for own in levels}
        like = emulator.holding(mean[0])
        results |= {f"{name}_{suffix}": by_point(like, own) for suffix, own in columns.items()}
    return results


def need_region(fit: WaveFit) -> None:
    if not fit.sample.found:
        start = (
            "The region is empty."
            if fit.scores["verdict"] == "empty"
            else "The region looks empty so far; the next wave will scout to make sure."
        )
        raise EmptyRegionError(f"{start} {fit.scores['empty']['message']}")


def nroy_points(fit: WaveFit, n: int, progress: Progress) -> np.ndarray:
    """`n` points of the unit cube, uniform over the region."""
    need_region(fit)
    with one_blas_thread(), working_on(progress, f"Sampling {n:,} points"):
        return uniform_points(fit.region(), fit.sample, n, fit.problem.rng(fit.wave, "sample"))
