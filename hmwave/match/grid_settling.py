"""Settling a wave's grids once it has emulators: their weather, residuals and discrepancies."""

from dataclasses import replace

import numpy as np

from hmwave.fit.arrays import with_components
from hmwave.fit.cells import Cells
from hmwave.fit.grids import Components, Reduction
from hmwave.fit.training import TrainingSet
from hmwave.fit.weather import weather_of
from hmwave.match.closest import ClosestFit, FitSearch
from hmwave.match.regime import Regime
from hmwave.observe.cell_checks import CellCheck, Learned, learn
from hmwave.observe.model import Discrepancy
from hmwave.observe.projected import ProjectedErrors, factors_about, factors_up_to
from hmwave.problem.arrays import ArrayTarget
from hmwave.schema import GridFit, GridResiduals

# The left-out errors of so many of the nearest runs are the yardstick for the residuals. Weather
# is alike everywhere and has heavy tails, so more runs can and must speak for it.
_WITNESSES = 20
_WITNESSES_OF_WEATHER = 100
# Times the largest of their sums of squares, which the residuals may have. An emulator may be twice
# as far out at the closest fit as at any run.
_OF_WEATHER = 2.0
_OF_EMULATORS = 4.0
_MISJUDGED = 0.2  # the sd of the log of a discrepancy's effect, through its lengths and its shape


def components_of(training: TrainingSet) -> ArrayTarget | None:
    return next((own.array for own in training.errors if own.array.is_of_grids), None)


def with_weather(training: TrainingSet, regime: Regime) -> TrainingSet:
    """With the weather that the emulators found, or none, in place of the first guess."""
    array = components_of(training)
    components = training.components
    if not (array and components):
        return training
    weather = np.zeros_like(components.weather)
    varying = np.flatnonzero(components.scores.any(axis=0))
    if components.has_weather and len(varying) and regime.emulated[array.columns].all():
        models = [regime.levels_of(column)[0] for column in array.columns[varying]]
        weather[np.ix_(varying, varying)] = weather_of(models, training.x, training.misfit)
    return with_components(training, replace(components, weather=weather))


class _Mixes:
    """Whole grids as mixes of the runs, from their components, by weighted regression."""

    def __init__(self, reduction: Reduction) -> None:
        self._terms = np.column_stack([np.ones(len(reduction.scores)), reduction.scores])
        self._roots = np.sqrt(reduction.weights)

    def coefficients(self, scores: np.ndarray, without: int | None = None) -> np.ndarray:
        """Of the runs, `without` one of them perhaps, for a grid with these `scores`."""
        roots = self._roots * (np.arange(len(self._roots)) != without)
        return np.append(1, scores) @ np.linalg.pinv(roots[:, None] * self._terms) * roots


def _left_out(
    reduction: Reduction, search: FitSearch, array: ArrayTarget, mixes: _Mixes
) -> np.ndarray:
    """The errors (witnesses, runs) that the emulators make of the nearest runs' grids, as mixes."""
    training = search.training
    predicted = training.y.copy()
    for fitted in search.regime.models:  # the finest level has the last word
        if fitted.columns[0] in array.columns:
            predicted[np.ix_(fitted.rows, fitted.columns)] = fitted.model.leave_one_out().mean
    predicted = predicted[[training.row_of[run_id] for run_id in reduction.ids]][:, array.columns]
    count = _WITNESSES_OF_WEATHER if training.has_weather else _WITNESSES
    nearest = np.argsort(-reduction.weights, kind="stable")[:count].tolist()
    runs = np.eye(len(predicted))
    return np.array([runs[row] - mixes.coefficients(predicted[row], row) for row in nearest])


def settled_grids(reduction: Reduction, search: FitSearch, closest: ClosestFit) -> TrainingSet:
    """The runs with what the `closest` fit shows of each grid, and the errors that follow."""
    training = search.training
    array = components_of(training)
    components = training.components
    if not (array and components and search.regime.emulated[array.columns].all()):
        return training
    mixes = _Mixes(reduction)
    left_out = _left_out(reduction, search, array, mixes)
    mix = mixes.coefficients(closest.outputs[array.columns])
    if closest.run in reduction.ids:
        mix = np.equal(reduction.ids, closest.run).astype(float)
    errors = []
    fits = []
    estimates = []
    for grid, fit in zip(reduction.grids, components.fits, strict=True):
        residuals = -grid.runs.mean - grid.runs.mix(mix)
        squares = np.maximum(np.vecdot(left_out @ grid.gram, left_out), 0)
        weather = float(squares.mean() / grid.precisions.sum()) * components.has_weather
        learned = learn(grid.stated, residuals, weather, len(search.space.varied))
        errors.append(learned.errors if grid.target.is_estimated else grid.stated)
        estimates += [learned] * grid.target.is_estimated
        fit = fit | _suggested(grid, learned) | GridFit(weather=weather**0.5)
        if not grid.target.is_estimated:
            fit["residuals"] = _checked(grid, residuals, squares, components, len(reduction.grids))
        fits.append(fit)
    components = reduction.with_errors(replace(components, fits=fits), errors)
    if estimates:
        evidence = closest.residuals(array), search.slopes(closest, array)
        guesses = _factors(components.errors(array), estimates, *evidence)
        components = replace(components, guesses=guesses)
    return with_components(training, components)


def _factors(
    errors: ProjectedErrors, estimates: list[Learned], residuals: np.ndarray, slopes: np.ndarray
) -> list[Discrepancy]:
    """Guesses at a factor on the discrepancies that the cells suggest.

    One that the cells do not show can be no larger than they would have. One that they do show may
    still fall more on the components than its correlations say, which their `residuals` tell.
    """
    modes = sum(own.modes for own in estimates if own.is_seen)
    guesses = factors_up_to(max(min(own.least_seen / own.size for own in estimates), 1.0))
    if modes:
        vague = replace(errors, guesses=errors.weighed(residuals, slopes))
        centre = max(float(vague.quantiles([0.5])[0][0]), 1.0)
        guesses = factors_about(centre, float(np.sqrt(1 / (2 * modes) + _MISJUDGED**2)))
    return replace(errors, guesses=guesses).weighed(residuals, slopes)


def _suggested(grid: Cells, learned: Learned) -> GridFit:
    lengths = zip(grid.target.observed.dimensions, learned.errors.lengths, strict=True)
    return GridFit(
        discrepancy=learned.size,
        length={name: float(length) for name, length in lengths},
        modes=learned.modes,
        is_seen=learned.is_seen,
    )


def _checked(
    grid: Cells, residuals: np.ndarray, left_out: np.ndarray, components: Components, sharing: int
) -> GridResiduals:
    """`left_out` has the sums of squares that the emulators leave of the nearest runs."""
    check = CellCheck(grid.stated, residuals, sharing)
    is_weather = components.has_weather
    allowance = left_out.max() * (_OF_WEATHER if is_weather else _OF_EMULATORS)
    scores = residuals * np.sqrt(check.precisions)
    return GridResiduals(
        size=float(np.sqrt(check.squares / (check.expected + left_out.mean() * is_weather))),
        correlation=float(check.correlation),
        is_too_large=check.is_too_large(allowance),
        is_correlated=check.is_correlated(allowance),
        is_in_doubt=not is_weather and (check.is_too_large(0.0) or check.is_correlated(0.0)),
        too_low=grid.cell(int(scores.argmax()), residuals),
        too_high=grid.cell(int(scores.argmin()), residuals),
    )
