"""The continuous ranked probability score of a Gaussian mixture (Grimit et al. 2006)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf

from hmwave.emulate.protocol import Mixture
from hmwave.errors import InputError
from hmwave.match.implausibility import checked


def _expected_absolute(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E|X| for a Gaussian X."""
    z = np.clip(mean / sd, -40, 40)
    return sd * np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) + mean * erf(z / np.sqrt(2))


def mixture_crps(
    value: ArrayLike, means: ArrayLike, sds: ArrayLike, weights: ArrayLike | None = None
) -> np.ndarray:
    """The continuous ranked probability score of a Gaussian mixture.

    It is `E|X − value| − ½ E|X − X'|`, for independent draws X and X' from the mixture.

    Parameters
    ----------
    value : array_like, shape (...)
        What was observed.
    means, sds : array_like, shape (..., components)
        The mixture's Gaussians.
    weights : array_like, shape (..., components), optional
        Equal by default. They need not add up to one.

    Returns
    -------
    ndarray, shape (...)
        In the units of `value`; lower is better.
    """
    observed = np.asarray(value, dtype=float)[..., None]
    m, s, w, z = checked(means, sds, 1.0 if weights is None else weights, observed)
    if (w < 0).any() or not w.sum(axis=-1).all():
        raise InputError("weights must not be negative, nor all zero.")
    w = w / w.sum(axis=-1, keepdims=True)
    score = (w * _expected_absolute(z - m, s) - w**2 * s / np.sqrt(np.pi)).sum(axis=-1)
    for i in range(1, m.shape[-1]):
        apart = _expected_absolute(m[..., [i]] - m[..., :i], np.hypot(s[..., [i]], s[..., :i]))
        score -= w[..., i] * (w[..., :i] * apart).sum(axis=-1)
    return score


def crps(value: np.ndarray, prediction: Mixture) -> np.ndarray:
    """`mixture_crps` of an emulator's prediction."""
    means, variances = (np.moveaxis(part, 0, -1) for part in prediction)
    return mixture_crps(value, means, np.sqrt(variances))
