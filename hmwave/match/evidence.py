"""What each target says of some points, from which the verdict without any of them follows.

A region stops asking as soon as a point is ruled out. Here every rule is asked, once, so that the
verdicts without each target in turn need no further prediction.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmwave.match.region import Region
from hmwave.match.rules import Query, Rule
from hmwave.match.wave import WaveFit
from hmwave.problem.settings import MANY_TARGETS

_DRAWS = 2  # of each mixture, as in the search for a region
_SPARE = 2  # targets beyond the `nth` most implausible, one of which may have a lower chance


class Evidence(NamedTuple):
    """On m points in one regime.

    Attributes
    ----------
    implausibility, chances, excess : (m, targets) as in a rule's `Finding`
    shared : (m,) the excess of the rules that belong to no one target
    """

    implausibility: np.ndarray
    chances: np.ndarray
    excess: np.ndarray
    shared: np.ndarray

    def energy(
        self, region: Region, heard: np.ndarray | bool = True, nth: int | None = None
    ) -> np.ndarray:
        """The region's, if only the targets that are `heard` (m, targets) count."""
        implausibility = np.where(heard, self.implausibility, 0)
        chances = np.where(heard, self.chances, 1)
        excess = np.maximum(np.where(heard, self.excess, 0).max(axis=1), self.shared)
        return excess + region.energy_of(implausibility, chances, nth)

    def select(self, rows: np.ndarray) -> "Evidence":
        return Evidence(*(own[rows] for own in self))


def _asked(rules: Sequence[Rule], points: np.ndarray, targets: int) -> Evidence:
    shape = len(points), targets
    found = Evidence(np.zeros(shape), np.ones(shape), np.zeros(shape), np.zeros(len(points)))
    for rule in rules:
        finding = rule.judge(Query(points, found.implausibility, _DRAWS, thrifty=False))
        own = np.s_[:, finding.columns]
        if not len(finding.columns):
            np.maximum(found.shared, finding.excess[:, 0], out=found.shared)
        found.implausibility[own] = np.maximum(found.implausibility[own], finding.implausibility)
        found.chances[own] = np.minimum(found.chances[own], finding.chance)
        found.excess[own] = np.maximum(found.excess[own], finding.excess)
    return found


class Hearing:
    """Asks all of a `fit`'s rules, for the `groups` of columns that are its stated targets."""

    def __init__(self, fit: WaveFit) -> None:
        self.region = fit.region()
        self.groups = list(fit.problem.stated_targets.values())
        self._fit = fit
        predictive = fit.predictive
        in_any_regime = replace(predictive, matchable=predictive.regimes)
        self._rulebooks = replace(self.region, predictive=in_any_regime).rulebooks
        self._group_of = np.zeros(len(self.region.bands), int)
        for place, columns in enumerate(self.groups):
            self._group_of[columns] = place
        self._nths = np.array([self._nth_without(columns) for columns in self.groups])

    def _nth_without(self, columns: list[int]) -> int:
        """The target counts as one that is always met, so only a series' loss lowers `nth`."""
        problem = self._fit.problem
        if len(columns) == 1:
            return self.region.nth
        count = 1 + len(set(np.delete(problem.tested_as, columns)))
        return min(problem.waves.rank(count), self.region.nth)

    def _missed_past_the_cliff(self) -> np.ndarray:
        """The targets for which the runs past a cliff show that nothing matches there."""
        split = self._fit.predictive.split
        assert split
        training = self._fit.training
        columns = split.columns[split.columns < len(training.bands)]
        missed = training.misfits[np.ix_(~split.in_first, columns)] > training.cutoff
        always = missed.all(axis=0)
        return columns[always if always.any() else missed.any(axis=0)]

    def evidence(self, points: np.ndarray) -> list[Evidence]:
        """In each regime. A setting that has been run is judged by its own result."""
        region = self.region
        points = region.space.snap(points)
        targets = len(region.bands)
        each = [_asked(book.rules(searching=False), points, targets) for book in self._rulebooks]
        if len(each) > len(region.rulebooks):
            missed = np.s_[:, self._missed_past_the_cliff()]
            each[1].excess[missed] += region.bands.cutoff
        if region.known:
            rows = region.known.at(points)[0]
            own = _asked(self._rulebooks[0].rules_for(region.known), points[rows], targets)
            for found in each:
                for ours, theirs in zip(found, own, strict=True):
                    ours[rows] = theirs
        return each

    def kindest(self, points: np.ndarray) -> Evidence:
        """The evidence in whichever regime comes nearest to a match at each point."""
        pieces = []
        for some in self._chunks(points):
            first, *others = self.evidence(some)
            for other in others:
                is_kinder = other.energy(self.region) < first.energy(self.region)
                for ours, theirs in zip(first, other, strict=True):
                    ours[is_kinder] = theirs[is_kinder]
            pieces.append(first)
        return Evidence(*map(np.concatenate, zip(*pieces, strict=True)))

    def _chunks(self, points: np.ndarray) -> list[np.ndarray]:
        return np.array_split(points, 1 + len(points) // self.region.chunk)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The largest (m, groups) of some `values` (m, targets) in each group."""
        return np.column_stack([values[:, columns].max(axis=1) for columns in self.groups])

    def energies(self, points: np.ndarray) -> np.ndarray:
        """Shape (m, 1 + groups): with every target, and then without each group in turn."""
        return np.vstack(
            [
                np.min([self._without_each(own) for own in self.evidence(some)], axis=0)
                for some in self._chunks(points)
            ]
        )

    def _without_each(self, found: Evidence) -> np.ndarray:
        """Of many single targets, only the most implausible few can matter at any one point."""
        result = np.tile(found.energy(self.region)[:, None], 1 + len(self.groups))
        is_series = np.array([len(columns) > 1 for columns in self.groups])
        offence = np.where(is_series, np.inf, self.by_group(found.implausibility + found.excess))
        count = len(self.groups)
        if len(self.region.bands) > MANY_TARGETS:
            count = is_series.sum() + self.region.nth + _SPARE
        for dropped in np.argsort(-offence, axis=1, kind="stable").T[:count]:
            for nth in np.unique(self._nths[dropped]).tolist():
                rows = np.flatnonzero(self._nths[dropped] == nth)
                heard = self._group_of != dropped[rows, None]
                result[rows, 1 + dropped[rows]] = found.select(rows).energy(self.region, heard, nth)
        return result
