"""The default batch criterion: the runs that should shrink the NROY region most.

A run at x lowers the variance at each NROY point xᵢ by C(xᵢ, x)² / C(x, x). The criterion adds
these up, weighted by how much each point's verdict hangs on its variance, takes the best x,
conditions C on it, and repeats.
"""

from itertools import product

import numpy as np

from hmwave.design.protocol import Batch, Context, Ranking
from hmwave.emulate.lookahead import Lookahead
from hmwave.match.failures import likely_to_run
from hmwave.problem.targets import Bands

_DRAWS = 2  # whose covariances are averaged: more cost as much again, and change few picks
_CANDIDATES = 600  # a pick's cost grows with these, and with the emulators that are asked
_MOST_EMULATORS = 16
_FLOOR = 1e-5  # of a variance, which pretend runs leave: the rest could be rounding
_SHRINKAGE = np.array([0.75, 0.4])[:, None, None]  # what this wave, and later ones, leave of an sd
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


def _stakes(context: Context, runs: np.ndarray) -> list[tuple[Lookahead, np.ndarray]]:
    """The latent emulators that weigh most, with weights for the points where each is finest."""
    focus, nroy = context.fit.focus, context.problem.inputs.snap(context.fit.sample.points)
    nroy = likely_to_run(nroy, context.fit.feasible)
    source, weighed = focus.trace(nroy, _DRAWS).source, []
    for place, guarded in enumerate(focus.models):
        finest = source[:, guarded.columns] == place
        if guarded.columns[0] >= len(focus.bands) or not (rows := finest.any(axis=1)).any():
            continue
        (model, bands), points = guarded.judging(focus.bands), nroy[rows]
        prediction = model.predict(points)
        sd, noise = np.sqrt(prediction.variance), model.noise(points)
        weights = verdict_weights(bands, prediction.mean, sd, noise)
        weights *= finest[rows] * model.widening**2
        for emulator, latent in zip(model.emulators, (weights @ model.basis.T**2).T, strict=True):
            stake = latent @ emulator.predict(points, 1).variances[0]
            weighed.append((stake, emulator, points, latent))
    weighed.sort(key=lambda item: -item[0])
    return [
        (Lookahead(emulator, points, runs, draws=_DRAWS, floor=_FLOOR), latent)
        for stake, emulator, points, latent in weighed[:_MOST_EMULATORS]
        if stake >= 1e-3 * weighed[0][0]
    ]


class Variance:
    def choose(self, context: Context, n: int) -> Batch:
        candidates, pending = (
            context.candidates[: max(_CANDIDATES, 2 * n)],
            context.runnable.pending,
        )
        count, stakes = len(candidates), _stakes(context, np.vstack([candidates, pending]))

        def gains(after: list[int] | range) -> np.ndarray:
            for run, (ahead, _) in product(after, stakes):
                ahead.pretend(run)
            return np.sum([ahead.total_explained(w)[:count] for ahead, w in stakes], axis=0)

        first = gains(range(count, count + len(pending)))
        chosen = [int(first.argmax())]
        while len(chosen) < min(n, count):
            scores = gains(chosen[-1:])
            scores[chosen] = -1
            chosen.append(int(scores.argmax()))
        return Batch(candidates[chosen], Ranking(candidates, first))
