"""The default batch criterion: the runs that should shrink the NROY region most.

A run at x lowers the variance at each NROY point xᵢ by C(xᵢ, x)² / C(x, x). The criterion adds
these up, weighted by how much each point's verdict hangs on its variance, takes the best x,
conditions C on it, and repeats.
"""

import numpy as np
from scipy.linalg import blas

from hmwave.design.failures import likely_to_run
from hmwave.design.protocol import Batch, Context, Ranking
from hmwave.emulate.mixture import Emulator
from hmwave.problem.targets import Bands

_COMPONENTS = 2
_CANDIDATES = 600
_MOST_EMULATORS = 16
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


class _Belief:
    """One emulator's covariance with the candidates, as runs are added at some of them.

    Candidates are scaled to unit variance and weights are folded in, so single precision serves.
    """

    def __init__(
        self, emulator: Emulator, candidates: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> None:
        both, count = np.vstack([candidates, points]), min(_COMPONENTS, emulator.size)
        covariance = np.mean(
            [emulator.covariance(both, candidates, c) for c in range(count)], axis=0
        )
        means = emulator.predict(both).means
        means -= means.mean(axis=0)
        covariance += means.T @ means[:, : len(candidates)] / len(means)
        noise = emulator.noise.mean() + 1e-13 * emulator.signal.mean()
        sd = np.sqrt(1.00001 * np.maximum(covariance.diagonal(), 0) + noise)
        covariance /= sd
        self._correlation = covariance[: len(sd)] / sd[:, None]
        np.fill_diagonal(self._correlation, 1)
        self._reach = (covariance[len(sd) :] * np.sqrt(weights)[:, None]).astype(np.float32)
        self._explained = np.empty((0, len(sd)))
        self._left = np.ones(len(sd))

    def gains(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self._reach, self._reach) / self._left

    def observe(self, i: int) -> None:
        root = np.sqrt(self._left[i])
        row = (self._correlation[i] - self._explained[:, i] @ self._explained) / root
        np.clip(row, -np.sqrt(self._left), np.sqrt(self._left), out=row)
        blas.sger(-1 / root, row, self._reach[:, i].copy(), a=self._reach.T, overwrite_a=1)
        self._explained = np.vstack([self._explained, row])
        self._left = np.maximum(self._left - row**2, 1e-5)


def _beliefs(context: Context, candidates: np.ndarray) -> list[_Belief]:
    """The latent emulators that weigh most, each over the points where it is the finest."""
    focus = context.focus
    points = likely_to_run(context.problem.inputs.snap(context.nroy), context.feasible)
    source, weighed = focus.trace(points, _COMPONENTS)[1], []
    for place, one in enumerate(focus.models):
        columns = one.model.columns
        finest = source[:, columns] == place
        if columns[0] >= len(focus.bands) or not (rows := finest.any(axis=1)).any():
            continue
        model, bands = one.judging(focus.bands)
        found = model.predict(points[rows])
        weights = verdict_weights(bands, found.mean, np.sqrt(found.variance), model.noise)
        weights *= finest[rows] * model.widening**2
        for emulator, latent in zip(model.emulators, (weights @ model.basis.T**2).T, strict=True):
            stake = latent @ emulator.predict(points[rows], 1).variances[0]
            weighed.append((stake, emulator, points[rows], latent))
    weighed.sort(key=lambda item: -item[0])
    total = sum(item[0] for item in weighed) + 1e-300
    return [
        _Belief(emulator, candidates, where, latent / total)
        for stake, emulator, where, latent in weighed[:_MOST_EMULATORS]
        if stake >= 1e-3 * weighed[0][0]
    ]


class Variance:
    def choose(self, context: Context, n: int) -> Batch:
        candidates = context.candidates[: max(_CANDIDATES, 2 * n)]
        count = len(candidates)
        beliefs = _beliefs(context, np.vstack([candidates, context.pending]))

        def gains(after: list[int] | range) -> np.ndarray:
            for i in after:
                for belief in beliefs:
                    belief.observe(i)
            return np.sum([belief.gains()[:count] for belief in beliefs], axis=0)

        first = gains(range(count, count + len(context.pending)))
        chosen = [int(first.argmax())]
        while len(chosen) < min(n, count):
            scores = gains(chosen[-1:])
            scores[chosen] = -1
            chosen.append(int(scores.argmax()))
        return Batch(candidates[chosen], Ranking(candidates, first))
