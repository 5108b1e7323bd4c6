"""The posterior of a simulator with control variables (Damblin et al., equations 16 and 17)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from hmwave.emulate.emulator import Emulator
from hmwave.problem.field import FieldData
from hmwave.problem.space import Space

_MOST_SITES = 100  # in one group, whose cost grows as the cube of this
_ELEMENTS = 2**17


def at_each_site(points: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Each setting of the parameters at each site, shape (points × sites, d + controls)."""
    return np.hstack([points.repeat(len(sites), axis=0), np.tile(sites, (len(points), 1))])


def _groups(sites: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Neighbouring sites, by halving along the widest control.

    The emulator's errors in different groups count as independent.
    """
    if len(rows) <= _MOST_SITES:
        return [rows]
    order = rows[np.argsort(sites[rows, np.ptp(sites[rows], axis=0).argmax()], kind="stable")]
    return [group for half in np.array_split(order, 2) for group in _groups(sites, half)]


@dataclass(frozen=True, eq=False)
class FieldSurrogate:
    """One emulator over the parameters and the controls, against the measurements.

    Attributes
    ----------
    space : the parameters alone
    sites, values, sd : each distinct site, the mean of its measurements, and that mean's sd with
        the discrepancy, which repeats do not shrink
    index : the site of each measurement
    groups : the sites whose emulator errors are treated jointly; all, unless they are many
    typical_noise : the simulator's own variance, as `sd` counts it
    """

    space: Space
    emulator: Emulator
    sites: np.ndarray
    values: np.ndarray
    sd: np.ndarray
    index: np.ndarray
    groups: list[np.ndarray]
    draws: int
    typical_noise: float = 0.0

    @classmethod
    def of(cls, space: Space, emulator: Emulator, runs: np.ndarray, field: FieldData) -> Self:
        """With one draw, and the noise that is typical of the `runs`."""
        sites, index = np.unique(field.sites, axis=0, return_inverse=True)
        noise = float(emulator.noise(runs).variance.mean())
        weights = 1 / (field.sd**2 + noise)
        precision = np.bincount(index, weights)
        values = np.bincount(index, weights * field.values) / precision
        groups = _groups(sites, np.arange(len(sites)))
        sd = np.hypot(precision**-0.5, field.discrepancy)
        return cls(space, emulator, sites, values, sd, index, groups, 1, noise)

    @property
    def work(self) -> int:
        """The multiplications for one point and one draw. Small matrices have a fixed overhead."""
        pairs = len(self.groups[0]) * (len(self.emulator.process.x) + 200)
        return 50_000 + len(self.sites) * (self.emulator.work + pairs)

    def residuals(
        self, points: np.ndarray, draw: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Piece by piece: rows of `points`, sites, and the residuals' mean and covariance there.

        Residuals are in units of the measurements' sd, with shapes (rows, k) and (rows, k, k).
        """
        emulator = self.emulator.take(slice(draw, draw + 1))
        for group in self.groups:
            sites = self.sites[group]
            sd = self.sd[group]
            k = len(group)
            step = max(1, _ELEMENTS // (k * max(k, len(emulator.process.x))))
            for start in range(0, len(points), step):
                rows = slice(start, start + step)
                inputs = at_each_site(points[rows], sites).reshape(len(points[rows]), k, -1)
                (mean,), (covariance,) = emulator.predict_jointly(inputs)
                covariance /= np.outer(sd, sd)
                yield rows, group, (self.values[group] - mean) / sd, covariance

    def outputs(self, points: np.ndarray) -> np.ndarray:
        """Means and variances (2, m, measurements), with any noise."""
        emulator = self.emulator
        inputs = at_each_site(points, self.sites)
        prediction = emulator.predict(inputs, self.draws)
        variance = prediction.variance + emulator.noise(inputs).variance
        return np.reshape([prediction.mean, variance], (2, len(points), -1))[:, :, self.index]

    def _extra_noise(self, points: np.ndarray, group: np.ndarray) -> np.ndarray:
        """How far the noise (m, k) at some sites is above the typical, in the residuals' units."""
        noise = self.emulator.noise(at_each_site(points, self.sites[group])).variance
        units = np.bincount(self.index)[group] * self.sd[group] ** 2
        return (noise.reshape(len(points), -1) - self.typical_noise) / units

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log of the unnormalised posterior, averaged over the mixture's draws."""
        logs = np.zeros((min(self.draws, self.emulator.draws), len(points)))
        snapped = self.space.snap(points)
        for draw, log in enumerate(logs):
            for rows, group, mean, covariance in self.residuals(snapped, draw):
                if self.typical_noise:
                    np.einsum("mkk->mk", covariance)[:] += self._extra_noise(snapped[rows], group)
                # The Gaussian density of the residuals, with the covariance C + I (equation 17).
                factor = root(covariance, 1.0)
                white = _solve(factor, mean)
                log[rows] -= np.vecdot(white, white) / 2 + np.log(factor.diagonal(0, 1, 2)).sum(1)
        return logsumexp(logs, axis=0) - np.log(len(logs)) + self.space.log_prior(points)


def root(covariance: np.ndarray, added: float) -> np.ndarray:
    """Lower factors of (m, k, k) matrices, with `added` on the diagonal or more if need be."""
    eye = np.eye(covariance.shape[1])
    try:
        return np.linalg.cholesky(covariance + added * eye)
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(covariance)
        shift = added + 2 * np.abs(values[:, :1]) + 1e-12 * np.abs(values[:, -1:])
        return np.linalg.cholesky(covariance + shift[:, :, None] * eye)


def _solve(factors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Forward substitution for many systems at once, which NumPy lacks."""
    result = np.empty_like(vectors)
    for j in range(vectors.shape[1]):
        known = np.vecdot(factors[:, j, :j], result[:, :j])
        result[:, j] = (vectors[:, j] - known) / factors[:, j, j]
    return result
