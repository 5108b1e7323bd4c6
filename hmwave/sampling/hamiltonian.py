"""Hamiltonian proposals (Neal 2011), which keep moving in many dimensions, as random steps do not.

They run in the cube's normal scores, which have no walls. The gradient that steers them may be a
rough one, since the true density decides whether each is accepted.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from hmwave.sampling.metropolis import Proposed
from hmwave.sampling.proposals import normal_scores

Gradient = Callable[[np.ndarray], np.ndarray]
"""About the gradient (m, d) of a log density, at (m, d) points of the unit cube."""

_MOST_LEAPS = 80  # in one proposal: more would cross a thin posterior sooner, at the same cost
_LENGTH = 4.0  # of a path, in the posterior's largest sd: shorter ones crawl along a curved ridge
_WALL = 7.0  # a normal score beyond which the cube's rounding would make a path irreversible


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a covariance matrix, whose least eigenvalues rounding may have left at zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T


class Hamiltonian:
    """A `Proposal` for the density that `population` is from. `step` is the leapfrog's size."""

    def __init__(self, gradient: Gradient, population: np.ndarray, step: float) -> None:
        self._gradient = gradient
        self.step = step
        scores = normal_scores(population)
        spread = np.atleast_2d(np.cov(scores.T))
        information = np.atleast_2d(np.cov(self._force(scores).T))
        # A curved posterior is thinner than its spread shows, and its gradients show how much. The
        # inverse mass matrix is the geometric mean of the spread and the inverse information.
        spread_root = _power(spread, 0.5)
        self._root = spread_root @ _power(spread_root @ information @ spread_root, -0.25)
        self._largest_sd = np.linalg.norm(np.linalg.solve(self._root, spread_root), 2)

    def _force(self, scores: np.ndarray) -> np.ndarray:
        """The gradient of the log density of normal scores z, which is φ(z) ∇log p − z."""
        normal_density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        force = self._gradient(ndtr(scores)) * normal_density
        return np.nan_to_num(force).clip(-1e12, 1e12) - scores  # a wild path must stay finite

    def __call__(self, walkers: np.ndarray, random: np.random.RandomState) -> Proposed:
        # Sizes vary, so that a walker can leave a corner that is too sharp for the usual one.
        steps = self.step * 2 ** random.uniform(-1, 0.5, (len(walkers), 1))
        leaps = int(np.clip(_LENGTH * self._largest_sd / self.step, 2, _MOST_LEAPS))
        start = normal_scores(walkers)
        start_momenta = random.standard_normal(walkers.shape)

        # The leapfrog: whole steps of position and momentum in turn, between two half steps.
        scores = start
        momenta = start_momenta + steps / 2 * self._force(start) @ self._root
        for leap in range(1, leaps + 1):
            scores = (scores + steps * momenta @ self._root.T).clip(-1e6, 1e6)
            kick = steps if leap < leaps else steps / 2
            momenta += kick * self._force(scores) @ self._root

        # emcee compares densities in the cube. That leaves the kinetic energies, and the Jacobian
        # of the normal scores at both ends.
        log_ratios = (start_momenta**2 - momenta**2 + start**2 - scores**2).sum(axis=1) / 2
        valid = (np.abs(np.hstack([start, scores])) < _WALL).all(axis=1)
        return np.where(valid[:, None], ndtr(scores), walkers), np.where(valid, log_ratios, -np.inf)
