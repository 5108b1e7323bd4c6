"""The likelihood of the targets, averaged over the emulator (Sürer et al., Lemma 3.1).

Everything is in logs and in the q latent outputs. Arrays have the latent outputs first and the
points last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.csgraph import connected_components
from scipy.special import log_ndtr

from hmwave.emulate.outputs import OutputModel
from hmwave.problem.targets import Target
from hmwave.scale import Scale, Scales

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True, eq=False)
class Observations:
    """Targets on the emulated scale. A value has `lower` equal to `upper`.

    `errors` holds their variances (c,) or their covariance (c, c). Intervals are independent.
    `scales` has the scale of each value whose error is not Gaussian on it, and `log_jacobian`
    keeps a density on that scale comparable with one off it. `sides` has the sds below and above
    of each value for which they differ.
    """

    lower: np.ndarray
    upper: np.ndarray
    errors: np.ndarray
    scales: Mapping[int, Scale] = field(default_factory=dict)
    log_jacobian: float = 0.0
    sides: Mapping[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, targets: Sequence[Target], cutoff: float, covariance: np.ndarray | None) -> Self:
        lower, upper, spread = np.array([target.emulated(cutoff) for target in targets]).T
        scales = {
            j: target.scale
            for j, target in enumerate(targets)
            if target.scale and target.value is not None and not target.has_error_model
        }
        sides: dict[int, np.ndarray] = {}
        for j, target in enumerate(targets):
            if j in scales or (target.value is not None and target.lopsided):
                value = np.array(target.value)
                lower[j] = upper[j] = target.scale.forward(value)
                both = np.array(target.sides) * target.scale.slope(value)
                spread[j] = both.mean()
                if target.lopsided:
                    sides[j] = both
        errors = spread**2 if covariance is None else covariance
        return cls(lower, upper, errors, scales, 0.0, sides)

    def on(self, columns: np.ndarray, scales: Scales) -> Self:
        """For a model of `columns` on further scales."""
        if not scales:
            return self
        ends = np.array([self.lower, self.upper])
        slopes = np.ones(len(self.lower))
        values: dict[int, Scale] = {}
        for place, j in enumerate(columns):
            scale = scales[place]
            if scale:
                scaled = scale.forward(ends[:, j])
                slopes[j] = min(scale.slope(ends[np.isfinite(scaled), j]), key=abs, default=1.0)
                ends[:, j] = np.sort(scaled)
                if scaled[0] == scaled[1]:
                    values[j] = scale
        errors = self.errors * (slopes**2 if self.errors.ndim == 1 else np.outer(slopes, slopes))
        log_jacobian = np.log(np.abs(slopes[list(values)])).sum()
        # A scale that mirrors an output swaps its sds below and above.
        sides = {
            j: (both * abs(slopes[j]))[:: int(np.sign(slopes[j]))] for j, both in self.sides.items()
        }
        return type(self)(ends[0], ends[1], errors, {**self.scales, **values}, log_jacobian, sides)

    @property
    def variances(self) -> np.ndarray:
        return self.errors if self.errors.ndim == 1 else self.errors.diagonal()


class Derivatives(NamedTuple):
    """The log likelihood's gradient (k, m) and minus its Hessian (k, k, m), in k latent means."""

    latents: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class _Observation(NamedTuple):
    """loading @ latent outputs, plus an error of this variance, lies in [lower, upper]."""

    loading: np.ndarray
    lower: float
    upper: float
    variance: float

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log density or probability, its slope in `mean`, and minus its second derivative."""
        total = np.maximum(variance, 1e-280) + self.variance
        sd = np.sqrt(total)
        low, high = (np.clip((end - mean) / sd, -1e100, 1e100) for end in (self.lower, self.upper))
        if self.lower == self.upper:
            return -(low**2) / 2 - np.log(sd) - _LOG_ROOT_2PI, low / sd, 1 / total
        # log(Φ(high) − Φ(low)), from whichever tail keeps its digits.
        near = log_ndtr(np.minimum(high, -low))
        far = log_ndtr(np.minimum(low, -high))
        log = near + np.log(np.maximum(-np.expm1(far - near), 1e-16))
        # φ at each end over that probability, from which a truncated normal's moments follow.
        at_low, at_high = (
            np.exp(np.minimum(-(end**2) / 2 - _LOG_ROOT_2PI - log, 30)) for end in (low, high)
        )
        slope = at_low - at_high
        curvature = np.clip(slope**2 + high * at_high - low * at_low, 0, 1)
        return log, slope / sd, curvature / total


class _LopsidedObservation(NamedTuple):
    """loading @ latent outputs is `value`, but for an error with these sds below and above."""

    loading: np.ndarray
    value: float
    sides: np.ndarray
    variance: float  # of a further, Gaussian error

    def _log_density(self, gap: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """A split normal plus a Gaussian of this `variance` is the sum of two skew normals."""
        sds = np.maximum(self.sides, 1e-6 * self.sides.max())[:, None]
        signs = np.array([[-1], [1]])
        total = sds**2 + variance
        log_weights = np.log(2 * sds / sds.sum())
        log_normals = -(gap**2 / total + np.log(total)) / 2 - _LOG_ROOT_2PI
        log_skews = log_ndtr(signs * gap * sds / np.sqrt(variance * total))
        return np.logaddexp(*(log_weights + log_normals + log_skews))

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `_Observation.moments`, by central differences."""
        variance = np.maximum(variance + self.variance, (1e-4 * self.sides.max()) ** 2)
        step = 0.01 * np.sqrt(variance + self.sides.min() ** 2)
        gap = mean - self.value
        below, log, above = (self._log_density(gap + k * step, variance) for k in (-1, 0, 1))
        slope = (above - below) / (2 * step)
        curvature = (2 * log - below - above) / step**2
        return log, slope, curvature.clip(0, 1 / variance)


