"""The default batch criterion: the runs that most reduce the uncertainty over the NROY region."""

from typing import Literal

import numpy as np
from scipy.linalg import blas

from hmwave.design.protocol import Batch, Context, Ranking
from hmwave.emulate.mixture import Emulator

_COMPONENTS = 3
_POINTS = 600
_MOST_EMULATORS = 16


class _Belief:
    """One emulator's covariance between all points, and the weight of each point's variance."""

    def __init__(self, emulator: Emulator, points: np.ndarray, weights: np.ndarray) -> None:
        count = min(_COMPONENTS, emulator.size)
        self.covariance = sum(emulator.covariance(points, points, c) for c in range(count)) / count
        means = emulator.predict(points).means
        means -= means.mean(axis=0)
        self.covariance += means.T @ means / len(means)
        self.noise = emulator.noise.mean() + 1e-13 * emulator.signal.mean()
        self.weights = weights

    def gains(self) -> np.ndarray:
        variance = np.maximum(self.covariance.diagonal(), 0) + self.noise
        return self.weights @ self.covariance**2 / variance

    def observe(self, i: int) -> None:
        column = self.covariance[i].copy()
        blas.dger(
            -1 / (max(column[i], 0) + self.noise),
            column,
            column,
            a=self.covariance.T,
            overwrite_a=1,
        )


def weigh(bands, mean, sd):
    return 1 / (sd * np.hypot(sd, bands.unit))


class Variance:
    needs: Literal["region"] = "region"

    def choose(self, context: Context, n: int) -> Batch:
        focus, bands = context.focus, context.focus.bands
        candidates = context.candidates[: max(_POINTS, 2 * n)]
        points = np.vstack([candidates, context.pending])
        found, source = focus.trace(points)
        t = len(bands)
        weights = weigh(bands, found.mean[:, :t], np.sqrt(found.variance[:, :t]))
        weights[len(candidates) :] = 0
        jobs = []
        for place, one in enumerate(focus.models):
            model = one.model
            if model.columns[0] >= t:
                continue
            w = weights[:, model.columns] * (source[:, model.columns] == place) * model.widening**2
            for emulator, row in zip(model.emulators, model.basis, strict=True):
                if w.any():
                    jobs.append((emulator, w @ row**2))
        beliefs = [_Belief(e, points, w) for e, w in jobs]
        for i in range(len(candidates), len(points)):
            for belief in beliefs:
                belief.observe(i)
        chosen = []
        for _ in range(min(n, len(candidates))):
            gains = sum(b.gains() for b in beliefs)[: len(candidates)]
            if not chosen:
                ranking = Ranking(candidates, gains.copy())
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            for belief in beliefs:
                belief.observe(chosen[-1])
        return Batch(candidates[chosen], ranking)
