"""Multivariate implausibility, for targets whose errors are correlated (Vernon et al. 2010)."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtri, ndtr

from hmwave.emulate.outputs import OutputModel
from hmwave.fit.predictive import Predictive
from hmwave.problem.scale import Scales

_ELEMENTS = 2**21


def squared_distance(
    model: OutputModel,
    points: np.ndarray,
    observed: np.ndarray,
    covariance: np.ndarray,
    draws: int | None = None,
    scales: Scales | None = None,
    forgiven: np.ndarray | None = None,
) -> np.ndarray:
    """(z − m)ᵀ(Σ + V)⁻¹(z − m), where V is the emulator's covariance between outputs.

    V is BᵀTB plus a constant diagonal, with T the q latent variances and any noise, so by
    Woodbury's identity each point needs only a q × q solve. An output on one of the `scales` has an
    emulator of its own, and counts by its mean and variance in its own units. The k outputs that
    are `forgiven` (m, k) at each point are left out.
    """
    latent = [emulator.predict(points, draws) for emulator in model.emulators]
    means, variances = np.array([[p.mean, p.variance] for p in latent]).transpose(1, 2, 0)
    if model.noisy:
        shared = (model.basis * model.of_run).any(axis=1)
        variances += shared * np.transpose([e.noise(points)[0] for e in model.emulators])
    if scales:
        columns = np.abs(model.basis).argmax(axis=1)
        means, variances = Scales(scales[column] for column in columns).moments(means, variances)
    errors = observed - model.offset - means @ model.basis
    sds = np.sqrt(variances)
    constant = model.residual * (model.of_run if model.noisy else model.widening**2)
    root = cholesky(covariance + np.diag(constant), lower=True)
    errors = solve_triangular(root, errors.T, lower=True).T
    # Scaling whole latent outputs keeps their directions, which scaling each output would not.
    weights = model.basis**2 / covariance.diagonal()
    sds *= np.sqrt(weights @ model.widening**2 / np.maximum(weights.sum(axis=1), 1e-300))
    q, r = np.linalg.qr(solve_triangular(root, model.basis.T, lower=True))
    left_out = np.empty((len(points), 0), dtype=int) if forgiven is None else forgiven
    units = solve_triangular(root, np.eye(len(root)), lower=True).T if left_out.size else errors
    result = np.empty(len(points))
    step = max(1, _ELEMENTS // (r.size + left_out[:1].size * len(q)))
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        # The products, under the precision, of the errors and of each forgiven output's direction.
        vectors = np.concatenate([errors[rows, None], units[left_out[rows]]], axis=1)
        inside = vectors @ q
        scaled = r * sds[rows, None, :]
        outside = vectors - inside @ q.T
        products = outside @ outside.mT
        products += inside @ np.linalg.solve(scaled @ scaled.mT + np.eye(len(r)), inside.mT)
        explained = products[:, :1, 1:] @ np.linalg.solve(products[:, 1:, 1:], products[:, 1:, :1])
        result[rows] = np.maximum(products[:, 0, 0] - explained[:, 0, 0], 0)
    return result


def joint_implausibility(
    predictive: Predictive,
    points: np.ndarray,
    covariance: np.ndarray,
    by_target: np.ndarray,
    draws: int | None = None,
) -> np.ndarray:
    """The root of the squared distance, scaled to pass the cutoff as rarely as one target does.

    It covers the targets whose emulators are trusted, less those that `nth` forgives any miss of:
    at each point, the worst `by_target`. The least favourable level counts.
    """
    bands = predictive.bands
    result = np.zeros(len(points))
    coarse = [c for m in predictive.of_targets if not m.level for c in m.columns[m.trusted]]
    columns = np.sort(coarse).astype(int)
    count = 0 if predictive.bound else predictive.nth - 1
    observed = bands.upper[columns]
    errors = covariance[np.ix_(columns, columns)]
    # Errors with no correlation leave the nth rule all that there is to say.
    if len(columns) <= count or (count and np.count_nonzero(errors) == len(errors)):
        return result
    forgiven = np.argsort(-by_target[:, columns], axis=1, kind="stable")[:, :count]
    critical = chdtri(len(columns) - count, max(2 * ndtr(-bands.cutoff), 1e-300))
    for level in sorted({fitted.level for fitted in predictive.models}):
        model, scales = predictive.joint(columns, level)
        distances = squared_distance(model, points, observed, errors, draws, scales, forgiven)
        result = np.maximum(result, distances)
    return bands.cutoff * np.sqrt(result / critical)
