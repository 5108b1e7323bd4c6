"""What the runs alone say of the array targets, before any emulator is fitted.

The best run stands in for the closest fit. It fits no better than that, so the discrepancy that it
suggests errs on the large side. That is enough to rank the runs and to screen the outputs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hmwave.fit.grids import Components
from hmwave.fit.levels import FEWEST_RUNS
from hmwave.fit.training import TrainingSet
from hmwave.observe.joint import JointTest
from hmwave.observe.learning import learn
from hmwave.observe.model import ErrorModel
from hmwave.problem.arrays import FEWEST_READINGS, ArrayTarget, Screen
from hmwave.problem.problem import Problem

_KNEE = 4.0  # sd: sound errors stay within it, so only bad readings and real misses pass it
_UPPER = 0.95  # the quantile of an estimated size that sets a screen
_ROOM = 1.5  # times the best run's largest residual, as real errors have heavy tails


def tamed(residuals: np.ndarray) -> np.ndarray:
    """Standardised residuals r whose squares grow only as k² (1 + 2 log(|r| / k)) past a knee k.

    By their squares alone, a run with no epidemic would beat one that overshoots a small count.
    """
    sizes = np.maximum(np.abs(residuals), _KNEE)
    return residuals.clip(-_KNEE, _KNEE) * np.sqrt(1 + 2 * np.log(sizes / _KNEE))


def standardised(training: TrainingSet, errors: Sequence[ErrorModel], y: np.ndarray) -> np.ndarray:
    """How far outputs `y` (m, outputs) are from each target, whitened by the arrays' `errors`."""
    bands = training.bands
    result = np.maximum(bands.beyond(y[:, : len(bands)]), 0) / bands.unit
    result[:, list(training.set_aside)] = 0
    for own in errors:
        columns = own.array.columns
        result[:, columns] = own.likeliest.whiten(own.array.residuals(y[:, columns]))
    return result


def losses(training: TrainingSet, errors: Sequence[ErrorModel]) -> np.ndarray:
    """How badly each run fits as a whole. One that lacks more outputs is worse than any other."""
    squares = tamed(standardised(training, errors, training.y)) ** 2
    lacking = np.isnan(training.y[:, : squares.shape[1]]).sum(axis=1)
    sums = np.nansum(squares, axis=1)
    return sums + (lacking - lacking.min(initial=squares.shape[1])) * (1 + sums.max(initial=0))


def best_residuals(training: TrainingSet, array: ArrayTarget, overall: np.ndarray) -> np.ndarray:
    """Those of the run with the least `overall` loss, among the runs that gave the whole array."""
    residuals = array.residuals(training.y[:, array.columns])
    return residuals[np.where(np.isnan(residuals).any(axis=1), np.inf, overall).argmin()]


def usable_arrays(problem: Problem, training: TrainingSet) -> list[ArrayTarget]:
    """Without the readings that are set aside, or that the runs do not reach."""
    given = np.isfinite(training.y)
    if len(given) < FEWEST_RUNS:
        return []
    arrays = []
    for array in problem.arrays:
        own = given[:, array.columns]
        is_reached = own[own.sum(axis=1).argmax()] & (own.sum(axis=0) >= FEWEST_RUNS)
        kept = array.without([*array.columns[~is_reached], *training.set_aside])
        if len(kept) >= (FEWEST_READINGS if array.is_estimated else 1):
            arrays.append(kept)
    return arrays


def judged(problem: Problem, training: TrainingSet) -> TrainingSet:
    """The runs with their arrays' error models and joint tests, as the best run suggests them."""
    arrays = usable_arrays(problem, training)
    # Until its discrepancy is learned, an array's errors are its screen's.
    errors = [
        training.components.errors(array)
        if training.components and array.is_of_grids
        else ErrorModel(array, extra=array.variation**2 if array.is_estimated else 0.0)
        for array in arrays
    ]
    if not any(array.is_joint for array in arrays):
        return replace(training, errors=errors)
    overall = losses(training, errors)
    tests = []
    for place, array in enumerate(arrays):
        if array.is_joint:
            best = best_residuals(training, array, overall)
            if array.is_estimated and not array.is_of_grids:
                errors[place] = learn(array, best, np.empty((0, len(array))))
                training = _screened(training, errors[place], best)
            least = float(errors[place].run_deviance(best[None])[0])
            given = errors[place], best, (least, least), len(problem.inputs.varied)
            tests.append(JointTest.of(*given, problem.waves.cutoff))
    training = replace(training, errors=errors, tests=tests)
    return with_components(training, training.components) if training.components else training


def with_components(training: TrainingSet, components: Components) -> TrainingSet:
    """With the errors that the grids' `components` now have, and screens to suit."""
    errors = list(training.errors)
    screens = list(training.screens)
    tests = list(training.tests)
    for place, array in enumerate(own.array for own in training.errors):
        if array.is_of_grids:
            own = errors[place] = components.errors(array)
            chances = np.cumsum(own.chances)
            widest = own.of_runs.covariances[int(np.searchsorted(chances, _UPPER * chances[-1]))]
            reaches = array.widening(training.cutoff) * np.sqrt(widest.diagonal)
            # An exact emulator's calibration goes by these spreads, so they stay as it had them.
            spreads = own.sds if components.has_weather else np.ones(len(array))
            screens.append(Screen(array, spreads, reaches))
            tests = [_under(test, own) if test.array is array else test for test in tests]
    return replace(training, components=components, errors=errors, screens=screens, tests=tests)


def _under(test: JointTest, errors: ErrorModel) -> JointTest:
    """A test that is still that of the best run, under other errors."""
    shift = errors.perfect - test.errors.perfect
    return replace(
        test, errors=errors, least=test.least + shift, attainable=test.attainable + shift
    )


def _screened(training: TrainingSet, errors: ErrorModel, residuals: np.ndarray) -> TrainingSet:
    """With room for an estimated discrepancy in the bands of its series."""
    array = errors.array
    typical, upper = errors.quantiles([0.5, _UPPER])[0]
    reaches = array.widening(training.cutoff) * np.hypot(array.sds, upper)
    reaches = np.maximum(reaches, _ROOM * np.abs(residuals).max() / training.cutoff)
    targets = list(training.targets)
    for column in array.intervals:
        end = np.array([end for end in targets[column].ends if np.isfinite(end)][-1:])
        size = upper / array.distribution.slopes(array.distribution.anchors(np.abs(end) + 1e-150))
        blurred = np.hypot(max(targets[column].sides), size[0])
        targets[column] = targets[column].model_copy(update={"discrepancy": float(blurred)})
    screens = [*training.screens, Screen(array, np.hypot(array.sds, typical), reaches)]
    return replace(training, targets=targets, screens=screens)
