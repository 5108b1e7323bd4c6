"""Checking each output's emulators, with a verdict and a remedy in plain words."""

import numpy as np
from threadpoolctl import threadpool_limits

from hmwave.advice.emulators import judge
from hmwave.advice.lessons import learned
from hmwave.advice.noise import modes_sentence, noise_sentence
from hmwave.analyse.noise import check_noise, summarise_modes
from hmwave.analyse.suspects import suspects
from hmwave.emulate.protocol import Mixture
from hmwave.fit.model import FittedModel
from hmwave.fit.training import matching
from hmwave.match.crps import crps
from hmwave.match.sensitivity import sensitivity_indices
from hmwave.match.verdict import vagueness
from hmwave.match.wave import WaveFit
from hmwave.schema import Check, Diagnosis, OutputDiagnosis

_MATTERS = 0.01  # of an output's variance


def diagnose(fit: WaveFit) -> Diagnosis:
    problem = fit.problem
    training = fit.training
    rng = problem.rng(fit.wave, "diagnose")
    matches = matching(problem, training.runs).all(axis=1) & fit.definition.goal.has_region
    lost = np.zeros(training.y.shape, dtype=bool)
    entries = [OutputDiagnosis(levels=[]) for _ in problem.output_names]
    ids = np.array([run.id for run in training.runs])
    with threadpool_limits(1):
        doubted, warnings = suspects(fit)
        for fitted in fit.regime.models:
            cells = np.ix_(fitted.rows, fitted.columns)
            left_out = fitted.model.leave_one_out(calibrated=True)
            lost[cells] |= _ruled_out(fit, fitted, left_out)
            scores = crps(training.y[cells], Mixture(*fitted.scale.moments(*left_out)))
            indices = (
                sensitivity_indices(fitted, problem.inputs.dimension, rng)
                if fitted.level == 0
                else None
            )
            for j, check in enumerate(
                _checks(fitted, training.x[fitted.rows], scores.mean(axis=0), ids)
            ):
                entry = entries[fitted.columns[j]]
                entry["levels"].append(Check(level=fitted.level) | check)
                if indices:
                    entry |= OutputDiagnosis(**check) | _influence(
                        fit, indices[0][j], indices[1][j]
                    )
    for fitted in (fitted for fitted in fit.regime.models if not fitted.level):
        for column in fitted.columns:
            entries[column]["learned"] = learned(problem, fitted, column, entries[column])
        for j, column in enumerate(fitted.columns if fitted.model.noisy else ()):
            entries[column]["noise"] = check_noise(fit, fitted, j)
            entries[column]["learned"].append(noise_sentence(entries[column]["noise"]))
    modes = summarise_modes(fit)
    if modes:
        where = "in the region" if fit.definition.goal.has_region else "over the priors"
        entry = entries[problem.output_names.index(modes["output"])]
        entry.setdefault("learned", []).append(modes_sentence(modes, where))
    if fit.definition.goal.has_region:
        vague = np.median(vagueness(training.bands, fit.regime.predict(fit.sample.points)), axis=0)
        for column in np.flatnonzero(fit.regime.emulated[: len(vague)]):
            entries[column]["vagueness"] = float(vague[column])
    for column, entry in enumerate(entries):
        entry["matches_ruled_out"] = int(lost[matches, column].sum())
        entry["verdict"], entry["remedy"] = judge(fit, column, entry, doubted)
    outputs = dict(zip(problem.output_names, entries, strict=True))
    return Diagnosis(
        wave=fit.wave,
        matches=int(matches.sum()),
        outputs=outputs,
        suspects=doubted,
        warnings=warnings,
    )


def _ruled_out(fit: WaveFit, fitted: FittedModel, left_out: Mixture) -> np.ndarray:
    """Whether each run would be implausible, had it not been made."""
    # A noisy run that meets the targets may have been lucky, so it need not be kept.
    if fitted.columns[0] >= len(fit.training.bands) or fitted.model.noisy:
        return np.zeros(left_out.mean.shape, dtype=bool)
    bands = fit.training.bands[fitted.columns].on(fitted.scale)
    reach = bands.cutoff * np.sqrt(left_out.variance + bands.spread**2)
    return (bands.beyond(left_out.mean) > reach) & fitted.trusted


def _checks(fitted: FittedModel, x: np.ndarray, scores: np.ndarray, ids: np.ndarray) -> list[Check]:
    """One for each of the outputs of a model of the runs `x`."""
    emulators = fitted.model.emulators
    scale = fitted.scale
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
            worst_run=int(ids[fitted.rows[np.abs(errors).argmax()]]),
            explained=float(fitted.skill[j]),
            crps=float(scores[j]),
            widening=float(fitted.most_widening[j]),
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
