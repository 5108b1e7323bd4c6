"""The errors of the grids' components. They are few, so their covariances are plain matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_softmax, softmax

from hmwave.observe.covariance import AnyCovariance, DenseCovariance
from hmwave.observe.learning import log_evidence
from hmwave.observe.model import Discrepancy, ErrorModel

# Factors on the size that the cells suggest. One far below 1 would win at any close fit, only by
# its smaller determinant.
_FACTORS = 2.0 ** np.arange(-0.5, 5.5, 0.5)
_LOG_SD = 0.5  # of their prior, as one field shows only a few modes of a broad discrepancy


def size_guesses(is_seen: bool) -> list[Discrepancy]:
    """Factors on an estimated discrepancy. If the cells show none, the components must say."""
    logs = log_softmax(-((np.log(_FACTORS) / _LOG_SD) ** 2) / 2 * is_seen)
    return [
        Discrepancy(float(factor), 0.0, 0.0, float(log), float(np.exp(log)))
        for factor, log in zip(_FACTORS, logs, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class ProjectedErrors(ErrorModel):
    """Each guess's size is a factor f, and its covariance is `stated` + f² · `estimated`.

    `stated` includes any weather in the observations. A run has its own `weather` besides.
    """

    stated: np.ndarray = field(kw_only=True)
    estimated: np.ndarray = field(kw_only=True)
    weather: np.ndarray = field(kw_only=True)

    @cached_property
    def covariances(self) -> Sequence[AnyCovariance]:
        stated = self.stated + self.extra * np.eye(len(self.stated))
        factors = [guess.size for guess in self.guesses] or [0.0]
        return [DenseCovariance(stated + factor**2 * self.estimated) for factor in factors]

    @cached_property
    def of_runs(self) -> Self:
        """The errors between a run and the observations."""
        return replace(self, stated=self.stated + self.weather) if self.weather.any() else self

    def run_deviance(self, residuals: np.ndarray) -> np.ndarray:
        return self.of_runs.deviance(residuals) - self.of_runs.perfect + self.perfect

    def weighed(self, residuals: np.ndarray, nuisance: np.ndarray) -> list[Discrepancy]:
        """The guesses with their chances, given what `learning.learn` is."""
        if not self.guesses:
            return []
        evidence = [log_evidence(own, residuals, nuisance) for own in self.covariances]
        chances = softmax(np.add(evidence, [guess.log_weight for guess in self.guesses]))
        return [
            guess._replace(chance=chance)
            for guess, chance in zip(self.guesses, chances.tolist(), strict=True)
        ]
