"""A weight on the unit cube as a mixture of Gaussians, each cut off at the cube's faces.

Gaussians over all space would put weight outside the cube, where the emulator is least sure, and
draw runs to the faces. With diagonal covariances, integrals over the cube alone are products of
error functions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import erf

from hmwave.sampling.proposals import fit_by_em

_FLAT = 1e-6  # a precision that is as good as zero
_SIZES = (1, 2, 3, 4, 6, 8, 12)  # of mixtures to try: each component slows every integral


@dataclass(frozen=True)
class Truncated:
    """f(t) = exp(−precision · (t − centre)²/2) on [0, 1], elementwise, and its moments."""

    centre: np.ndarray
    precision: np.ndarray

    @cached_property
    def mass(self) -> np.ndarray:
        """∫f."""
        root = np.sqrt(self.precision / 2)
        both_sides = erf(root * self.centre) + erf(root * (1 - self.centre))
        return np.maximum(both_sides, 1e-100) * (np.sqrt(np.pi) / 2 / root)

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """f(0) − 1 and f(1) − 1. Less one, they stay accurate where f is all but flat."""
        rate = -self.precision / 2
        return np.expm1(rate * self.centre**2), np.expm1(rate * (1 - self.centre) ** 2)

    @cached_property
    def mean(self) -> np.ndarray:
        """centre + (f(0) − f(1)) / (precision · mass)."""
        left, right = self._ends
        return np.clip(self.centre + (left - right) / (self.precision * self.mass), 0, 1)

    @property
    def variance(self) -> np.ndarray:
        """The second moment about the centre, by parts, less the mean's squared offset."""
        left, right = self._ends
        boundary = 1 + self.centre * left + (1 - self.centre) * right
        second_moment = (1 - boundary / self.mass) / self.precision
        return np.clip(second_moment - (self.mean - self.centre) ** 2, 0, 1)


def _with_moments(mean: np.ndarray, variance: np.ndarray) -> Truncated:
    """Gaussians that have about these moments once they are truncated, so that flat stays flat."""
    guess = Truncated(np.clip(mean, 0, 1), 1 / variance)
    for _ in range(20):
        # Newton's step for the centre, with a floor on the slope, which a flat one lacks.
        slope = np.maximum(guess.precision * guess.variance, 0.05)
        centre = np.clip(guess.centre + (mean - guess.mean) / slope, 0, 1)
        precision = np.maximum(guess.precision + 1 / variance - 1 / guess.variance, 0.01)
        guess = Truncated(centre, precision)
    return guess


@dataclass(frozen=True)
class Gaussians:
    """A density on the cube: g `components`, each a product along d axes, and their `shares`."""

    shares: np.ndarray
    components: Truncated

    @classmethod
    def flat(cls, dimension: int) -> Self:
        """The uniform density."""
        shape = 1, dimension
        return cls(np.ones(1), Truncated(np.full(shape, 0.5), np.full(shape, _FLAT)))

    @classmethod
    def of_logs(cls, logs: np.ndarray) -> Self | None:
        """A density with these logs (5 or more, d), evenly spaced along each axis.

        None unless on every axis it is flat, or a Gaussian that has its mode in the cube.
        """
        t = np.linspace(0, 1, len(logs))
        coefficients = np.polyfit(t, logs, 2)
        square, linear, _ = coefficients
        precision = np.maximum(-2 * square, _FLAT)
        centre = linear / precision
        is_parabola = np.allclose(np.vander(t, 3) @ coefficients, logs)
        if is_parabola and (np.abs(centre - 0.5) < 0.501).all():  # a face counts, despite rounding
            return cls(np.ones(1), Truncated(centre[None], precision[None]))
        return None

    @classmethod
    def fit(cls, points: np.ndarray, size: int | None, rng: np.random.Generator) -> Self:
        """Fit `size` components to a sample, or add components while its BIC falls."""
        distinct = len(np.unique(points, axis=0))
        sd = np.maximum(points.std(axis=0), 1e-3)
        scaled = points / sd
        models = []
        bics = []
        for count in [size] if size else _SIZES:
            model = fit_by_em(
                scaled,
                min(count, distinct),
                covariance_type="diag",
                tol=1e-2,
                reg_covar=1e-2,  # resampling repeats points, and a component could shrink onto one
                random_state=rng.integers(2**31),
            )
            models.append(model)
            bics.append(model.bic(scaled))
            if min(bics[-2:]) > min(bics):  # two sizes in a row were no better
                break
        best = models[np.argmin(bics)]
        return cls(best.weights_, _with_moments(best.means_ * sd, best.covariances_ * sd**2))

    @cached_property
    def _log_scales(self) -> np.ndarray:
        """The log of each component's share over its mass."""
        return np.log(self.shares) - np.log(self.components.mass).sum(axis=1)

    def _by_component(self, points: np.ndarray) -> np.ndarray:
        gaps = points[..., None, :] - self.components.centre
        return np.exp(self._log_scales - np.vecdot(gaps**2, self.components.precision) / 2)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The density at points (..., d)."""
        return self._by_component(points).sum(axis=-1)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """The density's gradient at one point."""
        own = self.components
        return self._by_component(point) @ (own.precision * (own.centre - point))

    def times(self, centres: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, Truncated]:
        """The products with exp(−Σ rate · (t − centre)²/2), for `rates` (k, d), `centres` (m, d).

        Returns each component's integral, shape (k, m, g), and its form, (k, m, g, d). In a product
        of Gaussians the precisions add, and the centres are averaged by their precisions.
        """
        rates = rates[:, None, None]
        own = self.components
        precision = rates + own.precision
        gaps = centres[:, None] - own.centre
        pull = rates / precision
        product = Truncated(own.centre + pull * gaps, precision)
        overlaps = np.exp(-np.vecdot(gaps**2, pull * own.precision) / 2)
        return self.shares * overlaps * (product.mass / own.mass).prod(axis=-1), product
