"""Finding a scale on which a skewed or bounded output is easier to emulate.

With a target, every scale is placed by that and the runs, so the output's units and offset change
nothing.
"""

from dataclasses import replace
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hmwave.emulate.learning import Depth, Learner
from hmwave.emulate.protocol import Emulator, Encoded, chance_below, log_density, negligible
from hmwave.problem.scale import Scale

# Both are in log density a run. A scale is worth a fit of its own from the first gain, and is
# preferred to none from the second: errors about a tenth smaller.
_PROMISING = 0.02
_CLEAR_GAIN = 0.1
_SKEWED = 0.15  # in log density a run: the gain from a log that marks the runs as skewed
_STEPS = 4  # each costs a fit, and later ones gain little
_LUCK = 3.0  # in log density over all judged runs: what the best of many scales gains by chance
# How far a scale's end lies past the runs, as a share of the way from there to the target. A nearer
# end would spend the emulator on differences between runs that are all far from matching.
_GAPS = np.geomspace(0.003, 10, 36)
_NUDGES = (-0.12, -0.06, -0.03, -0.01, 0.01, 0.03, 0.06, 0.12)  # of a gap: between those


def _candidates(y: np.ndarray, target: float | None) -> list[Scale]:
    """The scales to try for these values. An output can never pass the end of a log or a logit.

    So with a `target`, the ends lie beyond it and the runs. Without one the tails matter, which no
    run has seen, and only the natural ends of 0 and 1 are offered.
    """
    if target is None:
        names = ["log", "sqrt", *["logit"] * bool(y.max() < 1)]
        return [
            Scale(name, 0.0, 1.0 if name == "logit" else y.max()) for name in names if y.min() > 0
        ]
    ends = {}
    for sign in (1.0, -1.0):
        least = min((sign * y).min(), sign * target)
        reaches = np.array([sign * target, np.quantile(sign * y, 0.75)]) - least
        reach = reaches[reaches > 1e-6 * y.std()].min(initial=np.ptp(y))
        ends[sign] = (sign * (least - reach * _GAPS)).tolist()
    scales = [
        Scale(name, end, sign * float(y.std()))
        for name, sign in product(("log", "sqrt", "square"), ends)
        for end in ends[sign][:: 1 if name == "log" else 2]  # only a log's end needs such care
    ]
    pairs = product(ends[1][:24:3], ends[-1][:24:3])
    return scales + [Scale("logit", low, high - low) for low, high in pairs]


class _Attempt(NamedTuple):
    score: float
    scale: Scale
    map_fit: Encoded
    emulator: Emulator


