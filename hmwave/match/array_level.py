"""An array's deviance under the emulators of one focus level.

The q latent outputs u are Gaussian about their means m, with the covariance T = SCS. S holds their
sds, with any noise, and C their correlations at the left-out runs. The deviance D(u) is taken where

    D(u) + (u − m)ᵀT⁻¹(u − m)

is least. For normal errors of one covariance Σ, that is the usual rᵀ(Σ + BᵀTB)⁻¹r.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.covariance import ledoit_wolf

from hmwave.emulate.outputs import OutputModel
from hmwave.fit.model import FittedModel
from hmwave.observe.model import ErrorModel
from hmwave.scale import Scales

_ELEMENTS = 2**21  # of the arrays for the points that are worked on at a time
_DIFFERENCE = 1e-4  # of a reading's spread, for a residual's slope
_MORE_STEPS = 2  # of Newton's method, for a mixture or for counts: a third moves D by under 0.1
# Of a noisy output's variance, which is added as independent. Each output's mean and noise are
# learned apart, and their small disagreements would otherwise pass for information.
_APART = 0.05
_WILD = 4.0  # sd: a left-out error beyond this counts no further towards a correlation


class Slopes(NamedTuple):
    """At m points: the deviance D, and −½ ∇D (m, q) and ½ ∇²D (m, q, q) in the latent outputs."""

    deviance: np.ndarray
    pull: np.ndarray
    precision: np.ndarray


class Reconciled(NamedTuple):
    """At m points: the least `total` of deviance and penalty, and the `slopes` where it lies."""

    total: np.ndarray
    slopes: Slopes


class ArrayLevel:
    """The `model` of an array's outputs, on some `scales`, against its `errors`.

    `sources` are the fitted models that it was joined from, and `y` all the runs' outputs.

    Attributes
    ----------
    errors : the array's, with what the basis leaves out as a further independent error
    left_out : (runs, q) the latent outputs' standardised errors; 0 where a run trained none
    """

    def __init__(
        self,
        model: OutputModel,
        scales: Scales,
        sources: Sequence[FittedModel],
        errors: ErrorModel,
        y: np.ndarray,
    ) -> None:
        array = errors.array
        self.model = model
        self.sources = sources
        # An output on a learned scale has an emulator of its own.
        self._scales = Scales(scales[column] for column in np.abs(model.basis).argmax(axis=1))
        untrusted = [c for fitted in sources for c in fitted.columns[~fitted.trusted]]
        unknown = np.isin(array.columns, untrusted) * np.nanvar(y[:, array.columns], axis=0)
        self.errors = errors.with_extra((model.residual + unknown) * array.emulated_slopes**2)
        self.left_out = self._left_out(y)
        self.correlations = _correlations(self.left_out, model.noisy if model.emulators else False)
        self._inverse = np.linalg.inv(self.correlations)
        self._is_linear = array.distribution.is_linear and all(
            target.scale == array.distribution.scale for target in array.targets
        )

        # The residuals are r₀ − (u − u₀)W, or nearly. A good fit as u₀ keeps the digits.
        self.loadings = model.basis * array.emulated_slopes
        gaps = (array.scales.forward(array.values) - model.offset) * array.emulated_slopes
        self._origin = np.linalg.lstsq((self.loadings / array.spreads).T, gaps / array.spreads)[0]
        rows = np.vstack([self.loadings, gaps - self._origin @ self.loadings])
        whitened = (covariance.whiten(rows) for covariance in self.errors.covariances)
        self._products = np.array([own @ own.T for own in whitened])

    def _by_latent(self) -> Iterator[tuple[FittedModel, int, int]]:
        """Each latent output's source, its place there, and its place here."""
        place_of = {emulator: place for place, emulator in enumerate(self.model.emulators)}
        for fitted in self.sources:
            for theirs, emulator in enumerate(fitted.model.emulators):
                if emulator in place_of:
                    yield fitted, theirs, place_of[emulator]

    def scores(self, y: np.ndarray) -> np.ndarray:
        """The latent outputs (runs, q) of the runs' outputs `y`; NaN where a run trained none."""
        own = {fitted: fitted.scores(y) for fitted in self.sources}
        scores = np.full((len(y), len(self.model.emulators)), np.nan)
        for fitted, theirs, ours in self._by_latent():
            scores[fitted.rows, ours] = own[fitted][:, theirs]
        return scores

    def _left_out(self, y: np.ndarray) -> np.ndarray:
        errors = self.scores(y)
        for fitted, _, ours in self._by_latent():
            predicted = self.model.emulators[ours].leave_one_out(calibrated=True)
            errors[fitted.rows, ours] -= predicted.mean
            errors[fitted.rows, ours] *= np.sign(fitted.scale.width) / np.sqrt(predicted.variance)
        return np.nan_to_num(errors)

    @property
    def chunk(self) -> int:
        """How many points to work on at a time."""
        guesses = len(self._products)
        q, n = self.loadings.shape
        return max(_ELEMENTS // (q * q + guesses * (q + 1 if self._is_linear else n)), 16)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds (m, q) off any learned scales, from latent ones (q, m)."""
        mean, variance = self._scales.moments(mean.T, variance.T)
        return mean, np.sqrt(variance)

    def _precision(self, shares: np.ndarray) -> np.ndarray:
        return np.tensordot(shares, self._products[:, :-1, :-1], 1)

    def _linear(self, latent: np.ndarray) -> Slopes:
        """From the products WΣₖ⁻¹Wᵀ and the like, at a cost that does not follow the readings."""
        weights = np.column_stack([self._origin - latent, np.ones(len(latent))])
        solved = weights @ self._products
        deviance, shares = self.errors.mix(np.vecdot(solved, weights).T)
        pull = np.einsum("mk,kmq->mq", shares, solved[:, :, :-1])
        return Slopes(deviance, pull, self._precision(shares))

    def at(self, latent: np.ndarray) -> Slopes:
        """For the latent outputs (m, q), if they were known exactly."""
        if self._is_linear:
            return self._linear(latent)
        array = self.errors.array
        y = self.model.offset + latent @ self.model.basis
        residuals = array.residuals(y)
        step = _DIFFERENCE * array.spreads / array.emulated_slopes
        falls = (residuals - array.residuals(y + step)) / step
        deviance, shares, gradient = self.errors.descent(residuals)
        return Slopes(deviance, (gradient * falls) @ self.model.basis.T, self._precision(shares))

    def _system(self, precision: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """A = C⁻¹ + SGS, the curvature in the standardised errors, for the `precision` G."""
        system = self._inverse + sd[:, :, None] * precision * sd[:, None]
        # A vague emulator's terms can be so large that C⁻¹ is lost to rounding.
        np.einsum("mqq->mq", system)[:] *= 1 + 1e-12
        return system

    def reconcile(self, mean: np.ndarray, sd: np.ndarray) -> Reconciled:
        """Find the least total by Newton's method, given the `moments`."""
        is_quadratic = self._is_linear and len(self._products) == 1
        slopes = self._linear(mean)
        errors = np.zeros_like(mean)
        least = np.full(len(mean), np.inf)
        for _ in range(1 if is_quadratic else 1 + _MORE_STEPS):
            gradient = sd * slopes.pull - errors @ self._inverse
            step = np.linalg.solve(self._system(slopes.precision, sd), gradient[:, :, None])
            trial = errors + step[:, :, 0]
            there = self.at(mean + sd * trial)
            total = there.deviance + np.vecdot(trial @ self._inverse, trial)
            better = total < least
            least[better] = total[better]
            errors[better] = trial[better]
            for ours, theirs in zip(slopes, there, strict=True):
                ours[better] = theirs[better]
        return Reconciled(least, slopes)

    def log_likelihood(self, found: Reconciled, sd: np.ndarray) -> np.ndarray:
        """Averaged over the emulators by Laplace's method, which is exact where D is quadratic."""
        log_determinant = np.linalg.slogdet(self._system(found.slopes.precision, sd)).logabsdet
        return -(found.total + log_determinant + np.linalg.slogdet(self.correlations).logabsdet) / 2

    def derivatives(
        self, found: Reconciled, sd: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's gradient (q, m) and minus its Hessian (q, q, m), in a latent `mean`.

        The Hessian is (G⁻¹ + T)⁻¹ = G − GSA⁻¹SG. A learned scale multiplies both by its slopes.
        """
        precision = found.slopes.precision
        scaled = sd[:, :, None] * precision
        curvature = precision - scaled.mT @ np.linalg.solve(self._system(precision, sd), scaled)
        signs = [np.sign(self._scales[j].width) for j in range(len(mean))]
        stretch = signs * sd / np.sqrt(variance.T + 1e-300)
        curvature *= stretch[:, :, None] * stretch[:, None]
        return (found.slopes.pull * stretch).T, curvature.transpose(1, 2, 0)


def _correlations(errors: np.ndarray, noisy: bool) -> np.ndarray:
    """Those of the left-out `errors`, shrunk towards none (Ledoit and Wolf 2004).

    An exact simulator's differ from place to place. So they count where they make the errors add
    up, and are not trusted to make them cancel.
    """
    if errors.shape[1] < 2:
        return np.eye(errors.shape[1])
    errors = errors if noisy else errors.clip(-_WILD, _WILD)
    standard = errors / (np.sqrt((errors**2).mean(axis=0)) + 1e-300)
    values, vectors = np.linalg.eigh(ledoit_wolf(standard, assume_centered=True)[0])
    return vectors * (values + _APART if noisy else np.maximum(values, 1)) @ vectors.T
