"""What the observations taught: known combinations, importance, and what each target does."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hmwave.advice import learned
from hmwave.analyse.importance import importance, untrusted_outputs
from hmwave.analyse.over import points_over
from hmwave.analyse.points import need_region
from hmwave.cores import one_blas_thread
from hmwave.interpret.combinations import known_combinations
from hmwave.match.evidence import Hearing
from hmwave.match.expectation import passing_share
from hmwave.match.explore import Sample, doubled
from hmwave.match.growth import growth_factors, without_each
from hmwave.match.tolerance import revised
from hmwave.match.wave import WaveFit
from hmwave.problem.series import GridReader
from hmwave.problem.space import Space
from hmwave.progress import Progress, working_on
from hmwave.schema import Explanation, KnownCombination, Pull

_PRIOR_POINTS = 4000  # which place the ends of its prior range
_ASSESSED = 500  # points, which give a correlation to about 0.05
_OPPOSED = -0.3  # a correlation of two targets' misses that is far beyond that sampling error
_MET = 1.0  # sd: two targets that some point meets so well are not at odds
_MOST_OPPONENTS = 40  # targets, those missed most, whose pairs are looked at
_MOST_PULLS = 5
_MOST_CHECKED = 6  # targets, those that narrow most: as many as the summary names


def explain(
    fit: WaveFit, outputs: Sequence[str], read: GridReader, progress: Progress
) -> Explanation:
    """`outputs` are those whose importance is wanted besides the wave's own."""
    need_region(fit)
    problem = fit.problem
    space = problem.inputs
    rng = problem.rng(fit.wave, "explain")
    with one_blas_thread():
        progress.step("Looking for combinations")
        uniform = space.snap(doubled(fit.region(), fit.sample, rng))
        known = _combinations(space, uniform, rng)
        pulls = _pulls(misses_over_region(fit))
        with working_on(progress, "Setting each target aside"):
            apart = without_each(fit)
            growth = _growth(fit, apart)
            overstated = overstated_growth(fit, apart)
        progress.step("Sharing out the variance")
        likely = uniform
        if not (space.has_uniform_priors and (fit.undefined.chance(uniform) == 1).all()):
            likely, _ = points_over(fit, "nroy", len(uniform), rng, progress, rough=True)
        shares = importance(fit, likely, outputs, read, rng, progress)
    left = {name: space.every[name].share_of(own) for name, own in fit.scores["ranges"].items()}
    explanation = Explanation(
        wave=fit.wave,
        combinations=known,
        left=left,
        importance=shares,
        targets=growth,
        pulls=pulls,
        summary=[],
        notes=[*overstated, *learned.limits(problem, growth, untrusted_outputs(fit))],
        warnings=learned.doubts(fit.scores, "what is known"),
    )
    explanation["summary"] = learned.summary(explanation, fit.scores)
    return explanation


def _combinations(
    space: Space, points: np.ndarray, rng: np.random.Generator
) -> list[KnownCombination]:
    """Choices have no order, so they are in none."""
    axes = [axis for axis in space.varied if not space.kinds[axis]]
    region = space.from_unit(points)[:, axes]
    prior = space.from_unit(space.draw_prior(_PRIOR_POINTS, rng))[:, axes]
    entries = []
    for found in known_combinations(region, prior, rng):
        names = [space.names[axes[term]] for term in found.terms]
        weights = dict(zip(names, found.weights, strict=True))
        ends = np.quantile(found.of(region), [0, 1])
        entries.append(
            KnownCombination(
                name=learned.formula(weights, found.is_log),
                weights=weights,
                log=found.is_log,
                range=(np.exp(ends) if found.is_log else ends).tolist(),
                left=found.share_left(region, prior),
            )
        )
    return entries


def _growth(fit: WaveFit, apart: Sequence[Sample]) -> dict[str, float | None]:
    """By target, the factor on the region's volume without it; the largest first."""
    factors = growth_factors(fit, apart)
    pairs = zip(fit.problem.stated_targets, factors, strict=True)
    return dict(sorted(pairs, key=lambda pair: -(pair[1] or 0.0)))


def narrowing_most(factors: Sequence[float | None], count: int) -> list[int]:
    """The places of up to `count` targets that add to the others, by their growth factors."""
    known = [factor or 0.0 for factor in factors]
    ranked = sorted(range(len(known)), key=lambda place: -known[place])
    return [place for place in ranked[:count] if known[place] >= learned.ADDS_LITTLE]


def overstated_growth(fit: WaveFit, apart: Sequence[Sample]) -> list[str]:
    """A note on each target whose factor is swollen by vague emulators in the region without it.

    `apart` has the samples of those regions, if they were measured. A region's true volume is its
    own times the share that should pass, so a factor is too large if that share is well below
    today's.
    """
    if len(apart) < 2:  # without the only target, the region is the whole box
        return []
    targets = list(fit.problem.stated_targets.items())
    today = passing_share(fit, fit.sample.points)
    notes = []
    for place in narrowing_most(growth_factors(fit, apart), _MOST_CHECKED):
        name, columns = targets[place]
        passing = passing_share(revised(fit, without=columns), apart[place].points)
        if passing < learned.RELIABLE * today:
            notes.append(learned.overstated(name, passing, today))
    return notes


def misses_over_region(fit: WaveFit) -> dict[str, np.ndarray]:
    """By target, its implausibility at some points. A series' is a root mean square."""
    squares = Hearing(fit).kindest(fit.sample.points[:_ASSESSED]).implausibility ** 2
    groups = fit.problem.stated_targets
    return {name: np.sqrt(squares[:, own].mean(axis=1)) for name, own in groups.items()}


def _pulls(misses: dict[str, np.ndarray]) -> list[Pull]:
    """Pairs of targets, of which each is met the worse as the other is met the better."""
    varying = [name for name, own in misses.items() if np.ptp(own)]
    opponents = sorted(varying, key=lambda name: -misses[name].mean())[:_MOST_OPPONENTS]
    pulls = []
    for first, second in combinations([name for name in misses if name in opponents], 2):
        correlation = float(np.corrcoef(misses[first], misses[second])[0, 1])
        if correlation < _OPPOSED and np.maximum(misses[first], misses[second]).min() > _MET:
            pulls.append(Pull(targets=[first, second], correlation=correlation))
    return sorted(pulls, key=lambda pull: pull["correlation"])[:_MOST_PULLS]
