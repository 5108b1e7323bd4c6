"""Finding a scale on which a skewed or bounded output is easier to emulate.

With a target, every scale is placed by that and the runs, so the output's units and offset change
nothing.
"""

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from hmwave.emulate.learning import Depth, GaussianProcess, Learned, Learner
from hmwave.emulate.protocol import chance_below, log_density, negligible
from hmwave.scale import Scale

# These three are gains in log density a run.
_PROMISING = 0.02  # from which a scale is worth a fit of its own
_CLEAR_GAIN = 0.1  # from which it is preferred to none: errors about a tenth smaller
_SKEWED = 0.15  # from which a log marks the runs as skewed
_LUCK = 3.0  # in log density over all judged runs: what the best of many scales gains by chance
_STEPS = 4  # each costs a fit, and later ones gain little
# How far a scale's end lies past the runs, as a share of the way from there to the target. A nearer
# end would spend the emulator on differences between runs that are all far from matching.
_GAPS = np.geomspace(0.003, 10, 36)
_NUDGES = (-0.12, -0.06, -0.03, -0.01, 0.01, 0.03, 0.06, 0.12)  # of a gap: between those


def _ends_below(y: np.ndarray, target: float) -> np.ndarray:
    """Places for a scale's end, ever further below the runs and the target."""
    least = min(y.min(), target)
    reaches = np.array([target, np.quantile(y, 0.75)]) - least
    return least - _GAPS * reaches[reaches > 1e-6 * y.std()].min(initial=np.ptp(y))


def _candidates(y: np.ndarray, target: float | None) -> list[Scale]:
    """The scales to try for these values. An output can never pass the end of a log or a logit.

    So with a `target`, the ends lie beyond it and the runs. Without one the tails matter, which no
    run has seen, and only the natural ends of 0 and 1 are offered.
    """
    if target is None:
        natural = [Scale("log", 0.0, y.max()), Scale("sqrt", 0.0, y.max()), Scale("logit")]
        return natural if y.min() > 0 else []
    ends = {sign: (sign * _ends_below(sign * y, sign * target)).tolist() for sign in (1, -1)}
    scales = [
        Scale(name, end, sign * float(y.std()))
        for name, sign in product(("log", "sqrt", "square"), ends)
        for end in ends[sign][:: 1 if name == "log" else 2]  # only a log's end needs such care
    ]
    pairs = product(ends[1][:24:3], ends[-1][:24:3])
    return scales + [Scale("logit", low, high - low) for low, high in pairs]


class _OnScales(NamedTuple):
    """On each of s scales: the outputs `z` (s, n), log |dz/dy| there, and two `ends` (s, 2)."""

    z: np.ndarray
    log_slopes: np.ndarray
    ends: np.ndarray


class _Attempt(NamedTuple):
    """A MAP `fit` on a scale, its process, and its score less what a scale must gain."""

    score: float
    scale: Scale
    fit: Learned
    process: GaussianProcess


