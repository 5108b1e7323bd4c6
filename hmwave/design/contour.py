"""Criteria that score a point by its own prediction (Garbuno-Inigo et al. §4)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from hmwave.design.maximin import best_then_maximin
from hmwave.design.protocol import Batch, Context
from hmwave.match.implausibility import checked


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(np.minimum(np.abs(z), 40) ** 2) / 2) / np.sqrt(2 * np.pi)


def expected_contour_improvement(
    mean: ArrayLike, sd: ArrayLike, target: ArrayLike, target_sd: ArrayLike, k: float = 3
) -> np.ndarray:
    """E[max(ε² − (f − z)², 0)] for f ~ N(mean, sd²), with ε = k·√(sd² + target_sd²).

    This is equation 4.2 of Garbuno-Inigo et al. (2020).

    Parameters
    ----------
    mean, sd : array_like
        The emulator's mean and standard deviation. All arguments broadcast together.
    target, target_sd : array_like
        The observation z and its standard deviation.
    k : float
        The half-width of the contour's band, in standard deviations.

    Returns
    -------
    ndarray
        Elementwise; a run is worth more where it is higher.
    """
    m, sigma, z, s = checked(mean, sd, target, target_sd)
    gap = np.abs(m - z)
    reach = k * np.hypot(sigma, s)
    low = (-gap - reach) / sigma
    high = (reach - gap) / sigma
    improvement = (
        (reach**2 - gap**2 - sigma**2) * (ndtr(high) - ndtr(low))
        + sigma**2 * (high * _density(high) - low * _density(low))
        + 2 * gap * sigma * (_density(high) - _density(low))
    )
    return np.maximum(improvement, 0)


def expected_risk(mean: ArrayLike, sd: ArrayLike, target: ArrayLike) -> np.ndarray:
    """How far f ~ N(mean, sd²) is expected to fall on the other side of the target.

    This is equation 4.4 of Garbuno-Inigo et al. (2020).

    Parameters
    ----------
    mean, sd : array_like
        The emulator's mean and standard deviation. All arguments broadcast together.
    target : array_like
        The observation z.

    Returns
    -------
    ndarray
        Elementwise; a run is worth more where it is higher.
    """
    m, sigma, z = checked(mean, sd, target)
    gap = np.abs(m - z)
    return np.maximum(sigma * _density(gap / sigma) - gap * ndtr(-gap / sigma), 0)


def _signed_entropy(gap: np.ndarray, sigma: np.ndarray, k: float) -> np.ndarray:
    """∫ −π ln π over the target ± k·σ, which is equation 4.6 before its absolute value."""
    low = -gap / sigma - k
    high = -gap / sigma + k
    entropy = np.log(np.sqrt(2 * np.pi) * sigma) + 0.5  # of the whole Gaussian
    return entropy * (ndtr(high) - ndtr(low)) - (high * _density(high) - low * _density(low)) / 2


def entropic_profile(mean: ArrayLike, sd: ArrayLike, target: ArrayLike, k: float = 3) -> np.ndarray:
    """`|∫ −π ln π|` over target ± k·sd, for the density π of N(mean, sd²).

    This is equation 4.6 of Garbuno-Inigo et al. (2020). It depends on the output's units, and is
    large again where sd is tiny.

    Parameters
    ----------
    mean, sd : array_like
        The emulator's mean and standard deviation. All arguments broadcast together.
    target : array_like
        The observation z.
    k : float
        The half-width of the integral, in standard deviations.

    Returns
    -------
    ndarray
        Elementwise; a run is worth more where it is higher.
    """
    m, sigma, z = checked(mean, sd, target)
    return np.abs(_signed_entropy(np.abs(m - z), sigma, k))


@dataclass(frozen=True)
class Contour:
    """`score(gap, sd, spread, cutoff)` gets all in units of each target; targets' scores add."""

    score: Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]

    def choose(self, context: Context, n: int) -> Batch:
        bands = context.fit.regime.bands
        prediction = context.fit.regime.predict(context.candidates).mixture
        mean = prediction.mean[:, : len(bands)]
        sd = np.sqrt(prediction.variance[:, : len(bands)])
        # The contour to learn is a value itself, or an interval's nearer end.
        gap = np.abs(bands.beyond(mean))
        scores = self.score(
            gap / bands.unit, sd / bands.unit, bands.spread / bands.unit, bands.cutoff
        )
        return best_then_maximin(context, np.nansum(scores, axis=1), n)


ECI = Contour(lambda gap, sd, spread, k: expected_contour_improvement(gap, sd, 0, spread, k))
RISK = Contour(lambda gap, sd, spread, k: expected_risk(gap, sd, 0))
# Clipping, where the paper takes the absolute value, gives points already known no score.
ENTROPY = Contour(lambda gap, sd, spread, k: np.maximum(_signed_entropy(gap, sd, k), 0))