_AnyObservation = _Observation | _LopsidedObservation


class TargetLikelihood:
    """N(z; μ, Σ + S), where Σ includes the variance that a basis leaves out.

    Whitening and a QR factorisation turn any number of values into at most q independent
    observations of the latent outputs, which are then absorbed one at a time. That is exact for
    values, and for intervals on outputs of their own; intervals that share a basis are absorbed
    by matching moments. Latent outputs that nothing connects form separate blocks.
    """

    def __init__(self, model: OutputModel, seen: Observations) -> None:
        columns = model.columns
        residual = model.residual
        lower = seen.lower[columns] - model.offset
        upper = seen.upper[columns] - model.offset
        variances = seen.variances[columns] + residual
        exact = (seen.lower[columns] == seen.upper[columns]) & ~np.isin(columns, list(seen.sides))
        self._root = np.sqrt(variances[exact])
        self.constant = -np.log(self._root).sum()
        if seen.errors.ndim == 2:
            errors = seen.errors[np.ix_(columns, columns)] + np.diag(residual)
            self._root = cholesky(errors, lower=True)
            self.constant = -np.log(self._root.diagonal()).sum()
        self._basis = model.basis[:, exact].T
        self._values = lower[exact]
        self._scales = Scales(seen.scales.get(j, Scale()) for j in columns[exact])
        self._observed = seen.lower[columns][exact]

        def as_it_is(j: int, latents: np.ndarray) -> _AnyObservation:
            loading = model.basis[latents, j]
            if columns[j] in seen.sides:
                return _LopsidedObservation(loading, lower[j], seen.sides[columns[j]], residual[j])
            return _Observation(loading, lower[j], upper[j], variances[j])

        loadings = self._whiten(self._basis)
        values = self._whiten(self._values[:, None])[:, 0]
        touched = (np.vstack([loadings, model.basis[:, ~exact].T]) != 0).astype(float)
        count, labels = connected_components(touched.T @ touched)
        self.blocks: list[tuple[np.ndarray, list[_AnyObservation]]] = []
        for label in range(count):
            latents = np.flatnonzero(labels == label)
            rows = np.flatnonzero(loadings[:, latents].any(axis=1))
            # With loadings = QR, the values say no more of the latent outputs than Qᵀ · values.
            q, r = np.linalg.qr(loadings[np.ix_(rows, latents)])
            projected = values[rows] @ q
            values[rows] -= q @ projected
            self.constant += len(r) * _LOG_ROOT_2PI
            reduced = [_Observation(row, z, z, 1.0) for row, z in zip(r, projected, strict=True)]
            others = np.flatnonzero(~exact & model.basis[latents].any(axis=0)).tolist()
            self.blocks.append((latents, [*reduced, *(as_it_is(j, latents) for j in others)]))
        # What is left of the values, no setting can explain.
        self.constant += seen.log_jacobian - values @ values / 2 - len(values) * _LOG_ROOT_2PI

    def _whiten(self, matrix: np.ndarray) -> np.ndarray:
        if self._root.ndim == 1:
            return matrix / self._root[:, None]
        return solve_triangular(self._root, matrix, lower=True, check_finite=False)

    def __call__(
        self, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, list[Derivatives]]:
        """The log likelihood (m,) and each block's derivatives, for latent outputs (q, m)."""
        total = np.full(mean.shape[1], self.constant)
        blocks = []
        updated = mean.copy()
        for latents, observations in self.blocks:
            prior_mean = mean[latents]
            prior_variance = variance[latents]
            gradient = np.zeros_like(prior_mean)
            curvature = np.zeros((len(latents), *prior_mean.shape))
            # A Kalman filter. With T the prior variances, the latent outputs so far have the mean
            # prior mean + T · gradient, and the covariance T − T · curvature · T.
            for observation in observations:
                loading = observation.loading[:, None]
                with_latents = loading * prior_variance
                direction = loading - np.einsum("ijm,jm->im", curvature, with_latents)
                expected = observation.loading @ (prior_mean + prior_variance * gradient)
                its_variance = (with_latents * direction).sum(axis=0)
                log, slope, bend = observation.moments(expected, its_variance)
                total += log
                gradient += slope * direction
                curvature += (bend * direction)[:, None] * direction
            blocks.append(Derivatives(latents, gradient, curvature))
            updated[latents] += prior_variance * gradient
        return total + self._scale_correction(updated) if self._scales else total, blocks

    def _scale_correction(self, latent: np.ndarray) -> np.ndarray:
        """A target's error is Gaussian in its own units, and not on the scale that is emulated.

        This swaps one misfit for the other, at the outputs that are likeliest given the targets.
        """
        errors = self._basis @ latent - self._values[:, None]
        observed = self._scales.inverse(self._observed)
        outputs = self._scales.inverse(self._observed + errors.T)
        true = np.clip((outputs - observed) * self._scales.slope(observed), -1e50, 1e50).T
        return (self._whiten(errors) ** 2 - self._whiten(true) ** 2).sum(axis=0) / 2