def _best(*attempts: _Attempt) -> _Attempt:
    return max(attempts, key=lambda attempt: attempt.score)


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
        self._has_target = target is not None
        shares = [0.0, 1.0]
        if target is not None:
            middle = np.clip(np.mean(y < target), 0.25, 0.75)
            shares = [middle - 0.25, middle + 0.25]
        low, high = np.quantile(y, shares, method="nearest")
        self._judged = (y >= low) & (y <= high)
        # Rounding may put a run on an end that is far from zero.
        self._scales = [scale for scale in (Scale(), *_candidates(y, target)) if scale.holds(y)]

    def _on(self, scales: list[Scale]) -> _OnScales:
        """The `ends` are those of the judged runs."""
        z = np.array([scale.forward(self._y) for scale in scales])
        log_slopes = np.log(np.abs([scale.slope(self._y) for scale in scales]))
        judged = z[:, self._judged]
        return _OnScales(z, log_slopes, np.column_stack([judged.min(axis=1), judged.max(axis=1)]))

    @cached_property
    def _on_candidates(self) -> _OnScales:
        return self._on(self._scales)

    def _scores(self, means: np.ndarray, variances: np.ndarray, on: _OnScales) -> np.ndarray:
        """For each scale, the left-out runs' log density in their own units, for each judged run.

        Another run counts only by the chance of its not being judged, which keeps the score proper
        (Diks, Panchenko and van Dijk 2011).
        """
        judged = np.s_[:, self._judged]
        density = (
            log_density(on.z[judged], means[judged], variances[judged]) + on.log_slopes[judged]
        )
        mean = means[:, ~self._judged]
        sd = np.sqrt(variances[:, ~self._judged])
        low, high = on.ends.T[:, :, None]
        beyond = chance_below((low - mean) / sd) + chance_below((mean - high) / sd)
        total = density.sum(axis=1) + np.log(np.maximum(beyond, 1e-15)).sum(axis=1)
        return total / self._judged.sum()

    def _attempt(self, scale: Scale, guess: Learned | None, depth: Depth) -> _Attempt:
        z = scale.forward(self._y)
        tolerance = scale.stretch(self._tolerance, self._y)
        fit = self._learner.map_fit(self._x, z, tolerance, guess, depth)
        process = self._learner.process(self._x, z, fit)
        left_out = process.leave_one_out()
        handicap = _CLEAR_GAIN + _LUCK / self._judged.sum() if scale else 0.0
        (score,) = self._scores(left_out.mean[None], left_out.variance[None], self._on([scale]))
        return _Attempt(score - handicap, scale, fit, process)

    def suggest(self, process: GaussianProcess, now: Scale) -> tuple[Scale, float]:
        """The best scale under the correlations of a process on the scale `now`, and its gain."""
        nearby = [now]
        if now.name == "log" and self._has_target:  # an exact origin can make an output very simple
            gap = now.origin - self._y[np.abs(self._y - now.origin).argmin()]
            nearby += [replace(now, origin=now.origin + gap * share) for share in _NUDGES]
        on = _OnScales(*map(np.vstack, zip(self._on(nearby), self._on_candidates, strict=True)))
        scores = self._scores(*process.leave_one_out_of(on.z), on)
        return [*nearby, *self._scales][scores.argmax()], scores.max() - scores[0]

    def _improved(self, best: _Attempt, guess: Learned | None, depth: Depth) -> _Attempt:
        """This attempt or, if there is a need and it does better, one on the suggested scale."""
        tolerance = best.scale.stretch(self._tolerance, self._y)
        if negligible(best.process.leave_one_out(), best.process.y, tolerance):
            return best
        scale, gain = self.suggest(best.process, best.scale)
        if gain <= _PROMISING:
            return best
        return _best(best, self._attempt(scale, guess, depth))

    def _most_normal(self) -> Scale:
        """The log scale on which the runs look most like a normal sample, or none."""
        z, log_slopes, _ = self._on_candidates
        normality = log_slopes.mean(axis=1) - np.log(z.std(axis=1))
        handicaps = [{"none": 0.0, "log": _SKEWED}.get(s.name, np.inf) for s in self._scales]
        return self._scales[np.argmax(normality - handicaps)]

    def _from(self, scale: Scale) -> _Attempt:
        """Improve on this scale. A log's origin is found only in several steps."""
        best = self._attempt(scale, None, "warps")
        for _ in range(_STEPS):
            before = best
            best = self._improved(before, None, "warps")
            if best is before or best.scale.name != "log":
                break
        return best

    def choose(
        self, scale: Scale, guess: Learned | None, depth: Depth, afresh: bool
    ) -> tuple[Scale, Learned]:
        """The best scale and a MAP fit on it, from an initial `guess` on a `scale` if there is one.

        With `afresh`, a search that knows nothing of that guess is tried too.
        """
        attempts = [self._attempt(scale, guess, depth)] if guess else []
        if afresh or not guess:
            # Two starts, since a few huge values spoil the correlations that `suggest` relies on.
            fresh = _best(*map(self._from, dict.fromkeys([Scale(), self._most_normal()])))
            attempts.append(self._attempt(fresh.scale, fresh.fit, depth))
        first = _best(*attempts)
        shallower: Depth = "none" if depth == "none" else "amplitude"
        best = self._improved(first, first.fit, shallower)
        if best is not first:
            best = self._improved(best, best.fit, shallower)
        return best.scale, best.fit