class ScaleSearch:
    """Improves an output's scale and its emulator's shape in turn.

    Neither can be chosen first: a product of powers is simple only with a log scale and log warps.
    A scale is judged on the half of the runs nearest the `target`, or on all if that is None.
    """

    def __init__(
        self,
        learner: Learner,
        x: np.ndarray,
        y: np.ndarray,
        target: float | None,
        tolerance: np.ndarray,
    ) -> None:
        self._learner = learner
        self._x = x
        self._y = y
        self._tolerance = tolerance
        self._placed = target is not None
        middle = np.clip(np.mean(y < (target or 0.0)), 0.25, 0.75)
        shares = [0, 1] if target is None else [middle - 0.25, middle + 0.25]
        self._ends = np.quantile(y, shares, method="nearest")
        self._judged = (y >= self._ends[0]) & (y <= self._ends[1])
        with np.errstate(all="ignore"):  # rounding may put a run on an end, far from zero
            scales = [Scale(), *_candidates(y, target)]
            self._scales = [s for s in scales if np.isfinite(np.log(np.abs(s.slope(y)))).all()]

    def _score(self, mean: np.ndarray, variance: np.ndarray, scale: Scale) -> float:
        """The left-out runs' log density on the output's own scale, for each judged run.

        Another run counts only by the chance of its not being judged, which keeps the score proper
        (Diks, Panchenko and van Dijk 2011).
        """
        y = self._y
        sd = np.sqrt(variance)
        low, high = np.sort(scale.forward(self._ends))
        beyond = chance_below((low - mean) / sd) + chance_below((mean - high) / sd)
        density = log_density(scale.forward(y), mean, variance) + np.log(np.abs(scale.slope(y)))
        each = np.where(self._judged, density, np.log(np.maximum(beyond, 1e-15)))
        return each.sum() / self._judged.sum()

    def _attempt(self, scale: Scale, start: Encoded | None, depth: Depth) -> _Attempt:
        z = scale.forward(self._y)
        tolerance = scale.stretch(self._tolerance, self._y)
        map_fit = self._learner.map_fit(self._x, z, tolerance, start, depth)
        emulator = self._learner.build(self._x, z, map_fit)
        left_out = emulator.leave_one_out()
        score = self._score(left_out.mean, left_out.variance, scale)
        handicap = bool(scale) * (_CLEAR_GAIN + _LUCK / self._judged.sum())
        return _Attempt(score - handicap, scale, map_fit, emulator)

    def suggest(self, emulator: Emulator, now: Scale) -> tuple[Scale, float]:
        """The best scale under the correlations of an emulator on another, and its gain."""
        scales = [now, *self._scales]
        if now.name == "log" and self._placed:  # an exact origin can make an output very simple
            gap = now.origin - self._y[np.abs(self._y - now.origin).argmin()]
            scales += [replace(now, origin=now.origin + gap * share) for share in _NUDGES]
        left_out = emulator.leave_one_out_of(np.array([scale.forward(self._y) for scale in scales]))
        scores = np.array([self._score(*each) for each in zip(*left_out, scales, strict=True)])
        return scales[scores.argmax()], scores.max() - scores[0]

    def _improved(self, best: _Attempt, start: Encoded | None, depth: Depth) -> _Attempt:
        """This attempt or, if there is a need and it does better, one on the suggested scale."""
        emulator = best.emulator
        tolerance = best.scale.stretch(self._tolerance, self._y)
        if negligible(emulator.leave_one_out(), emulator.y, tolerance):
            return best
        scale, gain = self.suggest(emulator, best.scale)
        if gain <= _PROMISING:
            return best
        return max(best, self._attempt(scale, start, depth), key=itemgetter(0))

    def _evenest(self) -> Scale:
        """The log scale on which the runs look most like a normal sample, or none."""

        def normality(scale: Scale) -> float:
            slopes = np.abs(scale.slope(self._y))
            gain = np.log(slopes).mean() - np.log(scale.forward(self._y).std())
            return gain - _SKEWED * bool(scale)

        return max((s for s in self._scales if s.name in ("none", "log")), key=normality)

    def _from(self, scale: Scale) -> _Attempt:
        """Improve on this scale. A log's origin is found only in several steps."""
        best = self._attempt(scale, None, "warps")
        for _ in range(_STEPS):
            best, before = self._improved(best, None, "warps"), best
            if best is before or best.scale.name != "log":
                break
        return best

    def _afresh(self) -> _Attempt:
        # Two starts, since a few huge values spoil the correlations that `suggest` relies on.
        return max(map(self._from, dict.fromkeys([Scale(), self._evenest()])), key=itemgetter(0))

    def choose(
        self,
        scale: Scale,
        map_fit: Encoded | None,
        depth: Depth = "directions",
        afresh: bool = False,
    ) -> tuple[Scale, Encoded]:
        """The best scale and a sketch on it, from those of an earlier emulator if there is one.

        With `afresh`, a search that knows nothing of that one is tried too.
        """
        starts = [(scale, map_fit)] if map_fit else []
        starts += [self._afresh()[1:3]] if afresh or not map_fit else []
        best = max((self._attempt(*start, depth) for start in starts), key=itemgetter(0))
        less: Depth = "none" if depth == "none" else "amplitude"
        if (better := self._improved(best, best.map_fit, less)) is not best:
            best = self._improved(better, better.map_fit, less)
        return best.scale, best.map_fit
