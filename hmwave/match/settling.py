"""Settling the array targets of a wave, once it has emulators.

The closest fit gives each series its outliers, any discrepancy that is to be estimated, and the
least deviance for its joint test. They are stored with the wave (docs/store.md).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hmwave.fit.arrays import judged, usable_arrays
from hmwave.fit.deviance import DevianceEmulator
from hmwave.fit.grids import Reduction
from hmwave.fit.training import TrainingSet
from hmwave.match.arrays import EmulatedArray
from hmwave.match.closest import ClosestFit, FitSearch
from hmwave.match.grid_settling import settled_grids
from hmwave.match.predictive import Predictive
from hmwave.observe.joint import JointTest, critical
from hmwave.observe.learning import learn
from hmwave.observe.model import Discrepancy, ErrorModel
from hmwave.observe.sandwich import overdispersion
from hmwave.problem.arrays import ArrayTarget
from hmwave.problem.problem import Problem
from hmwave.schema import ArraysJson, JointJson

_POINTS = 200  # uniform ones, from the best of which the search starts too
_SURE_SDS = 4.0  # above its mean, to a deviance that the emulators' best point surely beats
_RESOLVED = 0.5  # of the test's allowance: a deviance with a larger sd is not believed at all


def find_outliers(search: FitSearch, closest: ClosestFit, rng: np.random.Generator) -> list[int]:
    """The columns of single bad readings. A noisy simulator's own tails could pass for those."""
    if search.training.noisy:
        return []
    return [
        int(errors.array.columns[place])
        for errors in search.checked
        if errors.array.is_long
        for place in search.check(closest, errors, rng).outliers()
    ]


def fit_and_settle(
    problem: Problem,
    wave: int,
    emulate: Callable[[Sequence[int]], tuple[TrainingSet, Predictive]],
    reduction: Reduction | None,
) -> tuple[TrainingSet, Predictive, ClosestFit | None]:
    """`emulate` fits the runs, with some readings set aside. Any grids have a `reduction`.

    Bad readings distort the ranking of the runs, so it is called again if any are found. With a
    stated `nth`, the user has said what is forgiven, and none is set aside.
    """
    training, predictive = emulate(())
    if not (problem.has_series and predictive.first.target_groups):
        return training, predictive, None
    rng = problem.rng(wave, "residuals")
    search = FitSearch(problem.inputs, predictive.first, training)
    rough = search.closest(problem.inputs.draw(_POINTS, rng), is_robust=True)
    if not rough:
        return training, predictive, None
    outliers = find_outliers(search, rough, rng) if problem.waves.nth == "auto" else []
    if outliers:
        training, predictive = emulate(outliers)
        search = FitSearch(problem.inputs, predictive.first, training)
    if reduction:
        rough = search.closest(rough.point[None]) or rough
        search = replace(search, training=settled_grids(reduction, search, rough))
    training, closest = _settled(search, rough)
    if not (training.noisy or predictive.split):  # there, the deviance is noisy too, or jumps
        learned = {
            test.array.name: DevianceEmulator.learn(test, training, problem, wave)
            for test in training.tests
            if not (test.array.is_of_grids and training.has_weather)
        }
        trusted = {name: emulator for name, emulator in learned.items() if emulator}
        training = replace(training, deviance_emulators=trusted)
    return training, predictive.with_arrays(training), closest


def _settled(search: FitSearch, rough: ClosestFit) -> tuple[TrainingSet, ClosestFit]:
    """The runs with their final error models and tests, and the closest fit under those."""
    training = search.training
    closest = search.closest(rough.point[None]) or rough
    estimated = [e for e in search.checked if e.array.is_estimated and not e.array.is_of_grids]
    if estimated:
        errors = [
            learn(own.array, closest.residuals(own.array), nuisance(search, closest, own.array))
            if own in estimated
            else own
            for own in training.errors
        ]
        training = replace(training, errors=errors)
        closest = replace(search, training=training).closest(closest.point[None]) or closest
        if not training.noisy:  # whose noise would feign an overdispersion
            errors = [
                own if before not in estimated else _dispersed(search, closest, own)
                for before, own in zip(search.training.errors, errors, strict=True)
            ]
        training = replace(training, errors=errors)
    emulated = {array.test.array for array in search.regime.arrays}
    tests = [
        final_test(search, errors, closest, test.residuals) if test.array in emulated else test
        for test in training.tests
        for errors in training.errors
        if errors.array is test.array
    ]
    return replace(training, tests=tests), closest


def _dispersed(search: FitSearch, closest: ClosestFit, errors: ErrorModel) -> ErrorModel:
    array = errors.array
    factor = overdispersion(errors, closest.residuals(array), search.slopes(closest, array))
    return replace(errors, overdispersion=factor)


