"""A smooth function that the runs show only indirectly, such as the log variance of noise.

It is a Gaussian process on a few basis functions, under Laplace's approximation. Runs say little of
such a function, so a plane and a few smooth bumps are as much as they can support.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import softmax

Mapping = Callable[[np.ndarray], np.ndarray]

_CENTRES = 40  # of bumps: more would follow finer detail than the runs can show
_LENGTHS = (0.7, 2.0)  # of a bump, in the runs' root-mean-square distance from their middle
# Prior sds, from a function that is nearly flat to one that spans decades.
_SLOPE_SDS = (0.2, 4.0)
_BUMP_SDS = (0.2, 1.0, 4.0)
_LEVEL_SD = 10.0  # so wide that the runs alone set the level
_KEPT = 3  # priors whose fits are averaged; the others have little weight
_MOST_STEPS = 25
_LONGEST_STEP = 3.0  # in the function's value: further than this, the curvature is another


class Slopes(NamedTuple):
    """A log likelihood, with its gradient and its Fisher information in each of n values."""

    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray


def spread_out(points: np.ndarray, count: int) -> list[int]:
    """The rows of up to `count` distinct points, each the furthest from those before it."""
    chosen = [0]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, cdist(points[chosen[-1], None], points, "sqeuclidean")[0])
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
    return chosen


class Bumps:
    """Basis functions whose products give a Matérn 5/2 kernel in some `coordinates`.

    They are Nyström's approximation on `count` of the runs `x` (Rasmussen and Williams 2006, §8.1).
    The `length` is in the runs' root-mean-square distance from their middle.
    """

    def __init__(self, coordinates: Mapping, x: np.ndarray, length: float, count: int) -> None:
        z = coordinates(x)
        self._coordinates = coordinates
        self._centres = z[spread_out(z, count)]
        self._length = length * np.sqrt(z.var(axis=0).sum()) + 1e-150
        values, vectors = np.linalg.eigh(self._kernel(self._centres))
        kept = values > 1e-8
        self._whitener = vectors[:, kept] / np.sqrt(values[kept])

    def _kernel(self, z: np.ndarray) -> np.ndarray:
        r = np.sqrt(5) * cdist(z, self._centres) / self._length
        return (1 + r + r * r / 3) * np.exp(-r)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._kernel(self._coordinates(points)) @ self._whitener


@dataclass(frozen=True)
class _Fit:
    """Under one prior: the basis's `sizes`, the weights' mean, and a root of their covariance."""

    bumps: Bumps
    sizes: np.ndarray
    weights: np.ndarray
    root: np.ndarray
    log_evidence: float


def _laplace(
    basis: np.ndarray, likelihood: Callable[[np.ndarray], Slopes], level: float, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mode of standard normal weights, a root of their covariance, and the log evidence.

    The mode is found by Fisher scoring, from weights that give about the values `start`.
    """

    def log_posterior(weights: np.ndarray) -> tuple[float, Slopes]:
        slopes = likelihood(level + basis @ weights)
        return slopes.log_likelihood - weights @ weights / 2, slopes

    eye = np.eye(basis.shape[1])
    weights = np.linalg.solve(basis.T @ basis + eye, basis.T @ (start - level))
    value, slopes = log_posterior(weights)
    for _ in range(_MOST_STEPS):
        factor = cho_factor((basis.T * slopes.information) @ basis + eye, check_finite=False)
        gradient = basis.T @ slopes.gradient - weights
        step = cho_solve(factor, gradient, check_finite=False)
        if step @ gradient < 0.02:  # twice the gain that is to be expected
            break
        step *= min(1, _LONGEST_STEP / np.abs(basis @ step).max())
        before = value
        value, slopes = log_posterior(weights + step)
        while value < before and step @ gradient > 1e-3:
            step /= 2
            value, slopes = log_posterior(weights + step)
        weights = weights + step
    root = solve_triangular(factor[0], eye, check_finite=False)
    return weights, root, value - np.log(factor[0].diagonal()).sum()


class Surface:
    """A function fitted at the settings `x` (n, d), starting from the values `start` (n,).

    Besides a plane, it may follow the `covariates`, and bend in the box's own coordinates or in
    those of `features`. The priors that the runs like best are averaged.
    """

    def __init__(
        self,
        x: np.ndarray,
        likelihood: Callable[[np.ndarray], Slopes],
        start: np.ndarray,
        covariates: Sequence[Mapping],
        features: Mapping,
    ) -> None:
        self._covariates = covariates
        self._level = float(start.mean())
        plane = self._plane(x)
        fits = []
        views: list[Mapping] = [np.asarray, features]
        for coordinates, length in product(views, _LENGTHS):
            bumps = Bumps(coordinates, x, length, _CENTRES)
            basis = np.hstack([plane, bumps(x)])
            counts = 1, x.shape[1], len(covariates), basis.shape[1] - plane.shape[1]
            for slope_sd, bump_sd in product(_SLOPE_SDS, _BUMP_SDS):
                sizes = np.repeat([_LEVEL_SD, slope_sd, 1.0, bump_sd], counts)
                fit = _Fit(bumps, sizes, *_laplace(basis * sizes, likelihood, self._level, start))
                fits.append(fit)
                start = self._level + basis * sizes @ fit.weights
        self._fits = sorted(fits, key=lambda fit: -fit.log_evidence)[:_KEPT]
        self._shares = softmax([fit.log_evidence for fit in self._fits])

    def _plane(self, points: np.ndarray) -> np.ndarray:
        covariates = [covariate(points) for covariate in self._covariates]
        return np.column_stack([np.ones(len(points)), points - 0.5, *covariates])

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The function's mean and sd at (m, d) points."""
        plane = self._plane(points)
        distinct = {fit.bumps for fit in self._fits}
        bases = {bumps: np.hstack([plane, bumps(points)]) for bumps in distinct}
        means, variances = np.empty((2, len(self._fits), len(points)))
        for i, fit in enumerate(self._fits):
            basis = bases[fit.bumps] * fit.sizes
            means[i] = basis @ fit.weights
            variances[i] = ((basis @ fit.root) ** 2).sum(axis=1)
        mean = self._shares @ means
        return self._level + mean, np.sqrt(self._shares @ (variances + (means - mean) ** 2))
