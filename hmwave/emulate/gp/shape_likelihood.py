"""The posterior of a shaped kernel's hyperparameters, and its optimisation.

A shape has up to hundreds of hyperparameters, too many to optimise by gradients alone. The
average information matrix (Gilmour, Thompson and Cullis 1995) stands in for the curvature at
little more than the gradient's cost, and with it Newton's method takes some ten steps.

The notation is that of `likelihood`. Gradients and curvatures are taken in the prior's normal
scores, in which the prior is a standard Gaussian.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import prior_log_length
from hmwave.emulate.gp.likelihood import (
    LENGTH_PRIOR_SD,
    NUGGET_FLOOR,
    NUGGET_PRIOR,
    RIDGE,
    Likelihood,
    cholesky,
    nugget,
    solve_lower,
)
from hmwave.emulate.gp.shape import MOST_LOG_AMPLITUDE, Shape, ShapedKernel, warp_derivative

# Where directions may take over their work, all log lengths share a further N(1, 3²). Otherwise
# switching the axes off would cost the prior of every length in turn.
_SHARED_MEAN = 1.0
_SHARED_SD = 3.0
_MOST_SCORE = 7.0  # prior sds, beyond which the density counts as zero
_LEAST_GAIN = 0.15  # in log density: a step that promises or gives less is as good as at the mode
_LONGEST_STEP = 1.0  # in prior sds: the curvature says little about anywhere further
_HOPE = 4.0  # times its last three gains: the most that the log posterior is expected still to rise


@dataclass(frozen=True, eq=False)
class Mode:
    """A maximum of the posterior. Its `curvature` is the identity where the runs say nothing."""

    kernel: ShapedKernel
    theta: np.ndarray
    log_posterior: float
    curvature: np.ndarray

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation to the log of the posterior's mass."""
        return self.log_posterior - np.linalg.slogdet(self.curvature).logabsdet / 2

    @property
    def shape(self) -> Shape:
        return self.kernel.shape(self.theta[None, :-1])

    def as_draw(self, folds: np.ndarray | None = None) -> Hyperparameters:
        return Hyperparameters(self.kernel, self.theta[None], folds=folds)


class _Factors(NamedTuple):
    """What derivatives reuse: the radial kernel's q, L, L⁻¹[H, y] and R."""

    q: np.ndarray
    cholesky: np.ndarray
    whitened: np.ndarray
    r: np.ndarray


class _Point(NamedTuple):
    """Hyperparameters with their log posterior. Where that is −∞ there are no `factors`."""

    theta: np.ndarray
    log_posterior: float
    factors: _Factors | None = None


