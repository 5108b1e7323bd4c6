"""What to say of a posterior: its convergence, and the reasons to doubt it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmwave.advice.misfit import TOO_SURE
from hmwave.advice.wording import extent
from hmwave.calibrate.covariance import described
from hmwave.calibrate.posterior import Calibration
from hmwave.problem.goal import FIELD, POSTERIOR
from hmwave.sampling.posterior import GOOD_R_HAT
from hmwave.tables import counted, listing

_UNSURE = 0.25  # of the draws: with fewer, the blurred ones are the posterior's fringe
_EXACT = 1e-4  # the emulators' variance over the observations', at which no run would add anything
_REDUNDANT = 4.0  # targets that err together, which would halve the posterior's sd


def remarks(attrs: Mapping[Any, Any]) -> list[str]:
    """The convergence and any estimated errors in a frame's `attrs`, as sentences."""
    chains = attrs["convergence"]
    line = (
        f"{chains['walkers']:,} walkers took {chains['steps']} steps: R-hat is "
        f"{chains['r_hat']:.3f}, and they hold about {chains['effective_size']:,.0f} "
        "independent draws."
    )
    runs = f"{counted(attrs['runs_inside'], 'run')} tested the emulators inside this posterior."
    choices = [f"{name}: {extent(list(own), own)}." for name, own in attrs["choices"].items()]
    return [*choices, line, runs, *described(attrs["errors"])]


def posterior_warnings(calibration: Calibration) -> list[str]:
    """Warnings about the sampler and the emulators."""
    fit = calibration.fit
    problem = calibration.fit.problem
    warnings = []
    r_hat = calibration.chains.r_hat
    if r_hat > GOOD_R_HAT and calibration.effort.is_brief:
        warnings.append(
            "These chains were kept short and do not agree yet, so this posterior is rough, "
            "above all in its tails. `hmwave calibrate` runs them for far longer."
        )
    elif r_hat > GOOD_R_HAT:
        warnings.append(
            f"The chains converged poorly (R-hat {r_hat:.2f}), so the weights of modes and tails "
            "may be wrong. Narrow the ranges or make more runs, and compare with another seed."
        )
    names = np.array(problem.goal_outputs)
    emulated = fit.regime.emulated[: len(names)]
    trusted = fit.regime.trusted[: len(names)]
    if absent := problem.as_stated(names[~emulated].tolist()):
        warnings.append(f"Too few runs gave {listing(absent)}, so the posterior ignores it.")
    is_failed = emulated & ~trusted
    is_failed[problem.later_components] = False
    if failed := names[is_failed].tolist():
        warnings.append(
            f"The emulator of {listing(failed)} failed its leave-one-out check, so the posterior "
            "may be wrong. `hmwave diagnose` suggests a remedy."
        )
    ratios = calibration.variance_ratios()
    redundancy = calibration.redundancy()
    criterion = (POSTERIOR if fit.definition.goal.has_region else FIELD).criterion
    if redundancy > _REDUNDANT and redundancy * np.median(ratios) > 1:
        warnings.append(
            "The targets' emulators err together but count as independent, so this posterior may "
            'be too narrow. Set basis = "pca" under [emulator].'
        )
    elif (share := (ratios > 1).mean()) > _UNSURE:
        warnings.append(
            f"At {share:.0%} of the samples the emulators' sd exceeds the observations', so this "
            f'posterior is wider than the simulator\'s. More runs by criterion = "{criterion}" '
            "will sharpen it."
        )
    if calibration.runs_inside <= calibration.space.dimension and np.median(ratios) > _EXACT:
        warnings.append(
            f"This posterior holds only {counted(calibration.runs_inside, 'run')}, so it rests on "
            f'emulators that are barely tested there. criterion = "{criterion}" under [waves] puts '
            "runs in it."
        )
    if problem.nth > 1 and np.isinf(fit.bound) and fit.scores.get("expected_matches", 1) < 0.01:
        warnings.append(
            "The region may miss a target, by nth, but the posterior counts every target. So one "
            "that cannot be met distorts it. Give that target a discrepancy."
        )
    if (not fit.sample.found or "conflict" in fit.scores) and not problem.errors.estimate:
        warnings.append(
            "No setting seems to match the targets, so this posterior only shows the least bad "
            "ones, and is too narrow. Add a discrepancy; `hmwave status` says where."
        )
    elif "does_not_fit" in fit.scores:
        warnings.append(f"{TOO_SURE.format('posterior')} {fit.scores['closest_fit']['message']}")
    return warnings
