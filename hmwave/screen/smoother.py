"""Smoothers that learn nothing from the outputs, so that bad runs cannot bend them."""

import numpy as np
from scipy.spatial.distance import cdist

_LENGTHS = (0.15, 0.4, 1.0)  # from rippling outputs to nearly linear ones
_NUGGET = 0.01  # keeps a smoother from chasing single runs


def residual_makers(x: np.ndarray) -> list[np.ndarray]:
    """For each of a few Gaussian processes, the matrix that turns outputs into left-out errors.

    The error of run i is (K⁻¹y)ᵢ / K⁻¹ᵢᵢ (Rasmussen and Williams 2006, equation 5.12).
    """
    squares = cdist(x, x, "sqeuclidean") / x.shape[1]
    makers = []
    for length in _LENGTHS:
        covariance = 1 + np.exp(-squares / (2 * length**2)) + _NUGGET * np.eye(len(x))
        precision = np.linalg.inv(covariance)
        makers.append(precision / precision.diagonal()[:, None])
    return makers


def roughness(makers: list[np.ndarray], y: np.ndarray) -> np.ndarray:
    """The mean absolute left-out error of each output, under the smoother that suits it best."""
    centred = y - y.mean(axis=0)
    return np.min([np.abs(maker @ centred).mean(axis=0) for maker in makers], axis=0)
