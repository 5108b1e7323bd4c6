"""A smooth function that the runs show only indirectly: a log variance, or the log odds of a mode.

It is a Gaussian process on a few basis functions, under Laplace's approximation. Runs say little of
such a function, so a plane and a few smooth bumps are as much as they can support.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import softmax

Likelihood = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""From the function's values (n,): the log likelihood, its gradient, and the information."""
Mapping = Callable[[np.ndarray], np.ndarray]

_CENTRES = 40  # of bumps: more would follow finer detail than the runs can show
_LENGTHS = (0.7, 2.0)  # of a bump, in the runs' root-mean-square distance from their middle
_SIZES = np.array([0.2, 1.0, 4.0])  # prior sds of the bumps, and of a slope across the box
_LEVEL_SD = 10.0
_KEPT = 3  # priors whose fits are averaged
_STEPS = 25
_LONGEST_STEP = 3.0


def _matern(distances: np.ndarray) -> np.ndarray:
    r = np.sqrt(5) * distances
    return (1 + r + r * r / 3) * np.exp(-r)


def _spread_out(points: np.ndarray) -> np.ndarray:
    chosen = [0]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < _CENTRES and (gaps := np.minimum(gaps, _gaps(points, chosen[-1]))).any():
        chosen.append(int(gaps.argmax()))
    return points[chosen]


def _gaps(points: np.ndarray, row: int) -> np.ndarray:
    return np.linalg.norm(points - points[row], axis=1)


class _Bumps:
    """Basis functions whose products give a Matérn 5/2 kernel, at `length`, in some coordinates."""

    def __init__(self, coordinates: Mapping, x: np.ndarray, length: float) -> None:
        z = coordinates(x)
        self._coordinates = coordinates
        self._centres = _spread_out(z)
        self._length = length * np.sqrt(z.var(axis=0).sum()) + 1e-150
        values, vectors = np.linalg.eigh(self._kernel(self._centres))
        self._whitener = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])

    def _kernel(self, z: np.ndarray) -> np.ndarray:
        return _matern(cdist(z, self._centres) / self._length)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._kernel(self._coordinates(points)) @ self._whitener


@dataclass(frozen=True)
class _Fit:
    """Under one prior: the basis's `sizes`, the weights' mean, and a root of their covariance."""

    bumps: _Bumps
    sizes: np.ndarray
    weights: np.ndarray
    root: np.ndarray
    evidence: float


def _laplace(
    basis: np.ndarray, likelihood: Likelihood, level: float, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Standard normal weights by Fisher scoring: their mode, covariance's root, and log mass."""
    eye = np.eye(basis.shape[1])
    weights = np.linalg.solve(basis.T @ basis + eye, basis.T @ (start - level))

    def at(w: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        height, gradient, information = likelihood(level + basis @ w)
        return height - w @ w / 2, gradient, information

    height, gradient, information = at(weights)
    for _ in range(_STEPS):
        factor = cho_factor((basis.T * information) @ basis + eye, check_finite=False)
        step = cho_solve(factor, slope := basis.T @ gradient - weights, check_finite=False)
        if step @ slope < 0.02:
            break
        step *= min(1, _LONGEST_STEP / np.abs(basis @ step).max())
        while (tried := at(weights + step))[0] < height and step @ slope > 1e-3:
            step /= 2
        weights = weights + step
        height, gradient, information = tried
    root = solve_triangular(factor[0], eye, check_finite=False)
    return weights, root, height - np.log(factor[0].diagonal()).sum()


class Surface:
    """Fitted at the settings `x` (n, d), from the values `start` (n,).

    Besides a plane, it may follow the `covariates`, and bend in the box's own coordinates or in
    those of `features`. The priors that the runs like best are averaged.
    """

    def __init__(
        self,
        x: np.ndarray,
        likelihood: Likelihood,
        start: np.ndarray,
        steepness: float = 1.0,
        covariates: Sequence[Mapping] = (),
        features: Mapping | None = None,
    ) -> None:
        self._covariates = covariates
        self._level = float(start.mean())
        plane = self._plane(x)
        fits = []
        for coordinates, length in product(filter(None, [np.asarray, features]), _LENGTHS):
            basis = np.hstack([plane, (bumps := _Bumps(coordinates, x, length))(x)])
            counts = 1, x.shape[1], len(covariates), basis.shape[1] - plane.shape[1]
            for slope, bump in product(steepness * _SIZES[::2], steepness * _SIZES):
                sizes = np.repeat([_LEVEL_SD, slope, 1.0, bump], counts)
                fits.append(
                    fit := _Fit(
                        bumps, sizes, *_laplace(basis * sizes, likelihood, self._level, start)
                    )
                )
                start = self._level + basis * sizes @ fit.weights
        self._fits = sorted(fits, key=lambda fit: -fit.evidence)[:_KEPT]
        self._shares = softmax([fit.evidence for fit in self._fits])

    def _plane(self, points: np.ndarray) -> np.ndarray:
        covariates = [covariate(points) for covariate in self._covariates]
        return np.column_stack([np.ones(len(points)), points - 0.5, *covariates])

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The function's mean and sd at (m, d) points."""
        plane = self._plane(points)
        bumps = {fit.bumps for fit in self._fits}
        bases = {each: np.hstack([plane, each(points)]) for each in bumps}
        means, variances = np.empty((2, len(self._fits), len(points)))
        for i, fit in enumerate(self._fits):
            basis = bases[fit.bumps] * fit.sizes
            means[i] = basis @ fit.weights
            variances[i] = ((basis @ fit.root) ** 2).sum(axis=1)
        mean = self._shares @ means
        return self._level + mean, np.sqrt(self._shares @ (variances + (means - mean) ** 2))
