"""One output over many points, as the emulators' mean and as paths drawn from them."""

from functools import partial

import numpy as np

from hmwave.calibrate.density_tails import condense, tail_sample
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.paths import PATHS, output_errors, output_mean
from hmwave.match.guard import Guarded
from hmwave.match.wave import WaveFit

POINTS = 2**13  # at which paths are drawn: more reach further into a forecast's tails
_PRIOR_POINTS = 2**17  # at which only the mean is needed, to find the tails under the priors


def _coarsest(fit: WaveFit, column: int) -> Guarded:
    return next(guarded for guarded in fit.focus.models if column in guarded.columns)


def _alone(guarded: Guarded, column: int) -> OutputModel:
    return OutputModel.join([guarded.model], np.array([column]))


def prior_sample(
    fit: WaveFit, column: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Points, weights, and the size of the larger sample that they stand for."""
    space = fit.problem.inputs
    mean = partial(output_mean, _alone(_coarsest(fit, column), column))
    size = _PRIOR_POINTS >> (space.dimension // 33).bit_length()  # at most 32 MiB an array
    points, weights = tail_sample(space, mean, size, rng)
    rows, weights = condense(mean(points), weights, POINTS, rng)
    return points[rows], weights, size


def paths(
    fit: WaveFit, column: int, points: np.ndarray, focused: bool, rng: np.random.Generator
) -> np.ndarray:
    """The emulator's mean and then its paths, shape (1 + PATHS, m), in the user's units.

    If `focused`, each point has the model that `predict` would use, and if not that of all runs.
    """
    source = np.full(len(points), fit.focus.models.index(_coarsest(fit, column)))
    if focused:
        pieces = np.array_split(points, -(-len(points) // fit.region().chunk))
        source = np.concatenate([fit.focus.trace(piece).source[:, column] for piece in pieces])
    result = np.empty((1 + PATHS, len(points)))
    for place in np.unique(source):
        guarded, rows = fit.focus.models[place], source == place
        model = _alone(guarded, column)
        result[:, rows] = output_mean(model, points[rows])
        if fit.training.varies(column):
            result[1:, rows] += output_errors(model, points[rows], rng)
        result[:, rows] = guarded.scale.inverse(result[:, rows])
    return fit.problem.scales[column].inverse(result)
