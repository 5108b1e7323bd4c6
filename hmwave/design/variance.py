"""The default batch criterion: the runs that should shrink the NROY region most.

A run at x lowers the variance at each NROY point xᵢ by C(xᵢ, x)² / C(x, x). The criterion adds
these up, weighted by how much each point's verdict hangs on its variance, takes the best x,
conditions C on it, and repeats.
"""

from typing import NamedTuple

import numpy as np

from hmwave.design.protocol import Batch, Context, Ranking
from hmwave.emulate.lookahead import Lookahead
from hmwave.emulate.replicates import group
from hmwave.fit.failures import likely_to_run
from hmwave.match.prediction import Part
from hmwave.match.regime import Regime
from hmwave.problem.targets import Bands
from hmwave.progress import advance

_DRAWS = 2  # whose covariances are averaged: more cost as much again, and change few picks
_SPREAD_DRAWS = 4  # which show how far the draws disagree
_CANDIDATES = 600  # a pick's cost grows with these, and with the emulators that are asked
_MOST_EMULATORS = 16
_SLIGHT = 1e-3  # of the largest stake, below which an emulator would change no pick
_AT_ONCE = 200  # targets whose weights are worked out together, which bounds the memory
_FLOOR = 1e-5  # of a variance, which fantasy runs leave: the rest could be rounding
_SHRINKAGE = np.array([0.75, 0.4])[:, None, None]  # what this wave, and later ones, leave of an sd
_OF_THE_ODDS = 0.2  # what a run in the other regime is still worth, as it shows where that is
_EVERYWHERE = 0.1  # weight for all points alike, as the emulator may be wrong about the edge


def verdict_weights(
    bands: Bands, mean: np.ndarray, sd: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """How fast each point's chance of staying NROY falls with each target's variance.

    After a wave the point stays if its mean, which moves by the sd τ, is within a reach r of
    the target. The chance of that falls with r by the density of the mean at both ends.
    """
    left = _SHRINKAGE * sd
    spread = np.sqrt(left**2 + bands.spread**2 + noise)
    reach = bands.cutoff * spread + left
    # A sample has few points on a sharp edge, so blur the edge by a part of the target's unit.
    tau = np.sqrt(sd**2 - left**2 + (0.3 * bands.unit) ** 2)
    beyond = bands.beyond(mean)
    ends = np.array([reach - beyond, reach + beyond + bands.upper - bands.lower]) / tau
    density = np.exp(-(np.minimum(np.abs(ends), 30) ** 2) / 2).sum(axis=0)
    density += _EVERYWHERE * density.mean(axis=1, keepdims=True)
    return (density / tau * (bands.cutoff / spread + 1 / left)).mean(axis=0)


class _Stake(NamedTuple):
    """A latent emulator, weights for its points, and about each run's `chance` of its regime."""

    ahead: Lookahead
    weights: np.ndarray
    chance: np.ndarray


def _weights(part: Part) -> np.ndarray:
    """The `verdict_weights` (m, q) of each latent output, summed over the targets behind it."""
    bands = part.bands
    sd = np.sqrt(part.variance)
    noise = part.noise.variance * bands.of_run
    pieces = np.array_split(np.arange(len(bands)), 1 + len(bands) // _AT_ONCE)
    weights = [verdict_weights(bands[j], part.mean[:, j], sd[:, j], noise[:, j]) for j in pieces]
    return np.hstack(weights) @ part.fitted.model.basis.T**2


def _joint_weights(part: Part) -> np.ndarray:
    """The same for readings that are tested together, whose own bands decide no verdict.

    The deviance changes with each latent output's variance by its precision, wherever the point is.
    """
    precisions = np.square(part.fitted.model.basis / part.bands.unit).sum(axis=1)
    return np.tile(precisions, (len(part.rows), 1))


def _stakes(context: Context, regime: Regime, runs: np.ndarray) -> list[_Stake]:
    """One regime's emulators that weigh most, at the points where each applies."""
    fit = context.fit
    nroy = likely_to_run(context.problem.inputs.snap(fit.sample.points), fit.feasible)
    if len(fit.predictive.matchable) > 1:
        nroy = nroy[fit.region().in_regime(regime).contains(nroy)]
    chance = _OF_THE_ODDS + (1 - _OF_THE_ODDS) * regime.chance(runs)
    weighed = []
    for part in regime.parts(nroy, _SPREAD_DRAWS, regime.target_groups):
        points = nroy[part.rows]
        by_latent = (_joint_weights if part.bands.is_screen.any() else _weights)(part).T
        for emulator, weights in zip(part.fitted.model.emulators, by_latent, strict=True):
            stake = weights @ emulator.predict(points, 1).variances[0]
            draws = slice(1 if part.fitted in regime.sharp else _SPREAD_DRAWS)
            weighed.append((stake, emulator.take(draws), points, weights))
    weighed.sort(key=lambda item: -item[0])
    return [
        _Stake(Lookahead(emulator, points, runs, draws=_DRAWS, floor=_FLOOR), weights, chance)
        for stake, emulator, points, weights in weighed[:_MOST_EMULATORS]
        if stake >= _SLIGHT * weighed[0][0]
    ]


def _replicable(context: Context) -> np.ndarray:
    """Settings in the region that have been run, and may be run again."""
    settings = context.rng.permutation(group(context.fit.training.x)[0])
    settings = settings[context.problem.inputs.admits(settings)]
    return settings[context.fit.region().contains(settings)][: _CANDIDATES // 2]


class Variance:
    """Under `replicates = "auto"`, settings that were run or picked are candidates again."""

    def choose(self, context: Context, n: int, planned: np.ndarray | None = None) -> Batch:
        """Runs that are already `planned` for this wave count as pending ones do."""
        replicates = context.problem.waves.replicates
        pending = context.runnable.pending
        if planned is not None:
            pending = np.vstack([pending, planned])
        candidates = context.candidates[: max(_CANDIDATES, 2 * n)]
        auto = replicates == "auto"
        if auto:
            candidates = np.vstack([candidates, _replicable(context)])
        count = len(candidates)
        runs = np.vstack([candidates, pending])
        stakes = [
            s for regime in context.fit.predictive.matchable for s in _stakes(context, regime, runs)
        ]

        def gains(after: list[int] | range) -> np.ndarray:
            total = np.zeros(len(runs))
            for stake in stakes:
                for run in after:
                    stake.ahead.believe(run)
                total += stake.chance * stake.ahead.total_explained(stake.weights)
            return total[:count]

        first = gains(range(count, count + len(pending)))
        chosen = [int(first.argmax())]
        while len(chosen) < (n if auto else min(n, count)):
            scores = gains(chosen[-1:] * (replicates if isinstance(replicates, int) else 1))
            scores[[] if auto else chosen] = -1
            chosen.append(int(scores.argmax()))
            advance("", len(chosen), n)
        return Batch(candidates[chosen], Ranking(candidates, first))
