"""The NROY region: which points the emulators and the targets do not rule out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmwave.emulate.protocol import work
from hmwave.fit.model import FittedModel
from hmwave.fit.predictive import Predictive
from hmwave.match.implausibility import (
    chance_of_fewer_misses,
    chance_within,
    nth_largest,
    reach_doubt,
)
from hmwave.match.multivariate import joint_implausibility
from hmwave.problem.settings import MANY_TARGETS, WaveSettings
from hmwave.problem.space import Space

_HEAVY_TAILS = 1.5  # of the emulator's sd, which a miss must also clear to be past the bound
# How many of one draw's sds a point must lie from a band's edge for the other draws to go unasked.
# Its chance is then capped, so that it is never kept where the whole mixture rules it out.
_SURELY_IN = 4.0
_SURELY_OUT = 7.0
_NEARLY_CERTAIN = 0.999
_ELEMENTS = 2**17  # points × outputs worked on at a time


class _Opinion(NamedTuple):
    """One model's `implausibility` and `chance` of passing, (m, c), and its surest `miss`."""

    implausibility: np.ndarray
    chance: np.ndarray
    miss: np.ndarray
    in_doubt: np.ndarray


@dataclass(frozen=True)
class Assessment:
    """The verdict on m points.

    Attributes
    ----------
    by_target : (m, targets) implausibility at each target's least favourable level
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


class Region:
    """Decides on points of the unit cube. Each is judged where it would be run.

    `doubt` is the share of the emulators' sd that counts in a point's favour.
    """

    def __init__(
        self,
        predictive: Predictive,
        settings: WaveSettings,
        space: Space,
        covariance: np.ndarray | None = None,
        doubt: float = 1.0,
    ) -> None:
        self.predictive = predictive
        self.bands = predictive.bands
        self.nth = predictive.nth
        self.settings = settings
        self.space = space
        self.covariance = covariance
        self.doubt = doubt
        self.judges = [fitted for fitted in predictive.of_targets if fitted.trusted.any()]
        # The multiplications for one point and one draw, by each judge. An output's chance is 700.
        self.work = np.array(
            [sum(map(work, m.model.emulators)) + 700 * len(m.columns) for m in self.judges]
        )
        self._other = predictive.other and Region(
            predictive.other, settings, space, covariance, doubt
        )
        self._judging = {judge: judge.judging(self.bands) for judge in self.judges}
        # The objection of a regression across a cliff costs two more predictions to uphold.
        doubted = {key for cliff in predictive.cliffs for key in cliff.near_side}
        self._cost = self.work * [1 + 3 * ((m.level, m.columns[0]) in doubted) for m in self.judges]
        self._tried, self._stopped = np.ones((2, len(self.judges)))

    def _judge(self, judge: FittedModel, points: np.ndarray, draws: int | None) -> _Opinion:
        model, bands = self._judging[judge]
        trusted = judge.trusted
        prediction = model.predict(points, draws)
        mean = prediction.mean
        variance = prediction.variance
        noise, noise_doubt = model.noise_with_doubt(points)
        # Doubt about the noise moves a band's ends, which acts as doubt about the mean does.
        ends = reach_doubt(bands.cutoff, bands.spread, noise, noise_doubt) if model.noisy else 0.0
        total = np.sqrt(self.doubt**2 * variance + bands.spread**2 + noise)
        chance = chance_within(
            bands.beyond(prediction.means),
            bands.upper - bands.lower,
            bands.cutoff * total,
            np.sqrt(prediction.variances + ends),
        ).mean(axis=0)
        implausibility = bands.implausibility(mean, total)
        surely = implausibility - _HEAVY_TAILS * np.sqrt(variance) / total
        step = np.sqrt(variance + ends) / total + 1e-300  # one sd, in implausibility
        past = (implausibility - bands.cutoff) / step
        close = (past > -_SURELY_IN) & (past < _SURELY_OUT)
        if self.predictive.bound:
            close |= np.abs(surely - self.predictive.bound) < _SURELY_OUT * step
        return _Opinion(
            implausibility * trusted,
            np.maximum(chance, ~trusted),
            (surely * trusted).max(axis=1),
            (close & trusted).any(axis=1),
        )

    def _judge_thriftily(self, judge: FittedModel, points: np.ndarray) -> _Opinion:
        """By the likeliest draw, and by the whole mixture only where that leaves a doubt."""
        opinion = self._judge(judge, points, 1)
        np.minimum(opinion.chance, _NEARLY_CERTAIN, out=opinion.chance)
        if len(rows := np.flatnonzero(opinion.in_doubt)):
            for ours, whole in zip(opinion, self._judge(judge, points[rows], None), strict=True):
                ours[rows] = whole
        return opinion

    def _probability(self, chances: np.ndarray) -> np.ndarray:
        # Emulators of many outputs err together. Multiplying their chances as if they did not
        # would rule out true matches, so take the chance of the nth least likely target.
        if len(self.bands) > MANY_TARGETS:
            return -nth_largest(-chances, self.nth)
        return chance_of_fewer_misses(chances, self.nth)

    def _energy(self, implausibility: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """How far each point is from being NROY: 0 inside, and about I less the cutoff outside.

        Asking another model can only raise it, so a value from some of them is a lower bound.
        """
        excess = np.maximum(nth_largest(implausibility, self.nth) - self.bands.cutoff, 0)
        if self.settings.rule == "implausibility":
            return excess
        shortfall = 1 - self._probability(chances) / self.settings.probability
        return np.where(shortfall > 0, excess + 0.2 * shortfall, 0.0)

    def _ask(self, points: np.ndarray, limits: np.ndarray, draws: int | None) -> Assessment:
        """Ask the models in turn, and drop each point as soon as its energy passes its limit."""
        implausibility = np.zeros((len(points), len(self.bands)))
        chances = np.ones_like(implausibility)
        joint = np.zeros(len(points))
        energy, past_bound = np.zeros((2, len(points)))
        open_ = np.arange(len(points))
        edges = [(cliff, cliff.excess(points)[:, None]) for cliff in self.predictive.cliffs]
        for cliff, excess in edges:
            missed = cliff.columns
            over = (excess > 1) * self.bands.cutoff * excess
            implausibility[:, missed] = np.maximum(implausibility[:, missed], over)
            chances[:, missed] *= excess <= 1
        if self.predictive.mode:  # a mode that a point does not show misses every target
            past_bound = self.predictive.mode.shortfall(points, self.doubt)
            implausibility += ((past_bound > 0) * self.bands.cutoff + past_bound)[:, None]
        limited = np.isfinite(limits).any() and bool(self.judges)
        thrifty = limited and draws is None and self.settings.probability < 0.9
        if limited and edges:
            energy = self._energy(implausibility, chances) + past_bound
            open_ = open_[energy <= limits]
        for place in np.argsort(self._cost * self._tried / self._stopped, kind="stable"):
            if limited and not len(open_):
                break
            judge = self.judges[place]
            cells = open_[:, None], judge.columns
            if thrifty:
                worse, lower, miss, _ = self._judge_thriftily(judge, points[open_])
            else:
                worse, lower, miss, _ = self._judge(judge, points[open_], draws)
            for cliff, excess in edges:
                # Where a judge has no objection, it does not matter whether it is heard.
                heard = np.flatnonzero((lower < _NEARLY_CERTAIN).any(axis=1) | (not limited))
                rows = open_[heard]
                silent = heard[cliff.overrules(judge, points[rows], excess[rows, 0])]
                worse[silent] = 0
                lower[silent] = 1
                miss[silent] = 0
            past_bound[open_] = np.maximum(
                past_bound[open_], miss - (self.predictive.bound or np.inf)
            )
            implausibility[cells] = np.maximum(implausibility[cells], worse)
            chances[cells] = np.minimum(chances[cells], lower)
            if limited:
                energy[open_] = (
                    self._energy(implausibility[open_], chances[open_]) + past_bound[open_]
                )
                within = energy[open_] <= limits[open_]
                self._tried[place] += len(open_)
                self._stopped[place] += len(open_) - within.sum()
                open_ = open_[within]
        if not limited:
            energy = self._energy(implausibility, chances) + past_bound
        if self.predictive.known:
            rows, misfits = self.predictive.known.at(points)
            implausibility[rows] = misfits
            chances[rows] = misfits <= self.bands.cutoff
            past_bound[rows] = np.maximum(
                misfits.max(axis=1) - (self.predictive.bound or np.inf), 0
            )
            energy[rows] = self._energy(misfits, chances[rows]) + past_bound[rows]
        if self.covariance is not None and len(open_):
            joint[open_] = joint_implausibility(
                self.predictive, points[open_], self.covariance, implausibility[open_], draws
            )
            energy = np.maximum(energy, joint - self.bands.cutoff)
        probability = np.where(past_bound > 0, 0.0, self._probability(chances))
        return Assessment(implausibility, joint, probability, energy)

    def _either(self, points: np.ndarray, limits: np.ndarray, draws: int | None) -> Assessment:
        """`_ask`, in whichever mode is kinder to each point. Constraints are walls."""
        own = self._ask(points, limits, draws)
        if self._other and len(rows := np.flatnonzero(own.energy)):
            other = self._other._ask(points[rows], np.minimum(limits, own.energy)[rows], draws)
            kinder = other.energy < own.energy[rows]
            for ours, theirs in zip(vars(own).values(), vars(other).values(), strict=True):
                ours[rows[kinder]] = theirs[kinder]
        if self.space.allowed:
            broken = self.space.allowed.broken(points).any(axis=1)
            own.energy[broken] = np.inf
            own.probability[broken] = 0.0
        return own

    @property
    def chunk(self) -> int:
        """How many points to assess at a time."""
        return int(np.clip(_ELEMENTS // self.predictive.outputs, 64, 8192))

    def _chunks(self, count: int) -> list[slice]:
        return [slice(start, start + self.chunk) for start in range(0, max(count, 1), self.chunk)]

    def assess(self, points: np.ndarray, draws: int | None = None) -> Assessment:
        points, limits = self.space.snap(points), np.full(len(points), np.inf)
        parts = [self._either(points[s], limits[s], draws) for s in self._chunks(len(points))]
        return Assessment(
            *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        )

    def energy(
        self, points: np.ndarray, limits: np.ndarray | float = np.inf, draws: int | None = None
    ) -> np.ndarray:
        """The sampler's energy; above a point's limit, only a lower bound on it."""
        points, limits = self.space.snap(points), np.broadcast_to(limits, len(points))
        chunks = self._chunks(len(points))
        return np.concatenate([self._either(points[s], limits[s], draws).energy for s in chunks])

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.energy(points, 0.0) == 0

    def fresh(self) -> "Region":
        """The same region, without what this one has learned of the best order of work."""
        return Region(self.predictive, self.settings, self.space, self.covariance, self.doubt)

    def hopeful(self) -> "Region":
        """Where the targets are met if the emulators are out by no more than about one sd."""
        settings = self.settings.model_copy(update={"rule": "implausibility"})
        return Region(self.predictive, settings, self.space, self.covariance, 1 / self.bands.cutoff)

    def for_target(self, column: int) -> "Region":
        """The region where one target alone is not implausible."""
        settings = self.settings.model_copy(update={"rule": "implausibility"})
        return Region(self.predictive.alone(column), settings, self.space, doubt=self.doubt)
