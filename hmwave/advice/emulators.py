"""What is wrong with the emulators, and what to do about it."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from hmwave.advice.noise import noise_fault
from hmwave.advice.runs import run_list
from hmwave.advice.wording import another_wave
from hmwave.fit.cells import MOST_LACKING
from hmwave.fit.grids import ids_with_grids
from hmwave.fit.levels import FEWEST_RUNS
from hmwave.fit.model import FEWEST_TRUSTED_RUNS, NEARLY_EXACT
from hmwave.match.verdict import SMALL_SD
from hmwave.match.wave import WaveFit
from hmwave.sampling.ensemble import POOR_MIXING
from hmwave.schema import OutputDiagnosis, Suspect
from hmwave.tables import counted, listing

_VAGUE = 1.0  # an sd, in the target's units, from which the emulator sets the region's width
_FEWEST_FOR_NOISE = 20  # runs: with fewer, any detail looks like noise
_SCATTER = 0.5  # of a left-out run's variance, which no further run would explain
_ROUGH = 0.7  # of the variance predicted
_TOO_FEW = "Too few runs gave {} to emulate it, so it rules nothing out yet."
_NOISY = (
    "The rest is taken for noise. If the simulator is deterministic, remove noisy = true; if not, "
    'replicates = "auto" under [waves] tells noise from detail that the emulator has missed.'
)


def _looks_noisy(fit: WaveFit) -> np.ndarray:
    """Whether each output of a deterministic study has errors that are mostly plain scatter."""
    noisy = np.zeros(fit.regime.outputs, dtype=bool)
    units = np.append(fit.training.bands.unit, np.zeros(len(noisy) - len(fit.training.bands)))
    for fitted in fit.regime.models:  # the finest level has the last word
        x = fit.training.x[fitted.rows]
        model = fitted.model
        if not model.noisy and len(x) >= max(_FEWEST_FOR_NOISE, 10 * x.shape[1]):
            y = fit.training.y[np.ix_(fitted.rows, fitted.columns)]
            scatter = model.scatter(x)
            least = np.maximum(SMALL_SD * units[fitted.columns], 0.01 * y.std(axis=0))
            mostly = (
                np.median(scatter / model.leave_one_out(calibrated=True).variance, axis=0)
                > _SCATTER
            )
            matters = (
                np.median(np.sqrt(scatter) / fitted.scale.stretch(least + 1e-150, y), axis=0) > 1
            )
            noisy[fitted.columns] = mostly & matters
    return noisy


def wave_warnings(fit: WaveFit, has_suspects: bool) -> list[str]:
    """What the user should know as soon as a wave is scored. Bad runs can pass for noise."""
    regime = fit.regime
    names = np.array(fit.problem.output_names)
    unmixed = np.zeros(len(names), dtype=bool)
    targeted = np.arange(len(names)) < len(regime.bands)
    for fitted in regime.models:
        unmixed[fitted.columns] |= (fitted.skill < NEARLY_EXACT) & (fitted.mixing > POOR_MIXING)
    targeted[fit.problem.later_components] = False
    floored = fit.training.floored
    shares = np.array([fit.problem.scales[j].name == "logit" for j in range(len(names))])
    complaints = {
        "The emulator of {} failed its leave-one-out check, so it rules nothing out this wave. "
        "`hmwave diagnose` suggests a remedy.": targeted & regime.emulated & ~regime.trusted,
        "The hyperparameter sampler mixed poorly for {}. See `hmwave diagnose`.": unmixed,
        "The runs of {} look noisy. If the simulator is stochastic, set noisy = true under "
        "[emulator]; as it is, matches can be wrongly ruled out.": _looks_noisy(fit)
        & (not has_suspects),
        "Some runs gave {} at or below zero, which has no logarithm, so they count as just below "
        "the smallest positive value. If that is common, remove the transform; for a lognormal "
        'target, set it to "none".': floored & ~shares,
        "Some runs gave {} at or beyond 0 or 1, which have no logit, so they count as just past "
        "the most extreme other value. If that is common, remove the transform.": floored & shares,
    }
    lists = {_TOO_FEW: fit.problem.as_stated(names[~regime.emulated].tolist())}
    lists |= {text: names[which].tolist() for text, which in complaints.items()}
    warnings = _uneven_masks(fit)
    warnings += [text.format(listing(listed)) for text, listed in lists.items() if listed]
    if fit.wave in {run.wave for run in fit.training.failed} - {r.wave for r in fit.training.runs}:
        warnings.append(f"No run of wave {fit.wave} succeeded. `hmwave status` gives the reasons.")
    return warnings


def _uneven_masks(fit: WaveFit) -> list[str]:
    """A warning, if grids whose masks differ have cost many cells, or any runs."""
    names = list(fit.problem.grids)
    if not names:
        return []
    components = fit.training.components
    given = ids_with_grids(fit.problem, fit.training.runs)
    unused = sorted(set(given).difference(components.ids if components else ()))
    costs = [
        f"{grid['lost']:.0%} of the cells of '{grid['output']}' are left out, as a run lacks them."
        for grid in (components.fits if components else ())
        if grid["lost"] > MOST_LACKING
    ]
    if unused and len(given) >= FEWEST_RUNS:
        costs.append(f"Too many cells of {listing(names)} are missing to use {run_list(unused)}.")
    remedy = (
        "If the mask moves from run to run, as the edge of sea ice does, have the simulator give "
        "those cells a value."
    )
    return [" ".join([*costs, remedy])] if costs else []


def beyond_bound(names: list[str], bound: float, nth: int) -> str:
    """The warning that only the `nth` rule leaves a region, with the targets that it forgives."""
    return (
        f"No setting was found within {bound:.1f} sd of every target, so a point may miss up to "
        f"{counted(nth - 1, 'target')} by any amount. Most often that is {listing(names, 4)}: "
        "check the observation, or add a discrepancy."
    )


def density_warnings(
    fit: WaveFit, column: int, points: np.ndarray, weights: np.ndarray
) -> Iterator[str]:
    """Reasons to doubt an output's density over these weighted points."""
    name = fit.problem.output_names[column]
    if not fit.training.varies(column):
        yield (
            f"Every run gave the same {name}, so its density is a spike. The emulator cannot know "
            "of other values until a run finds one."
        )
    elif not fit.regime.trusted[column]:
        yield (
            f"The emulator of {name} failed its leave-one-out check, so neither the density nor "
            "its band can be trusted. Add runs; `hmwave diagnose` says more."
        )
    if (failing := np.average(~fit.failures.safe(points), weights=weights)) > 0.005:
        yield (
            f"The simulator is likely to fail for {failing:.0%} of these inputs. The density "
            "includes them, by extrapolation. To leave them out, narrow the ranges."
        )


