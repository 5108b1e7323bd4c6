"""Whether the residuals of the closest fit are such as the stated errors would leave.

There are three tests: of their size, of their correlation, and of single readings. Their levels
add up to 1.5%, which the arrays of a study share.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from hmwave.observe.covariance import AnyCovariance
from hmwave.observe.model import ErrorModel

SIZE_LEVEL = 0.0025
CORRELATION_LEVEL = 0.0025
_OUTLIER_LEVEL = 0.01  # the most, since one bad reading that is missed can lose the truth
# Residuals with less than this share of the stated variance count as that large. Generous errors
# leave room for any pattern, and made-up observations leave only the emulator's.
_SLIGHT = 0.1
_EMULATOR_SDS = 3.0  # by which the emulator may be out, all in the direction that feigns a misfit
_READINGS_AN_OUTLIER = 30  # more outliers than one in so many are a pattern, and not slips
MOST_OUTLIERS = 5  # likewise, however long the series
_SMEARED = 2  # whitened residuals that one bad reading makes large: its own and the next
_FAR_SHARE = 0.01  # of sound residuals, at most, are beyond 3 sd
_FEWEST_FAR = 10  # residuals that make a tail: a short series shows fewer by chance
_CANDIDATES = 10  # readings that are tested in full, of those that pull the fit hardest
_BIASED = 2.0  # sd of a fitted level: errors that pull it down by more put it outside its interval
_ALIKE = 0.05  # of a variance, within which sds that were rounded still follow one formula
_FREE = 1e4  # times its residual: a nuisance so large takes a reading out of the fit


def size_limit(freedom: float, sharing: int) -> float:
    """The χ² beyond which residuals are too large, if so many arrays are `sharing` the level."""
    return float(chdtri(freedom, SIZE_LEVEL / sharing))


def _most_outliers(count: int) -> int:
    return min(1 + count // _READINGS_AN_OUTLIER, MOST_OUTLIERS)


def has_heavy_tails(whitened: np.ndarray) -> bool:
    """Whether more residuals stand out from the bulk than a few bad readings would explain."""
    sizes = np.abs(whitened)
    bulk_sd = np.median(sizes) / ndtri(0.75)
    far = (sizes > max(3 * bulk_sd, 1)).sum()
    explained = _SMEARED * _most_outliers(len(sizes)) + _FAR_SHARE * len(sizes)
    return bool(far > max(explained, _FEWEST_FAR))


def outlier_limit(whitened: np.ndarray, sharing: int = 1) -> float:
    """The size beyond which one of these residuals is a bad reading.

    Among heavy tails, as at the onset of each storm, it must be far out even for Student's t₄.
    """
    tail = _OUTLIER_LEVEL / sharing / len(whitened) / 2
    return -float(stdtrit(4, tail) if has_heavy_tails(whitened) else ndtri(tail))


@dataclass(frozen=True, eq=False)
class ResidualCheck:
    """The tests of an array's `residuals` (n,), against its `errors`.

    Attributes
    ----------
    slopes : (d, n) what the parameters can do to the residuals, as in `learning.learn`
    sharing : the number of arrays that are checked
    """

    errors: ErrorModel
    residuals: np.ndarray
    slopes: np.ndarray
    sharing: int = 1

    @cached_property
    def whitened(self) -> np.ndarray:
        return self.errors.likeliest.whiten(self.residuals[None])[0]

    @property
    def chi_squared(self) -> float:
        return float(self.whitened @ self.whitened)

    @cached_property
    def fitted(self) -> np.ndarray:
        """Rows U such that UᵀU is the hat matrix: what the parameters take from whitened errors."""
        whitened = self.errors.likeliest.whiten(self.slopes)
        _, gains, directions = np.linalg.svd(whitened, full_matrices=False)
        return (gains / np.hypot(gains, 1))[:, None] * directions

    @property
    def freedom(self) -> float:
        """The readings, less the number of directions in which the parameters fit them."""
        return max(len(self.residuals) - float(np.square(self.fitted).sum()), 1.0)

    @property
    def size(self) -> float:
        """The residuals' sd, as a multiple of the stated one."""
        return float(np.sqrt(self.chi_squared / self.freedom))

    @property
    def correlation(self) -> float:
        """That of each whitened residual with the next."""
        return float(self.whitened[1:] @ self.whitened[:-1] / (self.chi_squared + 1e-300))

    def is_too_large(self, vagueness: float = 0.0) -> bool:
        """Whether χ² is, even if an emulator with `vagueness` times the errors' sd is well out."""
        limit = np.sqrt(size_limit(self.freedom, self.sharing) / self.freedom)
        return bool(self.size - _EMULATOR_SDS * vagueness > limit)

    def is_correlated(self, vagueness: float = 0.0) -> bool:
        """Whether neighbours agree too well. Under the errors, the correlation's sd is 1/√n.

        Its mean is below zero, as the fit takes up smooth patterns (Durbin and Watson 1950).
        """
        count = len(self.residuals)
        shared = self.correlation * self.chi_squared - count * (_EMULATOR_SDS * vagueness) ** 2
        limit = -ndtri(CORRELATION_LEVEL / self.sharing) / np.sqrt(count)
        limit -= np.vdot(self.fitted[:, 1:], self.fitted[:, :-1]) / self.freedom
        return bool(shared / max(self.chi_squared, _SLIGHT * count) > limit)

    def fitting_distribution(self) -> str | None:
        """The distribution to use, if the sds follow the readings and so bias the fit.

        A reading that is low by chance then weighs more. To first order, that moves a fitted level
        by Σ (v′ᵢ / vᵢ) / √Σ (1 / vᵢ) of its sd, where v′ is the variance's slope in the reading.
        """
        array = self.errors.array
        is_used = array.values > 0
        values = array.values[is_used]
        if array.targets[0].distribution != "normal" or len(np.unique(values)) < 2:
            return None
        precisions = self.errors.sds[is_used] ** -2.0
        own = array.sds[is_used] ** 2
        # Readings that scatter less than is stated bias the fit less.
        bias = min(self.size**2, 1) * (own / values) @ precisions / np.sqrt(precisions.sum())
        for power, name in ((2, "lognormal"), (1, "poisson")):
            factors = own * array.repeats[is_used] / values**power
            if np.ptp(factors) < _ALIKE * factors.max() and power * bias > _BIASED:
                return name
        return None

    def outliers(self) -> list[int]:
        """The places of a few readings that are far out, if the errors explain all the others.

        The worst reading is taken out of the fit, then the next, and so on.
        """
        count = len(self.residuals)
        covariance = self.errors.likeliest
        limit = outlier_limit(self.whitened, self.sharing)
        sizes = _FREE * (np.abs(self.residuals) + np.sqrt(covariance.diagonal))
        found: list[int] = []
        while len(found) <= _most_outliers(count):
            freed = sizes * _axes(np.array(found), count)
            place, score = _worst(covariance, self.residuals, np.vstack([self.slopes, freed]))
            if score <= limit:
                # The others must fit as they are, and not only after a step along the slopes.
                rest = _times_precision(covariance, freed, self.residuals[None])[0] @ self.residuals
                freedom = max(self.freedom - len(found), 1)
                return sorted(found) if rest <= size_limit(freedom, self.sharing) else []
            found.append(place)
        return []


