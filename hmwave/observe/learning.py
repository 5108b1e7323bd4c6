"""Learning a discrepancy's size and length, with the parameters integrated out.

This follows Kennedy and O'Hagan (2001). The result is a set of weighted guesses, and not the best
one: a series cannot tell a long discrepancy from a change in the parameters, and the best guess
would always blame the parameters.
"""

import numpy as np
from scipy.special import logsumexp

from hmwave.observe.covariance import AnyCovariance
from hmwave.observe.model import Discrepancy, ErrorModel
from hmwave.problem.arrays import ArrayTarget

# The priors of the size and of the length are uniform in their logs, between these ends.
_SMALLEST = 0.05  # of a typical stated sd: a smaller discrepancy changes nothing
_LARGEST = 3.0  # times the variation of the readings, or of the residuals if that is more
_SHORTEST = 1 / 3  # of the usual gap between readings, at which they are as good as independent
_LONGEST = 0.5  # of the series' span: a longer one is an offset, of which the series says nothing
# Stated errors are often correlated themselves. The prior chance of that is a half, and the share
# of their variance is then uniform up to this.
_MOST_SHARE = 0.95
_TRIED = 233  # guesses in each round, on a lattice
_LATTICE = np.array([1, 31, 49])  # its generator: of all, this keeps the points furthest apart
_ROUNDS = 5  # of closing in, which resolve the posterior of 5,000 readings
_NEGLIGIBLE = (
    12.0  # in log evidence below the best guess, beyond which the next round looks no more
)
_FEWEST_HELD = 25  # guesses in the next round's box: fewer would not show its direction
_ROOM = 0.1  # of that box's width, on each side, for what lies between the guesses
_KEPT = 32  # guesses: each costs as much again, and more move no region's edge


def learn(array: ArrayTarget, residuals: np.ndarray, nuisance: np.ndarray) -> ErrorModel:
    """The error model that the `residuals` (n,) of a close fit support.

    The rows of `nuisance` (k, n) are changes in the residuals with standard normal weights, such
    as those that the parameters could make. A guess's evidence is N(r; 0, Σ + FᵀF), for rows F.
    """
    low, high = _prior_ends(array, residuals)
    lattice = (np.outer(np.arange(_TRIED), _LATTICE) % _TRIED + 0.5) / _TRIED
    corner = np.zeros(3)
    edges = np.eye(3)
    for _ in range(_ROUNDS):
        cells = corner + lattice @ edges
        cells = cells[((cells > 0) & (cells < 1)).all(axis=1)]
        guesses = [_guess(array, *cell) for cell in (low + cells * (high - low)).tolist()]
        covariances = ErrorModel(array, guesses).covariances
        evidence = np.array([log_evidence(own, residuals, nuisance) for own in covariances])
        volume = abs(np.linalg.det(edges))
        corner, edges = _box_around(cells, evidence)
        if abs(np.linalg.det(edges)) > volume / 2:  # another round would be hardly any finer
            break
    return ErrorModel(array, _thinned(guesses, evidence))


def _box_around(cells: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corner and the edges of a box that holds the likely cells, along their principal axes.

    A long series fixes size² / length far better than either, so those cells lie on a thin ridge.
    """
    count = max((evidence > evidence.max() - _NEGLIGIBLE).sum(), _FEWEST_HELD)
    likely = cells[np.argsort(-evidence, kind="stable")[:count]]
    axes = np.linalg.eigh(np.cov(likely.T)).eigenvectors.T
    along = likely @ axes.T
    widths = np.ptp(along, axis=0)
    return (along.min(axis=0) - _ROOM * widths) @ axes, ((1 + 2 * _ROOM) * widths)[:, None] * axes


def _prior_ends(array: ArrayTarget, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the log size, the log length and the share. A share below zero stands for none."""
    smallest = _SMALLEST * np.median(array.spreads)
    largest = _LARGEST * max(array.variation, np.sqrt(np.mean(residuals**2)), array.spreads.max())
    low = np.log(smallest), np.log(_SHORTEST * _usual_gap(array)), -_MOST_SHARE
    high = np.log(largest), np.log(_LONGEST * np.ptp(array.places)), _MOST_SHARE
    return np.array(low), np.array(high)


def _usual_gap(array: ArrayTarget) -> float:
    return float(np.median(np.diff(np.unique(array.places))))


def _guess(array: ArrayTarget, log_size: float, log_length: float, share: float) -> Discrepancy:
    """Errors that are correlated over less than a gap are independent, so they need no share."""
    length = float(np.exp(log_length))
    has_share = share > 0 and length > _usual_gap(array)
    return Discrepancy(float(np.exp(log_size)), length, share if has_share else 0.0)


def log_evidence(covariance: AnyCovariance, residuals: np.ndarray, nuisance: np.ndarray) -> float:
    """log N(r; 0, Σ + FᵀF), but for a constant.

    Once whitened, the variance is 1 + g² along each singular vector of F with the value g.
    """
    whitened = covariance.whiten(np.vstack([nuisance, residuals]))
    _, gains, directions = np.linalg.svd(whitened[:-1], full_matrices=False)
    along = directions @ whitened[-1]
    across = whitened[-1] - along @ directions
    squares = across @ across + (along**2 / (1 + gains**2)).sum()
    return -(squares + covariance.log_determinant + np.log1p(gains**2).sum()) / 2


def _thinned(guesses: list[Discrepancy], evidence: np.ndarray) -> list[Discrepancy]:
    """A few guesses, with weights by which they stand for all.

    They are picked in proportion to the root of their evidence. That keeps the large sizes, which
    are unlikely at the closest fit but set the edge of the region.
    """
    order = np.argsort([guess.size for guess in guesses], kind="stable")
    rates = np.exp((evidence[order] - evidence.max()) / 2)
    marks = (np.arange(_KEPT) + 0.5) / _KEPT * rates.sum()
    picks, counts = np.unique(np.searchsorted(np.cumsum(rates), marks), return_counts=True)
    log_weights = np.log(counts / rates[picks])
    log_weights -= logsumexp(log_weights)
    log_chances = log_weights + evidence[order[picks]]
    chances = np.exp(log_chances - logsumexp(log_chances))
    return [
        guesses[row]._replace(log_weight=float(log_weight), chance=float(chance))
        for row, log_weight, chance in zip(order[picks], log_weights, chances, strict=True)
    ]
