"""One output's emulator: an equal mixture of Gaussian processes, one a hyperparameter draw."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from scipy.linalg import blas, lapack

from hmwave.emulate.gp.hyperparameters import Hyperparameters, standardise, usable_mean
from hmwave.emulate.gp.lessons import lessons
from hmwave.emulate.gp.likelihood import cholesky, mean_terms, nugget, regress
from hmwave.emulate.gp.shape import MOST_LOG_AMPLITUDE, Shape, ShapedKernel
from hmwave.emulate.protocol import Encoded, Lessons, Mixture, Summary

_CACHE = 2**16  # elements worked on at a time: more spill out of the processor's cache
_TRIANGULAR_FROM = 96  # runs from which a triangular product beats one batched full product
_NUDGE = 1e-6  # for differences: smaller ones drown in the rounding of an all but exact fit
_ALL = slice(None)
_ONE = np.ones((1, 1))


class _Likeliest(NamedTuple):
    """What gradients need of the first draw. Features are taken about the runs' `middle`.

    `weighted` (n, 1 + f) has α, and α times the runs' features.
    """

    shape: Shape
    middle: np.ndarray
    distances: Callable[[np.ndarray], np.ndarray]
    weighted: np.ndarray
    to_features: np.ndarray


class GaussianProcess:
    """An `Emulator`: Gaussian processes conditioned on runs `x` (n, d) with outputs `y` (n,).

    Results are in the units of `y`. With correlations k to the runs and mean terms h, draw c
    has the mean hᵀβ + kᵀα and the variance signal[c] · (1 − |L⁻¹k|² + |R⁻ᵀ(h − HᵀK⁻¹k)|²),
    where LLᵀ = K and RᵀR = HᵀK⁻¹H. If the kernel has an amplitude a, that is the model of y / a,
    with the mean terms h / a.

    Attributes
    ----------
    nuggets : (draws,)
        The noise, as a share of the signal.
    weights : (n,)
        The factor on each run's nugget.
    beta : (draws, p)
        The mean terms' coefficients, for the standardised output (y − offset) / scale.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        hyperparameters: Hyperparameters,
        mean: str = "constant",
        noisy: bool = False,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self.weights = np.broadcast_to(weights, len(x))
        self.noisy = noisy
        self.trend = usable_mean(mean, x)
        standard, self.offset, self.scale = standardise(y)
        self._place(x, y, hyperparameters)
        self.nuggets = nugget(self.thetas)
        seen = self._amplitude(x, _ALL) if self._amplitude else np.ones((self.draws, 1))
        self._seen = np.column_stack([seen.min(axis=1), seen.max(axis=1)])
        self._whiteners = np.empty((self.draws, len(x), len(x)))
        for draw in range(self.draws):
            self._whiteners[draw] = self._whitener(draw)
        residual_root = self._regress(standard)
        # Integrating out the signal variance leaves a Student t; this is its variance.
        self.signal = (self.scale * residual_root) ** 2 / max(self._freedom - 2, 0.25)

    def _place(self, x: np.ndarray, y: np.ndarray, hyperparameters: Hyperparameters) -> None:
        self.x = x
        self.y = y
        self.hyperparameters = hyperparameters
        self.kernel = hyperparameters.kernel
        self.thetas = hyperparameters.thetas
        self.draws = len(self.thetas)
        self._cross = self.kernel.against(x, self.thetas[:, :-1])
        self._amplitude = self.kernel.amplitudes(self.thetas[:, :-1])
        self._features = self.kernel.features(self.thetas[:1, :-1])

    def amplitudes(self, points: np.ndarray, which: slice = _ALL) -> np.ndarray:
        """The factor a on the sd, broadcastable to (draws, m), and within what the runs show."""
        if not self._amplitude:
            return _ONE
        return self._amplitude(points, which).clip(self._seen[which, :1], self._seen[which, 1:])

    def _whitener(self, draw: int) -> np.ndarray:
        """L⁻¹."""
        packed = lapack.dtrttp(self._cross(self.x, slice(draw, draw + 1))[0].T, uplo="L")[0]
        # Hyperparameters from a subset of the runs may need a larger nugget for all of them.
        while (factor := cholesky(packed, len(self.x), self.nuggets[draw] * self.weights)) is None:
            self.nuggets[draw] *= 10
        return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]

    def _regress(self, standard: np.ndarray) -> np.ndarray:
        """Work out the weights of the runs and the mean terms, and give the residual's root."""
        columns = np.column_stack([mean_terms(self.x, self.trend), standard])
        whitened = self._whiteners @ (columns / self.amplitudes(self.x)[:, :, None])
        r = regress(whitened)
        # The columns of K⁻¹[H, y]R⁻¹ are K⁻¹HR⁻¹ and α/√S; those of R⁻¹ hold −β/√S likewise.
        inverse = np.linalg.inv(r)
        inverse[:, :, -1] *= r[:, -1, -1:]
        self._run_weights = self._whiteners.mT @ (whitened @ inverse)
        self._term_weights = inverse[:, :-1]
        return r[:, -1, -1]

    @property
    def beta(self) -> np.ndarray:
        return -self._term_weights[:, :, -1]

    @property
    def _freedom(self) -> int:
        return len(self.x) - self.beta.shape[1]

    def __reduce__(self) -> tuple[type, tuple]:
        """The factors are large, and quick to work out again."""
        return type(self), (
            self.x,
            self.y,
            self.hyperparameters,
            self.trend,
            self.noisy,
            self.weights,
        )

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(
            {k: v for k, v in vars(self).items() if k not in ("_left_out", "_likeliest")}
        )
        return twin

    def _project(
        self, points: np.ndarray, amplitudes: np.ndarray, which: slice = _ALL
    ) -> tuple[np.ndarray, np.ndarray]:
        """L⁻¹k, shape (draws, m, n), and the mean's p error terms followed by the mean, over a."""
        cross = self._cross(points, which)
        extra = cross @ self._run_weights[which]
        extra -= mean_terms(points, self.trend) @ self._term_weights[which] / amplitudes[:, :, None]
        if len(self.x) < _TRIANGULAR_FROM:
            return cross @ self._whiteners[which].mT, extra
        for rows, whitener in zip(cross, self._whiteners[which], strict=True):
            blas.dtrmm(1.0, whitener.T, rows.T, trans_a=1, overwrite_b=1)
        return cross, extra

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return points

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        count = min(draws or self.draws, self.draws)
        n = len(self.x)
        means, variances = np.empty((2, count, len(points)))
        amplitudes = np.broadcast_to(self.amplitudes(points, slice(count)), means.shape)
        # A factor that is too large for the cache needs more points to be worth fetching.
        step = max(128 if n < 700 else 512, _CACHE // n)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            chunk = points[rows]
            group = max(1, _CACHE // (n * len(chunk)))
            for first in range(0, count, group):
                which = slice(first, min(first + group, count))
                white, extra = self._project(chunk, amplitudes[which, rows], which)
                means[which, rows] = extra[:, :, -1]
                variances[which, rows] = (
                    self.kernel.diagonal(chunk, self.thetas[which, :-1])
                    - np.vecdot(white, white)
                    + np.einsum("cmp,cmp->cm", extra[:, :, :-1], extra[:, :, :-1])
                )
        np.maximum(variances, 1e-16, out=variances)
        if not self.noisy:
            variances += self.nuggets[:count, None]
        variances *= self.signal[:count, None] * amplitudes**2
        return Mixture(self.offset + self.scale * amplitudes * means, variances)

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        alpha = self._run_weights[:draws, :, -1:]
        mean = mean_terms(points, self.trend) @ self.beta[:draws].mean(axis=0)
        step = max(_CACHE // alpha.size, 16)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            each = (self._cross(points[rows], slice(draws)) @ alpha)[:, :, 0]
            mean[rows] += (each * self.amplitudes(points[rows], slice(draws))).mean(axis=0)
        return self.offset + self.scale * mean

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel = self.kernel
        m, d = points.shape
        if not isinstance(kernel, ShapedKernel):
            moved = points + _NUDGE * np.vstack([np.zeros(d), np.eye(d)])[:, None]
            means = self.mean(moved.reshape(-1, d), 1).reshape(d + 1, m)
            return means[0], (means[1:] - means[0]).T / _NUDGE
        shape = self._likeliest.shape
        warped, nudged = np.split(
            kernel.warped(np.vstack([points, points + _NUDGE]), shape), 2, axis=1
        )
        fitted, slopes = self._fitted(warped)
        if kernel.amplitude:  # whose log is M·tanh(b·w / M), unless it is held to what runs show
            logs = kernel.log_amplitudes(warped, shape)[0]
            amplitudes = (unheld := np.exp(logs)).clip(*self._seen[0])
            free = (1 - (logs / MOST_LOG_AMPLITUDE) ** 2) * (unheld == amplitudes)
            slopes += np.outer(fitted * free, shape.slopes[0])
            fitted = amplitudes * fitted
            slopes = amplitudes[:, None] * slopes
        slopes *= (nudged - warped)[0] / _NUDGE
        beta = self.beta[0]
        mean = mean_terms(points, self.trend) @ beta + fitted
        return self.offset + self.scale * mean, self.scale * (
            slopes + (beta[1:] if beta[1:].size else 0)
        )

    def noise(self, points: np.ndarray) -> np.ndarray:
        return (
            np.outer(self.signal * self.nuggets, np.ones(len(points)))
            * self.amplitudes(points) ** 2
        )

    def noise_with_doubt(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.noise(points).mean(axis=0), np.zeros(len(points))

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        prior = self.kernel.against(others, self.thetas[:, :-1])
        their_white, their_extra = self._project(others, theirs := self.amplitudes(others))

        def between(points: np.ndarray) -> np.ndarray:
            ours = self.amplitudes(points)
            result = prior(points, _ALL)
            white, extra = self._project(points, ours)
            result -= white @ their_white.mT
            result += extra[:, :, :-1] @ their_extra[:, :, :-1].mT
            result *= self.signal[:, None, None] * ours[:, :, None] * theirs[:, None]
            return result

        return between

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = groups.reshape(-1, groups.shape[2])
        amplitudes = np.broadcast_to(self.amplitudes(points), (self.draws, len(points)))
        parts = *self._project(points, amplitudes), amplitudes
        white, extra, sizes = (part.reshape(self.draws, *groups.shape[:2], -1) for part in parts)
        covariances = self.kernel.within(groups, self.thetas[:, :-1])
        covariances -= white @ white.mT
        covariances += np.einsum("cgip,cgjp->cgij", extra[..., :-1], extra[..., :-1])
        if not self.noisy:
            covariances += np.multiply.outer(self.nuggets, np.eye(groups.shape[1]))[:, None]
        covariances *= self.signal[:, None, None, None] * sizes * sizes.mT
        return self.offset + self.scale * sizes[..., 0] * extra[..., -1], covariances

    def widening(self, points: np.ndarray) -> None:
        return None

    def leave_one_out(self) -> Mixture:
        return self._left_out

    @cached_property
    def _left_out(self) -> Mixture:
        """Each run is predicted with hyperparameters that never saw it, if there are `folds`.

        The draws, which did see it, then say only how they spread around that prediction.
        """
        means, variances = self.left_out_by_draws()
        if (folds := self.hyperparameters.folds) is None:
            return Mixture(means, variances)
        means -= means.mean(axis=0)
        for k, theta in enumerate(folds):
            drawn = Hyperparameters(self.kernel, theta[None])
            rows = slice(k, None, len(folds))
            honest = GaussianProcess(
                self.x, self.y, drawn, self.trend, weights=self.weights
            ).leave_one_out()
            means[:, rows] += honest.means[:, rows]
            variances[:, rows] *= honest.variances[:, rows] / np.median(variances[:, rows], axis=0)
        return Mixture(means, variances)

    def left_out_by_draws(self) -> Mixture:
        """In closed form (Dubrule 1983). The mean and the signal are estimated without the run."""
        terms = self._run_weights[:, :, :-1]
        alpha = self._run_weights[:, :, -1]
        precision = np.einsum("cij,cij->cj", self._whiteners, self._whiteners)
        precision = np.maximum(precision - np.vecdot(terms, terms), 1e-15 * precision)
        errors = self.scale * alpha / precision
        total = self.signal[:, None] * max(self._freedom - 2, 0.25)
        rest = np.maximum(total - errors**2 * precision, 1e-6 * total)
        amplitudes = self.amplitudes(self.x)
        variances = rest / max(self._freedom - 3, 0.25)
        return Mixture(self.y - amplitudes * errors, amplitudes**2 * variances / precision)

    def leave_one_out_of(self, outputs: np.ndarray) -> Mixture:
        """Under the first draw's correlations, with a constant mean."""
        whitener = self._whiteners[0]
        amplitudes = self.amplitudes(self.x)[0]
        level = whitener @ (np.ones(len(self.x)) / amplitudes)
        level /= np.linalg.norm(level)
        white = (outputs - outputs.mean(axis=1, keepdims=True)) / amplitudes @ whitener.T
        white -= np.outer(white @ level, level)
        precision = (whitener**2).sum(axis=0)
        precision = np.maximum(precision - (level @ whitener) ** 2, 1e-15 * precision)
        variances = np.outer(
            np.vecdot(white, white) / len(self.x) + 1e-300, amplitudes**2 / precision
        )
        return Mixture(outputs - amplitudes * (white @ whitener) / precision, variances)

    def take(self, draws: slice) -> Self:
        part = copy(self)
        part._place(self.x, self.y, replace(self.hyperparameters, thetas=self.thetas[draws]))
        for name in ("signal", "nuggets", "_seen", "_whiteners", "_run_weights", "_term_weights"):
            setattr(part, name, getattr(self, name)[draws])
        return part

    def condition(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Self:
        """Each new run adds a row to L⁻¹, which costs n² where a new factor would cost n³."""
        grown = copy(self)
        known = len(self.x)
        grown._place(np.vstack([self.x, x]), np.append(self.y, y), self.hyperparameters)
        grown.weights = np.append(self.weights, np.ones(len(x)))
        added = self.nuggets[:, None] if noise is None else noise / self.signal[:, None]
        added = np.broadcast_to(added, (self.draws, len(x)))
        grown._whiteners = np.pad(self._whiteners, ((0, 0), (0, len(x)), (0, len(x))))
        for n, cross in enumerate(grown._cross(x, _ALL).swapaxes(0, 1), start=known):
            earlier = grown._whiteners[:, :n, :n]
            white = (earlier @ cross[:, :n, None]).mT
            sd = np.sqrt(
                np.maximum(cross[:, n] - (white**2).sum(axis=(1, 2)), 0) + added[:, n - known]
            )
            grown._whiteners[:, n, :n] = -(white @ earlier)[:, 0] / sd[:, None]
            grown._whiteners[:, n, n] = 1 / sd
        grown._regress((grown.y - self.offset) / self.scale)
        return grown

    def basis(self, point: np.ndarray) -> np.ndarray:
        """φ: the p mean terms and then the correlations with the runs; shape (draws, p + n)."""
        terms = mean_terms(point[None], self.trend).repeat(self.draws, axis=0)
        return np.hstack([terms, self._cross(point[None], _ALL)[:, 0]])

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """For φ(a), the weights v with which the covariance is k(a, b) − vᵀφ(b). It is linear."""
        terms, cross = np.split(vectors[:, None], [self.beta.shape[1]], axis=2)
        of_terms = self._term_weights[:, :, :-1]
        of_runs = self._run_weights[:, :, :-1]
        errors = cross @ of_runs - terms @ of_terms
        runs = cross @ self._whiteners.mT @ self._whiteners - errors @ of_runs.mT
        return np.concatenate([errors @ of_terms.mT, runs], axis=2)[:, 0]

    def features(self, points: np.ndarray) -> np.ndarray:
        return self._features(points)[0]

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The gradient (m, d) in the warped inputs of the first draw's kᵀα, for a shaped kernel."""
        kernel = cast(ShapedKernel, self.kernel)
        return self._fitted(kernel.warped(points, self._likeliest.shape))[1]

    @cached_property
    def _likeliest(self) -> _Likeliest:
        kernel = cast(ShapedKernel, self.kernel)
        alpha = self._run_weights[0, :, -1:]
        shape = kernel.shape(self.thetas[:1, :-1])
        z = self.features(self.x)
        runs = z - (middle := z.mean(axis=0))
        to_features = np.vstack([np.diag(1 / shape.lengths[0]), shape.directions[0].T])
        weighted = np.hstack([alpha, alpha * runs])
        return _Likeliest(shape, middle, kernel.distances_to(runs), weighted, to_features)

    def _fitted(self, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That kᵀα itself, and `slopes`, at warped inputs."""
        kernel = cast(ShapedKernel, self.kernel)
        shape, middle, distances, weighted, to_features = self._likeliest
        q = distances(z := kernel.place(warped, shape)[0] - middle)
        if kernel.name == "squared-exponential":  # which is its own slope
            fitted = (pulls := kernel.radial.profile(q) @ weighted)[:, 0]
        else:
            fitted = kernel.radial.profile(q.copy()) @ weighted[:, 0]
            pulls = kernel.radial.slope(q) @ weighted
        return fitted, 2 * kernel.radial.factor * (pulls[:, :1] * z - pulls[:, 1:]) @ to_features

    def encode(self) -> Encoded:
        return self.hyperparameters.encode()

    def lessons(self) -> Lessons | None:
        kernel = self.kernel
        return (
            lessons(self, kernel, self.thetas[:, :-1]) if isinstance(kernel, ShapedKernel) else None
        )

    def summary(self) -> Summary:
        log_lengths = self.thetas[:, :-1].mean(axis=0)
        if isinstance(self.kernel, ShapedKernel):
            log_lengths = np.log(self.kernel.shape(self.thetas[:, :-1]).reaches).mean(axis=0)
        return Summary(self.kernel.name, self.hyperparameters.mixing, log_lengths)
