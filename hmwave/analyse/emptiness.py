"""Why nothing is left: the targets in the way, and what would admit a point."""

import math
from dataclasses import replace

import numpy as np

from hmwave.advice.emptiness import not_yet_near, why_empty
from hmwave.analyse.trade import trade
from hmwave.match.conflict import unreachable_alone
from hmwave.match.explore import Sample
from hmwave.match.margin import gaps
from hmwave.match.region import Region
from hmwave.match.wave import WaveFit
from hmwave.problem.targets import Target
from hmwave.schema import Emptiness


def explain(fit: WaveFit, region: Region, sample: Sample) -> Emptiness:
    """What stands in the way of a `region`, at the first of the `sample`, which comes closest."""
    problem = fit.problem
    closest = sample.points[:1]
    names = list(problem.targets)
    assessed = region.assess(closest)
    by_target = assessed.by_target[0]
    cutoff = problem.waves.cutoff
    order = np.argsort(-by_target)
    blocking = order[: max(1, (by_target > min(cutoff, 0.8 * by_target.max())).sum())]
    setting = problem.inputs.settings(closest)[0]
    is_spared = replace(region, predictive=fit.predictive).contains(closest)[0]  # by the margin
    if is_spared and gaps(fit.training)[blocking].any():
        missed = list(dict.fromkeys(problem.tested_as[j] for j in sorted(blocking)))
        return Emptiness(
            alone=[],
            together=missed,
            discrepancy={},
            closest=setting,
            message=not_yet_near(_by_series(fit, missed)),
            extrapolated=True,
        )
    rng = problem.rng(fit.wave, "diagnose")
    # A series has one discrepancy, which the misfit check advises, and not one for each reading.
    is_single = np.array([_by_series(fit, [names[j]]) == [names[j]] for j in blocking])
    of_series = np.sort(blocking[~is_single])
    blocking = blocking[is_single]
    alone = [names[j] for j in unreachable_alone(region, sample, blocking, rng)]
    singly = [names[j] for j in blocking if names[j] not in alone]
    together = [*singly, *dict.fromkeys(problem.tested_as[j] for j in of_series)]
    predicted = fit.regime.predict(problem.inputs.snap(closest))
    means = predicted.mixture.mean[0]
    noise = fit.scales.moments(means, predicted.noise.variance[0])[1][: len(names)]
    noise *= fit.training.bands.of_run
    least = {
        names[j]: _least_discrepancy(problem.targets[names[j]], means[j], noise[j], cutoff)
        for j in blocking
        if not problem.targets[names[j]].has_error_model
    }
    needed = {name: discrepancy for name, discrepancy in least.items() if discrepancy}

    joint = assessed.joint[0] > max(cutoff, by_target.max())
    misses = {} if alone or joint or len(of_series) else trade(fit, closest, blocking.tolist())
    in_series = _by_series(fit, [names[j] for j in of_series])
    emptiness = Emptiness(
        alone=alone,
        together=together,
        discrepancy=needed,
        closest=setting,
        message=why_empty(alone, singly, in_series, needed, misses, joint),
    )
    return emptiness | {"trade": misses} if misses else emptiness


def _by_series(fit: WaveFit, names: list[str]) -> list[str]:
    """These targets' names, with a series' or a grid's in place of its parts' if it is one."""
    series = {array.name for array in fit.problem.arrays if array.is_long or array.is_joint}
    tested_as = dict(zip(fit.problem.targets, fit.problem.tested_as, strict=True))
    stems = (name.rpartition("[")[0] or tested_as.get(name, name) for name in names)
    pairs = zip(stems, names, strict=True)
    return list(dict.fromkeys(stem if stem in series else name for stem, name in pairs))


def _least_discrepancy(target: Target, mean: float, noise: float, cutoff: float) -> float:
    """The discrepancy at which an emulated `mean` just matches; 0 if it does already."""
    value = float(target.scale.inverse(np.array(mean)))
    side = int(value > target.ends[1])
    variance = (max(target.ends[0] - value, value - target.ends[1], 0) / cutoff) ** 2 - noise
    sd = target.sd[side] if isinstance(target.sd, tuple) else target.sd
    return math.sqrt(variance - sd**2) if variance > target.sides[side] ** 2 else 0.0
