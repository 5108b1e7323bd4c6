"""When to stop: the region is known well enough, or is surely empty."""

from collections.abc import Sequence

import numpy as np

from hmwave.emulate.protocol import Noise
from hmwave.match.implausibility import chance_within, reach_variance
from hmwave.match.prediction import Prediction
from hmwave.match.region import Region
from hmwave.problem.targets import Bands

SMALL_SD = 0.3  # of a target's unit; it then widens the band by under 15%
_SETTLED = 1.1  # volumes within this factor differ by little more than their sampling error
_SURE = 0.9  # of the region that should pass when run; the claim can be a tenth too high


def vagueness(bands: Bands, prediction: Prediction) -> np.ndarray:
    """The emulators' sd (m, targets) in the targets' units; huge if there is no emulator.

    An error matters only where it could change whether a target is met, so elsewhere it is 0.
    In a joint test it always could.
    """
    targets = np.s_[:, : len(bands)]
    noise = Noise(prediction.noise.variance[targets], prediction.noise.log_sd[targets])
    sd = np.sqrt(prediction.mixture.variance[targets] + reach_variance(bands, noise))
    target_noise = noise.variance * bands.of_run
    reach = bands.cutoff * np.sqrt(bands.spread**2 + target_noise)
    beyond = bands.beyond(prediction.mixture.mean[targets])
    sure = chance_within(beyond, bands.upper - bands.lower, reach, sd) >= 0.999
    sure &= ~bands.is_screen
    relative = np.where(sure, 0.0, sd / np.sqrt(bands.unit**2 + target_noise))
    return np.nan_to_num(relative, nan=1e300)


def has_converged(largest_sd: float, sure: float, fractions: Sequence[float]) -> bool:
    """From the largest `vagueness`, the share that should pass, and the waves' NROY shares.

    One wave is never enough, since nothing has tested its emulators.
    """
    if len(fractions) < 2 or not 0 < fractions[-1] <= 2 * fractions[-2] or sure < _SURE:
        return False
    recent = fractions[-3:]
    return largest_sd <= SMALL_SD or (len(recent) == 3 and max(recent) <= _SETTLED * min(recent))


def scouts_agree(
    region: Region, closest: np.ndarray, x: np.ndarray, y: np.ndarray, scouted: bool
) -> bool:
    """Whether new runs `x`, with outputs `y`, bear out emulators that expected no match.

    Unless the place was `scouted` before, one of them must lie near the `closest`
    point. All must be as predicted on the targets that stand in the way, give or take a tenth
    of their distance from the target.
    """
    bands = region.bands
    best = region.assess(closest)
    if not len(x) or not (scouted or region.energy(x).min() <= 1.25 * best.energy[0] + 0.5):
        return False
    blocking = best.by_target[0] > bands.cutoff
    targets = np.s_[:, : len(bands)]
    predicted = region.predictive.first.predict(x)
    y = y[targets]
    mean = predicted.mixture.mean[targets]
    sd = np.sqrt(predicted.mixture.variance + predicted.noise.variance)[targets]
    allowed = 3 * sd + 0.1 * np.maximum(bands.beyond(y), bands.unit)
    agree = (np.abs(y - mean) <= allowed)[:, blocking if blocking.any() else slice(None)]
    return bool(agree.all(axis=1).mean() >= 0.8)
