"""How a reading scatters about the true value.

Each distribution turns a reading and an output into a *residual*, whose square is the deviance:
−2 log likelihood, less that of a perfect fit. So one Gaussian algebra serves them all, and the
likelihood is still the distribution's own.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from hmwave.scale import Scale

DistributionName = Literal["normal", "lognormal", "poisson", "negative-binomial"]

_TINY = 1e-12  # of a reading: an output at or below zero counts as this, so its residual is finite
_POISSON = 1e15  # a dispersion at which the negative binomial is Poisson's, to rounding
_NEAR_ZERO = 0.25  # the mean that stands in for a count of zero, where a slope is needed
_HALVINGS = 45  # of the range of a log mean, which leave it exact to 1e-12
_LARGEST_MEAN = 1e15  # that is searched or drawn from: above it, a double holds no whole count


@dataclass(frozen=True)
class Normal:
    """The residual is reading − output.

    Attributes
    ----------
    scale : on which the residual is linear in the output, or nearly; outputs are emulated on it
    is_linear : whether it is exactly so
    mean_deviance : the most that a reading's deviance averages, over its variance
    """

    scale: ClassVar[Scale] = Scale()
    is_linear: ClassVar[bool] = True
    mean_deviance: ClassVar[float] = 1.0

    def residuals(self, readings: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return readings - outputs

    def outputs(self, readings: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The outputs that would leave these residuals."""
        return readings - residuals

    def anchors(self, readings: np.ndarray) -> np.ndarray:
        """The outputs at which to take slopes."""
        return readings

    def slopes(self, outputs: np.ndarray) -> np.ndarray:
        """How fast a residual falls with the output, where the two agree."""
        return np.ones_like(outputs)

    def shifted(self, outputs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The outputs, moved by so much in the residuals' units."""
        return outputs + shifts

    def draw(self, outputs: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A reading of each output, given its normal `errors`. Counts draw their own instead."""
        return self.shifted(outputs, errors)

    def scores(
        self,
        readings: np.ndarray,
        outputs: np.ndarray,
        repeats: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Residuals that are exactly normal, as a test of them needs."""
        return self.residuals(readings, outputs)


@dataclass(frozen=True)
class Lognormal(Normal):
    """The residual is log(reading / output), so the output is the readings' median."""

    scale: ClassVar[Scale] = Scale("log")

    def residuals(self, readings: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(outputs / readings, _TINY))

    def outputs(self, readings: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return self.shifted(readings, -residuals)

    def slopes(self, outputs: np.ndarray) -> np.ndarray:
        return 1 / outputs

    def shifted(self, outputs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return outputs * self.scale.inverse(shifts)


@dataclass(frozen=True)
class Counts(Normal):
    """Negative binomial counts z of mean μ, with the variance μ + μ² / k for the `dispersion` k.

    The residual is the signed root of 2·[z log(z / μ) − (z + k) log((z + k) / (μ + k))].
    """

    dispersion: float = _POISSON

    scale: ClassVar[Scale] = Scale("sqrt")
    is_linear: ClassVar[bool] = False
    mean_deviance: ClassVar[float] = 1.2  # Poisson's peaks at 1.16, for a mean of about 1.3

    def residuals(self, readings: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        k = self.dispersion
        means = np.clip(outputs, _TINY, _LARGEST_MEAN)
        own = readings * np.log(np.maximum(readings, _TINY) / means)
        deviance = 2 * (own - (readings + k) * np.log1p((readings - means) / (means + k)))
        return np.sign(readings - means) * np.sqrt(np.maximum(deviance, 0))

    def outputs(self, readings: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """By bisection. Half a count is allowed, which makes the tails' chances nearly exact."""
        readings = np.maximum(readings - np.sign(residuals) / 2, 0)
        low = np.full(len(readings), np.log(_TINY))
        high = np.full(len(readings), np.log(_LARGEST_MEAN))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_too_low = self.residuals(readings, np.exp(middle)) > residuals
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        return np.where(low > np.log(_TINY), np.exp(low), 0.0)

    def anchors(self, readings: np.ndarray) -> np.ndarray:
        return np.maximum(readings, _NEAR_ZERO)

    def slopes(self, outputs: np.ndarray) -> np.ndarray:
        return (outputs + outputs**2 / self.dispersion) ** -0.5

    def shifted(self, outputs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """On the scale 2√k · arsinh √(μ / k), where the counts' variance is about 1."""
        k = self.dispersion
        angles = np.arcsinh(np.sqrt(np.maximum(outputs, 0) / k)) + shifts / (2 * np.sqrt(k))
        return k * np.sinh(angles.clip(0, 100)) ** 2

    def draw(self, outputs: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rates = rng.gamma(self.dispersion, np.maximum(outputs, 0) / self.dispersion)
        return rng.poisson(np.minimum(rates, _LARGEST_MEAN)).astype(float)

    def scores(
        self,
        readings: np.ndarray,
        outputs: np.ndarray,
        repeats: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Randomised quantile residuals (Dunn and Smyth 1996), of each place's total count."""
        from scipy import stats

        means = repeats * np.maximum(outputs, _TINY)
        k = repeats * self.dispersion
        is_poisson = self.dispersion == _POISSON
        law = stats.poisson(means) if is_poisson else stats.nbinom(k, k / (k + means))
        totals = np.round(repeats * readings)
        levels = law.cdf(totals - 1) + rng.random(len(totals)) * law.pmf(totals)
        # Far out, a level rounds to 0 or 1, and the deviance residual is as good.
        is_usable = (levels > _TINY) & (levels < 1 - _TINY)
        scores = stats.norm.ppf(levels) / np.sqrt(repeats)
        return np.where(is_usable, scores, self.residuals(readings, outputs))


def distribution_named(name: DistributionName, dispersion: float | None = None) -> Normal:
    if name in ("poisson", "negative-binomial"):
        return Counts(dispersion or _POISSON)
    return Lognormal() if name == "lognormal" else Normal()
