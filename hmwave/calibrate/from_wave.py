"""A study's surrogate posterior, from a wave's emulators and the study file."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from hmwave.calibrate.covariance import estimate_errors
from hmwave.calibrate.field import FieldSurrogate
from hmwave.calibrate.likelihood import Observations
from hmwave.calibrate.surrogate import Level, Surrogate
from hmwave.emulate.outputs import OutputModel
from hmwave.fit.model import FittedModel
from hmwave.fit.predictive import Predictive
from hmwave.match.wave import WaveFit
from hmwave.problem.field import FieldData
from hmwave.problem.scale import Scales
from hmwave.problem.space import Space

# The `work` allowed for the density at one point. More takes in more of the mixture's draws.
WORK_TO_CHOOSE = 250_000
WORK_TO_SAMPLE = 1_000_000


def _levels(predictive: Predictive, runs: int) -> list[Level]:
    """The focus levels of the targets that have emulators."""
    columns = np.flatnonzero(predictive.emulated[: len(predictive.bands)])
    levels = []
    latest: dict[int, FittedModel] = {}
    for number, models in groupby(predictive.models, key=lambda fitted: fitted.level):
        usable = [m for m in models if m.columns[0] in columns]
        if usable := [m for m in usable if not number or m.trusted.mean() > 0.5]:
            latest |= {m.columns[0]: m for m in usable}
            model = OutputModel.join([m.model for m in latest.values()], columns)
            own = np.isin(range(runs), np.concatenate([m.rows for m in usable]))
            scales = {column: m.scale for m in latest.values() for column in m.columns}
            levels.append(Level(model, own, Scales(map(scales.__getitem__, columns))))
    return levels


def target_surrogate(
    fit: WaveFit, work: int, rng: np.random.Generator
) -> tuple[Surrogate, dict[str, float]]:
    """The surrogate, and the error parameters if the study asks for them to be estimated."""
    problem = fit.problem
    predictive = fit.predictive
    runs = fit.training.x
    targets = list(problem.targets.values())
    covariance = fit.definition.emulated_covariance
    seen = Observations.of(targets, problem.waves.cutoff, covariance)
    cliffs = [cliff.score for cliff in predictive.cliffs]
    surrogate = Surrogate(problem.inputs, _levels(predictive, len(runs)), seen, 2, runs, cliffs)
    if (
        predictive.mode
        and (other := predictive.other)
        and other.mode
        and (levels := _levels(other, len(runs)))
    ):
        second = replace(surrogate, levels=levels, chance=other.mode.chance)
        # A mode with too few runs to emulate every target would be credited with meeting them.
        alike = np.array_equal(other.emulated, predictive.emulated)
        surrogate = replace(
            surrogate, chance=predictive.mode.chance, other=second if alike else None
        )
    estimates: dict[str, float] = {}
    if (errors := problem.errors).estimate:
        given = errors.locations or {name: i for i, name in enumerate(problem.targets)}
        locations = np.array([np.atleast_1d(given[name]) for name in problem.targets], dtype=float)
        surrogate, estimates = estimate_errors(
            surrogate, None if errors.estimate == "noise" else locations, rng
        )
    return replace(surrogate, draws=max(3, work // surrogate.work)), estimates


def field_surrogate(fit: WaveFit, field: FieldData, work: int) -> FieldSurrogate:
    model, _ = fit.predictive.joint(np.zeros(1, dtype=int))  # a field's output is never rescaled
    surrogate = FieldSurrogate.of(
        Space(fit.problem.parameters, fit.problem.parsed_constraints), model, field, 1
    )
    return replace(surrogate, draws=min(max(1, work // surrogate.work), surrogate.emulator.draws))
