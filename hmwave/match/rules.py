"""The rules that can rule a point out. Each gives an excess and a chance, and `Region` adds up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from hmwave.emulate.classifier import Classifier
from hmwave.fit.model import FittedModel
from hmwave.match.arrays import EmulatedArray
from hmwave.match.known import KnownSettings
from hmwave.match.multivariate import joint_implausibility
from hmwave.match.prediction import Part
from hmwave.match.regime import Levels, Regime
from hmwave.problem.allowed import Allowed

_HEAVY_TAILS = 1.5  # of the emulator's sd, which a miss must also clear to be past the bound
# The likeliest draw decides alone where it puts a point so many of its sds in or out of a band.
_SURELY_IN = 4.0
_SURELY_OUT = 7.0
_NEARLY_CERTAIN = 0.999  # a cap on its chance, so that it keeps no point that the mixture would not
_OUTPUT_WORK = 700  # multiplications, for one output's chance
_NO_TARGETS = np.empty(0, dtype=int)
_REGIME_SDS = 1.645  # of the classifier's f, which count in a point's favour: a 95% bound


class Query(NamedTuple):
    """Some `points` to judge, by the first `draws` of each mixture or by all.

    `implausibility` (m, targets) is what earlier rules have found. If `thrifty`, only the verdict
    has to be exact.
    """

    points: np.ndarray
    implausibility: np.ndarray
    draws: int | None
    thrifty: bool


class Finding(NamedTuple):
    """What a rule makes of m points.

    Attributes
    ----------
    excess : (m, c) or (m, 1), above 0 where it rules a point out, whatever `nth` forgives
    columns : the c targets that it speaks of
    implausibility, chance : (m, c) of each, and the chance that the target is not missed
    joint : (m,) the multivariate implausibility
    """

    excess: np.ndarray
    columns: np.ndarray = _NO_TARGETS
    implausibility: np.ndarray | float = 0.0
    chance: np.ndarray | float = 1.0
    joint: np.ndarray | float = 0.0


class Rule(Protocol):
    def judge(self, query: Query) -> Finding: ...


@dataclass(frozen=True, eq=False)
class ConstraintRule:
    """Constraints are walls."""

    allowed: Allowed

    def judge(self, query: Query) -> Finding:
        is_broken = self.allowed.broken(query.points).any(axis=1, keepdims=True)
        return Finding(np.where(is_broken, np.inf, 0.0))


@dataclass(frozen=True, eq=False)
class RegimeRule:
    """Where a regime has no real chance, it misses the targets `columns`, which depend on it.

    The regime occurs where the `classifier`'s f, times the `sign`, is high.
    """

    classifier: Classifier
    sign: int
    columns: np.ndarray
    cutoff: float
    sd_share: float

    def judge(self, query: Query) -> Finding:
        shortfall = self.classifier.shortfall(query.points, self.sd_share * _REGIME_SDS, self.sign)
        implausibility = np.where(shortfall > 0, self.cutoff + shortfall, 0.0)
        return Finding(shortfall[:, None], self.columns, implausibility[:, None])


@dataclass(frozen=True, eq=False)
class OwnResultRule:
    """A setting that has been run is judged by its own result. No miss may pass the `bound`."""

    known: KnownSettings
    cutoff: float
    bound: float

    def judge(self, query: Query) -> Finding:
        misfits = self.known.at(query.points)[1]
        excess = np.maximum(misfits - self.bound, 0)
        return Finding(excess, np.arange(misfits.shape[1]), misfits, misfits <= self.cutoff)


@dataclass(frozen=True, eq=False)
class JointRule:
    """Targets with correlated errors are also tested together, less the `forgiven` worst ones."""

    regime: Regime
    covariance: np.ndarray
    forgiven: int

    def judge(self, query: Query) -> Finding:
        joint = joint_implausibility(
            self.regime,
            query.points,
            self.covariance,
            query.implausibility,
            self.forgiven,
            query.draws,
        )
        return Finding(np.maximum(joint - self.regime.bands.cutoff, 0)[:, None], joint=joint)


@dataclass(frozen=True, eq=False)
class ArrayRule:
    """An `array`'s readings are tested together. Its implausibility stands for each of them."""

    array: EmulatedArray
    sd_share: float
    has_margin: bool

    def judge(self, query: Query) -> Finding:
        implausibility = self.array.implausibility(query.points, self.sd_share, self.has_margin)
        excess = np.maximum(implausibility - self.array.test.cutoff, 0)
        return Finding(excess[:, None], self.array.columns, implausibility[:, None])


