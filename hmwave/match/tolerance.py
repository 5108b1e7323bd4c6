"""A wave's emulators under other tolerances, or without some targets. Nothing is learned again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hmwave.fit.arrays import best_residuals, losses, with_components
from hmwave.fit.training import TrainingSet
from hmwave.match.closest import FitSearch
from hmwave.match.settling import final_test
from hmwave.match.wave import WaveFit
from hmwave.observe.model import ErrorModel


def revised(fit: WaveFit, scale: float = 1.0, without: Sequence[int] = ()) -> WaveFit:
    """The fit with every spread times `scale`, and `without` the targets in some columns.

    Those include all of a joint test's columns, or none. The margin for extrapolation stays as it
    is, so a larger scale always gives a larger region. The sample is still that of the old region.
    """
    problem = fit.problem
    count = len(set(np.delete(problem.tested_as, list(without))))
    training = _revised_training(fit.training, scale, without)
    first = replace(fit.regime, nth=min(problem.waves.rank(count), max(count, 1)))
    predictive = replace(fit.predictive, regimes=[first, *fit.predictive.regimes[1:]])
    closest = fit.closest_fit
    if closest and training.tests:
        search = FitSearch(problem.inputs, replace(first, bands=training.bands), training)
        if without:  # the others may now be fitted more closely
            closest = search.closest(closest.point[None]) or closest
        overall = losses(training, training.errors)
        tests = [
            final_test(search, test.errors, closest, best_residuals(training, test.array, overall))
            if first.emulated[test.array.columns].all()
            else test
            for test in training.tests
        ]
        training = replace(training, tests=tests)
    return replace(
        fit,
        definition=replace(fit.definition, covariance=_revised_covariance(fit, scale, without)),
        training=training,
        predictive=predictive.with_arrays(training),
        bound=problem.waves.bound(count) or np.inf,
        closest_fit=closest,
    )


def _revised_covariance(fit: WaveFit, scale: float, without: Sequence[int]) -> np.ndarray | None:
    if fit.definition.covariance is None:
        return None
    covariance = scale**2 * fit.definition.covariance
    covariance[list(without), list(without)] = np.inf
    return covariance


def _revised_training(training: TrainingSet, scale: float, without: Sequence[int]) -> TrainingSet:
    """An error model is scaled through its overdispersion, which serves for counts too."""
    factor = scale**2

    def is_kept(errors: ErrorModel) -> bool:
        return not np.isin(errors.array.columns, without).all()

    def scaled(errors: ErrorModel) -> ErrorModel:
        if not errors.array.is_joint:  # single values share one model, which may lose some
            errors = replace(errors, array=errors.array.without(without))
        return replace(errors, overdispersion=errors.overdispersion * factor)

    errors = {own.array: scaled(own) for own in training.errors if is_kept(own)}
    tests = [
        replace(
            test,
            errors=errors[test.array],
            least=test.least / factor,
            attainable=test.attainable / factor,
        )
        for test in training.tests
        if test.array in errors
    ]
    training = replace(
        training,
        targets=[target.scaled(scale) for target in training.targets],
        set_aside=tuple(sorted({*training.set_aside, *without})),
        errors=list(errors.values()),
        tests=tests,
        deviance_emulators={
            name: own.divided_by(factor) for name, own in training.deviance_emulators.items()
        },
    )
    components = training.components
    if not (components and components.has_weather):
        return training
    # Weather is the simulator's own scatter, and no tolerance.
    stated = factor * components.stated
    estimated = factor * components.estimated
    return with_components(training, replace(components, stated=stated, estimated=estimated))
