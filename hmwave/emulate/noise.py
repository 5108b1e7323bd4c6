"""A simulator's noise, as a variance that changes over the box.

Its logarithm is a `Surface`, learned from the scatter of replicates about their mean and from the
errors of each setting's mean when it is left out. So it needs no replicates.
"""

from functools import partial

import numpy as np

from hmwave.emulate.protocol import Emulator, Mixture
from hmwave.emulate.replicates import Replicates
from hmwave.emulate.surface import Likelihood, Surface

_QUIETEST = 1e-5  # of the output's sd: the least noise, which keeps identical replicates finite
_BEYOND = 1.0  # how far the log variance may pass the range that it has at the runs
_MOST_DISPERSION = 4.0  # heavy tails make each run tell less, but one wild run must not silence all


class _Evidence:
    """What the runs say of the log variance at their settings."""

    def __init__(self, runs: Replicates, left_out: Mixture) -> None:
        self.runs = runs
        self.doubt = left_out.variance
        self.floor = (_QUIETEST * runs.mean.std()) ** 2 + (1e-12 * runs.mean[0]) ** 2 + 1e-200
        self.errors = (runs.mean - left_out.mean) ** 2 + self.floor / runs.count
        self.freedom = runs.count - 1
        self.squares = runs.squares + self.floor * self.freedom

    def likelihood(self, dispersion: float) -> Likelihood:
        def at(logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            variance = np.exp(logs.clip(-600, 600))
            total = variance / self.runs.count + self.doubt
            own = 1 - self.doubt / total
            within = self.squares / variance
            across = self.errors / total
            height = -(self.freedom * logs + within + np.log(total) + across).sum()
            gradient = within - self.freedom + own * (across - 1)
            information = self.freedom + own**2
            return (
                height / (2 * dispersion),
                gradient / (2 * dispersion),
                information / (2 * dispersion),
            )

        return at

    def dispersion(self, logs: np.ndarray) -> float:
        """How much more the squares vary than those of Gaussian noise would."""
        _, gradient, information = self.likelihood(1.0)(logs)
        weights = 1 / (information + 0.5)  # so that no one setting with many replicates decides
        return float(
            np.clip(weights @ gradient**2 / (weights @ information + 1e-9), 1, _MOST_DISPERSION)
        )


def _log_size(mean: Emulator, points: np.ndarray) -> np.ndarray:
    """The log of the mean output. The variance of counts and amounts is often a power of that."""
    sizes = np.abs(mean.y[mean.y != 0])
    logs = np.log(np.abs(mean.mean(points, 1)) + np.quantile(sizes, 0.05))
    return logs - np.log(np.median(sizes))


class Noise:
    """The noise of some `runs`, given the emulator of their `mean` and its `left_out` predictions.

    Those leave the noise out. `start` is a guess of the log variance at each setting.
    """

    def __init__(
        self, runs: Replicates, mean: Emulator, left_out: Mixture, start: np.ndarray
    ) -> None:
        evidence = _Evidence(runs, left_out)
        one_sided = runs.mean.any() and (runs.mean.min() >= 0 or runs.mean.max() <= 0)
        self._surface = Surface(
            runs.x,
            evidence.likelihood(evidence.dispersion(start)),
            start,
            covariates=[partial(_log_size, mean)] * bool(one_sided),
            features=mean.features,
        )
        self._ends = -np.inf, np.inf
        logs = self(runs.x)[0]
        least = np.log(evidence.floor)
        self._ends = max(logs.min() - _BEYOND, least), max(logs.max() + _BEYOND, least)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log variance at (m, d) points, and its sd."""
        logs, sd = self._surface(points)
        return logs.clip(*self._ends), sd
