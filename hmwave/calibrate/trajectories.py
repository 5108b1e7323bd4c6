"""Emulating a whole series, or any output that a wave did not, where the region lies."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from hmwave.emulate.learning import Learner
from hmwave.emulate.pca import MOST_COMPONENTS, principal_basis
from hmwave.emulate.protocol import Emulator
from hmwave.problem.scale import Scale

_RUNS_A_PARAMETER = 10  # that an emulator of the nearer runs alone needs
_NEAREST = 0.3  # of the runs: those on which a choice is judged
_NEGLIGIBLE = 0.01  # of the spread of those runs: an error that changes no band
_TRIED = 60  # points of the series on which a choice is judged
_ELEMENTS = 2**21


def _scales(y: np.ndarray) -> list[Scale]:
    """Besides none, a log for values that are never negative, which keeps its band so too."""
    if y.min() < 0 or not y.max():
        return [Scale()]
    return [
        Scale(),
        Scale("log", 0.0 if y.min() > 1e-6 * y.max() else -1e-3 * float(y[y > 0].mean())),
    ]


def _error(learner: Learner, x: np.ndarray, y: np.ndarray, scale: Scale, near: int) -> float:
    """Roughly, the typical left-out error of the first `near` runs, in the output's own units."""
    z = scale.forward(y[:, :: 1 + y.shape[1] // _TRIED])
    if not np.ptp(z, axis=0).any() or not learner.can_shape(
        x, first := principal_basis(z, 1).scores[:, 0]
    ):
        return np.inf
    left_out = learner.build(x, first, learner.map_fit(x, first, depth="warps")).leave_one_out_of(
        z.T
    )
    errors = scale.inverse(left_out.means.T.clip(z.min(), z.max())) - scale.inverse(z)
    return float(np.sqrt((errors[:near] ** 2).mean(axis=0)).mean())


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Values on the `scale` are offset + latent @ vectors, with an error of variance `residual`."""

    emulators: list[Emulator]
    vectors: np.ndarray
    offset: np.ndarray
    residual: np.ndarray
    scale: Scale

    @classmethod
    def fit(
        cls, learner: Learner, x: np.ndarray, y: np.ndarray, ranked: bool, rng: np.random.Generator
    ) -> "Trajectories":
        """From runs `x` with series `y` (runs, points). If `ranked`, the nearest come first."""
        near = max(round(_NEAREST * len(x)), min(len(x), 10)) if ranked else len(x)
        half = max(len(x) // 2, _RUNS_A_PARAMETER * x.shape[1], near)
        counts = [len(x), *[half] * (half < 0.8 * len(x))]
        count, scale = min(
            product(counts, _scales(y)),
            key=lambda c: _error(learner, x[: c[0]], y[: c[0]], c[1], near),
        )
        x = x[:count]
        z = scale.forward(y[:count])
        if not np.ptp(z, axis=0).any():
            return cls([], np.empty((0, z.shape[1])), z[0], np.zeros(z.shape[1]), scale)
        basis = principal_basis(z, max(1, min(MOST_COMPONENTS, count // 2, z.shape[1])))
        tolerance = _NEGLIGIBLE * z[:near].std(axis=0) + 1e-9 * z.std(axis=0).max()
        left = z[:near] - basis.offset
        emulators = []
        for scores, vector in zip(basis.scores.T, basis.vectors, strict=True):
            tolerated = float(np.quantile(tolerance / (np.abs(vector) + 1e-150), 0.1))
            emulators.append(learner.build(x, scores, learner.learn(x, scores, rng, (), tolerated)))
            left -= np.outer(scores[:near], vector)
            if (np.sqrt((left**2).mean(axis=0)) <= 3 * tolerance).mean() >= 0.98:
                break
        optimism = (count / max(count - len(emulators) - 1, 1)) ** 2  # as in `principal_basis`
        residual = optimism * (left**2).mean(axis=0)
        return cls(emulators, basis.vectors[: len(emulators)], basis.offset, residual, scale)

    def draws(self, points: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """One run at each point, with the emulators' doubt, as (m, ·) pieces along the series."""
        latent = np.empty((len(points), len(self.emulators)))
        for j, emulator in enumerate(self.emulators):
            prediction = emulator.predict(points)
            variance = prediction.variance + emulator.noisy * emulator.noise(points)[0]
            latent[:, j] = rng.normal(prediction.mean, np.sqrt(variance))
        step = max(1, _ELEMENTS // len(points))
        rest = rng.standard_normal((len(points), 1))
        for start in range(0, len(self.offset), step):
            part = slice(start, start + step)
            z = (
                self.offset[part]
                + latent @ self.vectors[:, part]
                + rest * np.sqrt(self.residual[part])
            )
            yield self.scale.inverse(z)
