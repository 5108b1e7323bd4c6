"""Sampling the NROY region at little cost.

The search runs on two draws of each mixture. The whole mixture then corrects it, so every
point given is NROY by the same test that `check` applies.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hmwave.fit.levels import Map
from hmwave.match.region import Region
from hmwave.progress import tracked
from hmwave.sampling.anneal import anneal, resample
from hmwave.sampling.importance import ENOUGH, Volume, Weighed, weigh
from hmwave.sampling.moves import Population, mix

_ROUGH = 2  # draws
_MARGIN = 3.0  # a rough energy above this is not worth correcting
_OVERSAMPLING = 24  # uniform points tried for each one wanted, beyond which annealing is cheaper
_FEWEST_CHAINS = 300  # fewer lose small parts of the region
_SEARCH_WORK = 5e8  # for one draw's look at all chains: more chains give a truer volume
_WORTH_HALVING = 5e5  # work for one draw at one point, from which a second process pays
_SHARE_ERROR = 0.04  # relative, in the share that constraints allow, if that is small
_FRESHENING = 4  # sweeps, after which hardly a point of a sample is where it was
_MOSTLY = 0.5  # of the points that are wanted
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
    """`fraction` is of the settings that any constraints allow."""
    volume = Volume(
        min(1.0, fraction) * region.space.share,
        log_variance + _SHARE_ERROR**2 * (region.space.share < 0.02),
    )
    return Sample(points, True, volume.fraction, volume.interval)


def _spread(
    region: Region, inside: np.ndarray, n: int, sweeps: int, rng: np.random.Generator
) -> np.ndarray:
    """`n` uniform points, from any number of them."""
    population = Population(inside[resample(np.ones(len(inside)), n, rng)], np.zeros(n))
    for _ in tracked(range(sweeps), "spreading", sweeps):
        mix(region.energy, population, np.inf, 1, rng)
    return population.points


def _draw(region: Region, n: int, rng: np.random.Generator) -> Population:
    """Uniform points with their rough energies, until `n` are inside or it is hopeless."""
    points = np.empty((0, region.space.dimension))
    energies = np.empty(0)
    most = max(2 * n, min(_OVERSAMPLING * n, 500_000))
    while len(points) < most and (inside := (energies == 0).sum()) < n:
        needed = 1.1 * (n - inside) * (len(points) + 1) / (inside + 1)
        if len(points) and needed > 2.7 * most:  # not even half of them would be found
            break
        more = region.space.draw(int(np.clip(needed, n // 4, most - len(points) + 1)), rng)
        points = np.vstack([points, more])
        energies = np.append(energies, region.energy(more, draws=_ROUGH))
    return Population(points, energies)


def _weighed(region: Region, inside: np.ndarray, n: int, rng: np.random.Generator) -> Weighed:
    budget = int(np.clip(_MEASURING_WORK / max(region.work.sum(), 1), *_MEASURING_DRAWS))
    return weigh(region.contains, inside, budget, rng, max(ENOUGH, min(n // 2, 5000)))


def _parted(
    region: Region, weighed: Weighed, n: int, rng: np.random.Generator, thorough: bool = True
) -> np.ndarray:
    """Moves part the repeats, and need to go further where a few points are many times repeated."""
    sweeps = int(np.clip((1 + thorough) * n / weighed.worth, 2, 12))
    return _spread(region, weighed.uniform(n, rng), n, sweeps, rng)


def _measured(
    region: Region,
    sample: Sample,
    n: int,
    rng: np.random.Generator,
    known: np.ndarray | None = None,
) -> Sample:
    """`n` points and their volume by importance sampling, where that improves on the `sample`.

    For a wave, its density also covers the points that are `known` to be inside. A wave's points
    are moved less, as they move again before a user gets them.
    """
    low, high = sample.interval
    if not sample.found or high <= _PRECISE * low:
        return sample
    inside = sample.points if known is None else rng.permutation(np.vstack([sample.points, known]))
    weighed = _weighed(region, inside, n, rng)
    error = np.log(high / low) / 4.4 if low else np.inf
    if not (volume := weighed.improving(Volume(sample.fraction, error**2))):
        return sample
    points = _parted(region, weighed, n, rng, thorough=known is None)
    return Sample(points, True, volume.fraction, volume.interval)


def explore(
    region: Region, runs: np.ndarray, n: int, rng: np.random.Generator, thorough: bool = False
) -> Sample:
    """Sample the region: `n` points if `thorough`, or else from half as many up to `n`.

    `runs` (runs, d) are looked at too before the region is called empty.
    """
    return _measured(region, _search(region, runs, n, rng, thorough), n, rng)


def _search(
    region: Region,
    runs: np.ndarray,
    n: int,
    rng: np.random.Generator,
    thorough: bool = False,
    share: float = 1.0,
    chains: float = np.inf,
) -> Sample:
    """Find the region, by rejection or annealing. `share` scales the `chains` that it may use."""
    d = runs.shape[1]
    sweeps = min(2 + d, 12) if thorough else min(2 + d // 4, 5)
    last_sweeps = 2 * sweeps if thorough else 2
    start = _draw(region, n, rng)
    if (start.energies == 0).sum() >= n / 2:
        near = start.points[start.energies <= _MARGIN]
        if len(inside := near[region.contains(near)]) >= n / 4:
            fraction = len(inside) / len(start.points)
            variance = (1 - fraction + 1 / len(inside)) / len(inside)
            if thorough and len(inside) < n:
                inside = _spread(region, inside, n, last_sweeps, rng)
            return _found(region, inside[:n], fraction, variance)

    affordable = max(_SEARCH_WORK * (1 + thorough) / max(region.work.sum(), 1), _FEWEST_CHAINS)
    chains = int(min(share * affordable, n, chains))
    rough = partial(region.energy, draws=_ROUGH)
    search = anneal(rough, start, chains, rng, sweeps=sweeps, tolerance=_TOLERANCE)
    last = search.population.points
    kept = region.contains(last)
    if search.reached and kept.mean() >= 0.1:
        # With R the rough region and E the exact one, |E| = |R| · P(E | R) / P(R | E).
        points = _spread(region, last[kept], n if thorough else chains, last_sweeps, rng)
        shared = max((rough(points, 0.0) == 0).mean(), 1 / len(points))
        variance = search.log_variance + (1 - kept.mean()) / kept.sum() + 4 * (1 - shared) ** 2
        return _found(region, points, search.fraction * kept.mean() / shared, variance)

    tried = np.vstack([runs[region.space.admits(runs)], *search.levels[-8:]])
    inside = tried[region.contains(tried)]
    if search.reached or len(inside):  # the two draws misled the search
        start = Population(start.points[: 4 * chains], region.energy(start.points[: 4 * chains]))
        search = anneal(region.energy, start, chains, rng, sweeps=sweeps, tolerance=_TOLERANCE)
        if search.reached:
            points = _spread(region, search.population.points, n, last_sweeps, rng)
            return _found(region, points, search.fraction, search.log_variance)
    if len(inside):  # the search misses these points, so all that is known is that they are few
        points = _spread(region, inside, n, 4 * last_sweeps, rng)
        bound = 3 / len(start.points)
        hull = float(np.prod(np.ptp(points, axis=0)))
        return Sample(points, True, float(np.clip(hull, 1e-300, bound)), (0.0, bound))
    # Earlier levels are wider than the last, which gives scouting runs room to spread out.
    levels = search.levels[len(search.levels) // 3 :]
    points = np.vstack([level[: max(1, n // len(levels))] for level in levels] + [last[:50]])
    return Sample(points[np.argsort(region.energy(points), kind="stable")], False)


def explore_wave(
    region: Region,
    runs: np.ndarray,
    earlier: np.ndarray,
    n: int,
    rng: np.random.Generator,
    map_jobs: Map,
) -> Sample:
    """`explore`, with the help of the points of an `earlier` region that are still inside.

    The whole box is searched all the same, as a region can grow where no earlier point lies. If
    that is costly, it is done as two independent halves, which may run at once.
    """
    known = earlier[region.contains(earlier)]
    runs = np.vstack([runs, known[:50]])
    # Where most of the earlier region stands, its points do much of the search's work.
    share = 0.5 if len(known) > _MOSTLY * n else 1.0
    if region.work.sum() < _WORTH_HALVING:
        sample = _search(region, runs, n, rng, chains=share * n, share=share)
    else:
        jobs = [(region.fresh(), runs, n // 2, share / 2, own) for own in rng.spawn(2)]
        sample = _together(region, list(map_jobs(_explore_half, jobs)), rng)
    sample = _measured(region, sample, n, rng, known)
    if sample.found and len(sample.points) <= n / 2:
        return replace(sample, points=_spread(region, sample.points, n, _FRESHENING, rng))
    return sample


def _together(region: Region, halves: list[Sample], rng: np.random.Generator) -> Sample:
    if not (found := [half for half in halves if half.found]):
        points = np.vstack([half.points for half in halves])
        return Sample(points[np.argsort(region.energy(points), kind="stable")], False)
    fraction = sum(half.fraction for half in found) / 2
    # Each half's errors, up and down, are independent of the other's.
    errors = [np.abs(np.subtract(half.interval, half.fraction)) / 2 for half in found]
    below, above = np.linalg.norm(errors, axis=0)
    interval = max(0.0, float(fraction - below)), min(1.0, float(fraction + above))
    return Sample(
        rng.permutation(np.vstack([half.points for half in found])), True, fraction, interval
    )


def _explore_half(job: tuple[Region, np.ndarray, int, float, np.random.Generator]) -> Sample:
    region, runs, n, share, rng = job
    return _search(region, runs, n, rng, share=share, chains=2 * share * n)


def uniform_points(region: Region, sample: Sample, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` distinct points of a region that the `sample` has found, as good as independent."""
    if sample.fraction * _OVERSAMPLING > region.space.share and n > len(sample.points):
        return explore(region, sample.points, n, rng, thorough=True).points[:n]
    if n <= 2 * len(sample.points):
        return _spread(region, sample.points, max(n, len(sample.points)), _FRESHENING, rng)[:n]
    weighed = _weighed(region, sample.points, n, rng)
    if weighed.worth < ENOUGH:  # a curved sheet, which only moves can follow
        return _spread(region, sample.points, n, 3 * _FRESHENING, rng)
    return _parted(region, weighed, n, rng)


def more_points(region: Region, sample: Sample, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` points that a few moves take from a uniform `sample`: cheap, though not independent."""
    return _spread(region, sample.points, n, 3, rng)


def most_probable(region: Region, sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Anneal an NROY sample on the probability, towards its maximisers (Garbuno-Inigo §3).

    The result is uniform where the probability is at least 0.99, or near its peaks if it is not.
    """

    def energy(points: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
        assessed = region.assess(points)
        shortfall = np.log(0.99 / np.maximum(assessed.probability, 1e-300))
        return np.where(assessed.nroy, np.maximum(shortfall, 0), np.inf)

    start = Population(sample.points, energy(sample.points))
    search = anneal(energy, start, len(sample.points) // 2, rng, sweeps=1, tolerance=0.1)
    return search.population.points
