"""A study's surrogate posterior, from a wave's emulators and the study file."""

from dataclasses import replace

import numpy as np

from hmwave.calibrate.covariance import estimate_errors
from hmwave.calibrate.field import FieldSurrogate
from hmwave.calibrate.likelihood import Observations
from hmwave.calibrate.surrogate import Surrogate
from hmwave.match.wave import WaveFit
from hmwave.problem.field import FieldData
from hmwave.problem.space import Space

# The `work` allowed for the density at one point. More takes in more of the mixture's draws.
WORK_TO_CHOOSE = 250_000
WORK_TO_SAMPLE = 1_000_000


def target_surrogate(
    fit: WaveFit, work: int, rng: np.random.Generator
) -> tuple[Surrogate, dict[str, float]]:
    """The surrogate, and the error parameters if the study asks for them to be estimated."""
    problem = fit.problem
    covariance = fit.definition.emulated_covariance
    seen = Observations.of(fit.training.targets, problem.waves.cutoff, covariance)
    first, *others = fit.predictive.matchable
    surrogate = Surrogate(
        problem.inputs, first, seen, 2, undefined=fit.undefined, training=fit.training
    )
    # A regime with too few runs to emulate every target would be credited with meeting them.
    if others and np.array_equal(others[0].emulated, first.emulated):
        surrogate = replace(surrogate, other=replace(surrogate, regime=others[0]))
    estimates: dict[str, float] = {}
    errors = problem.errors
    if errors.estimate:
        given = errors.locations or {name: i for i, name in enumerate(problem.targets)}
        locations = np.array([np.atleast_1d(given[name]) for name in problem.targets], dtype=float)
        surrogate, estimates = estimate_errors(
            surrogate, None if errors.estimate == "noise" else locations, rng
        )
    is_sharp = not others and all(levels[-1] in first.sharp for levels in first.target_groups)
    draws = 1 if is_sharp and not errors.estimate else max(3, work // surrogate.work)
    return replace(surrogate, draws=draws), estimates


def field_surrogate(fit: WaveFit, field: FieldData, work: int) -> FieldSurrogate:
    (emulator,) = fit.regime.levels_of(0)[0].model.emulators  # which has no scale and no basis
    space = Space(fit.problem.parameters, fit.problem.parsed_constraints)
    surrogate = FieldSurrogate.of(space, emulator, fit.training.x, field)
    return replace(surrogate, draws=min(max(1, work // surrogate.work), surrogate.emulator.draws))
