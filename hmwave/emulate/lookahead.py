"""Fantasy runs, for choosing a batch: what `Emulator.condition` would do at some fixed points.

A batch asks after every pick what each remaining candidate would teach. Keeping the covariances
in a table makes that one rank-one update (Sürer et al. 2024, equations 18 and 19).
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas

from hmwave.emulate.emulator import Emulator

_REFRESHED = 8  # fantasy runs, after which sums are worked out afresh, before rounding adds up
_WILDEST_LIE = 2.0  # sd. A smooth emulator would bend everywhere to fit a greater one.


def fantasy(emulator: Emulator, mean: np.ndarray, variance: np.ndarray, liar: bool) -> np.ndarray:
    """The result to assume for a run: the prediction, or for a `liar` the runs' average."""
    reach = liar * _WILDEST_LIE * np.sqrt(variance)
    return np.clip(emulator.process.y.mean(), mean - reach, mean + reach)


class Lookahead:
    """An emulator as one Gaussian, at some `references` and then at some candidate `runs`.

    Its covariance is the average over the first `draws`, plus that of all the draws' means.
    A fantasy run leaves at least the share `floor` of each point's variance.

    Attributes
    ----------
    mean, variance, noise : (references + runs,)
        The variance is that of a result, so it includes the noise.
    """

    def __init__(
        self,
        emulator: Emulator,
        references: np.ndarray,
        runs: np.ndarray,
        draws: int = 1,
        floor: float = 0.0,
    ) -> None:
        points = np.vstack([references, runs])
        self.first_run = len(references)
        self._emulator = emulator
        self._points = points
        self._with_runs = emulator.take(slice(draws)).covariance(runs)
        prediction = emulator.predict(points)
        nugget = emulator.nugget(points)
        self.mean = prediction.mean
        self._spread = (prediction.means - self.mean).T / np.sqrt(emulator.draws)
        unknown = (prediction.variances - nugget)[:draws].mean(axis=0)
        unknown = np.maximum(unknown, 0) + np.vecdot(self._spread, self._spread)
        self.noise = nugget.mean(axis=0) + emulator.noise(points).variance + floor * unknown
        self.variance = unknown + self.noise
        self._learned = np.empty((0, len(runs)))
        self._believed: dict[int, np.ndarray] = {}  # runs' covariances, which replicates reuse
        self._sums = np.zeros(len(runs))
        self._weights: np.ndarray | None = None

    @cached_property
    def _cross(self) -> np.ndarray:
        """The table, (references, runs). A single pick can do without holding it."""
        return self._covariances(slice(self.first_run))

    def _covariances(self, rows: slice) -> np.ndarray:
        """Between some of the points and all runs, before any run was believed."""
        result = self._with_runs(self._points[rows]).mean(axis=0)
        result += self._spread[rows] @ self._spread[self.first_run :].T
        return result

    def explained(self, rows: slice) -> np.ndarray:
        """The variance that each run would remove at some references, shape (rows, runs)."""
        rows = slice(*rows.indices(self.first_run))
        cross = self._cross[rows] if len(self._learned) else self._covariances(rows)
        result = np.square(cross / np.sqrt(self.variance[self.first_run :]))
        return np.minimum(result, (self.variance - self.noise)[rows, None], out=result)

    def total_explained(self, weights: np.ndarray) -> np.ndarray:
        """`explained`, summed over the references with these weights; shape (runs,).

        While the weights stay the same, fantasy runs keep the sums up to date.
        """
        if weights is not self._weights:
            self._weights = weights
            self._sums = weights @ np.square(self._cross)
        return np.maximum(self._sums, 0) / self.variance[self.first_run :]

    def believe(self, run: int, liar: bool = False) -> None:
        """Take it that one of the runs has been made, with a `fantasy` result."""
        at = self.first_run + run
        first = self.first_run
        if run not in self._believed:
            self._believed[run] = self._covariances(slice(at, at + 1))[0]
        among_runs = self._believed[run] - self._learned[:, run] @ self._learned
        sd = np.sqrt(self.variance[at])
        unknown_sd = np.sqrt(self.variance - self.noise)
        # Where rounding is all that is left, this bound keeps its errors from growing.
        bound = unknown_sd * unknown_sd[at]
        factor = np.clip(np.append(self._cross[:, run], among_runs), -bound, bound) / sd
        surprise = fantasy(self._emulator, self.mean[at], sd**2, liar) - self.mean[at]
        self.mean += factor / sd * surprise
        np.maximum(self.variance - factor**2, self.noise, out=self.variance)
        self._learned = np.vstack([self._learned, factor[first:]])
        if self._weights is not None:
            # Σ w (C − f g)² = Σ w C² − 2 g Σ w f C + g² Σ w f², for references f and runs g.
            weighted = self._weights * factor[:first]
            of_runs = factor[first:]
            self._sums -= 2 * of_runs * (weighted @ self._cross)
            self._sums += of_runs**2 * (weighted @ factor[:first])
            if len(self._learned) % _REFRESHED == 0:
                self._weights = None
        if first:  # C − f gᵀ, in place
            blas.dger(-1, factor[first:], factor[:first], a=self._cross.T, overwrite_a=1)
