"""One output at many points: its emulated mean, and functions drawn from its posterior."""

import numpy as np
from scipy.linalg import eigh

from hmwave.emulate.emulator import Emulator
from hmwave.emulate.outputs import OutputModel

PATHS = 200  # enough for the ends of a 95% band
_DRAWS = 8  # of the hyperparameters, which the paths share, over all of a model's emulators
_ANCHORS = 200  # points at which paths are exact; their cost is the cube of this


def output_mean(model: OutputModel, points: np.ndarray) -> np.ndarray:
    """The mean of a model of one output."""
    latent = np.array([emulator.mean(points) for emulator in model.emulators])
    return model.offset + model.basis[:, 0] @ latent


def output_errors(model: OutputModel, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Paths of the true output minus `output_mean`, shape (PATHS, m).

    What a basis leaves out may be the same at every point, so it moves a whole path.
    """
    draws = slice(max(_DRAWS // len(model.emulators), 1))
    errors = np.zeros((PATHS, len(points)))
    for emulator, loading in zip(model.emulators, model.basis[:, 0], strict=True):
        errors += loading * _latent_errors(emulator.take(draws), points, rng)
    return errors + np.sqrt(model.unexplained) * rng.standard_normal((PATHS, 1))


def _latent_errors(emulator: Emulator, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Exact paths at some anchor points, kriged to the rest, which keep their own variance."""
    anchors = points[rng.permutation(len(points))[:_ANCHORS]]
    prediction = emulator.predict(points)
    errors = rng.standard_normal((PATHS, len(points)))
    for draw, paths in enumerate(np.array_split(errors, emulator.draws)):
        with_anchors = emulator.take(slice(draw, draw + 1)).covariance(anchors)
        values, vectors = eigh(with_anchors(anchors)[0])
        kept = values > max(
            1e-8 * values[-1], 1e-12 * emulator.process.signal[draw]
        )  # above rounding
        modes = with_anchors(points)[0] @ (vectors[:, kept] / np.sqrt(values[kept]))
        paths *= np.sqrt(np.maximum(prediction.variances[draw] - np.vecdot(modes, modes), 0))
        paths += rng.standard_normal((len(paths), kept.sum())) @ modes.T
        paths += prediction.means[draw] - prediction.mean
    return errors
