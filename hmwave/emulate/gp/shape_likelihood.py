"""The posterior of a shaped kernel's hyperparameters, and the climb to its mode.

A shape has up to hundreds of hyperparameters, too many for a climb by gradients alone. The
average information matrix (Gilmour, Thompson and Cullis 1995) stands in for the curvature at
little more than the gradient's cost, and with it Newton's method takes some ten steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from hmwave.emulate.gp.kernels import prior_log_length
from hmwave.emulate.gp.likelihood import (
    LENGTH_PRIOR_SD,
    NUGGET_FLOOR,
    NUGGET_PRIOR,
    RIDGE,
    cholesky,
    mean_terms,
    nugget,
)
from hmwave.emulate.gp.shape import MOST_LOG_AMPLITUDE, Shape, ShapedKernel, warp_slope

# Where directions may take over their work, all log lengths share a further N(1, 3²). Otherwise
# switching the axes off would cost the prior of every length in turn.
_LONGER = 1.0
_LONGER_SD = 3.0
_REACH = 7.0  # prior sds, beyond which the density counts as zero
_LEVEL = 0.3  # a gain in log density below which a climb has arrived
_LONGEST_STEP = 1.0  # in prior sds: the curvature says little about anywhere further
_HOPE = 4.0  # times its last three gains: the most that a climb is expected still to rise


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a climb ended, with the log posterior's `height` and `curvature` there.

    The curvature is in the prior's normal scores, so it is the identity where the runs say nothing.
    """

    kernel: ShapedKernel
    theta: np.ndarray
    height: float
    curvature: np.ndarray

    @property
    def evidence(self) -> float:
        """Laplace's approximation to the log of the posterior's mass."""
        return self.height - np.linalg.slogdet(self.curvature)[1] / 2

    @property
    def shape(self) -> Shape:
        return self.kernel.shape(self.theta[None, :-1])


class _Point(NamedTuple):
    """Hyperparameters with their log posterior and, if K has a factor, what derivatives need."""

    theta: np.ndarray
    height: float
    pieces: tuple = ()


