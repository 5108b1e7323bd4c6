"""How the runs look to a quick emulator that is fitted without some of them."""

from typing import NamedTuple

import numpy as np

from hmwave.emulate.learning import Learner
from hmwave.scale import Scale
from hmwave.screen.smoother import residual_makers, roughness

FEWEST_RUNS = 15  # fewer cannot outvote one


class Errors(NamedTuple):
    """Each run's absolute error: `in_sd` of its prediction, and as a `share` of the output's sd."""

    in_sd: np.ndarray
    share: np.ndarray


def _predict(x: np.ndarray, z: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every run's mean and sd under a MAP emulator of the `kept` ones, each of these left out."""
    learner = Learner(shaped=True, samples=1)
    if learner.can_shape(x[kept], z[kept]):
        learned = learner.map_fit(x[kept], z[kept], 1e-3 * z[kept].std(), depth="warps")
    else:
        learned = learner.learn(x[kept], z[kept], np.random.default_rng(0))
    emulator = learner.process(x[kept], z[kept], learned)
    predicted = emulator.predict(x)
    left_out = emulator.leave_one_out()
    mean = predicted.mean.copy()
    variance = predicted.variance.copy()
    mean[kept] = left_out.mean
    variance[kept] = left_out.variance
    return mean, np.sqrt(variance)


def _scales(x: np.ndarray, y: np.ndarray) -> list[Scale]:
    """The scales that are worth a fit. A logarithm is one if it makes the output smoother.

    The geometric mean puts errors in the logarithm into the output's units (Box and Cox 1964).
    """
    if y.min() <= 0:
        return [Scale()]
    plain, logged = roughness(residual_makers(x), np.column_stack([y, np.log(y)]))
    if plain <= logged * np.exp(np.log(y).mean()):
        return [Scale()]
    if len(y) < 2 * FEWEST_RUNS:  # so few look tame without their largest, whatever their tail
        return [Scale("log")]
    return [Scale("log"), Scale()]


def _errors_on(
    scale: Scale, x: np.ndarray, y: np.ndarray, kept: np.ndarray
) -> tuple[Errors, float]:
    """The errors on one scale, and its vagueness: the kept runs' mean log sd in output units."""
    z = scale.forward(y)
    mean, sd = _predict(x, z, kept)
    with np.errstate(all="ignore"):  # a constant output has no sd, and a negative value no log
        in_sd = np.abs(z - mean) / sd
        share = np.abs(y - scale.inverse(mean)) / y[kept].std()
        vagueness = np.log(sd / scale.slope(y))[kept].mean()
    return Errors(*np.nan_to_num([in_sd, share]).clip(max=1e9)), vagueness


def errors_without(x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> Errors:
    """The errors in one output `y` of an emulator that owes nothing to the runs `rows`.

    It is on the scale that predicts the other runs most sharply, in the output's own units.
    But a run's `share` is never above the one on the plain scale. A logarithm turns a smooth
    minimum near zero into a pit, and a run there is sound if the plain scale predicts it.
    """
    kept = np.delete(np.arange(len(y)), rows)
    scales = _scales(x[kept], y[kept])
    errors, vagueness = {}, {}
    for scale in {Scale(), *scales}:
        errors[scale], vagueness[scale] = _errors_on(scale, x, y, kept)
    sharpest = errors[min(scales, key=lambda scale: vagueness[scale])]
    return Errors(sharpest.in_sd, np.minimum(sharpest.share, errors[Scale()].share))
