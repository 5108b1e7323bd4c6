"""Hamiltonian proposals (Neal 2011), which keep moving in many dimensions, as random steps do not.

They run in the cube's normal scores, which have no walls. The gradient that steers them may be a
rough one, since the true density decides whether each is accepted.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from hmwave.sampling.proposals import normal_scores

Gradient = Callable[[np.ndarray], np.ndarray]
"""About the gradient (m, d) of a log density, at (m, d) points of the unit cube."""

_MOST_LEAPS = 80  # in one proposal: more would cross a thin posterior sooner, at the same cost
_LENGTH = 4.0  # of a path, in the posterior's largest sd: shorter ones crawl along a curved ridge
_WALL = 7.0  # a normal score beyond which the cube's rounding would make a path irreversible


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T


class Hamiltonian:
    """An emcee proposal for the density that `population` is from. `step` is its leaps' size."""

    def __init__(self, gradient: Gradient, population: np.ndarray, step: float) -> None:
        self._gradient = gradient
        self.step = step
        scores = normal_scores(population)
        spread, pulls = (np.atleast_2d(np.cov(part.T)) for part in (scores, self._pull(scores)))
        # A curved posterior is thinner than its spread shows, and its gradients show how much. The
        # metric is the geometric mean of the two.
        half = _power(spread, 0.5)
        self._root = half @ _power(half @ pulls @ half, -0.25)
        self._widest = np.linalg.norm(np.linalg.solve(self._root, half), 2)

    def _pull(self, scores: np.ndarray) -> np.ndarray:
        """The gradient of the log density of normal scores."""
        stretch = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        return np.nan_to_num(self._gradient(ndtr(scores)) * stretch).clip(-1e12, 1e12) - scores

    def __call__(
        self, coords: np.ndarray, random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        # Sizes vary, so that a walker can leave a corner that is too sharp for the usual one.
        steps = self.step * 2 ** random.uniform(-1, 0.5, (len(coords), 1))
        start = normal_scores(coords)
        first = random.standard_normal(coords.shape)
        scores = start
        momenta = first + steps / 2 * self._pull(start) @ self._root
        for left in reversed(
            range(int(np.clip(_LENGTH * self._widest / self.step, 2, _MOST_LEAPS)))
        ):
            scores = (scores + steps * momenta @ self._root.T).clip(-1e6, 1e6)
            momenta += (steps if left else steps / 2) * self._pull(scores) @ self._root
        # The kinetic energies, and the stretch of the cube at both ends.
        logs = (first**2 - momenta**2 + start**2 - scores**2).sum(axis=1) / 2
        inside = (np.abs(np.hstack([start, scores])) < _WALL).all(axis=1)
        return np.where(inside[:, None], ndtr(scores), coords), np.where(inside, logs, -np.inf)
