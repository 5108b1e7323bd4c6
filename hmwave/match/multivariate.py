"""Multivariate implausibility, for targets whose errors are correlated (Vernon et al. 2010)."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtri, ndtr

from hmwave.emulate.outputs import OutputModel
from hmwave.match.regime import Regime
from hmwave.scale import Scales

_ELEMENTS = 2**21  # of the arrays for the points that are worked on at a time


def squared_distance(
    model: OutputModel,
    latent: np.ndarray,
    observed: np.ndarray,
    covariance: np.ndarray,
    forgiven: np.ndarray,
) -> np.ndarray:
    """(z − m)ᵀ(Σ + BᵀTB)⁻¹(z − m), at m points with the `latent` means and variances T (2, q, m).

    B is the model's basis and Σ the `covariance`. By Woodbury's identity each point needs only a
    q × q solve. The k outputs that are `forgiven` (m, k) at each point are left out.
    """
    count = latent.shape[2]
    # Whiten by Σ = LLᵀ. Split the outputs' space into the basis's, QR = L⁻¹Bᵀ, and the rest.
    root = cholesky(covariance, lower=True)
    errors = observed - model.offset - latent[0].T @ model.basis
    errors = solve_triangular(root, errors.T, lower=True).T
    q, r = np.linalg.qr(solve_triangular(root, model.basis.T, lower=True))
    axes = errors[:0]
    if forgiven.size:
        axes = solve_triangular(root, np.eye(len(root)), lower=True).T
    result = np.empty(count)
    step = max(1, _ELEMENTS // (r.size + forgiven.shape[1] * len(q)))
    for start in range(0, count, step):
        rows = slice(start, start + step)
        # The products, under the precision, of the errors and of each forgiven output's axis.
        vectors = np.concatenate([errors[rows, None], axes[forgiven[rows]]], axis=1)
        inside = vectors @ q
        outside = vectors - inside @ q.T
        scaled = r * np.sqrt(latent[1].T[rows, None, :])
        products = outside @ outside.mT
        products += inside @ np.linalg.solve(scaled @ scaled.mT + np.eye(len(r)), inside.mT)
        # Leaving an output out is the same as giving it the error that fits the others best.
        explained = products[:, :1, 1:] @ np.linalg.solve(products[:, 1:, 1:], products[:, 1:, :1])
        result[rows] = np.maximum(products[:, 0, 0] - explained[:, 0, 0], 0)
    return result


def joint_implausibility(
    regime: Regime,
    points: np.ndarray,
    covariance: np.ndarray,
    by_target: np.ndarray,
    forgiven: int,
    draws: int | None = None,
) -> np.ndarray:
    """The root of the squared distance, scaled to pass the cutoff as rarely as one target does.

    It covers the targets whose emulators are trusted, less at each point the `forgiven` ones that
    are worst `by_target`. An output on a scale counts by its mean and variance in its own units.
    A target with an infinite variance is left out.
    """
    bands = regime.bands
    coarsest = [levels[0] for levels in regime.target_groups]
    columns = np.array(
        sorted(c for fitted in coarsest for c in fitted.columns[fitted.trusted]), int
    )
    columns = columns[np.isfinite(covariance.diagonal()[columns])]
    covariance = covariance + np.eye(len(bands)) * (regime.margin / bands.cutoff) ** 2
    errors = covariance[np.ix_(columns, columns)]
    result = np.zeros(len(points))
    # Errors with no correlation leave the nth rule all that there is to say.
    if len(columns) <= forgiven or (forgiven and np.count_nonzero(errors) == len(errors)):
        return result
    worst = np.argsort(-by_target[:, columns], axis=1, kind="stable")[:, :forgiven]
    of_run = bands.of_run[columns]
    depths = regime.depths(points)
    for depth in np.unique(depths):
        rows = depths == depth
        model, scales = regime.joint(columns, depth)
        latent = model.latent(points[rows], draws, of_run)
        if scales:  # an output on a scale has an emulator of its own
            own_scales = Scales(scales[column] for column in np.abs(model.basis).argmax(axis=1))
            latent = own_scales.moments(latent[0].T, latent[1].T).mT
        total = errors + np.diag(np.where(of_run, model.residual, model.unexplained))
        result[rows] = squared_distance(model, latent, bands.upper[columns], total, worst[rows])
    critical = chdtri(len(columns) - forgiven, max(2 * ndtr(-bands.cutoff), 1e-300))
    return bands.cutoff * np.sqrt(result / critical)
