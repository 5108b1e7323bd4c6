"""A logarithmic scale for a skewed output, found from the runs."""

from dataclasses import dataclass

import numpy as np

from hmwave.emulate.likelihood import mean_terms, regress
from hmwave.emulate.mixture import Emulator, Mixture
from hmwave.problem.targets import Bands

_SKEWED = 0.1  # sd between the mean and the median
_GAPS = np.geomspace(0.003, 3, 31)  # of the distance from the least value to the median


@dataclass(frozen=True)
class Warp:
    """log(sign · (y − origin)). The origin is fitted, so the output's offset changes nothing."""

    origin: float
    sign: float

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return np.log(self.sign * (y - self.origin))

    def undo(self, prediction: Mixture) -> Mixture:
        means, variances = prediction.exponentiated()
        return Mixture(self.origin + self.sign * means, variances)

    def bands(self, bands: Bands) -> Bands:
        lower, upper = np.sort(self.sign * (np.array([bands.lower, bands.upper]) - self.origin), 0)
        return Bands(lower, upper, bands.spread, bands.unit, bands.cutoff).logged()


def suggest_warp(emulator: Emulator, bands: Bands) -> Warp | None:
    """The likeliest warp under an emulator's own correlations, if its output is skewed.

    A warp says that the output never passes its origin, so none is offered while the target
    lies beyond the runs on that side.
    """
    skew = emulator.y.mean() - np.median(emulator.y)
    sign = 1.0 if skew > 0 else -1.0
    y = sign * emulator.y
    reach = np.median(y) - y.min()
    if abs(skew) <= _SKEWED * y.std() or not reach > 0 or sign * bands.centre[0] <= y.min():
        return None
    logs = np.log(y - y.min() + reach * _GAPS[:, None])
    terms = np.broadcast_to(mean_terms(emulator.x, "constant"), (*logs.shape, 1))
    whitened = emulator.inverse_factors[0] @ np.dstack([terms, logs])
    residuals = np.abs(regress(whitened)[:, -1, -1])
    best = np.argmin((len(y) - 1) * np.log(residuals) + logs.sum(axis=1))
    if best == len(_GAPS) - 1:  # all but linear
        return None
    return Warp(float(sign * (y.min() - reach * _GAPS[best])), sign)
