"""Whether the setting in use today is ruled out, and by what."""

import numpy as np

from hmwave.advice.default import verdict_sentence
from hmwave.match.evidence import Hearing
from hmwave.match.wave import WaveFit
from hmwave.sampling.anneal import anneal
from hmwave.sampling.moves import Population
from hmwave.schema import DefaultVerdict

_CHAINS = 200  # enough to find a point, though not to measure a region
_TOLERANCE = 0.02  # to which the least energy is found before the default counts as ruled out


def _best_completion(fit: WaveFit, given: dict[int, float]) -> np.ndarray:
    """The least implausible point (1, d) that has these values on some axes of the unit cube."""
    space = fit.problem.inputs
    region = fit.region()
    free = [axis for axis in space.varied if axis not in given]

    def whole(values: np.ndarray) -> np.ndarray:
        points = np.full((len(values), space.dimension), 0.5)
        points[:, list(given)] = list(given.values())
        points[:, free] = values
        return points

    def energy(values: np.ndarray, limits: np.ndarray | float = np.inf) -> np.ndarray:
        return region.energy(whole(values), limits)

    if not free:
        return whole(np.empty((1, 0)))
    rng = fit.problem.rng(fit.wave, "default")
    starts = np.vstack([fit.sample.points[:_CHAINS, free], rng.random((2 * _CHAINS, len(free)))])
    found = Population(starts, energy(starts))
    if found.energies.all():
        found = anneal(energy, found, _CHAINS, rng, sweeps=2, tolerance=_TOLERANCE).population
    return whole(found.points[[found.energies.argmin()]])


def _culprits(fit: WaveFit, point: np.ndarray) -> tuple[dict[str, float], bool]:
    """The implausibilities of the targets that rule a point out, and whether they do so jointly."""
    hearing = Hearing(fit)
    found = hearing.kindest(point)
    scores = hearing.by_group(np.maximum(found.implausibility, 0))[0]
    is_missed = hearing.by_group(
        (found.implausibility > fit.regime.bands.cutoff) | (found.excess > 0)
    )[0]
    if not is_missed.any() and found.shared[0]:
        return {}, True
    is_missed[scores.argmax()] |= not is_missed.any()  # several are each only unlikely to be met
    names = list(fit.problem.stated_targets)
    order = np.argsort(-scores, kind="stable")
    return {names[place]: float(scores[place]) for place in order if is_missed[place]}, False


def judge_default(fit: WaveFit) -> DefaultVerdict:
    """Parameters without a default may take whichever values suit those that have one."""
    space = fit.problem.inputs
    given = {}
    outside = []
    for name, value in space.defaults.items():
        parameter = space.every[name]
        number = parameter.number(value)
        given[space.names.index(name)] = float(parameter.to_unit(np.array(number, float)))
        if not parameter.range[0] <= number <= parameter.range[1]:
            outside.append(f"the range of {name}")
    reasons = outside
    implausibility: dict[str, float] = {}
    if not outside:
        point = _best_completion(fit, given)
        if space.allowed:
            pairs = zip(space.allowed.constraints, space.allowed.broken(point)[0], strict=True)
            reasons = [f"the constraint {own.text}" for own, is_broken in pairs if is_broken]
        if not reasons and not fit.region().assess(point).nroy[0]:
            implausibility, is_joint = _culprits(fit, point)
            reasons = ["the targets jointly"] if is_joint else list(implausibility)
    verdict = DefaultVerdict(
        setting=space.defaults,
        nroy=not reasons,
        ruled_out_by=reasons,
        implausibility=implausibility,
        message="",
    )
    verdict["message"] = verdict_sentence(verdict, is_whole=len(given) == len(space.varied))
    return verdict
