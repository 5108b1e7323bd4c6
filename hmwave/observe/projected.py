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

_GUESSES = 12  # at a factor on an estimated size, evenly in its log
# In sds of that log. A factor far below the rest would win at any close fit, only by its smaller
# determinant.
_BELOW = 1.5
_ABOVE = 5.0


def _guesses(logs: np.ndarray, log_densities: np.ndarray) -> list[Discrepancy]:
    pairs = zip(np.exp(logs).tolist(), log_softmax(log_densities).tolist(), strict=True)
    return [
        Discrepancy(factor, 0.0, 0.0, weight, float(np.exp(weight))) for factor, weight in pairs
    ]


def factors_about(centre: float, log_sd: float) -> list[Discrepancy]:
    """Lognormal ones."""
    scores = np.linspace(-_BELOW, _ABOVE, _GUESSES)
    return _guesses(np.log(centre) + log_sd * scores, -(scores**2) / 2)


def factors_up_to(most: float) -> list[Discrepancy]:
    """Uniform in their logs, from a half."""
    return _guesses(np.linspace(np.log(0.5), np.log(most), _GUESSES), np.zeros(_GUESSES))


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