class ShapeLikelihood:
    """As `MarginalLikelihood`, with the outputs and the mean terms divided by the amplitude."""

    def __init__(
        self,
        kernel: ShapedKernel,
        x: np.ndarray,
        y: np.ndarray,
        mean: str,
        noisy: bool,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self._weights = weights
        self.kernel = kernel
        self.x = x
        d = kernel.inputs
        self._columns = np.column_stack([mean_terms(x, mean), y])
        terms = self._columns.shape[1] - 1
        self._ridge = RIDGE * np.eye(terms + 1)
        self._powers = np.append(np.ones(terms), len(x) - terms)
        counts = (d, len(kernel.sizes), 1)
        nugget_mean, nugget_sd = NUGGET_PRIOR[noisy]
        self.prior_mean = np.repeat([prior_log_length(d), 0, nugget_mean], counts)
        self._prior_sd = np.repeat([LENGTH_PRIOR_SD, 1, nugget_sd], counts)
        self._root = np.diag(self._prior_sd)  # of the prior's covariance
        if kernel.directions:
            self.prior_mean[:d] += _LONGER
            shared = np.hypot(LENGTH_PRIOR_SD, _LONGER_SD * np.sqrt(d)) - LENGTH_PRIOR_SD
            self._root[:d, :d] += shared / d
        self._whitener = np.linalg.inv(self._root)

    def _points(self, thetas: np.ndarray) -> Iterator[_Point]:
        kernel = self.kernel
        scores = (thetas - self.prior_mean) @ self._whitener.T
        inside = np.abs(scores).max(axis=1) <= _REACH
        bounded = np.where(inside[:, None], thetas, 0)
        shape = kernel.shape(bounded[:, :-1])
        w = kernel.warped(self.x, shape)
        features = kernel.place(w, shape)
        log_amplitudes = kernel.log_amplitudes(w, shape)
        heights = -log_amplitudes.sum(axis=1) - np.vecdot(scores, scores) / 2
        columns = self._columns * np.exp(-log_amplitudes)[:, :, None]
        for i, (theta, added) in enumerate(zip(thetas, nugget(bounded), strict=True)):
            q = kernel.distances(features[i])
            packed = kernel.radial.profile(lapack.dtrttp(q.T, uplo="L")[0])
            if not inside[i] or (factor := cholesky(packed, len(q), added * self._weights)) is None:
                yield _Point(theta, -np.inf)
                continue
            whitened = lapack.dtrtrs(factor, columns[i], lower=1)[0]
            r = lapack.dgeqrf(np.concatenate([whitened, self._ridge]))[0][: len(self._ridge)]
            logs = np.log(factor.diagonal()).sum() + np.log(np.abs(r.diagonal())) @ self._powers
            pieces = q, factor, whitened, r, shape.rows(slice(i, i + 1))
            yield _Point(theta, heights[i] - logs, pieces)

    def _at(self, theta: np.ndarray) -> _Point:
        return next(self._points(theta[None]))

    def log_posterior(self, thetas: np.ndarray) -> np.ndarray:
        return np.array([point.height for point in self._points(thetas)])

    def _movements(self, theta: np.ndarray, shape: Shape) -> tuple[np.ndarray, ...]:
        """What each of the p hyperparameters before the nugget does, as three arrays (n, p).

        Each moves the runs' features along one line: by the first array, along a line on which
        they stand at the second. The third is the rise in their log amplitude.
        """
        kernel = self.kernel
        d = self.kernel.inputs
        w = self.kernel.warped(self.x, shape)[0]
        lengths, t, directions, slopes = (part[0] for part in shape)
        along = w / lengths
        across = w @ directions
        nothing = np.zeros_like(w)
        parts = [(-along, along, nothing)]
        if kernel.warps:
            bend = warp_slope(kernel.warps, self.x, t)
            parts.append((bend, along / lengths + across @ directions.T, bend * slopes))
        parts += [(w, nothing + line[:, None], nothing) for line in across.T]
        parts += [(nothing, nothing, w)] * kernel.amplitude
        moves, places, rises = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        chain = np.append(np.ones(d), kernel.sizes * np.cosh(theta[d:-1]))
        levelling = 1 - np.tanh(w @ slopes / MOST_LOG_AMPLITUDE)[:, None] ** 2
        return moves * chain, places - places.mean(axis=0), rises * chain * levelling

    def _derivatives(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature, both in the prior's normal scores.

        With α = Py / √S and K′ the derivative of K in one hyperparameter, the average information
        is ½ (n − p) (K′α)ᵀ P (K′α), less what the unknown signal variance takes.
        """
        theta, _, (q, factor, whitened, r, shape) = point
        orthonormal = blas.dtrsm(1.0, r, whitened, side=1)
        u = lapack.dtrtrs(factor, orthonormal, lower=1, trans=1)[0]
        k_times_u = blas.dtrmm(1.0, factor, orthonormal, lower=1)
        alpha = u[:, -1:]
        added = float(nugget(theta)) - NUGGET_FLOOR
        moves, places, rises = self._movements(theta, shape)
        slope = self.kernel.radial.slope(q)
        slope *= 2 * self.kernel.radial.factor
        np.fill_diagonal(slope, 0)

        weights = ((u * self._powers) @ u.T).T
        weights -= lapack.dpotri(factor, lower=1)[0]  # its lower triangle alone is filled
        by_nugget = (weights.diagonal() * self._weights).sum() * added / 2
        weights *= slope.T
        pulls = blas.dsymm(1.0, weights, np.column_stack([np.ones(len(q)), places]), lower=1)
        gradient = (moves * (places * pulls[:, :1] - pulls[:, 1:])).sum(axis=0)
        gradient += ((u * k_times_u) @ self._powers - 1) @ rises

        slope *= alpha.T
        changes = moves * (places * slope.sum(axis=1, keepdims=True) - slope @ places)
        changes += slope @ (places * moves) - places * (slope @ moves) + rises * k_times_u[:, -1:]
        white = lapack.dtrtrs(
            factor, np.hstack([changes, (added * self._weights * alpha.T).T]), lower=1
        )[0]
        if self.kernel.amplitude:
            white[:, :-1] += blas.dtrmm(1.0, factor, rises * alpha, lower=1, trans_a=1)
        white = (white - orthonormal @ (orthonormal.T @ white)) @ self._root
        return (
            np.append(gradient, by_nugget) @ self._root
            - self._whitener @ (theta - self.prior_mean),
            self._powers[-1] / 2 * (white.T @ white) + np.eye(len(theta)),
        )

    def _step(
        self, here: _Point, gradient: np.ndarray, curvature: np.ndarray, damping: float
    ) -> tuple[_Point, float]:
        """A Newton step, damped until it rises (Levenberg and Marquardt), and the next damping."""
        for _ in range(6):
            step = lapack.dposv(curvature + damping * np.eye(len(gradient)), gradient)[1]
            if not step @ gradient > (0 if damping else _LEVEL):
                break
            step *= min(1, _LONGEST_STEP / np.abs(self._root @ step / self._prior_sd).max())
            tried = self._at(here.theta + self._root @ step)
            bend = step @ curvature @ step
            if (as_promised := (tried.height - here.height) / (step @ gradient - bend / 2)) < 0.25:
                damping = max(4 * damping, bend / (step @ step) / 2)
            elif as_promised > 0.6:
                damping = damping / 4 if damping > 1 else 0.0
            if tried.height > here.height:
                return tried, damping
        return here, damping

    def climb(self, start: np.ndarray, steps: int, bar: float = -np.inf) -> Peak:
        """Take at most so many steps. Give up early if the evidence will not reach the `bar`."""
        scores = self._whitener @ (start - self.prior_mean)
        theta = self.prior_mean + self._root @ scores.clip(1 - _REACH, _REACH - 1)
        while not (here := self._at(theta)).pieces and theta[-1] < 0:
            theta[-1] += 2  # K has no factor with so small a nugget
        peak = Peak(self.kernel, theta, here.height, np.eye(len(theta)))
        damping = 0.0
        heights = [here.height]
        for _ in range(steps if here.pieces else 0):
            gradient, curvature = self._derivatives(here)
            here, damping = self._step(here, gradient, curvature, damping)
            peak = Peak(self.kernel, here.theta, here.height, curvature)
            heights.append(here.height)
            if heights[-1] - heights[-2] <= _LEVEL / 2:
                break
            if len(heights) > 5 and peak.evidence + _HOPE * (heights[-1] - heights[-4]) < bar:
                break
        return peak

    def covariance(self, peak: Peak) -> np.ndarray:
        """Of the Gaussian that approximates the posterior at a peak.

        Turning the directions among themselves changes no prediction, and along a straight line
        would leave the peak, so those turns are held nearly still.
        """
        counts = self.kernel.counts
        curvature = peak.curvature.copy()
        block = slice(counts[:2].sum(), counts[:3].sum())
        scores = peak.theta[block].reshape(-1, self.kernel.inputs)
        for i, j in combinations(range(len(scores)), 2):
            turn = np.zeros_like(scores)
            turn[i] = np.sinh(scores[j]) / np.cosh(scores[i])
            turn[j] = -np.sinh(scores[i]) / np.cosh(scores[j])
            turn /= np.linalg.norm(turn) + 1e-12
            curvature[block, block] += peak.curvature[block, block].max() * np.outer(turn, turn)
        values, vectors = np.linalg.eigh(curvature)
        root = self._root @ vectors / np.sqrt(np.clip(values, 1, 1e12))
        return root @ root.T
