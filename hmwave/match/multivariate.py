"""Multivariate implausibility, for targets whose errors are correlated (Vernon et al. 2010)."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtri, ndtr

from hmwave.emulate.outputs import OutputModel
from hmwave.match.focus import Focus
from hmwave.problem.scale import Scales

_ELEMENTS = 2**21


def squared_distance(
    model: OutputModel,
    points: np.ndarray,
    observed: np.ndarray,
    covariance: np.ndarray,
    draws: int | None = None,
    scales: Scales | None = None,
) -> np.ndarray:
    """(z − m)ᵀ(Σ + V)⁻¹(z − m), where V is the emulator's covariance between outputs.

    V is BᵀTB plus a constant diagonal, with T the q latent variances, so by Woodbury's identity
    each point needs only a q × q solve. An output on one of the `scales` has an emulator of its
    own, and counts by its mean and variance in its own units.
    """
    latent = [emulator.predict(points, draws) for emulator in model.emulators]
    means, variances = np.array([[p.mean, p.variance] for p in latent]).transpose(1, 2, 0)
    if scales:
        columns = np.abs(model.basis).argmax(axis=1)
        means, variances = Scales(scales[column] for column in columns).moments(means, variances)
    errors, sds = observed - model.offset - means @ model.basis, np.sqrt(variances)
    constant = model.typical_noise if model.noisy else model.residual * model.widening**2
    root = cholesky(covariance + np.diag(constant), lower=True)
    errors = solve_triangular(root, errors.T, lower=True).T
    # Scaling whole latent outputs keeps their directions, which scaling each output would not.
    weights = model.basis**2 / covariance.diagonal()
    sds *= np.sqrt(weights @ model.widening**2 / np.maximum(weights.sum(axis=1), 1e-300))
    q, r = np.linalg.qr(solve_triangular(root, model.basis.T, lower=True))
    inside = errors @ q
    result = ((errors - inside @ q.T) ** 2).sum(axis=1)
    step = max(1, _ELEMENTS // r.size)
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        scaled = r * sds[rows, None, :]
        matrices = scaled @ scaled.mT + np.eye(len(r))
        result[rows] += np.vecdot(
            inside[rows], np.linalg.solve(matrices, inside[rows, :, None])[..., 0]
        )
    return result


def joint_implausibility(
    focus: Focus, points: np.ndarray, covariance: np.ndarray, draws: int | None = None
) -> np.ndarray:
    """The root of the squared distance, scaled to pass the cutoff as rarely as one target does.

    It covers the targets whose emulators are trusted, and the least favourable level counts.
    """
    bands, result = focus.bands, np.zeros(len(points))
    coarse = [c for m in focus.of_targets if not m.level for c in m.columns[m.trusted]]
    columns = np.sort(coarse).astype(int)
    if not len(columns):
        return result
    critical = chdtri(len(columns), max(2 * ndtr(-bands.cutoff), 1e-300))
    observed, errors = bands.upper[columns], covariance[np.ix_(columns, columns)]
    for level in sorted({guarded.level for guarded in focus.models}):
        model, scales = focus.joint(columns, level)
        result = np.maximum(
            result, squared_distance(model, points, observed, errors, draws, scales)
        )
    return bands.cutoff * np.sqrt(result / critical)
