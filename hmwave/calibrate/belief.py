"""Gaussian processes that take in runs whose results are not known yet."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from hmwave.emulate.mixture import Emulator

_WILDEST_LIE = 2.0  # sd. A smooth emulator would bend everywhere to fit a greater one.


def pretended(emulator: Emulator, mean: np.ndarray, variance: np.ndarray, liar: bool) -> np.ndarray:
    """The result to assume for a run: the prediction, or for a liar the runs' average."""
    reach = liar * _WILDEST_LIE * np.sqrt(variance)
    return np.clip(emulator.y.mean(), mean - reach, mean + reach)


class Belief:
    """One component of each of q emulators, at some reference points and then some runs to come.

    Attributes
    ----------
    mean, variance : (q, references + runs)
        The variance is that of a result, so it includes the nugget.
    noise : (q,) the nugget
    """

    def __init__(
        self,
        emulators: Sequence[Emulator],
        component: int,
        references: np.ndarray,
        runs: np.ndarray,
        inflation: np.ndarray | float = 1.0,
    ) -> None:
        points, self.first = np.vstack([references, runs]), len(references)
        self.emulators = emulators
        self.mean, self.variance = np.empty((2, len(emulators), len(points)))
        self.noise = np.empty(len(emulators))
        self._cross = np.empty((len(emulators), len(points), len(runs)))
        for j, factor in enumerate(np.broadcast_to(inflation, len(emulators))):
            emulator = emulators[j]
            c = component % emulator.size
            means, variances = emulator.predict(points, c + 1)
            self.noise[j] = factor * emulator.noise[c]
            self.mean[j] = means[c]
            self.variance[j] = factor * variances[c] + emulator.noisy * self.noise[j]
            np.multiply(emulator.covariance(points, runs, c), factor, out=self._cross[j])

    def explained(self, rows: slice) -> np.ndarray:
        """The variance that each run would remove at some references, (q, rows, runs): (19)."""
        result = np.square(self._cross[:, : self.first][:, rows])
        result *= 1 / self.variance[:, None, self.first :]
        most = self.variance[:, : self.first][:, rows] - self.noise[:, None]
        return np.minimum(result, most[:, :, None], out=result)

    def observe(self, run: int, liar: bool = False) -> None:
        """The rank-one update for one of the runs: (18) and (19)."""
        at = self.first + run
        for j, emulator in enumerate(self.emulators):
            mean, variance, cross = self.mean[j], self.variance[j], self._cross[j]
            column, total = cross[:, run].copy(), variance[at]
            mean += column * (pretended(emulator, mean[at], total, liar) - mean[at]) / total
            np.maximum(variance - column**2 / total, self.noise[j], out=variance)
            blas.dger(-1 / total, column[self.first :], column, a=cross.T, overwrite_a=1)