def _axes(places: np.ndarray, count: int) -> np.ndarray:
    return (places[:, None] == np.arange(count)).astype(float)


def _times_precision(
    covariance: AnyCovariance, nuisance: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """P = (Σ + FᵀF)⁻¹ times each of the `rows`, by Woodbury's identity. F is the `nuisance`."""
    solved = covariance.solve(nuisance)
    inner = solved @ nuisance.T + np.eye(len(nuisance))
    inner[np.diag_indices_from(inner)] *= 1 + 1e-14  # or tiny errors would round the identity away
    return covariance.solve(rows) - np.linalg.solve(inner, solved @ rows.T).T @ solved


def _worst(
    covariance: AnyCovariance, residuals: np.ndarray, nuisance: np.ndarray
) -> tuple[int, float]:
    """The reading that the others predict worst, and its error in sd: |(Pr)ᵢ| / √Pᵢᵢ."""
    pulls = _times_precision(covariance, nuisance, residuals[None])[0]
    places = np.argsort(-np.abs(pulls) * np.sqrt(covariance.diagonal))[:_CANDIDATES]
    axes = _axes(places, len(residuals))
    precisions = np.vecdot(_times_precision(covariance, nuisance, axes), axes)
    # A reading that was taken out has no precision left, but for rounding.
    scores = np.abs(pulls[places]) / np.sqrt(precisions + 1e-6 / covariance.diagonal[places])
    return int(places[scores.argmax()]), float(scores.max())
