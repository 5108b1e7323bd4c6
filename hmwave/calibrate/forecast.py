"""One output at many points: the emulator's mean, and functions drawn from its posterior."""

import numpy as np
from scipy.linalg import eigh

from hmwave.emulate.likelihood import mean_terms
from hmwave.emulate.mixture import Emulator
from hmwave.emulate.outputs import OutputModel

DRAWS = 200
_COMPONENTS = 8  # hyperparameter samples that the draws share, over all of a model's emulators
_ANCHORS = 200
_CACHE = 2**16


def latent_mean(
    emulator: Emulator, points: np.ndarray, components: int | None = None
) -> np.ndarray:
    """The mean of `Emulator.predict`, without the cost of its variances."""
    thetas, alpha = emulator.thetas[:components, :-1], emulator.alpha[:components]
    cross = emulator.kernel.against(emulator.x, thetas)
    mean = mean_terms(points, emulator.mean) @ emulator.beta[:components].mean(axis=0)
    step = max(_CACHE // alpha.size, 16)
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        mean[rows] += (cross(points[rows], slice(None)) @ alpha[:, :, None]).mean(axis=0)[:, 0]
    return emulator.offset + emulator.scale * mean


def output_mean(model: OutputModel, points: np.ndarray) -> np.ndarray:
    """The mean of a model of one output."""
    latent = np.array([latent_mean(emulator, points) for emulator in model.emulators])
    return model.offset + model.basis[:, 0] @ latent


def output_errors(model: OutputModel, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of the true output minus `output_mean`, shape (DRAWS, m), widened as predictions are.

    What a basis leaves out may be the same at every point, so it moves a whole draw.
    """
    components = max(_COMPONENTS // len(model.emulators), 1)
    errors = np.zeros((DRAWS, len(points)))
    for emulator, loading in zip(model.emulators, model.basis[:, 0], strict=True):
        errors += loading * _latent_errors(emulator, points, components, rng)
    if not model.noisy:
        errors += np.sqrt(model.residual) * rng.standard_normal((DRAWS, 1))
    return model.widening * errors


def _latent_errors(
    emulator: Emulator, points: np.ndarray, components: int, rng: np.random.Generator
) -> np.ndarray:
    """Exact draws at some anchor points, kriged to the rest, which keep their own variance."""
    anchors = points[rng.permutation(len(points))[:_ANCHORS]]
    found = emulator.predict(points, components)
    errors = rng.standard_normal((DRAWS, len(points)))
    for c, draws in enumerate(np.array_split(errors, len(found.means))):
        values, vectors = eigh(emulator.covariance(anchors, anchors, c))
        kept = values > max(1e-8 * values[-1], 1e-12 * emulator.signal[c])  # above rounding
        modes = emulator.covariance(points, anchors, c) @ (vectors[:, kept] / np.sqrt(values[kept]))
        draws *= np.sqrt(np.maximum(found.variances[c] - np.vecdot(modes, modes), 0))
        draws += rng.standard_normal((len(draws), kept.sum())) @ modes.T
        draws += found.means[c] - found.mean
    return errors