def judge(
    fit: WaveFit, column: int, entry: OutputDiagnosis, suspects: Sequence[Suspect]
) -> tuple[Literal["good", "caution", "failed"], str]:
    """An output's verdict and remedy, from its checks."""
    problem = fit.problem
    if entry.get("runs", 0) < FEWEST_TRUSTED_RUNS:
        return "failed", f"Too few runs gave this output, so it rules nothing out. {_more(fit)}"
    values = fit.training.y[np.isfinite(fit.training.y[:, column]), column]
    if not np.ptp(values):
        return "good", "It is the same in every run. Check that the simulator is meant to do that."
    advice = _advice(fit, column, entry, values)
    name = problem.output_names[column]
    if suspected := [suspect["run"] for suspect in suspects if name in suspect["outputs"]]:
        advice = f"Check the suspect {run_list(suspected)} first."
    if not entry["trusted"]:
        fault = "is no better than the average" if entry["explained"] <= 0 else "is overconfident"
        alone = not any(level["trusted"] for level in entry["levels"])
        effect = (
            "it rules nothing out" if alone else "only those of the better runs rule points out"
        )
        return "failed", f"The emulator of all runs {fault}, so {effect}. {advice}"
    if suspected:
        return "caution", advice
    if "noise" in entry and (fault_in_noise := noise_fault(entry["noise"], entry["runs"])):
        return "caution", fault_in_noise
    if lost := entry["matches_ruled_out"]:
        return "caution", f"It would rule out {counted(lost, 'real match')} if left out. {advice}"
    if entry["widening"] > 1.5:
        return "caution", (
            f"Run {entry['worst_run']} is {entry['worst_error']:.1f} sd from its prediction, "
            f"so the sd was widened {entry['widening']:.1f} times there. {advice}"
        )
    if entry["coverage"] < 0.8:
        return "caution", f"Only {entry['coverage']:.0%} of runs are in its 95% band. {advice}"
    if (vague := entry.get("vagueness", 0.0)) > _VAGUE:
        return "caution", (
            f"Its emulator is valid but vague: over the region its sd is typically {vague:,.1f} "
            f"times the target's, so it keeps much that does not match. {advice}"
        )
    proven = "noise" in entry and entry["noise"]["replicated"] > 0  # to be noise, and not detail
    if entry["explained"] < _ROUGH and not proven:
        remedy = _NOISY if problem.emulator.noisy else advice
        return "caution", (
            f"Its emulator is valid but vague: it predicts {max(entry['explained'], 0):.0%} of the "
            f"variance of left-out runs, so it rules out little. {remedy}"
        )
    scatter = 0.0 if problem.emulator.noisy else entry["levels"][-1]["noise_sd"]
    if scatter > max([0.03 * values.std(), *fit.training.bands.unit[column : column + 1]]):
        return "caution", f"Scatter of sd {scatter:.3g} is left unexplained. {advice}"
    if any(v["mixing"] > POOR_MIXING and v["explained"] < NEARLY_EXACT for v in entry["levels"]):
        return "caution", (
            "The hyperparameter sampler mixed poorly, so the sd may be off. Raise samples under "
            f"[emulator], or else add runs. {_more(fit)}"
        )
    return "good", "Nothing to do."


def _more(fit: WaveFit) -> str:
    return f"Run another wave with {another_wave(fit.definition, fit.wave)}."


def _advice(fit: WaveFit, column: int, entry: OutputDiagnosis, values: np.ndarray) -> str:
    """The likeliest cause of a poor emulator, and what to do about it."""
    problem = fit.problem
    if problem.emulator.noisy:
        return _more(fit)
    repeats = np.unique(values, return_counts=True)
    if repeats[1].max() >= max(3, 0.1 * len(values)) and not problem.scales[column]:
        return (
            f"Many runs give exactly {repeats[0][repeats[1].argmax()]:g}. If that marks a crash, "
            "have the simulator give NaN; if not, more waves will focus away from it."
        )
    skewed = entry["scale"] == "none" and values.min() > 0 and values.max() > 10 * np.median(values)
    if skewed and column < len(problem.targets) and not problem.scales[column]:
        return 'It spans orders of magnitude: give its target transform = "log".'
    if entry["noise_sd"] > 0.03 * values.std():
        return (
            "If the simulator is stochastic, set noisy = true under [emulator]. If not, the "
            f"output is rough, and a smoother summary of it may serve better. {_more(fit)}"
        )
    if len(values) < 10 * problem.inputs.dimension:
        return f"There are under ten runs a parameter. {_more(fit)}"
    if entry["explained"] >= 0.9:
        return f"Later runs go where it is unsure. {_more(fit)}"
    return f"If the output jumps or is noisy, match a smoother summary of it. {_more(fit)}"
