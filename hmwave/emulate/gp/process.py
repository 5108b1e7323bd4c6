"""One output's emulator: an equal mixture of Gaussian processes, one a hyperparameter draw.

Each is universal kriging: a Gaussian process with explicit mean terms, whose coefficients have a
flat prior (R&W §2.7). At a point with the mean terms h and the correlations k to the runs, R&W 2.42
gives

    mean = hᵀβ + kᵀα
    variance = σ² (1 − |L⁻¹k|² + |R⁻ᵀ(HᵀK⁻¹k − h)|²)

where LLᵀ = K is the runs' correlations with the nugget, RᵀR = HᵀK⁻¹H, β is the generalised
least-squares estimate, and α = K⁻¹(y − Hβ). The variance's last term is the price of estimating β.

If the kernel has an amplitude a, this is the model of y / a, with the mean terms h / a.
"""

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import blas, lapack

from hmwave.emulate.gp.gradient import KernelMean
from hmwave.emulate.gp.hyperparameters import Hyperparameters, standardise, usable_mean
from hmwave.emulate.gp.integrals import ClosedForms
from hmwave.emulate.gp.kernels import SquaredExponential
from hmwave.emulate.gp.lessons import lessons
from hmwave.emulate.gp.likelihood import cholesky, mean_terms, nugget, regress
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.protocol import Lessons, Mixture, Process, Summary

ALL = slice(None)
_CACHE = 2**16  # elements worked on at a time: more spill out of the processor's cache
_TRIANGULAR_FROM = 96  # runs from which a triangular product beats one batched full product
# How far the amplitude may pass its range over the runs. A mild one carries part of the mean's
# trend, which must go on to the box's corners. A strong one would make them needlessly vague.
_AMPLITUDE_MARGIN = 1.3
_PER_DRAW = "signal", "nuggets", "whiteners", "run_weights", "term_weights", "_amplitude_ranges"


class _Projection(NamedTuple):
    """The pieces of the formulas above at m points, for c draws, before the amplitude."""

    mean: np.ndarray  # hᵀβ + kᵀα, (c, m)
    explained: np.ndarray  # L⁻¹k, (c, m, n)
    trend_error: np.ndarray  # R⁻ᵀ(HᵀK⁻¹k − h), (c, m, p)


def _variance_divisor(freedom: int) -> float:
    """σ² has the posterior mean S / (ν − 2). Where that is infinite, a large one stands in."""
    return max(freedom - 2, 0.25)


def _reduced(precision: np.ndarray, by: np.ndarray) -> np.ndarray:
    """A difference that is positive but for rounding."""
    return np.maximum(precision - by, 1e-15 * precision)