class ShapeLikelihood(Likelihood[ShapedKernel]):
    """The posterior for a shaped kernel.

    With an amplitude a, it is the plain model of y / a with the mean terms H / a, and the change
    of variable adds −Σ log a.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ridge = RIDGE * np.eye(len(self._powers))
        d = self.kernel.inputs
        counts = [d, len(self.kernel.sizes), 1]  # the lengths, the parts' scores and the nugget
        nugget_mean, nugget_sd = NUGGET_PRIOR[self.noisy]
        self.prior_mean = np.repeat([prior_log_length(d), 0, nugget_mean], counts)
        self._prior_sd = np.repeat([LENGTH_PRIOR_SD, 1, nugget_sd], counts)
        # θ = prior mean + root · scores, where the root is that of the prior's covariance.
        self._root = np.diag(self._prior_sd)
        if self.kernel.directions:
            self.prior_mean[:d] += _SHARED_MEAN
            sd_in_step = np.hypot(LENGTH_PRIOR_SD, _SHARED_SD * np.sqrt(d))
            self._root[:d, :d] += (sd_in_step - LENGTH_PRIOR_SD) / d
        self._to_scores = np.linalg.inv(self._root)

    def _points(self, thetas: np.ndarray) -> Iterator[_Point]:
        """Evaluate each row of `thetas`, with one matrix over the runs in memory at a time."""
        kernel = self.kernel
        scores = (thetas - self.prior_mean) @ self._to_scores.T
        possible = np.abs(scores).max(axis=1) <= _MOST_SCORE
        bounded = np.where(possible[:, None], thetas, 0)  # the others could overflow
        shape = kernel.shape(bounded[:, :-1])
        w = kernel.warped(self.x, shape)
        features = shape.features(w)
        log_amplitudes = shape.log_amplitudes(w)
        columns = self._columns * np.exp(-log_amplitudes)[:, :, None]
        # The change of variable, and the log prior.
        other_terms = -log_amplitudes.sum(axis=1) - np.vecdot(scores, scores) / 2
        for i, added in enumerate(nugget(bounded)):
            q = kernel.q_within(features[i])
            packed_q, _ = lapack.dtrttp(q.T, uplo="L")
            factor = cholesky(kernel.radial.correlation(packed_q), self.n, added * self.weights)
            if factor is None or not possible[i]:
                yield _Point(thetas[i], -np.inf)
                continue
            whitened = solve_lower(factor, columns[i])
            # This is `regress`, without NumPy's overhead. Only R's upper triangle is valid.
            r = lapack.dgeqrf(np.concatenate([whitened, self._ridge]))[0][: len(self._ridge)]
            log_posterior = other_terms[i] + self._log_likelihood(factor.diagonal(), r)
            yield _Point(thetas[i], log_posterior, _Factors(q, factor, whitened, r))

    def _at(self, theta: np.ndarray) -> _Point:
        return next(self._points(theta[None]))

    def log_posterior(self, thetas: np.ndarray) -> np.ndarray:
        return np.array([point.log_posterior for point in self._points(thetas)])

    def _effects(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What each hyperparameter but the nugget does to the runs, as a column of three arrays.

        It moves every run's features along one line. Run i has the speed vᵢ and the position sᵢ on
        that line, and its log amplitude rises at the rate gᵢ. So the covariances change by

            ∂Kᵢⱼ = Dᵢⱼ (sᵢ − sⱼ)(vᵢ − vⱼ) + (gᵢ + gⱼ) Kᵢⱼ,   where D = 2 · factor · ∂K/∂q.

        Returns the speeds v, the positions s and the rises g.
        """
        kernel = self.kernel
        shape = kernel.shape(theta[None, :-1])
        w = kernel.warped(self.x, shape)[0]
        lengths, warps, directions, slopes = (part[0] for part in shape)
        along_axes = w / lengths
        along_directions = w @ directions
        zero = np.zeros_like(w)

        # One (v, s, g) for each block of hyperparameters, with the log lengths first.
        blocks = [(-along_axes, along_axes, zero)]
        if kernel.warps:
            bend = warp_derivative(kernel.warps, self.x, warps)
            position = along_axes / lengths + along_directions @ directions.T
            blocks.append((bend, position, bend * slopes))
        for position in along_directions.T:
            blocks.append((w, zero + position[:, None], zero))
        if kernel.amplitude:
            blocks.append((zero, zero, w))
        speeds, positions, rises = map(np.hstack, zip(*blocks, strict=True))

        # The chain rule, through size · sinh(u) and through the amplitude's tanh.
        d = kernel.inputs
        by_score = np.append(np.ones(d), kernel.sizes * np.cosh(theta[d:-1]))
        levelling = 1 - np.tanh(w @ slopes / MOST_LOG_AMPLITUDE)[:, None] ** 2
        return speeds * by_score, positions - positions.mean(axis=0), rises * by_score * levelling

    def _derivatives(self, theta: np.ndarray, factors: _Factors) -> tuple[np.ndarray, np.ndarray]:
        """The log posterior's gradient and curvature. They may overwrite the factors' q.

        With α = Py / √S, the average information between two hyperparameters is
        ½ (n − p) (∂₁K α)ᵀ (P − ααᵀ) (∂₂K α), where ααᵀ is what the unknown signal variance takes.
        """
        factor = factors.cholesky
        orthonormal = blas.dtrsm(1.0, factors.r, factors.whitened, side=1)  # Q
        u = solve_lower(factor, orthonormal, transposed=True)
        k_u = blas.dtrmm(1.0, factor, orthonormal, lower=1)  # KU = LQ
        alpha = u[:, -1:]
        k_alpha = k_u[:, -1:]
        free_nugget = nugget(theta) - NUGGET_FLOOR  # which is its own derivative
        speeds, positions, rises = self._effects(theta)
        slope = self.kernel.radial.derivative(factors.q)
        slope *= 2 * self.kernel.radial.factor  # D
        np.fill_diagonal(slope, 0)

        # The gradient is ½ tr(W ∂K) (R&W 5.9). By symmetry, the first term of ∂K gives
        # Σᵢ vᵢ Σⱼ WᵢⱼDᵢⱼ (sᵢ − sⱼ), and the second gives Σᵢ gᵢ (WK)ᵢᵢ.
        sensitivity = self._sensitivity(factor, u)
        by_nugget = (sensitivity.diagonal() * self.weights).sum() * free_nugget / 2
        sensitivity *= slope.T
        sums = blas.dsymm(1.0, sensitivity, np.column_stack([np.ones(self.n), positions]), lower=1)
        by_shape = (speeds * (positions * sums[:, :1] - sums[:, 1:])).sum(axis=0)
        by_shape += ((u * k_u) @ self._powers - 1) @ rises
        gradient = np.append(by_shape, by_nugget) @ self._root
        gradient -= self._to_scores @ (theta - self.prior_mean)  # the prior's

        # ∂K α, one column a hyperparameter, with (sᵢ − sⱼ)(vᵢ − vⱼ) multiplied out.
        slope *= alpha.T
        changes = speeds * (positions * slope.sum(axis=1, keepdims=True) - slope @ positions)
        changes += slope @ (positions * speeds) - positions * (slope @ speeds) + rises * k_alpha
        nugget_change = (free_nugget * self.weights * alpha.T).T
        whitened = solve_lower(factor, np.hstack([changes, nugget_change]))
        if self.kernel.amplitude:  # the last term of ∂K α is K(gα), and L⁻¹K is Lᵀ
            whitened[:, :-1] += blas.dtrmm(1.0, factor, rises * alpha, lower=1, trans_a=1)

        # P − ααᵀ is L⁻ᵀ(I − QQᵀ)L⁻¹, and the prior adds the identity.
        residuals = (whitened - orthonormal @ (orthonormal.T @ whitened)) @ self._root
        information = self._powers[-1] / 2 * (residuals.T @ residuals)
        return gradient, information + np.eye(len(theta))

    def _step(
        self, here: _Point, gradient: np.ndarray, curvature: np.ndarray, damping: float
    ) -> tuple[_Point, float]:
        """A Newton step, damped until it rises (Levenberg and Marquardt), and the next damping."""
        for _ in range(6):  # each failure quadruples the damping, so later steps would be nothing
            _, step, _ = lapack.dposv(curvature + damping * np.eye(len(gradient)), gradient)
            if not step @ gradient / 2 > (0 if damping else _LEAST_GAIN):
                break
            length = np.abs(self._root @ step / self._prior_sd).max()
            step *= min(1, _LONGEST_STEP / length)
            tried = self._at(here.theta + self._root @ step)

            # As in a trust region, damp by how much of its promise the quadratic model kept.
            bend = step @ curvature @ step
            gain = tried.log_posterior - here.log_posterior
            gain_ratio = gain / (step @ gradient - bend / 2)
            if gain_ratio < 0.25:
                damping = max(4 * damping, bend / (step @ step) / 2)
            elif gain_ratio > 0.6:
                damping = damping / 4 if damping > 1 else 0.0
            if gain > 0:
                return tried, damping
        return here, damping

    def optimise(self, start: np.ndarray, steps: int, bar: float = -np.inf) -> Mode:
        """Take at most so many steps. Give up if the log evidence will not reach the `bar`."""
        scores = self._to_scores @ (start - self.prior_mean)
        theta = self.prior_mean + self._root @ scores.clip(1 - _MOST_SCORE, _MOST_SCORE - 1)
        here = self._at(theta)
        while not here.factors and theta[-1] < 0:
            theta[-1] += 2  # K has no factor with so small a nugget
            here = self._at(theta)

        mode = Mode(self.kernel, theta, here.log_posterior, np.eye(len(theta)))
        damping = 0.0
        history = [here.log_posterior]
        while here.factors and len(history) <= steps:
            gradient, curvature = self._derivatives(here.theta, here.factors)
            here, damping = self._step(here, gradient, curvature, damping)
            mode = Mode(self.kernel, here.theta, here.log_posterior, curvature)
            history.append(here.log_posterior)
            if history[-1] - history[-2] <= _LEAST_GAIN:
                break
            if len(history) > 5 and mode.log_evidence + _HOPE * (history[-1] - history[-4]) < bar:
                break
        return mode

    def covariance(self, mode: Mode) -> np.ndarray:
        """That of the Gaussian which approximates the posterior at a mode.

        Rotating two directions into each other changes no prediction, so the posterior is a ring.
        A straight line would leave the ring, so those rotations are given the largest curvature.
        """
        kernel = self.kernel
        blocks = np.arange(kernel.inputs, len(mode.theta) - 1).reshape(-1, kernel.inputs)
        places = blocks[kernel.direction_blocks]
        scores = mode.theta[places]
        among_directions = np.ix_(places.ravel(), places.ravel())
        curvature = mode.curvature.copy()
        for i, j in combinations(range(kernel.directions), 2):
            rotation = np.zeros_like(scores)
            rotation[i] = np.sinh(scores[j]) / np.cosh(scores[i])
            rotation[j] = -np.sinh(scores[i]) / np.cosh(scores[j])
            rotation /= np.linalg.norm(rotation) + 1e-12
            largest = mode.curvature[among_directions].max()
            curvature[among_directions] += largest * np.outer(rotation, rotation)
        values, vectors = np.linalg.eigh(curvature)
        root = self._root @ vectors / np.sqrt(np.clip(values, 1, 1e12))  # no wider than the prior
        return root @ root.T
