"""One output over many points, as the emulators' mean and as paths drawn from them."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmwave.calibrate.density_tails import condense, tail_sample
from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.paths import PATHS, output_errors, output_mean
from hmwave.fit.model import FittedModel
from hmwave.fit.predictive import Predictive
from hmwave.match.wave import WaveFit

POINTS = 2**13  # at which paths are drawn: more reach further into a forecast's tails
_PRIOR_POINTS = 2**17  # at which only the mean is needed, to find the tails under the priors


def _coarsest(predictive: Predictive, column: int) -> FittedModel:
    return next(fitted for fitted in predictive.models if column in fitted.columns)


def _alone(fitted: FittedModel, column: int) -> OutputModel:
    return OutputModel.join([fitted.model], np.array([column]))


def prior_sample(
    fit: WaveFit, column: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Points, weights, and the two sizes of the `TailSample` that they stand for."""
    space = fit.problem.inputs
    mean = partial(output_mean, _alone(_coarsest(fit.predictive, column), column))
    size = _PRIOR_POINTS >> (space.dimension // 33).bit_length()  # at most 32 MiB an array
    sample = tail_sample(space, mean, size, rng)
    rows, weights = condense(sample.values, sample.weights, POINTS, rng)
    return sample.points[rows], weights, sample.size, sample.size_in_tails


def paths(
    fit: WaveFit, column: int, points: np.ndarray, focused: bool, rng: np.random.Generator
) -> np.ndarray:
    """The emulator's mean and then its paths, shape (1 + PATHS, m), in the user's units.

    If `focused`, it is a forecast: each point has the model that `predict` would use, and a noisy
    simulator makes one run there, in a mode that matches. If not, it is the mean response, from
    the model of all runs.
    """
    predictive = fit.predictive
    other = fit.predictive.other
    result = _paths(fit, predictive, column, points, focused, rng)
    if predictive.mode and other and other.emulated[column]:
        share = 1 - predictive.mode.chance(points)
        if focused:
            in_own, in_other = (
                fit.region(replace(f, other=None)).contains(points) for f in (predictive, other)
            )
            share = rng.random(len(points)) < np.where(in_own == in_other, share * in_own, in_other)
        result += share * (_paths(fit, other, column, points, focused, rng) - result)
    return fit.problem.scales[column].inverse(result)


def _paths(
    fit: WaveFit,
    predictive: Predictive,
    column: int,
    points: np.ndarray,
    focused: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    source = np.full(len(points), predictive.models.index(_coarsest(predictive, column)))
    if focused and sum(column in fitted.columns for fitted in predictive.models) > 1:
        pieces = np.array_split(points, -(-len(points) // fit.region().chunk))
        source = np.concatenate([predictive.trace(piece).source[:, column] for piece in pieces])
    result = np.empty((1 + PATHS, len(points)))
    for place in np.unique(source):
        fitted = predictive.models[place]
        rows = source == place
        model = _alone(fitted, column)
        result[:, rows] = output_mean(model, points[rows])
        if fit.training.varies(column):
            result[1:, rows] += output_errors(model, points[rows], rng)
            if model.noisy and focused:
                result[:, rows] += _noise(fitted, column, points[rows], rng)
        result[:, rows] = fitted.scale.inverse(result[:, rows])
    return result


def _noise(
    fitted: FittedModel, column: int, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A draw at each point, with the skew of the runs' own. Its size varies between paths."""
    j = int(np.flatnonzero(fitted.columns == column)[0])
    errors = fitted.errors[:, j]
    variance, doubt = fitted.model.scatter_with_doubt(points)
    draws = rng.choice(errors - errors.mean(), len(points)) / (errors.std() + 1e-300)
    scores = np.append(0, rng.standard_normal(PATHS))[:, None]
    return draws * np.sqrt(variance[:, j]) * np.exp(scores * doubt[:, j] / 2)
