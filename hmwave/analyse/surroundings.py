"""Points in and around the region, with the tolerance that each needs of each target.

They let a page move tolerances and switch targets off with no emulator. The points are pooled from
uniform samples of several regions. A point's weight is 1 / Σ nᵢ / Vᵢ, over the regions i that hold
it, where nᵢ points share the volume Vᵢ (the balance heuristic of Veach and Guibas 1995). So the
weights of the points in any part of those regions add up to its volume.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmwave.advice.learned import ADDS_LITTLE
from hmwave.analyse.explaining import narrowing_most, overstated_growth
from hmwave.analyse.points import need_region
from hmwave.match.evidence import Evidence, Hearing
from hmwave.match.explore import Sample, doubled
from hmwave.match.growth import growth_factors, without_each
from hmwave.match.nested import SCALES, scaled_fits, under_scales
from hmwave.match.region import Region
from hmwave.match.wave import WaveFit

TODAY = SCALES.index(1.0)
JOINTLY = "the targets jointly"
_AROUND = 500  # points of each other region, at most
_MOST_SET_ASIDE = 8  # targets without which there is a sample


@dataclass(frozen=True)
class Needs:
    """At each of m points, the least step of `SCALES` at which a target is met.

    Attributes
    ----------
    missed : (m, k) for each of its k worst readings, of which `nth` may forgive some
    outright : (m,) below which it rules the point out, whatever `nth` forgives
    tests : how many targets it counts as, towards `nth`
    growth : the factor on the volume without it, if that is known
    is_sampled_without : whether the points cover the region without it
    """

    missed: np.ndarray
    outright: np.ndarray
    tests: int
    growth: float | None = None
    is_sampled_without: bool = False


@dataclass(frozen=True)
class Surroundings:
    """The `points`, each one's share of the box as its `weights`, and by target their `needs`.

    The `notes` say which of the targets' factors on the volume are too large.
    """

    points: np.ndarray
    weights: np.ndarray
    needs: dict[str, Needs]
    notes: list[str]


def _is_missed(region: Region, found: Evidence) -> np.ndarray:
    if region.settings.rule == "implausibility":
        return found.implausibility > region.bands.cutoff
    return found.chances < region.settings.probability


def _steps(
    fits: Sequence[WaveFit], points: np.ndarray, is_known_inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps that are needed: by each column, outright by each column or jointly, and by all.

    The wave's own sample was judged by whole mixtures, which have the last word on today's step.
    """
    count = len(points)
    missed = np.zeros((count, len(fits[0].regime.bands)), np.uint8)
    outright = np.zeros((count, 1 + missed.shape[1]), np.uint8)
    overall = np.zeros(count, np.uint8)
    rows = np.arange(count)
    for step, fit in enumerate(fits):
        rows = rows[~is_known_inside[rows]] if step == TODAY else rows
        if not len(rows):
            break
        hearing = Hearing(fit)
        found = hearing.kindest(points[rows])
        is_missed = _is_missed(hearing.region, found)
        is_gross = np.column_stack([found.excess, found.shared]) > 0
        is_out = found.energy(hearing.region) > 0
        # Where several targets are each only unlikely, the least likely one takes the blame.
        unblamed = is_out & ~is_gross.any(axis=1) & (is_missed.sum(axis=1) < hearing.region.nth)
        is_gross[unblamed, found.chances[unblamed].argmin(axis=1)] = True
        missed[rows] = np.where(is_missed, step + 1, missed[rows])
        outright[rows] = np.where(is_gross, step + 1, outright[rows])
        overall[rows[is_out]] = step + 1
        rows = rows[is_out | is_missed.any(axis=1)]
    return missed, outright, overall


def _taken(sample: Sample, count: int, rng: np.random.Generator) -> Sample:
    return replace(sample, points=rng.permutation(sample.points)[:count])


def surroundings(fit: WaveFit, rng: np.random.Generator) -> Surroundings:
    """If the region is empty, wider tolerances may still leave something to look at."""
    problem = fit.problem
    fits = scaled_fits(fit)
    wider = [_taken(own, _AROUND, rng) for own in under_scales(fit, fits[TODAY:], rng)]
    inside = np.empty((0, problem.inputs.dimension))
    if fit.sample.found:
        inside = doubled(fit.region(), fit.sample, rng)
    wider[0] = replace(fit.sample, points=inside)
    if not any(own.found for own in wider):
        need_region(fit)
    has_own_tests = fit.sample.found and fit.definition.covariance is None
    apart = without_each(fit) if has_own_tests else []
    factors = growth_factors(fit, apart)
    growth = dict(enumerate(factors))
    working = narrowing_most(factors, _MOST_SET_ASIDE)
    samples = [*wider, *(_taken(apart[group], _AROUND, rng) for group in working)]
    points = problem.inputs.snap(np.vstack([own.points for own in samples]))
    origin = np.repeat(np.arange(len(samples)), [len(own.points) for own in samples])

    missed, outright, overall = _steps(fits, points, origin == 0)
    holds = overall[:, None] <= np.arange(TODAY, len(SCALES))
    if working:
        without = Hearing(fit).energies(points)[:, 1 + np.array(working)] == 0
        holds = np.hstack([holds, without | holds[:, :1]])
    holds[np.arange(len(points)), origin] = True
    densities = [len(own.points) / own.fraction if own.found else 0.0 for own in samples]

    needs = {}
    for group, (name, columns) in enumerate(problem.stated_targets.items()):
        worst = np.sort(missed[:, columns], axis=1)[:, -fit.regime.nth :]
        tests = len({problem.tested_as[column] for column in columns})
        factor = growth.get(group)
        is_sampled = group in working or (factor or np.inf) < ADDS_LITTLE
        needs[name] = Needs(worst, outright[:, columns].max(axis=1), tests, factor, is_sampled)
    if fit.definition.covariance is not None:
        needs[JOINTLY] = Needs(missed[:, :0], outright[:, -1], tests=0)
    return Surroundings(points, 1 / (holds @ densities), needs, overstated_growth(fit, apart))
