"""Why nothing is left: the targets in the way, and what would admit a point."""

import math
from typing import Any

import numpy as np

from hmwave.match.verdict import unreachable_alone
from hmwave.problem.targets import Target
from hmwave.study.data import generator
from hmwave.study.fit import Fit
from hmwave.tables import listing

_LISTED = 6


def explain(fit: Fit) -> dict[str, Any]:
    """What stands in the way at the least implausible point, as data and as a `message`."""
    problem, region = fit.definition.problem, fit.region()
    closest, names = fit.sample.points[:1], list(problem.targets)
    found = region.assess(closest)
    by_target, cutoff = found.by_target[0], problem.waves.cutoff
    order = np.argsort(-by_target)
    blocking = order[: max(1, (by_target > min(cutoff, 0.8 * by_target.max())).sum())]
    rng = generator(problem, fit.wave, "diagnose")
    alone = [names[j] for j in unreachable_alone(region, fit.sample, blocking, rng)]
    together = [names[j] for j in blocking if names[j] not in alone]
    means = fit.focus.predict(problem.inputs.snap(closest)).mean[0]
    needed = {
        names[j]: discrepancy
        for j in blocking
        if (discrepancy := _least_discrepancy(problem.targets[names[j]], means[j], cutoff))
    }

    sentences = []
    if alone:
        sentences.append(
            f"No setting meets {listing(alone)}, even with the other targets set aside."
        )
    if together and not alone:
        company = "together" if len(together) > 1 else "together with the other targets"
        sentences.append(f"No setting meets {listing(together)} {company}.")
    if found.joint[0] > max(cutoff, by_target.max()):
        sentences.append("The pattern of the misses is too unlikely under the error covariance.")
    if needed:
        amounts = ", ".join(
            f"{_round_up(v):g} for '{k}'" for k, v in list(needed.items())[:_LISTED]
        )
        more = " and so on (`hmwave status --json` lists all)" if len(needed) > _LISTED else ""
        sentences.append(f"The closest point would match with a discrepancy of {amounts}{more}.")
    sentences.append("Check the targets and their units, widen the ranges, or add a discrepancy.")
    return {
        "alone": alone,
        "together": together,
        "discrepancy": needed,
        "closest": problem.inputs.settings(closest)[0],
        "message": " ".join(sentences),
    }


def _least_discrepancy(target: Target, mean: float, cutoff: float) -> float:
    """The discrepancy at which an emulated `mean` just matches; 0 if it does already."""
    value = math.exp(min(mean, 230)) if target.transform == "log" else float(mean)
    spread = max(target.ends[0] - value, value - target.ends[1]) / cutoff
    return math.sqrt(spread**2 - target.sd**2) if spread > target.spread else 0.0


def _round_up(value: float) -> float:
    """To three digits, and far enough up that the figure shown admits a point."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(1.005 * value / step) * step
