"""The NROY region: the points that the rules leave, in some regime that may match.

For each target the rules give an implausibility I and a chance that it is not missed. A point stays
if the chance of fewer than `nth` misses is high enough, and no rule has an excess.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call
from typing import NamedTuple, Self

import numpy as np

from hmwave.cores import each
from hmwave.fit.undefined import Undefined
from hmwave.match.implausibility import chance_of_fewer_misses, nth_largest
from hmwave.match.known import KnownSettings
from hmwave.match.predictive import Predictive
from hmwave.match.regime import Regime
from hmwave.match.rulebook import Rulebook
from hmwave.match.rules import Query, Rule
from hmwave.problem.settings import MANY_TARGETS, WaveSettings
from hmwave.problem.space import Space
from hmwave.problem.targets import Bands

_SHORTFALL = 0.2  # of energy, for a chance of nil: it leads the sampler over the last of the way
_WORTH_SHARING = 5e8  # multiplications, which repay sending the region to another process
_THRIFTY_BELOW = 0.9  # a `probability` from which capping one draw's chance could change a verdict


class Assessment(NamedTuple):
    """The verdict on m points.

    Attributes
    ----------
    by_target : (m, targets) each target's implausibility
    joint : (m,) multivariate implausibility on the cutoff's scale; 0 without a covariance
    probability : (m,) the chance that the point is not implausible
    energy : (m,) 0 where the point is NROY; elsewhere about its implausibility less the cutoff
    """

    by_target: np.ndarray
    joint: np.ndarray
    probability: np.ndarray
    energy: np.ndarray

    @property
    def nroy(self) -> np.ndarray:
        return self.energy == 0


@dataclass(frozen=True, eq=False)
class Region:
    """Decides on points of the unit cube. Each is judged where it would be run.

    Attributes
    ----------
    covariance : of the targets' errors, if they are correlated
    bound : the largest miss that `nth` forgives
    known : the settings that are judged by their own results
    undefined : where the targets' outputs have no value
    sd_share : the share of the emulators' sd that counts in a point's favour
    alone : the one target that counts, if the others are set aside
    """

    predictive: Predictive
    settings: WaveSettings
    space: Space
    covariance: np.ndarray | None = None
    bound: float = np.inf
    known: KnownSettings | None = None
    undefined: Undefined | None = None
    sd_share: float = 1.0
    alone: int | None = None

    @cached_property
    def rulebooks(self) -> list[Rulebook]:
        """One for each regime in which a point may match."""
        return [
            Rulebook(
                regime,
                self.predictive.split,
                self.undefined,
                self.space.allowed,
                self.covariance,
                self.bound,
                self.sd_share,
                self.alone,
            )
            for regime in self.predictive.matchable
        ]

    @property
    def bands(self) -> Bands:
        return self.predictive.first.bands

    @property
    def nth(self) -> int:
        return self.predictive.first.nth if self.alone is None else 1

    @property
    def chunk(self) -> int:
        """How many points to assess at a time."""
        return self.predictive.first.chunk

    @cached_property
    def work(self) -> np.ndarray:
        """The multiplications for one point and one draw, by each rule on targets."""
        return np.array([rule.work for rule in self.rulebooks[0].target_rules])

    def assess(self, points: np.ndarray, draws: int | None = None) -> Assessment:
        """The verdict on each point, with its reasons."""
        return Assessment(
            *map(np.concatenate, zip(*self._chunks(points, None, draws), strict=True))
        )

    def energy(
        self, points: np.ndarray, limits: np.ndarray | float = np.inf, draws: int | None = None
    ) -> np.ndarray:
        """The sampler's energy. Above a point's limit it is a lower bound, which costs less."""
        chunks = self._chunks(points, np.broadcast_to(limits, len(points)), draws)
        return np.concatenate([chunk.energy for chunk in chunks])

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.energy(points, 0.0) == 0

    def without_margin(self) -> Self:
        """The region if the emulators are believed even where they extrapolate."""
        return replace(self, predictive=self.predictive.with_margin(0.0))

    def hopeful(self) -> Self:
        """Where the targets are met if the emulators are out by no more than about one sd."""
        settings = self.settings.model_copy(update={"rule": "implausibility"})
        return replace(self.without_margin(), settings=settings, sd_share=1 / self.bands.cutoff)

    def for_target(self, column: int) -> Self:
        """The region where one target alone is not implausible."""
        settings = self.settings.model_copy(update={"rule": "implausibility"})
        return replace(
            self, settings=settings, covariance=None, bound=np.inf, known=None, alone=column
        )

    def in_regime(self, regime: Regime) -> Self:
        """The part of the region that matches in one regime."""
        return replace(self, predictive=replace(self.predictive, matchable=[regime]))

    def _chunks(
        self, points: np.ndarray, limits: np.ndarray | None, draws: int | None
    ) -> list[Assessment]:
        """Dear work is cut in two, to be shared. It is cut alike on any number of cores."""
        points = self.space.snap(points)
        is_dear = len(points) * self.work.sum() > _WORTH_SHARING
        size = min(self.chunk, math.ceil(len(points) / 2)) if is_dear else self.chunk
        pieces = [slice(start, start + size) for start in range(0, max(len(points), 1), size)]
        jobs = [
            partial(self._kindest, points[rows], None if limits is None else limits[rows], draws)
            for rows in pieces
        ]
        return list(each(call, jobs) if is_dear else map(call, jobs))

    def _kindest(
        self, points: np.ndarray, limits: np.ndarray | None, draws: int | None
    ) -> Assessment:
        """Each point in the regime that is kinder to it, or by its own result if it has one."""
        first, *others = self.rulebooks
        searching = limits is not None
        best = self._ask(first.rules(searching), points, limits, draws)
        for book in others:
            rows = np.flatnonzero(best.energy)
            lower = None if limits is None else np.minimum(limits, best.energy)[rows]
            other = self._ask(book.rules(searching), points[rows], lower, draws)
            kinder = other.energy < best.energy[rows]
            for ours, theirs in zip(best, other, strict=True):
                ours[rows[kinder]] = theirs[kinder]
        if self.known:
            rows = self.known.at(points)[0]
            own = self._ask(first.rules_for(self.known), points[rows], None, draws)
            for ours, theirs in zip(best, own, strict=True):
                ours[rows] = theirs
        return best

    def _ask(
        self,
        rules: list[Rule],
        points: np.ndarray,
        limits: np.ndarray | None,
        draws: int | None,
    ) -> Assessment:
        """Ask the rules in turn. They only ever raise the energy, so a point stops at its limit."""
        implausibility = np.zeros((len(points), len(self.bands)))
        chances = np.ones_like(implausibility)
        excess, joint, energy = np.zeros((3, len(points)))
        limited = limits is not None and bool(np.isfinite(limits).any())
        thrifty = limited and draws is None and self.settings.probability < _THRIFTY_BELOW
        rows = np.arange(len(points))
        for rule in rules:
            if not len(rows):
                break
            finding = rule.judge(Query(points[rows], implausibility[rows], draws, thrifty))
            cells = rows[:, None], finding.columns
            implausibility[cells] = np.maximum(implausibility[cells], finding.implausibility)
            chances[cells] = np.minimum(chances[cells], finding.chance)
            excess[rows] = np.maximum(excess[rows], finding.excess.max(axis=1))
            joint[rows] += finding.joint
            if limited and limits is not None:
                energy[rows] = excess[rows] + self.energy_of(implausibility[rows], chances[rows])
                rows = rows[(energy <= limits)[rows]]
        if not limited:
            energy = excess + self.energy_of(implausibility, chances)
        probability = np.where(excess > 0, 0.0, self._probability(chances, self.nth))
        return Assessment(implausibility, joint, probability, energy)

    def _probability(self, chances: np.ndarray, nth: int) -> np.ndarray:
        """The chance that fewer than `nth` targets are missed."""
        # Emulators of many outputs err together. Multiplying their chances as if they did not
        # would rule out true matches, so take the chance of the nth least likely target.
        if len(self.bands) > MANY_TARGETS:
            return -nth_largest(-chances, nth)
        return chance_of_fewer_misses(chances, nth)

    def energy_of(
        self, implausibility: np.ndarray, chances: np.ndarray, nth: int | None = None
    ) -> np.ndarray:
        """H: 0 where the targets leave a point, and elsewhere about I less the cutoff (§3)."""
        nth = nth or self.nth
        past_cutoff = np.maximum(nth_largest(implausibility, nth) - self.bands.cutoff, 0)
        if self.settings.rule == "implausibility":
            return past_cutoff
        shortfall = 1 - self._probability(chances, nth) / self.settings.probability
        return np.where(shortfall > 0, past_cutoff + _SHORTFALL * shortfall, 0.0)
