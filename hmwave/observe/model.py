"""An array target's error model: a mixture of covariances, which is one if it is stated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from hmwave.observe.covariance import AnyCovariance, Covariance
from hmwave.problem.arrays import ArrayTarget


class Discrepancy(NamedTuple):
    """One guess at a discrepancy that is estimated.

    Attributes
    ----------
    size, length : its sd in the residuals' units, and its correlation length
    share : of the stated errors' variance, which is correlated like it and not independent
    log_weight : the log of the prior mass for which the guess stands
    chance : its posterior probability
    """

    size: float
    length: float
    share: float = 0.0
    log_weight: float = 0.0
    chance: float = 1.0

    def parts(self, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sds of the independent and of the correlated errors, given the stated `sds`."""
        return np.sqrt(1 - self.share) * sds, np.sqrt(self.share * sds**2 + self.size**2)


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors of an `array`: as it states them, or averaged over some `guesses`.

    `extra` is a further, independent variance at each reading, such as an emulator's. The deviance
    is divided by the `overdispersion`, as in a quasi-likelihood (Wedderburn 1974).
    """

    array: ArrayTarget
    guesses: Sequence[Discrepancy] = ()
    extra: np.ndarray | float = 0.0
    overdispersion: float = 1.0

    def with_extra(self, extra: np.ndarray) -> Self:
        return replace(self, extra=extra)

    @cached_property
    def covariances(self) -> Sequence[AnyCovariance]:
        array = self.array
        stated = [((array.sds, array.discrepancies), array.length)]
        guessed = [(guess.parts(array.sds), guess.length) for guess in self.guesses]
        return [
            Covariance(independent**2 + self.extra, correlated, array.places, length)
            for (independent, correlated), length in guessed or stated
        ]

    @property
    def chances(self) -> np.ndarray:
        return np.array([guess.chance for guess in self.guesses] or [1.0])

    @property
    def likeliest(self) -> AnyCovariance:
        return self.covariances[int(self.chances.argmax())]

    @property
    def sds(self) -> np.ndarray:
        """Of each reading's whole error."""
        return np.sqrt(self.chances @ [own.diagonal for own in self.covariances])

    @cached_property
    def _penalties(self) -> np.ndarray:
        """log|Σₖ| − 2 log wₖ for each covariance, whose weight is w."""
        log_weights = np.array([guess.log_weight for guess in self.guesses] or [0.0])
        return np.array([own.log_determinant for own in self.covariances]) - 2 * log_weights

    def mix(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From rᵀΣₖ⁻¹r (m, k): the deviance (m,), and its derivative in each of those.

        The deviance is −2 log Σₖ wₖ N(r; 0, Σₖ), without the term in 2π.
        """
        logs = -(squares + self._penalties) / 2
        largest = logs.max(axis=1, keepdims=True)
        terms = np.exp(logs - largest)
        total = terms.sum(axis=1, keepdims=True)
        deviance = -2 * (largest + np.log(total))[:, 0]
        return deviance / self.overdispersion, terms / total / self.overdispersion

    def deviance(self, residuals: np.ndarray) -> np.ndarray:
        """Of each row of `residuals` (m, n). It is NaN for a row that lacks one."""
        whitened = (own.whiten(residuals) for own in self.covariances)
        return self.mix(np.column_stack([np.vecdot(own, own) for own in whitened]))[0]

    def run_deviance(self, residuals: np.ndarray) -> np.ndarray:
        """The same of runs, which may have errors of their own."""
        return self.deviance(residuals)

    def descent(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `mix`, and then half the deviance's gradient in the `residuals` (m, n)."""
        solved = np.array([own.solve(residuals) for own in self.covariances])
        deviance, shares = self.mix(np.vecdot(solved, residuals).T)
        return deviance, shares, np.einsum("mk,kmn->mn", shares, solved)

    def discrepancy(self, residuals: np.ndarray) -> np.ndarray:
        """The expected correlated part of the `residuals` r (n,), which is r − diag(v) Σ⁻¹r."""
        independent = [own.variances * own.solve(residuals[None])[0] for own in self.covariances]
        return residuals - self.chances @ independent

    @property
    def perfect(self) -> float:
        """The deviance of a perfect fit."""
        return -2 * float(logsumexp(-self._penalties / 2)) / self.overdispersion

    def quantiles(self, levels: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Those of the correlated errors' sd, at a typical reading, and of their length."""
        typical = np.median(self.array.sds)
        table = np.array([(guess.parts(typical)[1], guess.length) for guess in self.guesses])
        sizes, lengths = np.quantile(
            table, levels, axis=0, weights=self.chances, method="inverted_cdf"
        ).T
        return sizes, lengths
