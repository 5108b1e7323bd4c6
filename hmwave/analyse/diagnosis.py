"""Checking each output's emulators, with a verdict and a remedy in plain words."""

import numpy as np

from hmwave.advice.emulators import judge
from hmwave.advice.lessons import learned
from hmwave.advice.noise import modes_sentence, noise_sentence
from hmwave.analyse.noise import check_noise, summarise_modes
from hmwave.analyse.suspects import suspects
from hmwave.cores import one_blas_thread
from hmwave.emulate.protocol import Mixture
from hmwave.fit.model import FittedModel
from hmwave.match.crps import crps
from hmwave.match.sensitivity import sensitivity_indices
from hmwave.match.verdict import vagueness
from hmwave.match.wave import WaveFit
from hmwave.schema import Check, Diagnosis, OutputDiagnosis

_LOOKED_AT = 200  # points of the region, which are enough for a median
_MATTERS = 0.01  # of an output's variance


def diagnose(fit: WaveFit) -> Diagnosis:
    problem = fit.problem
    training = fit.training
    has_region = fit.definition.goal.has_region
    rng = problem.rng(fit.wave, "diagnose")
    lost = np.zeros(training.y.shape, dtype=bool)
    entries = [OutputDiagnosis(levels=[]) for _ in problem.output_names]
    with one_blas_thread():
        suspected, warnings = suspects(fit)
        for fitted in fit.regime.models:
            left_out = fitted.model.leave_one_out(calibrated=True)
            lost[np.ix_(fitted.rows, fitted.columns)] |= _ruled_out(fit, fitted, left_out)
            checks = _checks(fit, fitted, left_out)
            for column, check in zip(fitted.columns, checks, strict=True):
                entries[column]["levels"].append(Check(level=fitted.level) | check)
            if fitted.level == 0:
                first, total = sensitivity_indices(fitted, problem.inputs.dimension, rng)
                for j, column in enumerate(fitted.columns):
                    entries[column] |= OutputDiagnosis(**checks[j])
                    entries[column] |= _influence(fit, first[j], total[j])
    _add_lessons(entries, fit)
    if has_region:
        predicted = fit.regime.predict(fit.sample.points[:_LOOKED_AT])
        vague = np.median(vagueness(training.bands, predicted), axis=0)
        for column in np.flatnonzero(fit.regime.emulated[: len(vague)]):
            entries[column]["vagueness"] = float(vague[column])
    matches = training.meeting(problem).all(axis=1) & has_region
    for column, entry in enumerate(entries):
        entry["matches_ruled_out"] = int(lost[matches, column].sum())
        entry["verdict"], entry["remedy"] = judge(fit, column, entry, suspected)
    return Diagnosis(
        wave=fit.wave,
        matches=int(matches.sum()),
        outputs=dict(zip(problem.output_names, entries, strict=True)),
        suspects=suspected,
        warnings=warnings,
    )


def _add_lessons(entries: list[OutputDiagnosis], fit: WaveFit) -> None:
    """Add what the emulators of all runs learned: shapes, noise and modes, in words."""
    for fitted in fit.regime.models:
        for j, column in enumerate(fitted.columns if fitted.level == 0 else ()):
            entry = entries[column]
            entry["learned"] = learned(fit.problem, fitted, column, entry)
            if fitted.model.noisy:
                entry["noise"] = check_noise(fit, fitted, j)
                entry["learned"].append(noise_sentence(entry["noise"]))
    modes = summarise_modes(fit)
    if modes:
        where = "in the region" if fit.definition.goal.has_region else "over the priors"
        entry = entries[fit.problem.output_names.index(modes["output"])]
        entry.setdefault("learned", []).append(modes_sentence(modes, where))


def _ruled_out(fit: WaveFit, fitted: FittedModel, left_out: Mixture) -> np.ndarray:
    """Whether each run would be implausible, had it not been made."""
    # A noisy run that meets the targets may have been lucky, so it need not be kept.
    if fitted.columns[0] >= len(fit.training.bands) or fitted.model.noisy:
        return np.zeros(left_out.mean.shape, dtype=bool)
    bands = fit.training.bands[fitted.columns].on(fitted.scale)
    reach = bands.cutoff * np.sqrt(left_out.variance + bands.spread**2)
    return (bands.beyond(left_out.mean) > reach) & fitted.trusted


def _checks(fit: WaveFit, fitted: FittedModel, left_out: Mixture) -> list[Check]:
    """One for each of a model's outputs."""
    emulators = fitted.model.emulators
    scale = fitted.scale
    x = fit.training.x[fitted.rows]
    y = fit.training.y[np.ix_(fitted.rows, fitted.columns)]
    scores = crps(y, Mixture(*scale.moments(*left_out))).mean(axis=0)
    slope = np.abs(scale.slope(scale.inverse(np.median(emulators[0].process.y))))
    noise_sd = np.sqrt(fitted.model.scatter(x).mean(axis=0)) / slope
    kernel = emulators[0].process.summary().kind
    mixing = fitted.mixing
    return [
        Check(
            runs=len(errors),
            kernel=kernel,
            logged=scale.name == "log",
            scale=scale.name,
            components=len(emulators) if len(fitted.columns) > 1 else None,
            coverage=float((np.abs(errors) <= 1.96).mean()),
            rms_error=float(np.sqrt((errors**2).mean())),
            worst_error=float(np.abs(errors).max()),
            worst_run=fit.training.runs[fitted.rows[np.abs(errors).argmax()]].id,
            explained=float(fitted.skill[j]),
            crps=float(scores[j]),
            widening=float(fitted.worst_factor[j]),
            noise_sd=float(noise_sd[j]),
            mixing=mixing,
            trusted=bool(fitted.trusted[j]),
        )
        for j, errors in enumerate(fitted.errors.T)
    ]


def _influence(fit: WaveFit, first: np.ndarray, total: np.ndarray) -> OutputDiagnosis:
    names = fit.problem.inputs.names
    order = np.argsort(-total, kind="stable")
    order = order[np.isin(order, fit.problem.inputs.varied)]
    return {
        "sobol": {names[i]: {"first": float(first[i]), "total": float(total[i])} for i in order},
        "important": [names[i] for i in order if total[i] >= _MATTERS],
    }
