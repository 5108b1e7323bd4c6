"""Sampling the NROY region at little cost.

A search finds the region, by rejection if it is large and by annealing if not. Importance sampling
then measures it, where the search left its volume unsure.

The search runs on the *rough* region, which is that of two draws of each mixture. The whole mixture
then corrects it, so every point given is NROY by the same test that `check` applies.

Effort is set by the region's `work`: the multiplications for one draw at one point.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np

from hmwave.cores import each
from hmwave.match.region import Region
from hmwave.progress import tracked
from hmwave.sampling.anneal import anneal, resample
from hmwave.sampling.importance import (
    ENOUGH,
    INTERVAL_SDS,
    ImportanceSample,
    Volume,
    importance_sample,
)
from hmwave.sampling.moves import Population, mix

_ROUGH_DRAWS = 2  # the fewest that show any of the hyperparameters' uncertainty
_MARGIN = 3.0  # a rough energy above this is too far out for the whole mixture to let in
_OVERSAMPLING = 24  # uniform points tried for each one wanted, beyond which annealing is cheaper
_FEWEST_CHAINS = 300  # fewer lose small parts of the region
_SEARCH_WORK = 5e8  # for one draw's look at all chains: more chains give a truer volume
_WORTH_HALVING = 2.5e5  # work for one draw at one point, from which a second process pays
_SHARE_ERROR = 0.04  # relative, in the share that constraints allow, if that is small
_FRESHENING = 4  # sweeps, after which hardly a point of a sample is where it was
_PRECISE = 1.35  # the ratio of an interval's ends, up to which a volume is left as it is
_MEASURING_WORK = 1e12  # for one draw's look at all the points that measure a region
_MEASURING_DRAWS = 10_000, 400_000  # the least and most points allowed for that
_TOLERANCE = 0.02  # to which the least energy is found before the region counts as empty


@dataclass(frozen=True)
class Sample:
    """Points uniform over the region or, if none was `found`, the least implausible points.

    `fraction` is the region's share of the box, and `interval` its 95% interval.
    """

    points: np.ndarray
    found: bool
    fraction: float = 0.0
    interval: tuple[float, float] = (0.0, 0.0)


def _found(region: Region, points: np.ndarray, fraction: float, log_variance: float) -> Sample:
    """A sample whose region is this `fraction` of the settings that any constraints allow."""
    allowed = region.space.share
    if allowed < 0.02:  # so small a share is itself only an estimate
        log_variance += _SHARE_ERROR**2
    volume = Volume(min(1.0, fraction) * allowed, log_variance)
    return Sample(points, True, volume.fraction, volume.interval)


def _not_found(region: Region, pieces: list[np.ndarray]) -> Sample:
    """All these points, the least implausible first."""
    points = np.vstack(pieces)
    return Sample(points[np.argsort(region.energy(points), kind="stable")], False)


def _spread(
    region: Region, inside: np.ndarray, n: int, sweeps: int, rng: np.random.Generator
) -> np.ndarray:
    """`n` uniform points from any number of them: copy them, and move the copies apart."""
    population = Population(inside[resample(np.ones(len(inside)), n, rng)], np.zeros(n))
    for _ in tracked(range(sweeps), "spreading", sweeps):
        mix(region.energy, population, np.inf, 1, rng)
    return population.points


# Finding the region


def _uniform_start(region: Region, n: int, rng: np.random.Generator) -> Population:
    """Uniform points with their rough energies, until `n` are inside or it is hopeless."""
    points = np.empty((0, region.space.dimension))
    energies = np.empty(0)
    most = max(2 * n, min(_OVERSAMPLING * n, 500_000))  # which bounds the memory
    inside = 0
    while len(points) < most and inside < n:
        # What the share inside so far says is still needed, and a tenth more.
        needed = 1.1 * (n - inside) * (len(points) + 1) / (inside + 1)
        if len(points) and needed > 2.7 * most:  # not even half of them would be found
            break
        more = region.space.draw(int(np.clip(needed, n // 4, most - len(points) + 1)), rng)
        points = np.vstack([points, more])
        energies = np.append(energies, region.energy(more, draws=_ROUGH_DRAWS))
        inside = (energies == 0).sum()
    return Population(points, energies)


def _search(
    region: Region,
    runs: np.ndarray,
    n: int,
    rng: np.random.Generator,
    most_chains: float,
    effort: float = 1.0,
    thorough: bool = False,
) -> Sample:
    """Find the region, by the first of five ways that works. They go from cheap to desperate.

    `effort` is the share of the affordable chains that annealing may use.
    """
    d = runs.shape[1]
    # A point needs more moves to forget where it was in more dimensions.
    sweeps = min(2 + d, 12) if thorough else min(2 + d // 4, 5)
    last_sweeps = 2 * sweeps if thorough else 2

    # 1. Rejection, if enough uniform points are inside.
    start = _uniform_start(region, n, rng)
    tried = len(start.points)
    if (start.energies == 0).sum() >= n / 2:
        near = start.points[start.energies <= _MARGIN]
        inside = near[region.contains(near)]
        hits = len(inside)
        if hits >= n / 4:
            fraction = hits / tried
            log_variance = (1 - fraction + 1 / hits) / hits  # binomial, and never quite zero
            if thorough and hits < n:
                inside = _spread(region, inside, n, last_sweeps, rng)
            return _found(region, inside[:n], fraction, log_variance)

    # 2. Annealing to the rough region R, if that overlaps the exact one E.
    work = 2 * _SEARCH_WORK if thorough else _SEARCH_WORK
    affordable = max(work / max(region.work.sum(), 1), _FEWEST_CHAINS)
    chains = int(min(effort * affordable, most_chains))
    annealed = partial(anneal, n=chains, rng=rng, sweeps=sweeps, tolerance=_TOLERANCE)
    rough_energy = partial(region.energy, draws=_ROUGH_DRAWS)
    search = annealed(rough_energy, start)
    last = search.population.points
    kept = region.contains(last)
    also_exact = kept.mean()
    if search.reached and also_exact >= 0.1:
        points = _spread(region, last[kept], n if thorough else chains, last_sweeps, rng)
        also_rough = max((rough_energy(points, 0.0) == 0).mean(), 1 / len(points))
        # |E| = |R| · P(E | R) / P(R | E). The error of P(E | R) is binomial. A few moves may not
        # carry the points far out of R, so P(R | E) gets an sd of twice what it lacks of 1.
        fraction = search.fraction * also_exact / also_rough
        variance = search.log_variance + (1 - also_exact) / kept.sum() + 4 * (1 - also_rough) ** 2
        return _found(region, points, fraction, variance)

    # 3. Annealing to the exact region, if there is a sign that the rough one misled the search.
    candidates = np.vstack([runs[region.space.admits(runs)], *search.levels[-8:]])
    inside = candidates[region.contains(candidates)]
    if search.reached or len(inside):
        points = start.points[: 4 * chains]  # fewer, as exact energies are dear
        search = annealed(region.energy, Population(points, region.energy(points)))
        if search.reached:
            points = _spread(region, search.population.points, n, last_sweeps, rng)
            return _found(region, points, search.fraction, search.log_variance)

    # 4. Spreading from points that annealing misses. All that is known is that such points are few.
    if len(inside):
        points = _spread(region, inside, n, 4 * last_sweeps, rng)
        bound = 3 / tried  # the rule of three: 95% sure, after no hit in so many tries
        bounding_box = np.ptp(points, axis=0).prod()
        return Sample(points, True, float(np.clip(bounding_box, 1e-300, bound)), (0.0, bound))

    # 5. Nothing is inside. Earlier levels are wider than the last, which gives scouting runs room.
    levels = search.levels[len(search.levels) // 3 :]
    of_each = max(1, n // len(levels))
    return _not_found(region, [level[:of_each] for level in levels] + [last[:50]])


def _joined(region: Region, halves: list[Sample], rng: np.random.Generator) -> Sample:
    """Two independent searches as one. A half that found nothing counts as a volume of zero."""
    found = [half for half in halves if half.found]
    if not found:
        return _not_found(region, [half.points for half in halves])
    fraction = sum(half.fraction for half in found) / 2
    # The halves' errors are independent, so they add in quadrature, both down and up.
    errors = [np.subtract(half.interval, half.fraction) / 2 for half in found]
    below, above = np.linalg.norm(errors, axis=0).tolist()
    interval = max(0.0, fraction - below), min(1.0, fraction + above)
    points = rng.permutation(np.vstack([half.points for half in found]))
    return Sample(points, True, fraction, interval)


# Measuring it


def _importance_sample(
    region: Region, inside: np.ndarray, n: int, rng: np.random.Generator
) -> ImportanceSample:
    """One from which to take `n` points. Moves make up for an effective size of half as many."""
    budget = int(np.clip(_MEASURING_WORK / max(region.work.sum(), 1), *_MEASURING_DRAWS))
    return importance_sample(region.contains, inside, budget, rng, max(ENOUGH, min(n // 2, 5000)))


def _resampled(
    region: Region, weighted: ImportanceSample, n: int, sweeps_a_copy: int, rng: np.random.Generator
) -> np.ndarray:
    """`n` uniform points. The more copies there are of each, the further they are moved."""
    sweeps = int(np.clip(sweeps_a_copy * n / weighted.effective_size, 2, 12))
    points = weighted.uniform(n, rng)
    if region.work.sum() < _WORTH_HALVING or n < 2 * _FEWEST_CHAINS:
        return _spread(region, points, n, sweeps, rng)
    halves = zip(np.array_split(points, 2), rng.spawn(2), strict=True)
    moves = [partial(_spread, region, half, len(half), sweeps, own) for half, own in halves]
    return np.vstack(list(each(call, moves)))


def _measured(
    region: Region,
    sample: Sample,
    n: int,
    rng: np.random.Generator,
    known: np.ndarray | None = None,
) -> Sample:
    """`n` points and their volume by importance sampling, where that improves on the `sample`.

    For a wave, the density also covers the points that are `known` to be inside. A wave's points
    are moved less, as they move again before a user gets them.
    """
    low, high = sample.interval
    if not sample.found or high <= _PRECISE * low:
        return sample
    inside = sample.points if known is None else rng.permutation(np.vstack([sample.points, known]))
    weighted = _importance_sample(region, inside, n, rng)
    log_sd = np.log(high / low) / (2 * INTERVAL_SDS) if low else np.inf
    volume = weighted.volume_if_surer(log_sd**2)
    if not volume:
        return sample
    points = _resampled(region, weighted, n, 2 if known is None else 1, rng)
    return Sample(points, True, volume.fraction, volume.interval)


# What others ask for


def explore(
    region: Region, runs: np.ndarray, n: int, rng: np.random.Generator, thorough: bool = False
) -> Sample:
    """Sample the region: `n` points if `thorough`, or else from half as many up to `n`.

    `runs` (runs, d) are looked at too before the region is called empty.
    """
    sample = _search(region, runs, n, rng, most_chains=n, thorough=thorough)
    return _measured(region, sample, n, rng)


def explore_wave(
    region: Region,
    runs: np.ndarray,
    earlier: np.ndarray,
    n: int,
    rng: np.random.Generator,
    is_rough: Callable[[np.ndarray], bool],
) -> Sample:
    """`explore`, with the help of the points of an `earlier` region that are still inside.

    The whole box is searched all the same, as a region can grow where no earlier point lies. If
    that is costly, it is done as two independent halves, which may run at once. The search's own
    volume stands, with its wide interval, if its points show that the region `is_rough`.
    """
    known = earlier[region.contains(earlier)]
    runs = np.vstack([runs, known[:50]])  # a few are enough to show that it is not empty
    # Where most of the earlier region stands, its points do much of the search's work.
    effort = 0.5 if len(known) > n / 2 else 1.0
    if region.work.sum() < _WORTH_HALVING:
        sample = _search(region, runs, n, rng, effort * n, effort)
    else:
        half = n // 2
        searches = [
            partial(_search, region, runs, half, own_rng, effort * half, effort / 2)
            for own_rng in rng.spawn(2)
        ]
        sample = _joined(region, list(each(call, searches)), rng)
    if sample.found and is_rough(sample.points):
        return sample
    sample = _measured(region, sample, n, rng, known)
    if sample.found and len(sample.points) <= n / 2:
        return replace(sample, points=_spread(region, sample.points, n, _FRESHENING, rng))
    return sample


def uniform_points(region: Region, sample: Sample, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` distinct points of a region that the `sample` has found, as good as independent."""
    inside = sample.points
    rejection_serves = sample.fraction * _OVERSAMPLING > region.space.share
    if rejection_serves and n > len(inside):
        return explore(region, inside, n, rng, thorough=True).points[:n]
    if n <= 2 * len(inside):  # two copies of a point soon move apart
        return _spread(region, inside, max(n, len(inside)), _FRESHENING, rng)[:n]
    weighted = _importance_sample(region, inside, n, rng)
    if weighted.effective_size < ENOUGH:  # a curved sheet, which only moves can follow
        return _spread(region, inside, n, 3 * _FRESHENING, rng)
    return _resampled(region, weighted, n, 2, rng)


def more_points(region: Region, sample: Sample, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` points that a few moves take from a uniform `sample`: cheap, though not independent."""
    return _spread(region, sample.points, n, 3, rng)


def doubled(region: Region, sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """A uniform `sample`'s own points, and as many more."""
    return np.vstack([sample.points, more_points(region, sample, len(sample.points), rng)])


def most_probable(region: Region, sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Anneal an NROY sample towards the maximisers of its probability (Garbuno-Inigo 2020, §3).

    The result is uniform where the probability is at least 0.99, or near its modes if it never is.
    """

    def energy(points: np.ndarray, _limits: object = None) -> np.ndarray:
        assessed = region.assess(points)
        shortfall = np.log(0.99 / np.maximum(assessed.probability, 1e-300))
        return np.where(assessed.nroy, np.maximum(shortfall, 0), np.inf)

    start = Population(sample.points, energy(sample.points))
    # These are only candidates for runs, so a quick and coarse annealing serves.
    search = anneal(energy, start, len(sample.points) // 2, rng, sweeps=1, tolerance=0.1)
    return search.population.points