def nuisance(search: FitSearch, closest: ClosestFit, array: ArrayTarget) -> np.ndarray:
    """What may explain residuals besides a discrepancy: the parameters, and a simulator's noise."""
    rows = [search.slopes(closest, array)]
    for emulated in search.regime.arrays:
        if search.training.is_noisy(array) and emulated.test.array is array:
            level = emulated.levels[0]
            of_run = search.training.bands.of_run[array.columns]
            sd = level.moments(*level.model.latent(closest.point[None], 1, of_run))[1]
            rows.append(np.linalg.cholesky(level.correlations).T * sd @ level.loadings)
    return np.vstack(rows)


def final_test(
    search: FitSearch, errors: ErrorModel, closest: ClosestFit, of_best_run: np.ndarray
) -> JointTest:
    """An array's test against the `closest` fit, or the residuals `of_best_run` if better."""
    training = search.training
    array = errors.array
    residuals = closest.residuals(array)
    parameters = len(search.space.varied)
    own = float(errors.deviance(residuals[None])[0])
    test = JointTest.of(errors, residuals, (own, own), parameters, training.cutoff)
    emulated = EmulatedArray(search.regime, test, training)
    if array.is_of_grids and training.has_weather:
        # No run shows what a setting can attain. The emulators' errors are one more Gaussian.
        least = float(emulated.least_deviance(closest.point[None])[0])
        return JointTest.of(errors, residuals, (least, least), parameters, training.cutoff)
    if training.is_noisy(array):
        # Noise differs between settings, so no closest fit is a fair yardstick. All n errors count.
        least = errors.perfect + critical(len(array), training.cutoff)
        if array.is_estimated:
            least += float(emulated.least_deviance(closest.point[None])[0]) - errors.perfect
            least -= len(array)
        return replace(test, least=least, attainable=least)
    if closest.run is not None:
        return test
    by_a_run = float(errors.deviance(of_best_run[None])[0])
    mean, sd = emulated.deviance(closest.point[None])[:, 0].tolist()
    attainable = mean + _SURE_SDS * sd if sd < _RESOLVED * test.allowance else np.inf
    deviances = min(mean, by_a_run), min(attainable, by_a_run)
    return JointTest.of(errors, residuals, deviances, parameters, training.cutoff)


def encode(training: TrainingSet, closest: ClosestFit) -> ArraysJson:
    emulators = {name: own.encode(training) for name, own in training.deviance_emulators.items()}
    return ArraysJson(
        set_aside=list(training.set_aside),
        point=closest.point.tolist(),
        outputs=[None if np.isnan(y) else y for y in closest.outputs.tolist()],
        sds=np.nan_to_num(closest.sds).tolist(),
        run=closest.run,
        tests={
            test.array.name: JointJson(
                guesses=[list(guess) for guess in test.errors.guesses],
                overdispersion=test.errors.overdispersion,
                residuals=test.residuals.tolist(),
                deviances=[test.least, test.attainable, test.allowance],
                emulator=emulators.get(test.array.name),
            )
            for test in training.tests
        },
    )


def _decoded_test(array: ArrayTarget, stored: JointJson, training: TrainingSet) -> JointTest:
    guesses = [Discrepancy(*guess) for guess in stored["guesses"]]
    errors = ErrorModel(array, guesses, overdispersion=stored["overdispersion"])
    if training.components and array.is_of_grids:
        errors = training.components.errors(array)
    cutoff = training.cutoff
    least, attainable, allowance = stored["deviances"]
    return JointTest(errors, np.array(stored["residuals"]), least, attainable, allowance, cutoff)


def decode(
    problem: Problem, training: TrainingSet, stored: ArraysJson | None
) -> tuple[TrainingSet, ClosestFit | None]:
    """What `encode` was given, from the `training` set of the same runs."""
    if not stored:
        training = judged(problem, training)
        # An earlier release took a noisy series' points one by one, in any basis.
        tests = [test for test in training.tests if test.array.has_error_model]
        return replace(training, tests=tests), None
    training = judged(problem, replace(training, set_aside=tuple(stored["set_aside"])))
    errors = []
    tests = []
    emulators = {}
    for array in usable_arrays(problem, training):
        if not array.is_joint:
            errors.append(ErrorModel(array))
            continue
        own = stored["tests"][array.name]
        test = _decoded_test(array, own, training)
        errors.append(test.errors)
        tests.append(test)
        if own["emulator"]:
            emulators[array.name] = DevianceEmulator.decode(
                own["emulator"], test, training, problem
            )
    outputs = np.array(stored["outputs"], dtype=float)
    closest = ClosestFit(np.array(stored["point"]), outputs, np.array(stored["sds"]), stored["run"])
    return replace(training, errors=errors, tests=tests, deviance_emulators=emulators), closest
