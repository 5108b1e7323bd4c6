"""A study's surrogate posterior, from its emulators and its study file."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmwave.calibrate.covariance import estimate_errors
from hmwave.calibrate.field import FieldSurrogate
from hmwave.calibrate.likelihood import Observations
from hmwave.calibrate.surrogate import Level, Surrogate
from hmwave.emulate.outputs import OutputModel
from hmwave.match.focus import Focus, overall_misfit
from hmwave.problem.field import FieldData
from hmwave.problem.parameters import Space
from hmwave.problem.problem import Problem


def _levels(focus: Focus) -> list[Level]:
    """The focus levels of the targets that have emulators.

    A level is valid unless a coarser one is fairly sure of a misfit worse than that of its runs.
    Beside a cliff, the coarse mean alone would miss the band even at a perfect match.
    """
    columns = np.flatnonzero(focus.emulated[: len(focus.bands)])

    def admits(level: int, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        outputs = np.full((len(mean), len(focus.bands)), np.nan)
        outputs[:, columns] = np.clip(focus.bands.centre[columns], mean - 2 * sd, mean + 2 * sd)
        misfit = overall_misfit(outputs, focus.bands, focus.nth)
        return misfit <= max(focus.thresholds[level], focus.bands.cutoff)

    usable = [
        one
        for one in focus.models
        if one.model.columns[0] in columns and (one.level == 0 or one.trusted.mean() > 0.5)
    ]
    return [
        Level(
            OutputModel.join([one.model for one in usable if one.level <= level], columns),
            partial(admits, level),
        )
        for level in sorted({one.level for one in usable})
    ]


def _affordable(cost: float, seconds: float, least: int) -> int:
    """How many of the mixture's components fit in about `seconds` a point."""
    return max(least, int(seconds / cost))


def target_surrogate(
    problem: Problem,
    focus: Focus,
    covariance: np.ndarray | None,
    seconds: float,
    rng: np.random.Generator,
) -> tuple[Surrogate, dict[str, float]]:
    """The surrogate, and the error parameters if the study asks for them to be estimated."""
    seen = Observations.of(list(problem.targets.values()), problem.waves.cutoff, covariance)
    surrogate = Surrogate(problem.inputs, _levels(focus), seen, 2)
    estimates: dict[str, float] = {}
    if (errors := problem.errors).estimate:
        given = errors.locations or {name: i for i, name in enumerate(problem.targets)}
        locations = np.array([np.atleast_1d(given[name]) for name in problem.targets], dtype=float)
        surrogate, estimates = estimate_errors(
            surrogate, None if errors.estimate == "noise" else locations, rng
        )
    return replace(surrogate, components=_affordable(surrogate.cost, seconds, 3)), estimates


def field_surrogate(
    problem: Problem, focus: Focus, field: FieldData, seconds: float
) -> FieldSurrogate:
    model = focus.joint(np.zeros(1, dtype=int))
    surrogate = FieldSurrogate.of(Space(problem.parameters), model, field, 1)
    count = min(_affordable(surrogate.cost, seconds, 1), surrogate.emulator.size)
    return replace(surrogate, components=count)
