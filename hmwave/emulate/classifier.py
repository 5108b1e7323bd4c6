"""Which side of a sharp boundary a point is on: Gaussian-process classification.

The side is the sign of a latent process, whose posterior comes from expectation propagation
(Rasmussen and Williams 2006, §3.6), with all sites updated at once.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from hmwave.emulate.gp.kernels import KERNELS

_JITTER = 1e-6
_SWEEPS = 30


class Classifier:
    """Runs `x` (n, d) with boolean `labels`, under a Matérn 5/2 kernel with log lengths `theta`.

    `left_out` holds each run's normal score for its own label, given the others.
    """

    def __init__(self, x: np.ndarray, labels: np.ndarray, theta: np.ndarray) -> None:
        self._x = x
        self._theta = theta
        prior = self._cross(x)
        sides = np.where(labels, 1.0, -1.0)
        precision = np.full(len(x), 1e-3)
        shift = np.zeros(len(x))
        for _ in range(_SWEEPS):
            self._condition(prior, precision, shift)
            mean, variance = self._moments(prior)
            cavity = 1 / np.maximum(1 / variance - precision, 1e-3)
            centre = cavity * (mean / variance - shift)
            sd = np.sqrt(cavity + _JITTER)
            self.left_out = z = np.clip(sides * centre / sd, -30, 30)
            hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
            tilted = cavity * (1 - cavity / sd**2 * hazard * (z + hazard))
            tilted_mean = centre + sides * cavity * hazard / sd
            precision += 0.5 * (np.maximum(1 / tilted - 1 / cavity, 1e-10) - precision)
            shift += 0.5 * (tilted_mean / tilted - centre / cavity - shift)

    def _cross(self, points: np.ndarray) -> np.ndarray:
        return KERNELS["matern52"].against(self._x, self._theta[None])(points, slice(1))[0]

    def _condition(self, prior: np.ndarray, precision: np.ndarray, shift: np.ndarray) -> None:
        root = np.sqrt(precision)
        factor = lapack.dpotrf(np.eye(len(root)) + root[:, None] * prior * root, lower=1)[0]
        self._whiten = (lapack.dtrtri(factor, lower=1)[0] * root).T
        self._weights = shift - self._whiten @ (shift @ prior @ self._whiten)

    def _moments(self, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = cross @ self._whiten
        return cross @ self._weights, np.maximum(1 - np.vecdot(white, white), 1e-12)

    def score(self, points: np.ndarray) -> np.ndarray:
        """The normal score of the chance that each point's label is true."""
        mean, variance = self._moments(self._cross(points))
        return mean / np.sqrt(variance + _JITTER)


def classify(x: np.ndarray, labels: np.ndarray, shape: np.ndarray) -> Classifier:
    """The classifier that best predicts left-out runs, of those with lengths in a fixed ratio.

    `shape` holds log length scales, of which only the differences count.
    """
    relative = np.minimum(shape - shape.min(), 3.0)
    tried = [Classifier(x, labels, relative + np.log(length)) for length in (0.3, 1.0, 3.0, 9.0)]
    return max(tried, key=lambda c: np.nan_to_num(log_ndtr(c.left_out).sum(), nan=-np.inf))
