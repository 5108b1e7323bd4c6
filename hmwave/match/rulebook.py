"""Which rules a region asks, and in what order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmwave.fit.regimes import Split
from hmwave.fit.undefined import Undefined
from hmwave.match.known import KnownSettings
from hmwave.match.regime import Regime
from hmwave.match.rules import (
    ArrayRule,
    ConstraintRule,
    JointRule,
    OwnResultRule,
    RegimeRule,
    Rule,
    TargetRule,
)
from hmwave.problem.allowed import Allowed


@dataclass(frozen=True, eq=False)
class Rulebook:
    """The rules for one `regime`. Its other attributes are as in `Region`."""

    regime: Regime
    split: Split | None
    undefined: Undefined | None
    allowed: Allowed | None
    covariance: np.ndarray | None
    bound: float
    sd_share: float
    alone: int | None

    def _heard(self, columns: np.ndarray) -> np.ndarray:
        """Whether each of these outputs is a target that counts."""
        return columns < len(self.regime.bands) if self.alone is None else columns == self.alone

    @cached_property
    def target_rules(self) -> list[TargetRule]:
        """One for each group of targets that has an emulator to trust."""
        rules = [
            TargetRule(
                self.regime, levels, self._heard(levels[0].columns), self.bound, self.sd_share
            )
            for levels in self.regime.target_groups
        ]
        return [rule for rule in rules if (rule.heard & rule.levels[-1].trusted).any()]

    @cached_property
    def _search_rules(self) -> list[TargetRule]:
        """Rules that leave the same points, and serve a search better.

        With no miss forgiven, a point is out if any level rules it out. So each level can be asked
        by itself, in any order, and the least favourable one shows the sampler the way.
        """
        if self.regime.nth > 1 or self.alone is not None:
            return self.target_rules
        return [
            replace(rule, levels=[fitted], provisional=fitted is not rule.levels[-1])
            for rule in self.target_rules
            for fitted in rule.levels
        ]

    @cached_property
    def _walls(self) -> list[Rule]:
        return [ConstraintRule(self.allowed)] if self.allowed else []

    @cached_property
    def _regime_rules(self) -> list[Rule]:
        """A point must have a real chance of this regime, and of the declared outputs' values."""
        needs = []
        if self.split:
            needs.append((self.split.classifier, self.regime.sign, self.split.columns))
        if self.undefined and self.undefined.ruling:
            needs.append((self.undefined.ruling, 1, self.undefined.declared))
        cutoff = self.regime.bands.cutoff
        return [
            RegimeRule(classifier, sign, columns[self._heard(columns)], cutoff, self.sd_share)
            for classifier, sign, columns in needs
            if self._heard(columns).any()
        ]

    @cached_property
    def _array_rules(self) -> list[Rule]:
        margin = self.regime.margin + np.zeros(len(self.regime.bands))
        return [
            ArrayRule(array, self.sd_share, bool(margin[array.columns].any()))
            for array in self.regime.arrays
            if self._heard(array.columns).any()
        ]

    @cached_property
    def _joint_rules(self) -> list[Rule]:
        if self.covariance is None:
            return []
        # Misses within a bound are what the errors could cause, so the joint test counts them.
        forgiven = self.regime.nth - 1 if np.isinf(self.bound) else 0
        return [JointRule(self.regime, self.covariance, forgiven)]

    def rules(self, searching: bool) -> list[Rule]:
        """The cheap rules come first, and last the joint test, which needs the others' findings."""
        on_targets = self._search_rules if searching else self.target_rules
        first = [*self._walls, *self._regime_rules, *self._array_rules]
        return [*first, *on_targets, *self._joint_rules]

    def rules_for(self, known: KnownSettings) -> list[Rule]:
        """The rules for settings that have been run."""
        own_result = OwnResultRule(known, self.regime.bands.cutoff, self.bound)
        return [*self._walls, own_result, *self._joint_rules]
