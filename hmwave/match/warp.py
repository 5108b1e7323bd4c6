"""A logarithmic scale for a skewed output, found from the runs."""

from dataclasses import dataclass

import numpy as np

from hmwave.emulate.likelihood import regress
from hmwave.emulate.mixture import Emulator, Mixture
from hmwave.problem.targets import Bands

_PROMISING = 2.0  # the gain in log likelihood from which a warp is tried
_GAPS = np.geomspace(0.003, 10, 36)  # of the distance from the least value to the median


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
    """The likeliest warp under an emulator's own correlations, if it is worth fitting.

    A warp says that the output never passes its origin, so none is offered on a side where the
    target lies beyond the runs.
    """
    y, warps = emulator.y, []
    for sign in (1.0, -1.0):
        least = (sign * y).min()
        reach = np.median(sign * y) - least
        if reach > 1e-6 * y.std() > 0 and sign * bands.centre[0] > least:
            warps += [Warp(float(sign * (least - reach * gap)), sign) for gap in _GAPS]
    scales = np.array([y - y.mean(), *(warp(y) for warp in warps)])
    log_slopes = np.append(0, -scales[1:].sum(axis=1))
    spreads = scales.std(axis=1, keepdims=True) + 1e-300
    standard = (scales - scales.mean(axis=1, keepdims=True)) / spreads
    columns = np.dstack([np.ones_like(standard), standard])
    residuals = np.abs(regress(emulator.inverse_factors[0] @ columns)[:, -1, -1]) * spreads[:, 0]
    # With the mean slope in place of one run's, the likelihood is free of the output's units.
    heights = (len(y) - 1) * (log_slopes / len(y) - np.log(residuals))
    best = int(heights.argmax())
    return warps[best - 1] if heights[best] > heights[0] + _PROMISING else None
