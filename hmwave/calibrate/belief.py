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


class _Covariance:
    """One component's covariance of all points with the runs, as a share of its signal.

    It is the kernel less a product of factors, which is cheap to work out a piece at a time.
    """

    def __init__(self, emulator: Emulator, c: int, points: np.ndarray, first: int) -> None:
        (white,), (extra,) = emulator.project(points, slice(c, c + 1))
        self.points, self.first, self.kernel = points, first, emulator.kernel
        self.thetas = emulator.thetas[c : c + 1, :-1]
        self.to_runs = self.kernel.against(points[first:], self.thetas)
        self.left = np.hstack([white, extra[:, :-1]])
        self.right = np.hstack([white[first:], -extra[first:, :-1]])

    def rows(self, rows: slice) -> np.ndarray:
        """Some points' covariances with all runs."""
        result = self.to_runs(self.points[rows], slice(None))[0]
        result -= self.left[rows] @ self.right.T
        return result

    def column(self, run: int) -> np.ndarray:
        """All points' covariances with one run."""
        cross = self.kernel.against(self.points[self.first + run][None], self.thetas)
        return cross(self.points, slice(None))[0, :, 0] - self.left @ self.right[run]

    def remove(self, factor: np.ndarray) -> None:
        self.left = np.column_stack([self.left, factor])
        self.right = np.column_stack([self.right, factor[self.first :]])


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
        points, self.first, self.emulators = (
            np.vstack([references, runs]),
            len(references),
            emulators,
        )
        self.mean, self.variance = np.empty((2, len(emulators), len(points)))
        self.noise, self._signal = np.empty((2, len(emulators)))
        self._covariances, self._kept = [], np.empty(0)
        for j, factor in enumerate(np.broadcast_to(inflation, len(emulators))):
            emulator = emulators[j]
            c = component % emulator.size
            means, variances = emulator.predict(points, c + 1)
            self.noise[j], self._signal[j] = factor * emulator.noise[c], factor * emulator.signal[c]
            self.mean[j] = means[c]
            self.variance[j] = factor * variances[c] + emulator.noisy * self.noise[j]
            self._covariances.append(_Covariance(emulator, c, points, self.first))

    def explained(self, latent: int, rows: slice) -> np.ndarray:
        """The variance that each run would remove at some references, (rows, runs): (19)."""
        rows, variance = slice(*rows.indices(self.first)), self.variance[latent]
        cross = (
            self._kept[latent, rows] if self._kept.size else self._covariances[latent].rows(rows)
        )
        result = np.square(cross)
        result *= self._signal[latent] / variance[self.first :] * self._signal[latent]
        return np.minimum(result, variance[rows, None] - self.noise[latent], out=result)

    def observe(self, run: int, liar: bool = False) -> None:
        """The rank-one update for one of the runs: (18) and (19)."""
        at, references = self.first + run, slice(self.first)
        if not self._kept.size:  # a batch asks for these again after each run
            self._kept = np.array([one.rows(references) for one in self._covariances])
        for j, covariance in enumerate(self._covariances):
            mean, variance, signal = self.mean[j], self.variance[j], self._signal[j]
            total = variance[at]
            # Where rounding is all that is left, this bound keeps its errors from growing.
            bound = np.sqrt(variance - self.noise[j]) * np.sqrt(total - self.noise[j])
            column = np.clip(signal * covariance.column(run), -bound, bound)
            assumed = pretended(self.emulators[j], mean[at], total, liar)
            mean += column / total * (assumed - mean[at])
            np.maximum(variance - column / total * column, self.noise[j], out=variance)
            covariance.remove(factor := column / np.sqrt(total) / np.sqrt(signal))
            if self.first:
                runs, kept = factor[self.first :], self._kept[j].T
                blas.dger(-1, runs, factor[references], a=kept, overwrite_a=1)
