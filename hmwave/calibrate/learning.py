"""How much of the likelihood's variance a run removes (Sürer et al., Lemmas 3.1 and 4.1)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hmwave.calibrate.likelihood import Derivatives

_LEAST = 1e-14  # of a variance: what is left of it when rounding says that nothing is


def log_second_moment(
    blocks: Sequence[Derivatives], explained: Callable[[int], np.ndarray], rows: slice = slice(None)
) -> np.ndarray:
    """log E[L′²] − log L², where the mean likelihood L becomes L′ once a run is known.

    `explained(j)` is the variance φ of the change in latent mean j, with shape (points, runs),
    and `rows` are those points' places in `blocks`. With the gradient a and the curvature P,
    Lemma 4.1 reduces to

        aᵀ(φ⁻¹ + P)⁻¹a − ½ log|I + φP| − ½ log|I − φP|.

    If φ is all of the emulator's variance, this is the second moment in Lemma 3.1.
    """
    total: Any = 0.0
    for latents, gradient, curvature in blocks:
        a = gradient[:, rows, None]
        p = curvature[:, :, rows, None]
        if len(latents) == 1:
            total += _alone(explained(latents[0]), a[0], p[0, 0])
        else:
            inverse = 1 / np.maximum([explained(latent) for latent in latents], 1e-290)
            plus, solved = _factorise(inverse, np.concatenate([p, a[None]]))
            minus, _ = _factorise(inverse, -p)
            total += np.einsum("k...,k...->...", solved, solved) - np.log(plus * minus) / 2
    return total


def _alone(phi: np.ndarray, a: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The formula for one latent output, with few passes over memory. It overwrites `phi`."""
    share = phi * p
    phi *= a * a
    phi /= share + 1
    share *= share
    np.log1p(np.multiply(share, _LEAST - 1, out=share), out=share)
    share *= 0.5
    return np.subtract(phi, share, out=phi)


def _factorise(diagonal: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky's method on D + M, for all pairs at once: |I + D⁻¹M|, and the factor's last row.

    A row appended to M comes out multiplied by the inverse factor. LAPACK would take several
    times as long over so many small matrices.
    """
    factor = np.empty((len(matrix), *diagonal.shape))
    determinant = np.ones(diagonal.shape[1:])
    for j, own in enumerate(diagonal):
        column = factor[j:, j]
        np.einsum("ik...,k...->i...", factor[j:, :j], factor[j, :j], out=column)
        np.subtract(matrix[j:, j], column, out=column)
        pivot = np.maximum(column[0] + own, _LEAST * own)
        determinant *= pivot / own
        column[1:] *= 1 / np.sqrt(pivot)
    return np.maximum(determinant, 1e-150), factor[-1]


def log_excess(log_ratio: np.ndarray) -> np.ndarray:
    """log(exp(x) − 1), which turns a log second moment into a log variance."""
    log_ratio = np.maximum(log_ratio, 1e-300)
    return log_ratio + np.log(-np.expm1(-log_ratio))