@dataclass(frozen=True, eq=False)
class TargetRule:
    """Some targets, against their predictive distribution (Garbuno-Inigo et al. 2020, 2.3 to 2.7).

    Attributes
    ----------
    levels : their models, of which the regime says which applies
    heard : (c,) whether each target counts
    bound : no miss may be surely beyond this
    sd_share : the share of the emulator's sd that counts in a point's favour
    provisional : whether finer levels follow in other rules, so this one only ever rules out
    """

    regime: Regime
    levels: Levels
    heard: np.ndarray
    bound: float
    sd_share: float
    provisional: bool = False

    @property
    def work(self) -> int:
        """About the multiplications for one point and one draw."""
        emulators = [emulator for fitted in self.levels for emulator in fitted.model.emulators]
        outputs = len(self.levels) * len(self.heard)
        return sum(emulator.work for emulator in emulators) + _OUTPUT_WORK * outputs

    def judge(self, query: Query) -> Finding:
        count = len(query.points)
        implausibility = np.zeros((count, len(self.heard)))
        chance = np.ones_like(implausibility)
        sure_miss = np.zeros_like(implausibility)
        for part in self.regime.descend(self.levels, count, partial(self._predict, query)):
            if self.provisional:
                part = part.select(self.regime.stops(part))
            counts = part.fitted.trusted & self.heard
            total_sd = part.total_sd(self.sd_share)
            own = part.bands.implausibility(part.mean, total_sd)
            own_chance = part.chance(total_sd)
            if query.thrifty and len(part.scaled.means) == 1:
                own_chance = np.minimum(own_chance, _NEARLY_CERTAIN)
            implausibility[part.rows] = np.where(counts, own, 0)
            chance[part.rows] = np.where(counts, own_chance, 1)
            sure_miss[part.rows] = np.where(counts, _sure_miss(part, own, total_sd), 0)
        excess = np.maximum(sure_miss - self.bound, 0)
        return Finding(excess, self.levels[0].columns, implausibility, chance)

    def _predict(self, query: Query, fitted: FittedModel, rows: np.ndarray) -> Sequence[Part]:
        """If thrifty, the whole mixture is asked only where its likeliest draw is not decisive."""
        if not query.thrifty:
            return [self.regime.part(fitted, query.points, rows, query.draws)]
        rough = self.regime.part(fitted, query.points, rows, 1)
        close = self._is_close(rough)
        if not close.any():
            return [rough]
        return [rough.select(~close), self.regime.part(fitted, query.points, rows[close], None)]

    def _is_close(self, part: Part) -> np.ndarray:
        """Whether each point is within some of the emulator's sds of the cutoff or of the bound."""
        total_sd = part.total_sd(self.sd_share)
        implausibility = part.bands.implausibility(part.mean, total_sd)
        one_sd = np.sqrt(part.variance + part.edge_variance) / total_sd + 1e-300
        past_cutoff = (implausibility - part.bands.cutoff) / one_sd
        close = (past_cutoff > -_SURELY_IN) & (past_cutoff < _SURELY_OUT)
        from_bound = np.abs(_sure_miss(part, implausibility, total_sd) - self.bound)
        close |= from_bound < _SURELY_OUT * one_sd
        return (close & part.fitted.trusted).any(axis=1)


def _sure_miss(part: Part, implausibility: np.ndarray, total_sd: np.ndarray) -> np.ndarray:
    """The implausibility that is left even if the emulator is well out."""
    return implausibility - _HEAVY_TAILS * np.sqrt(part.variance) / total_sd
