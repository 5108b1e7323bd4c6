"""The local guard: an emulator's sd, corrected by its errors on the left-out runs nearby.

One signal variance is too large where an output is calm and too small where it is rough. Scaling
the sd by the nearest errors lets neither spoil the other.
"""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.emulate.protocol import Emulator, Encoded, Lessons, Mixture, Summary

_NEIGHBOURS = 15  # fewer follow the roughness more closely, and are more often lucky
_WILD = 4.0  # sd: an error beyond this widens its neighbours no further, only its own run
_LEAST = 0.35  # factor on the sd, as calm neighbours may have missed what lies between them
# No left-out run tests a point that is further from the runs than they are from each other. By this
# many times that squared distance, the factor on the sd has risen to at least the second figure.
_UNTESTED_FROM = 4.0
_UNTESTED = 2.0
_MOST_OPTIMISM = 1.5  # beyond which it is the priors that hold the hyperparameters, not the runs
_TOUCHING = 1e-9  # a squared distance, in units of the runs' spread, just above its rounding
_CHUNK = 2**16  # distances worked on at a time


class LocalGuard:
    """An `Emulator` that is another with its variance multiplied by a smooth factor f²(x).

    At a run, f² = (Σe² + ½) / (k − 1.5) over the standardised errors e of the k nearest runs, which
    is that variance's posterior mean, or more if the run's own error would still be over 3. Between
    runs, f² is their average weighted by distance⁻⁸.

    f² also has the factor 1 + p / n, for the p hyperparameters that were `fitted` to the n runs
    (Akaike 1970). A noisy simulator's noise is not scaled, and its f is never below 1.
    """

    def __init__(self, inner: Emulator, fitted: int) -> None:
        self._hold(inner)
        self._first = inner
        runs = inner.features(inner.x)
        left_out = inner.leave_one_out()
        self._middle = runs.mean(axis=0)
        runs = runs - self._middle
        self._right = np.vstack([-2 * runs.T, np.ones(len(runs)), np.vecdot(runs, runs)])
        self._unit = self._right[-1].mean() + 1e-300  # of squared distance, so powers stay finite
        self._right /= self._unit
        apart = cdist(runs, runs, "sqeuclidean") / self._unit + _TOUCHING
        nearest = np.argsort(apart, axis=1, kind="stable")[:, :_NEIGHBOURS]
        squares = (inner.y - left_out.mean) ** 2 / left_out.variance
        typical = (np.minimum(squares, _WILD**2)[nearest].sum(axis=1) + 0.5) / (_NEIGHBOURS - 1.5)
        factors = np.maximum(np.maximum(typical, squares / 9), 1.0 if inner.noisy else _LEAST**2)
        np.fill_diagonal(apart, np.inf)
        gaps = ((apart**-4.0).sum(axis=1) ** -0.25)[nearest].mean(axis=1)
        self._by_run = np.column_stack([factors, gaps, np.ones(len(runs))])
        self._optimism = 1 + min(fitted / len(runs), _MOST_OPTIMISM)

    def _hold(self, inner: Emulator) -> Self:
        self._inner = inner
        self.x = inner.x
        self.y = inner.y
        self.noisy = inner.noisy
        self.draws = inner.draws
        self.signal = inner.signal
        return self

    def widening(self, points: np.ndarray) -> np.ndarray:
        """f² at each of (m, d) points."""
        z = self.features(points) - self._middle
        left = np.column_stack([z, np.vecdot(z, z) + _TOUCHING * self._unit, np.ones(len(z))])
        sums = np.empty((len(z), 3))
        step = max(1, _CHUNK // len(self._by_run))
        for start in range(0, len(z), step):
            weights = np.reciprocal(left[start : start + step] @ self._right)
            weights *= weights
            weights *= weights
            sums[start : start + step] = weights @ self._by_run
        total = sums[:, 2] + 1e-300
        local, usual_gap = sums[:, :2].T / total
        untested = ((total**-0.25 / (usual_gap + 1e-300) - 1) / (_UNTESTED_FROM - 1)).clip(0, 1)
        return self._optimism * (local + untested * np.maximum(_UNTESTED**2 - local, 0))

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return points

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        means, variances = self._inner.predict(points, draws)
        return Mixture(means, variances * self.widening(points))

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        return self._inner.mean(points, draws)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.gradient(points)

    def noise(self, points: np.ndarray) -> np.ndarray:
        noise = self._inner.noise(points)
        return noise if self.noisy else noise * self.widening(points)

    def noise_with_doubt(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.noise(points).mean(axis=0), np.zeros(len(points))

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        inner = self._inner.covariance(others)
        theirs = np.sqrt(self.widening(others))
        return lambda points: inner(points) * np.outer(np.sqrt(self.widening(points)), theirs)

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, covariances = self._inner.predict_jointly(groups)
        factors = np.sqrt(self.widening(groups.reshape(-1, groups.shape[2]))).reshape(
            groups.shape[:2]
        )
        return means, covariances * factors[:, :, None] * factors[:, None]

    def leave_one_out(self) -> Mixture:
        return self._inner.leave_one_out()

    def leave_one_out_of(self, outputs: np.ndarray) -> Mixture:
        return self._inner.leave_one_out_of(outputs)

    def features(self, points: np.ndarray) -> np.ndarray:
        return self._first.features(points)

    def take(self, draws: slice) -> Self:
        return copy(self)._hold(self._inner.take(draws))

    def condition(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Self:
        """The inner emulator learns from the runs as it would, and f stays as it is."""
        return copy(self)._hold(self._inner.condition(x, y, noise))

    def encode(self) -> Encoded:
        return self._inner.encode()

    def lessons(self) -> Lessons | None:
        return self._inner.lessons()

    def summary(self) -> Summary:
        return self._inner.summary()