def _whitened(k: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
    """L⁻¹k for correlations k (c, m, n), which it may overwrite."""
    if k.shape[2] < _TRIANGULAR_FROM:
        return k @ whiteners.mT
    for rows, whitener in zip(k, whiteners, strict=True):
        blas.dtrmm(1.0, whitener.T, rows.T, trans_a=1, overwrite_b=1)  # in place
    return k


class GaussianProcess(Process):
    """Gaussian processes conditioned on runs `x` (n, d) with outputs `y` (n,).

    Results are in the units of `y`. Inside, the output is standardised to (y − offset) / scale.

    Attributes
    ----------
    signal : (draws,)
        σ², in the units of `y` squared.
    nuggets : (draws,)
        The noise, as a share of the signal.
    weights : (n,)
        The factor on each run's nugget.
    whiteners : (draws, n, n)
        L⁻¹.
    run_weights, term_weights : (draws, n, p + 1), (draws, p, p + 1)
        [K⁻¹HR⁻¹, α] and [R⁻¹, −β]. Side by side like this, kᵀ · run_weights − hᵀ · term_weights
        gives the error of the trend and the mean in one pass over k.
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
        self._hold(x, y, hyperparameters)
        self.nuggets = nugget(self.thetas)
        at_runs = self._amplitude(x, ALL) if self._amplitude else np.ones((self.draws, 1))
        least = at_runs.min(axis=1) / _AMPLITUDE_MARGIN
        largest = at_runs.max(axis=1) * _AMPLITUDE_MARGIN
        self._amplitude_ranges = np.column_stack([least, largest])
        self.whiteners = np.empty((self.draws, len(x), len(x)))
        for draw in range(self.draws):
            self.whiteners[draw] = self._whitener(draw)
        root_residual = self._regress(standard)
        # Integrating out σ² leaves a Student t, for which a Gaussian of its variance stands in.
        self.signal = (self.scale * root_residual) ** 2 / _variance_divisor(self._freedom)

    def _hold(self, x: np.ndarray, y: np.ndarray, hyperparameters: Hyperparameters) -> None:
        """Keep the runs and the draws, with the kernel's functions for them."""
        self._identity = uuid.uuid4()
        self.x = x
        self.y = y
        self.hyperparameters = hyperparameters
        self.kernel = hyperparameters.kernel
        self.thetas = hyperparameters.thetas
        self.draws = len(self.thetas)
        self.kernel_thetas = self.thetas[:, :-1]  # without the nugget
        self.correlations = self.kernel.against(x, self.kernel_thetas)
        self._amplitude = self.kernel.amplitudes(self.kernel_thetas)
        self._features = self.kernel.features(self.kernel_thetas[:1])

    def _whitener(self, draw: int) -> np.ndarray:
        """L⁻¹, from the Cholesky factor of R&W algorithm 2.1, line 2."""
        matrix = self.correlations(self.x, slice(draw, draw + 1))[0]
        packed, _ = lapack.dtrttp(matrix.T, uplo="L")
        while True:
            factor = cholesky(packed, len(self.x), self.nuggets[draw] * self.weights)
            if factor is not None:
                return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
            # Hyperparameters from a subset of the runs may need a larger nugget for all of them.
            self.nuggets[draw] *= 10

    def _regress(self, standard: np.ndarray) -> np.ndarray:
        """Set the weights for the standardised output, by generalised least squares. Returns ±√S.

        The QR factorisation of L⁻¹[H, y] has the triangle [[R, Rβ], [0, √S]]. The inverse of that,
        with its last column multiplied by √S, is [[R⁻¹, −β], [0, 1]].
        """
        columns = np.column_stack([mean_terms(self.x, self.trend), standard])
        whitened = self.whiteners @ (columns / self.amplitudes(self.x)[:, :, None])
        triangle = regress(whitened)
        root_residual = triangle[:, -1, -1]
        inverse = np.linalg.inv(triangle)
        inverse[:, :, -1] *= root_residual[:, None]
        self.term_weights = inverse[:, :-1]
        # K⁻¹[H, y] times that inverse is [K⁻¹HR⁻¹, α].
        self.run_weights = self.whiteners.mT @ (whitened @ inverse)
        return root_residual

    @property
    def alpha(self) -> np.ndarray:
        """α as a column for each draw, shape (draws, n, 1)."""
        return self.run_weights[:, :, -1:]

    @property
    def beta(self) -> np.ndarray:
        """β, shape (draws, p)."""
        return -self.term_weights[:, :, -1]

    @property
    def _freedom(self) -> int:
        """The degrees of freedom, ν = n − p."""
        return len(self.x) - self.beta.shape[1]

    def amplitudes(self, points: np.ndarray, which: slice = ALL) -> np.ndarray:
        """The factor a on the sd, shape (draws, m). It is held near its range over the runs."""
        ranges = self._amplitude_ranges[which]
        if not self._amplitude:
            return np.ones((len(ranges), len(points)))
        return self._amplitude(points, which).clip(ranges[:, :1], ranges[:, 1:])

    # Prediction

    def _project(
        self, points: np.ndarray, amplitudes: np.ndarray, which: slice = ALL
    ) -> _Projection:
        k = self.correlations(points, which)
        h = mean_terms(points, self.trend)
        # R&W 2.42: the trend's error in the first p columns, and the mean in the last.
        products = k @ self.run_weights[which]
        products -= h @ self.term_weights[which] / amplitudes[:, :, None]
        # R&W algorithm 2.1, line 5: v = L⁻¹k.
        explained = _whitened(k, self.whiteners[which])
        return _Projection(products[:, :, -1], explained, products[:, :, :-1])

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        count = min(draws or self.draws, self.draws)
        n = len(self.x)
        means, variances = np.empty((2, count, len(points)))
        amplitudes = self.amplitudes(points, slice(count))
        # Work on blocks of points and draws that fit the cache. An L⁻¹ that is too large for the
        # cache needs more points to repay its fetching.
        points_at_once = max(128 if n < 700 else 512, _CACHE // n)
        for start in range(0, len(points), points_at_once):
            rows = slice(start, start + points_at_once)
            block = points[rows]
            draws_at_once = max(1, _CACHE // (n * len(block)))
            for first in range(0, count, draws_at_once):
                which = slice(first, min(first + draws_at_once, count))
                mean, explained, trend_error = self._project(block, amplitudes[which, rows], which)
                means[which, rows] = mean
                # R&W algorithm 2.1, line 6, and the term that R&W 2.42 adds to it.
                variances[which, rows] = (
                    self.kernel.diagonal(block, self.kernel_thetas[which])
                    - np.vecdot(explained, explained)
                    + np.einsum("cmp,cmp->cm", trend_error, trend_error)
                )
        np.maximum(variances, 1e-16, out=variances)  # at a run, rounding can leave it negative
        if not self.noisy:  # the nugget is then detail of the simulator, and not its noise
            variances += self.nuggets[:count, None]
        variances *= self.signal[:count, None] * amplitudes**2
        return Mixture(self.offset + self.scale * amplitudes * means, variances)

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        """hᵀβ + a · kᵀα, averaged over the draws."""
        which = slice(draws)
        alpha = self.alpha[which]
        mean = mean_terms(points, self.trend) @ self.beta[which].mean(axis=0)
        points_at_once = max(_CACHE // alpha.size, 16)
        for start in range(0, len(points), points_at_once):
            rows = slice(start, start + points_at_once)
            by_draw = (self.correlations(points[rows], which) @ alpha)[:, :, 0]
            mean[rows] += (by_draw * self.amplitudes(points[rows], which)).mean(axis=0)
        return self.offset + self.scale * mean

    @cached_property
    def kernel_mean(self) -> KernelMean:
        """The first draw's a · kᵀα. Only a shaped kernel has it."""
        kernel = cast(ShapedKernel, self.kernel)
        theta = self.kernel_thetas[:1]
        return KernelMean(kernel, theta, self.x, self.alpha[0], self._amplitude_ranges[0])

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(self.kernel, ShapedKernel):
            return super().gradient(points)
        value, gradient = self.kernel_mean(points)
        beta = self.beta[0]
        mean = mean_terms(points, self.trend) @ beta + value
        if self.trend == "linear":
            gradient += beta[1:]
        return self.offset + self.scale * mean, self.scale * gradient

    def noise(self, points: np.ndarray) -> np.ndarray:
        return (self.signal * self.nuggets)[:, None] * self.amplitudes(points) ** 2

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """R&W 2.42 between two sets of points."""
        prior = self.kernel.against(others, self.kernel_thetas)
        their_amplitudes = self.amplitudes(others)
        theirs = self._project(others, their_amplitudes)
        right_factor = np.concatenate([theirs.explained, theirs.trend_error], axis=2).mT

        def between(points: np.ndarray) -> np.ndarray:
            amplitudes = self.amplitudes(points)
            ours = self._project(points, amplitudes)
            result = prior(points, ALL)
            result += np.concatenate([-ours.explained, ours.trend_error], axis=2) @ right_factor
            result *= (self.signal[:, None] * amplitudes)[:, :, None]
            result *= their_amplitudes[:, None]
            return result

        return between

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R&W 2.42 within each group of points."""
        count, size, d = groups.shape
        points = groups.reshape(-1, d)
        amplitudes = self.amplitudes(points)
        mean, explained, trend_error, amplitudes = (
            part.reshape(self.draws, count, size, -1)
            for part in (*self._project(points, amplitudes), amplitudes)
        )
        covariances = self.kernel.within(groups, self.kernel_thetas)
        covariances -= explained @ explained.mT
        covariances += np.einsum("cgip,cgjp->cgij", trend_error, trend_error)
        if not self.noisy:
            covariances += self.nuggets[:, None, None, None] * np.eye(size)
        covariances *= self.signal[:, None, None, None] * amplitudes * amplitudes.mT
        means = self.offset + self.scale * amplitudes * mean
        return means[..., 0], covariances

    # Cross-validation

    def left_out_by_draws(self) -> Mixture:
        """Each run as each draw predicts it from the others, with β and σ² estimated without it.

        Run i has the error αᵢ / Pᵢᵢ and the variance σ² / Pᵢᵢ. That is R&W 5.12, with
        P = K⁻¹ − K⁻¹H(HᵀK⁻¹H)⁻¹HᵀK⁻¹ in place of K⁻¹ (Dubrule 1983).
        """
        of_trend = self.run_weights[:, :, :-1]  # K⁻¹HR⁻¹
        inverse_diagonal = np.einsum("cij,cij->cj", self.whiteners, self.whiteners)
        precision = _reduced(inverse_diagonal, np.vecdot(of_trend, of_trend))
        errors = self.scale * self.alpha[:, :, 0] / precision
        # Leaving a run out takes error² · Pᵢᵢ from the sum of squares S, and one from ν.
        total = self.signal[:, None] * _variance_divisor(self._freedom)
        rest = np.maximum(total - errors**2 * precision, 1e-6 * total)
        signal = rest / _variance_divisor(self._freedom - 1)
        amplitudes = self.amplitudes(self.x)
        return Mixture(self.y - amplitudes * errors, amplitudes**2 * signal / precision)

    def leave_one_out(self) -> Mixture:
        return self._left_out

    @cached_property
    def _left_out(self) -> Mixture:
        """Each run is predicted with hyperparameters that never saw it, if there are `folds`.

        The draws, which did see it, then say only how they spread around that prediction.
        """
        means, variances = self.left_out_by_draws()
        folds = self.hyperparameters.folds
        if folds is None:
            return Mixture(means, variances)
        means -= means.mean(axis=0)
        for fold, theta in enumerate(folds):
            rows = slice(fold, None, len(folds))
            mode = Hyperparameters(self.kernel, theta[None])
            process = GaussianProcess(self.x, self.y, mode, self.trend, weights=self.weights)
            unseen = process.left_out_by_draws()
            means[:, rows] += unseen.means[:, rows]
            variances[:, rows] *= unseen.variances[:, rows] / np.median(variances[:, rows], axis=0)
        return Mixture(means, variances)

    def leave_one_out_of(self, outputs: np.ndarray) -> Mixture:
        """R&W 5.12 for other outputs, under the first draw's correlations and a constant mean."""
        n = len(self.x)
        whitener = self.whiteners[0]
        amplitudes = self.amplitudes(self.x)[0]
        # Generalised least squares: whiten the constant term, and project it out of the outputs.
        constant = whitener @ (1 / amplitudes)
        constant /= np.linalg.norm(constant)
        residuals = (outputs - outputs.mean(axis=1, keepdims=True)) / amplitudes @ whitener.T
        residuals -= np.outer(residuals @ constant, constant)
        alpha = residuals @ whitener
        precision = _reduced((whitener**2).sum(axis=0), (constant @ whitener) ** 2)
        signal = np.vecdot(residuals, residuals) / n + 1e-300
        variances = np.outer(signal, amplitudes**2 / precision)
        return Mixture(outputs - amplitudes * alpha / precision, variances)

    # Processes made from this one

    def _altered(self, x: np.ndarray, y: np.ndarray, hyperparameters: Hyperparameters) -> Self:
        """A shallow copy with other runs or draws. The caller brings its factors up to date."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        for cached in ("_left_out", "kernel_mean"):
            vars(twin).pop(cached, None)
        twin._hold(x, y, hyperparameters)
        return twin

    def take(self, draws: slice) -> Self:
        fewer = replace(self.hyperparameters, thetas=self.thetas[draws])
        part = self._altered(self.x, self.y, fewer)
        for name in _PER_DRAW:
            setattr(part, name, getattr(self, name)[draws])
        return part

    def condition(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Self:
        """Each new run adds a row to L⁻¹, which costs n² where a new factor would cost n³.

        With v = L⁻¹k and s² = 1 − |v|² + nugget, the row is [−vᵀL⁻¹, 1] / s (Blanchard and Sapsis
        2021, A.4).
        """
        added = len(x)
        grown = self._altered(np.vstack([self.x, x]), np.append(self.y, y), self.hyperparameters)
        grown.weights = np.append(self.weights, np.ones(added))
        grown.whiteners = np.pad(self.whiteners, ((0, 0), (0, added), (0, added)))
        correlations = grown.correlations(x, ALL)
        for new in range(added):
            n = len(self.x) + new
            k = correlations[:, new]
            own_nugget = self.nuggets if noise is None else noise[new] / self.signal
            whitener = grown.whiteners[:, :n, :n]
            v = (whitener @ k[:, :n, None]).mT
            s = np.sqrt(np.maximum(k[:, n] - (v**2).sum(axis=(1, 2)), 0) + own_nugget)
            grown.whiteners[:, n, :n] = -(v @ whitener)[:, 0] / s[:, None]
            grown.whiteners[:, n, n] = 1 / s
        grown._regress((grown.y - self.offset) / self.scale)
        return grown

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle only the arguments. The factors are large, and quick to work out again."""
        arguments = self.x, self.y, self.hyperparameters, self.trend, self.noisy, self.weights
        return _unpickled, (self._identity, *arguments)

    # What it has learned

    def features(self, points: np.ndarray) -> np.ndarray:
        return self._features(points)[0]

    def lessons(self) -> Lessons | None:
        if isinstance(self.kernel, ShapedKernel):
            return lessons(self, self.kernel, self.kernel_thetas)
        return None

    def summary(self) -> Summary:
        log_lengths = self.kernel_thetas
        if isinstance(self.kernel, ShapedKernel):
            log_lengths = np.log(self.kernel.shape(self.kernel_thetas).effective_lengths)
        return Summary(self.kernel.name, self.hyperparameters.mixing, log_lengths.mean(axis=0))

    def closed_forms(self) -> ClosedForms | None:
        return ClosedForms(self) if isinstance(self.kernel, SquaredExponential) else None


_UNPICKLED: WeakValueDictionary[uuid.UUID, GaussianProcess] = WeakValueDictionary()


def _unpickled(identity: uuid.UUID, *arguments: Any) -> GaussianProcess:
    """A process that was sent here before, and is still in use, is not made again."""
    process = _UNPICKLED.get(identity) or GaussianProcess(*arguments)
    _UNPICKLED[identity] = process
    return process
