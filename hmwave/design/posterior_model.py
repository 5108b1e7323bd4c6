"""A study's surrogate posterior, from its emulators and its study file."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from hmwave.calibrate.covariance import estimate_errors
from hmwave.calibrate.field import FieldSurrogate
from hmwave.calibrate.likelihood import Observations
from hmwave.calibrate.surrogate import Level, Surrogate
from hmwave.emulate.outputs import OutputModel
from hmwave.match.focus import Focus
from hmwave.match.guard import Guarded
from hmwave.problem.field import FieldData
from hmwave.problem.parameters import Space
from hmwave.problem.problem import Problem


def _levels(focus: Focus, runs: int) -> list[Level]:
    """The focus levels of the targets that have emulators."""
    columns, levels = np.flatnonzero(focus.emulated[: len(focus.bands)]), []
    latest: dict[int, Guarded] = {}
    for number, models in groupby(focus.models, key=lambda one: one.level):
        usable = {
            int(one.model.columns[0]): one
            for one in models
            if one.model.columns[0] in columns and (not number or one.best.trusted.mean() > 0.5)
        }
        if usable:
            latest |= usable
            model = OutputModel.join([one.best.model for one in latest.values()], columns)
            own = np.isin(range(runs), np.concatenate([one.rows for one in usable.values()]))
            warps = {c: one.best.warp for c, one in sorted(latest.items()) if one.best.warp}
            origins, signs = np.reshape([(w.origin, w.sign) for w in warps.values()], (-1, 2)).T
            levels.append(Level(model, own, np.searchsorted(columns, list(warps)), origins, signs))
    return levels


def _affordable(cost: float, seconds: float, least: int) -> int:
    """How many of the mixture's components fit in about `seconds` a point."""
    return max(least, int(seconds / cost))


def target_surrogate(
    problem: Problem,
    focus: Focus,
    runs: np.ndarray,
    covariance: np.ndarray | None,
    seconds: float,
    rng: np.random.Generator,
) -> tuple[Surrogate, dict[str, float]]:
    """The surrogate, and the error parameters if the study asks for them to be estimated.

    `runs` are the inputs that `focus` was fitted to.
    """
    seen = Observations.of(list(problem.targets.values()), problem.waves.cutoff, covariance)
    cliffs = [cliff.classifier.score for cliff in focus.cliffs]
    surrogate = Surrogate(problem.inputs, _levels(focus, len(runs)), seen, 2, runs, cliffs)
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
