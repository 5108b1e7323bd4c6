"""Checking each output's emulators, with a verdict and a remedy in plain words."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hmwave.emulate.mixture import Mixture
from hmwave.match.crps import crps
from hmwave.match.guard import FEWEST_TRUSTED_RUNS, NEARLY_EXACT, Guarded
from hmwave.match.sensitivity import sobol
from hmwave.sampling.ensemble import POOR_MIXING
from hmwave.study.data import generator, logged_columns, matching
from hmwave.study.fit import Fit
from hmwave.study.wording import counted

_MATTERS = 0.01  # of an output's variance


def diagnose(fit: Fit) -> dict[str, Any]:
    problem = fit.definition.problem
    rng = generator(problem, fit.wave, "diagnose")
    matches = np.flatnonzero(matching(problem, fit.data.runs).all(axis=1) & bool(problem.targets))
    lost = np.zeros((len(fit.data.runs), fit.focus.outputs), dtype=bool)
    outputs: dict[str, dict[str, Any]] = {name: {"levels": []} for name in problem.output_names}
    with threadpool_limits(1):
        for one in fit.focus.models:
            found = one.best.model.widen(one.best.model.leave_one_out())
            lost[np.ix_(one.rows, one.model.columns)] |= _ruled_out(fit, one, found)
            found = one.unwarped(found)
            scores = crps(fit.data.y[np.ix_(one.rows, one.model.columns)], found).mean(axis=0)
            indices = sobol(one, rng) if one.level == 0 else None
            for j, column in enumerate(one.model.columns):
                entry = outputs[problem.output_names[column]]
                entry["levels"].append(_level(one, j, float(scores[j])))
                if indices:
                    entry |= entry["levels"][0] | _influence(fit, indices[0][j], indices[1][j])
                    del entry["level"]
    for column, entry in enumerate(outputs.values()):
        entry["matches_ruled_out"] = int(lost[matches, column].sum())
        entry["verdict"], entry["remedy"] = _judge(fit, column, entry)
    return {"wave": fit.wave, "matches": len(matches), "outputs": outputs}


def _ruled_out(fit: Fit, one: Guarded, left_out: Mixture) -> np.ndarray:
    """Whether each run would be implausible, had it not been made."""
    if one.model.columns[0] >= len(fit.data.bands):
        return np.zeros(left_out.mean.shape, dtype=bool)
    bands = one.judging(fit.data.bands)[1]
    reach = bands.cutoff * np.sqrt(left_out.variance + bands.spread**2)
    return (bands.beyond(left_out.mean) > reach) & one.best.trusted


def _level(plain: Guarded, j: int, score: float) -> dict[str, Any]:
    one = plain.best
    slope = np.exp(one.model.emulators[0].offset) if plain.logged else 1.0
    errors, emulators = one.errors[:, j], one.model.emulators
    return {
        "level": one.level,
        "runs": len(errors),
        "kernel": emulators[0].kernel.name,
        "logged": bool(plain.logged),
        "components": len(emulators) if len(one.model.columns) > 1 else None,
        "coverage": float((np.abs(errors) <= 1.96).mean()),
        "rms_error": float(np.sqrt((errors**2).mean())),
        "worst_error": float(np.abs(errors).max()),
        "explained": float(one.skill[j]),
        "crps": score,
        "widening": float(one.model.widening[j]),
        "noise_sd": float(slope * np.sqrt(one.model.scatter[j])),
        "mixing": max(e.hyperparameters.mixing for e in emulators),
        "trusted": bool(one.trusted[j]),
    }


def _influence(fit: Fit, first: np.ndarray, total: np.ndarray) -> dict[str, Any]:
    names, order = fit.definition.problem.inputs.names, np.argsort(-total, kind="stable")
    return {
        "sobol": {names[i]: {"first": float(first[i]), "total": float(total[i])} for i in order},
        "important": [names[i] for i in order if total[i] >= _MATTERS],
    }


def _judge(fit: Fit, column: int, entry: dict[str, Any]) -> tuple[str, str]:
    problem = fit.definition.problem
    if entry.get("runs", 0) < FEWEST_TRUSTED_RUNS:
        return "failed", "Too few runs gave this output, so it rules nothing out. Run another wave."
    values = fit.data.y[np.isfinite(fit.data.y[:, column]), column]
    if not np.ptp(values):
        return "good", "It is the same in every run. Check that the simulator is meant to do that."
    advice = _advice(fit, column, entry, values)
    if not entry["trusted"]:
        fault = "is no better than the average" if entry["explained"] <= 0 else "is overconfident"
        alone = not any(level["trusted"] for level in entry["levels"])
        effect = (
            "it rules nothing out" if alone else "only those of the better runs rule points out"
        )
        return "failed", f"The emulator of all runs {fault}, so {effect}. {advice}"
    if lost := entry["matches_ruled_out"]:
        return "caution", f"It would rule out {counted(lost, 'real match')} if left out. {advice}"
    if entry["widening"] > 1.5:
        return "caution", (
            f"One run is {entry['worst_error']:.1f} sd from its prediction, so the sd was "
            f"widened {entry['widening']:.1f} times. {advice}"
        )
    if entry["coverage"] < 0.8 or (entry["explained"] < 0.7 and not problem.emulator.noisy):
        return (
            "caution",
            f"It predicts left-out runs only roughly, so it rules out little. {advice}",
        )
    scatter = 0.0 if problem.emulator.noisy else entry["levels"][-1]["noise_sd"]
    if scatter > max([0.03 * values.std(), *fit.data.bands.unit[column : column + 1]]):
        return "caution", f"Scatter of sd {scatter:.3g} is left unexplained. {advice}"
    if any(
        one["mixing"] > POOR_MIXING and one["explained"] < NEARLY_EXACT for one in entry["levels"]
    ):
        return "caution", (
            "The hyperparameter sampler mixed poorly, so the sd may be off. Run another wave, or "
            "raise samples under [emulator]."
        )
    return "good", "Nothing to do."


def _advice(fit: Fit, column: int, entry: dict[str, Any], values: np.ndarray) -> str:
    """The likeliest cause of a poor emulator, and what to do about it."""
    problem = fit.definition.problem
    repeats = np.unique(values, return_counts=True)
    if repeats[1].max() >= max(3, 0.1 * len(values)) and column not in logged_columns(problem):
        return (
            f"Many runs give exactly {repeats[0][repeats[1].argmax()]:g}. If that marks a crash, "
            "have the simulator give NaN; if not, more waves will focus away from it."
        )
    skewed = not entry["logged"] and values.min() > 0 and values.max() > 10 * np.median(values)
    if skewed and column < len(problem.targets) and column not in logged_columns(problem):
        return 'It spans orders of magnitude: give its target transform = "log".'
    if entry["noise_sd"] > 0.03 * values.std() and not problem.emulator.noisy:
        return (
            "If the simulator is stochastic, set noisy = true under [emulator]. If not, the "
            "output is rough: run more waves, or match a smoother summary of it."
        )
    if len(values) < 10 * problem.inputs.dimension:
        return "There are under ten runs a parameter: run another wave."
    return "Run more waves. If the output jumps or is noisy, match a smoother summary of it."
