"""A weight on the unit cube as a mixture of Gaussians, each cut off at the cube's faces.

Gaussians over all space would put weight outside the cube, where the emulator is least sure, and
draw runs to the faces. With diagonal covariances, integrals over the cube alone are products of
error functions.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import erf

_FLAT = 1e-6  # a precision that is as good as zero
_SIZES = (1, 2, 3, 4, 6, 8, 12)


@dataclass(frozen=True)
class Cut:
    """exp(−precision · (t − centre)²/2) for t in [0, 1], elementwise, and its moments."""

    centre: np.ndarray
    precision: np.ndarray

    @cached_property
    def mass(self) -> np.ndarray:
        root = np.sqrt(self.precision / 2)
        both = erf(root * self.centre) + erf(root * (1 - self.centre))
        return np.maximum(both, 1e-100) * (np.sqrt(np.pi) / 2 / root)

    @cached_property
    def _drops(self) -> tuple[np.ndarray, np.ndarray]:
        """The height at each end, less one."""
        half = -self.precision / 2
        return np.expm1(half * self.centre**2), np.expm1(half * (1 - self.centre) ** 2)

    @cached_property
    def mean(self) -> np.ndarray:
        left, right = self._drops
        return np.clip(self.centre + (left - right) / (self.precision * self.mass), 0, 1)

    @property
    def variance(self) -> np.ndarray:
        left, right = self._drops
        ends = 1 + self.centre * left + (1 - self.centre) * right
        return np.clip(
            (1 - ends / self.mass) / self.precision - (self.mean - self.centre) ** 2, 0, 1
        )


@dataclass(frozen=True)
class Gaussians:
    """A density on the cube: the components' `shares` (g,), and their `shape` (g, d)."""

    shares: np.ndarray
    shape: Cut

    @classmethod
    def flat(cls, dimension: int) -> Self:
        return cls(np.ones(1), Cut(np.full((1, dimension), 0.5), np.full((1, dimension), _FLAT)))

    @classmethod
    def of_logs(cls, logs: np.ndarray) -> Self | None:
        """A density with these logs (5 or more, d), evenly spaced along each axis.

        None unless on every axis it is flat, or a Gaussian that peaks in the cube.
        """
        t = np.linspace(0, 1, len(logs))
        square, linear, _ = terms = np.polyfit(t, logs, 2)
        precision = np.maximum(-2 * square, _FLAT)
        centre = linear / precision
        if np.allclose(np.vander(t, 3) @ terms, logs) and (np.abs(centre - 0.5) < 0.501).all():
            return cls(np.ones(1), Cut(centre[None], precision[None]))
        return None

    @classmethod
    def fit(cls, points: np.ndarray, size: int | None, rng: np.random.Generator) -> Self:
        """Fit `size` components to a sample, or add components while its BIC falls."""
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        distinct = len(np.unique(points, axis=0))
        spread = np.maximum(points.std(axis=0), 1e-3)
        scaled = points / spread
        fits = []
        for count in [size] if size else _SIZES:
            model = GaussianMixture(
                min(count, distinct),
                covariance_type="diag",
                tol=1e-2,
                reg_covar=1e-2,  # resampling repeats points, and a component could shrink onto one
                random_state=rng.integers(2**31),
            )
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                fits.append((model.fit(scaled).bic(scaled), model))
            if min(bic for bic, _ in fits[-2:]) > min(bic for bic, _ in fits):
                break
        best = min(fits, key=lambda fit: fit[0])[1]
        return cls(best.weights_, _matching(best.means_ * spread, best.covariances_ * spread**2))

    @cached_property
    def _heights(self) -> np.ndarray:
        return np.log(self.shares) - np.log(self.shape.mass).sum(axis=1)

    def _parts(self, points: np.ndarray) -> np.ndarray:
        gaps = points[..., None, :] - self.shape.centre
        return np.exp(self._heights - np.vecdot(gaps**2, self.shape.precision) / 2)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._parts(points).sum(axis=-1)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return self._parts(point) @ (self.shape.precision * (self.shape.centre - point))

    def times(self, centres: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, Cut]:
        """The products with exp(−Σ rate · (t − centre)²/2), for `rates` (k, d), `centres` (m, d).

        Returns each component's integral, shape (k, m, g), and its shape, (k, m, g, d).
        """
        rates = rates[:, None, None]
        own = self.shape
        precision = rates + own.precision
        gaps = centres[:, None] - own.centre
        pull = rates / precision
        product = Cut(own.centre + pull * gaps, precision)
        heights = np.exp(-np.vecdot(gaps**2, pull * own.precision) / 2)
        return self.shares * heights * (product.mass / own.mass).prod(axis=-1), product


def _matching(mean: np.ndarray, variance: np.ndarray) -> Cut:
    """Gaussians that have about these moments once they are cut, so that flat stays flat."""
    cut = Cut(np.clip(mean, 0, 1), 1 / variance)
    for _ in range(20):
        step = (mean - cut.mean) / np.maximum(cut.precision * cut.variance, 0.05)
        precision = np.maximum(cut.precision + 1 / variance - 1 / cut.variance, 0.01)
        cut = Cut(np.clip(cut.centre + step, 0, 1), precision)
    return cut
