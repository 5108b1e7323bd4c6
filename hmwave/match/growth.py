"""The region without each target in turn, and so the factor by which each target narrows it.

Together those regions are a star, with the wave's own at its centre and an arm for each target.
Chains do not pass freely between long arms, so each of those is measured by itself, by importance
sampling. The short arms are measured together.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hmwave.match.evidence import Hearing
from hmwave.match.explore import Sample
from hmwave.match.nested import Chains, Measured
from hmwave.match.region import Region
from hmwave.match.tolerance import revised
from hmwave.match.wave import WaveFit
from hmwave.problem.settings import MANY_TARGETS
from hmwave.progress import tracked
from hmwave.sampling.anneal import anneal
from hmwave.sampling.importance import importance_sample
from hmwave.sampling.moves import Population, mix

_DRAWS = 2  # of each mixture, as in the search for a region
_CHAINS = 200  # which are enough to find a set's parts, and to fit a density to it
_STARTERS = 1200  # uniform points, which save a search its first three levels
_TOLERANCE = 0.05  # to which a search finds the least energy before it gives up
_SWEEPS = 2  # between two looks at the chains
_LOOKS = 4  # that are counted together, where no density fits
_MOST_LOOKS = 12  # at chains that reach along an arm, each of which may triple their reach
_STILL_GROWING = 1.2  # a factor on that reach, which is beyond its sampling error
_LONG = 0.15  # of a sample of the star: an arm that holds more is measured by itself
_MOST_LONG = 6  # arms, at the cost of an importance sample each
_EFFECTIVE = 250  # draws, which give a volume to about 7%
_BUDGET = 12_000  # draws for one arm, after which annealing is the cheaper way
_COUNTABLE = 0.3  # of an arm's volume: a centre that holds so much is measured within its sample

Energies = Callable[[np.ndarray], np.ndarray]
"""As `Hearing.energies`: (m, 1 + targets), with every target and then without each."""


def _by_regions(regions: Sequence[Region], points: np.ndarray) -> np.ndarray:
    return np.column_stack([region.energy(points, draws=_DRAWS) for region in regions])


def _energies_without_each(fit: WaveFit) -> Energies | None:
    """As `Hearing.energies`. With a covariance each target needs a region, so they must be few."""
    if fit.definition.covariance is None:
        return Hearing(fit).energies
    groups = fit.problem.stated_targets.values()
    if len(groups) > MANY_TARGETS:
        return None
    regions = [revised(fit, without=columns).region() for columns in groups]
    return partial(_by_regions, [fit.region(), *regions])


class _Star:
    """The regions without each target. Arm 0 is the wave's own, and arm j lacks the jth target."""

    def __init__(self, fit: WaveFit, energies: Energies, rng: np.random.Generator) -> None:
        self._fit = fit
        self._energies = energies
        self._rng = rng

    def _union(self, arms: list[int]) -> Callable[..., np.ndarray]:
        """Its energy."""
        return lambda points, _limits=None: self._energies(points)[:, arms].min(axis=1)

    def _spread(self, arms: list[int], points: np.ndarray) -> np.ndarray:
        """The points after a few moves within some arms."""
        population = Population(points.copy(), np.zeros(len(points)))
        mix(self._union(arms), population, np.inf, _SWEEPS, self._rng)
        return population.points

    def _scouted(self, arms: list[int]) -> np.ndarray:
        """Points of some arms, by a search of the box, which finds parts far from the centre."""
        space = self._fit.problem.inputs
        energy = self._union(arms)
        points = space.draw(_STARTERS, self._rng)
        start = Population(points, energy(points))
        found = anneal(energy, start, _CHAINS, self._rng, sweeps=_SWEEPS, tolerance=_TOLERANCE)
        return found.population.points[found.population.energies == 0]

    def _reached(self, arms: list[int], seeds: np.ndarray) -> np.ndarray:
        """Points that have spread along some arms, until they get no further from the centre."""
        points = np.resize(self._rng.permutation(seeds), (_CHAINS, seeds.shape[1]))
        reach = 0.0
        for _ in range(_MOST_LOOKS):
            points = self._spread(arms, points)
            before = reach
            reach = float(self._energies(points)[:, 0].mean())
            if reach <= _STILL_GROWING * before:
                break
        return points

    def _weighed(
        self, arms: list[int], inside: np.ndarray, enough: int
    ) -> dict[int, Sample] | None:
        """By importance sampling around points `inside` them, if a density fits those well."""
        energy = self._union(arms)
        weighted = importance_sample(
            lambda tried: energy(tried) == 0, inside, _BUDGET, self._rng, enough
        )
        volume = weighted.volume_if_surer(np.inf)
        if not volume:
            return None
        is_inside = self._energies(weighted.points) == 0
        central = weighted.share(is_inside[:, 0])
        whole = self._fit.sample.fraction / central if central > _COUNTABLE else volume.fraction
        return {
            arm: Sample(
                weighted.part(is_inside[:, arm]).distinct(self._rng),
                True,
                whole * weighted.share(is_inside[:, arm]),
            )
            for arm in arms[1:]
        }

    def _annealed(self, arms: list[int], points: np.ndarray) -> dict[int, Sample]:
        """By counting chains that are uniform over them, and annealing those back to the centre."""
        looks = [points]
        for _ in range(_LOOKS):
            looks.append(self._spread(arms, looks[-1]))
        points = np.vstack(looks[1:])

        def to_centre(tried: np.ndarray, _limits: np.ndarray) -> np.ndarray:
            energies = self._energies(tried)
            return np.where(energies[:, arms].all(axis=1), np.inf, energies[:, 0])

        chains = Chains(self._fit.problem.inputs, self._rng, Measured(points, 1.0, 0.0))
        is_found = chains.narrow(to_centre)
        whole = self._fit.sample.fraction / chains.latest.fraction if is_found else 0.0
        is_inside = self._energies(points) == 0
        return {
            arm: Sample(points[is_inside[:, arm]], is_found, whole * is_inside[:, arm].mean())
            for arm in arms[1:]
        }

    def _measured(self, arms: list[int], seeds: np.ndarray, enough: int) -> dict[int, Sample]:
        """Some arms together with the centre, from the `seeds` that lie in them."""
        arms = [0, *arms]
        seeds = seeds[self._union(arms)(seeds) == 0]
        points = self._reached(arms, seeds)
        return self._weighed(arms, np.vstack([points, seeds]), enough) or self._annealed(
            arms, points
        )

    def arms(self) -> list[Sample]:
        count = len(self._fit.problem.stated_targets)
        every = list(range(1 + count))
        centre = self._fit.sample.points[: 2 * _CHAINS]
        far = self._scouted(every)
        # The longest arm crowds the others out of that sample, but not out of one near the centre.
        lengths = np.zeros(1 + count)
        for points in (far, self._spread(every, self._spread(every, centre[:_CHAINS]))):
            is_inside = (
                self._energies(points) == 0 if len(points) else np.zeros((1, 1 + count), bool)
            )
            lengths = np.maximum(lengths, (is_inside & ~is_inside[:, :1]).mean(axis=0))
        longest = np.argsort(-lengths, kind="stable")[:_MOST_LONG].tolist()
        long = [arm for arm in longest if lengths[arm] > _LONG]
        samples: dict[int, Sample] = {}
        for arm in tracked(long, "targets", len(long)):
            samples |= self._measured([arm], np.vstack([far, centre[:_CHAINS]]), _EFFECTIVE)
        if short := [arm for arm in every[1:] if arm not in long]:
            far = self._scouted([0, *short]) if long else far
            samples |= self._measured(short, np.vstack([far, centre]), 2 * _EFFECTIVE)
        return [samples[arm] for arm in every[1:]]


def without_each(fit: WaveFit) -> list[Sample]:
    """A sample of the region without each stated target. It is `found` if it was measured.

    It has its own random stream, so that every answer about one fit gives the same factors.
    """
    rng = fit.problem.rng(fit.wave, "without each")
    space = fit.problem.inputs
    count = len(fit.problem.stated_targets)
    if count == 1:
        return [Sample(space.draw(len(fit.sample.points), rng), True, space.share)]
    energies = _energies_without_each(fit)
    if not energies:
        return [Sample(fit.sample.points[:0], False)] * count
    samples = _Star(fit, energies, rng).arms()
    return [replace(own, fraction=min(own.fraction, space.share)) for own in samples]


def growth_factors(fit: WaveFit, samples: Sequence[Sample]) -> list[float | None]:
    """Those on the wave's volume, for the samples of `without_each`."""
    today = fit.sample.fraction
    return [max(float(own.fraction / today), 1.0) if own.found else None for own in samples]
