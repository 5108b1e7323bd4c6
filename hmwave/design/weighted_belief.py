"""An emulator's posterior covariance, as runs are added whose results are not yet known."""

import numpy as np

from hmwave.emulate.likelihood import mean_terms, regress
from hmwave.emulate.mixture import Emulator


class Belief:
    """The first k components of an emulator, each in units of its own signal variance.

    With the basis φ(x), which is the p mean terms and then the correlations with the runs,
    cov(a, b) = k(a, b) − (Tφ(a))ᵀ S Tφ(b). S is −1 for the mean terms, whose unknown
    coefficients add variance, and otherwise 1. Believing a run adds a row and a column to T.
    """

    def __init__(self, emulator: Emulator, components: int) -> None:
        self.kernel, self.mean, self.x = emulator.kernel, emulator.mean, emulator.x
        self.thetas = emulator.thetas[:components, :-1]
        self.nugget = (emulator.noise / emulator.signal)[:components]
        self.signal = emulator.signal[:components]
        inverse = emulator.inverse_factors[:components]
        white = inverse @ mean_terms(self.x, self.mean)
        terms = np.linalg.inv(regress(white)).mT
        self._factor = np.block([[terms, -terms @ white.mT @ inverse], [0 * white, inverse]])
        self.signs = np.repeat([-1.0, 1.0], [white.shape[2], len(self.x)])
        self._cross = self.kernel.against(self.x, self.thetas)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """φ, shape (k, m, p + n)."""
        terms = np.tile(mean_terms(points, self.mean), (len(self.thetas), 1, 1))
        return np.concatenate([terms, self._cross(points, slice(None))], axis=2)

    def features(self, points: np.ndarray, start: int = 0) -> np.ndarray:
        """Tφ from its row `start` on, shape (k, m, rows)."""
        return self.basis(points) @ self._factor[:, start:].mT

    def variance(self, features: np.ndarray) -> np.ndarray:
        return np.maximum(1 - features**2 @ self.signs, 0)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """TᵀST times each component's vector. For φ(a), that gives a's kriging weights."""
        return ((vectors[:, None] @ self._factor.mT * self.signs) @ self._factor)[:, 0]

    def believe(self, point: np.ndarray) -> None:
        sd = np.sqrt(self.variance(self.features(point[None])) + self.nugget[:, None])
        weights = self.solve(self.basis(point[None])[:, 0])
        self._factor = np.pad(self._factor, ((0, 0), (0, 1), (0, 1)))
        self._factor[:, -1] = np.hstack([-weights, np.ones_like(sd)]) / sd
        self.x, self.signs = np.vstack([self.x, point]), np.append(self.signs, 1.0)
        self._cross = self.kernel.against(self.x, self.thetas)
