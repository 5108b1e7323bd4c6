"""Runs that split in two at the same setting, as when an outbreak takes off or dies out.

The split is found with a mixture of two quick regressions, each with its own changing variance. It
only labels the runs: each mode then gets emulators of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from hmwave.emulate.learning import Learner
from hmwave.emulate.protocol import log_density
from hmwave.emulate.replicates import Replicates
from hmwave.scale import Scale

FEWEST_RUNS = 8  # in each mode, which its emulators need
_MOST_RUNS = 1500  # that the search looks at; all are labelled
_APART = 1.8  # the gap between the modes over the sum of their sds: under 4% of runs then cross
_GAIN = 10.0  # in log likelihood, beyond what BIC charges for the second mode
_MIXED = 4.0  # runs that fell in their setting's rarer mode; with fewer it is a cliff, if anything
_ROUNDS = 20  # of EM at most, by which the labels have stopped changing
_SETTLED = 0.05  # runs' worth of shares that move in a round, below which EM ends
_WARMING = 3  # rounds in which the first labels are held, until the variances find their level
_RUNS_A_SQUARE = 12  # for each quadratic term, without which the mean is linear
# Ridge penalties, for standardised terms. The odds need one because clean labels have no best fit.
_MEAN_RIDGE = 0.01
_VARIANCE_RIDGE = 1.0
_ODDS_RIDGE = 0.3


def _ridge_solve(
    terms: np.ndarray, weights: np.ndarray, right: np.ndarray, ridge: float
) -> np.ndarray:
    """(XᵀWX + ridge · I)⁻¹ · `right`, with no penalty on the constant term."""
    penalty = np.diag(np.append(1e-9, np.full(terms.shape[1] - 1, ridge)))
    return np.linalg.solve((terms.T * weights) @ terms + penalty, right)


class _Regression:
    """A mean that is linear in the terms, and a log variance that is in the first `linear` ones."""

    def __init__(self, terms: int, linear: int) -> None:
        self._linear = linear
        self._of_mean = np.zeros(terms)
        self._of_log_variance = np.zeros(linear)

    def moments(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_variance = terms[:, : self._linear] @ self._of_log_variance
        return terms @ self._of_mean, np.exp(log_variance.clip(-14, 4))

    def improve(self, terms: np.ndarray, z: np.ndarray, shares: np.ndarray) -> None:
        """Weighted least squares for the mean, then two Fisher-scoring steps for the variance.

        Each run counts by its share in this mode.
        """
        weights = shares / self.moments(terms)[1]
        self._of_mean = _ridge_solve(terms, weights, terms.T @ (weights * z), _MEAN_RIDGE)
        linear = terms[:, : self._linear]
        for _ in range(2):
            mean, variance = self.moments(terms)
            gradient = linear.T @ (shares * ((z - mean) ** 2 / variance - 1))
            gradient[1:] -= _VARIANCE_RIDGE * self._of_log_variance[1:]
            step = _ridge_solve(linear, shares, gradient, _VARIANCE_RIDGE)
            # No run's log variance moves by more than 2 at once.
            self._of_log_variance += step * min(1, 2 / (np.abs(linear @ step).max() + 1e-12))

    def log_density(self, terms: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Gaussian, but for a constant."""
        mean, variance = self.moments(terms)
        return -((z - mean) ** 2 / variance + np.log(variance)) / 2


class _TwoRegressions:
    """A mixture of two regressions, with log odds of the second that are linear in the terms."""

    def __init__(self, terms: int, linear: int) -> None:
        self._modes = [_Regression(terms, linear), _Regression(terms, linear)]
        self._of_odds = np.zeros(terms)

    def chance(self, terms: np.ndarray) -> np.ndarray:
        return expit(terms @ self._of_odds)

    def log_joint(self, terms: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each mode, the log of its chance times its density."""
        log_odds = terms @ self._of_odds
        first, second = (mode.log_density(terms, z) for mode in self._modes)
        return log_expit(-log_odds) + first, log_expit(log_odds) + second

    def fit(self, terms: np.ndarray, z: np.ndarray, labels: np.ndarray) -> bool:
        """EM, from first `labels` for the second mode. It is false if a mode dwindles."""
        shares = labels.astype(float)
        for turn in range(_ROUNDS):
            if min(shares.sum(), (1 - shares).sum()) < FEWEST_RUNS:
                return False
            # M step: each regression, and one Newton step for the odds.
            self._modes[0].improve(terms, z, 1 - shares)
            self._modes[1].improve(terms, z, shares)
            chance = self.chance(terms)
            gradient = terms.T @ (shares - chance)
            gradient[1:] -= _ODDS_RIDGE * self._of_odds[1:]
            information = chance * (1 - chance) + 1e-3
            self._of_odds += _ridge_solve(terms, information, gradient, _ODDS_RIDGE)
            # E step.
            if turn >= _WARMING:
                first, second = self.log_joint(terms, z)
                before = shares
                shares = expit(second - first)
                if np.abs(shares - before).sum() < _SETTLED:
                    break
        return True

    def labels(self, terms: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Whether each run is in the second mode.

        The tails are heavy here, so that a run that fits its mode poorly is not given to the other.
        """
        first, second = (log_density(z, *mode.moments(terms)) for mode in self._modes)
        return terms @ self._of_odds + second > first

    def separation(self, terms: np.ndarray) -> float:
        """The second mean less the first, over the sum of their sds, where both modes occur."""
        (low, low_variance), (high, high_variance) = (mode.moments(terms) for mode in self._modes)
        gaps = (high - low) / (np.sqrt(low_variance) + np.sqrt(high_variance))
        chance = self.chance(terms)
        return float(np.average(gaps.clip(-4, 4), weights=np.minimum(chance, 1 - chance)))


class Modes(NamedTuple):
    """Whether each run is in the `upper` mode, and the split's `gain` in log likelihood."""

    upper: np.ndarray
    gain: float


def _terms(x: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, int]:
    """The regressors, and how many of the first are linear. Squares come if the runs allow."""
    z = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-12)
    linear = np.column_stack([np.ones(len(x)), (trend - trend.mean()) / (trend.std() + 1e-300), z])
    first, second = np.triu_indices(x.shape[1])
    squares = z[:, first] * z[:, second] if _RUNS_A_SQUARE * len(first) < len(x) else z[:, :0]
    return np.hstack([linear, squares]), linear.shape[1]


def _two_modes(
    terms: np.ndarray, linear: int, z: np.ndarray, labels: np.ndarray, seen: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """The log likelihood of the runs `seen`, and which of all runs are in the upper mode.

    It starts from the `labels`, and is None unless the modes lie apart and share places.
    """
    mixture = _TwoRegressions(terms.shape[1], linear)
    if not mixture.fit(terms[seen], z[seen], labels[seen]):
        return None
    labels = mixture.labels(terms, z)
    in_rarer_mode = labels[seen] != (mixture.chance(terms[seen]) > 0.5)
    if in_rarer_mode.sum() < _MIXED:
        return None
    separation = mixture.separation(terms[seen])
    if abs(separation) < _APART:
        return None
    log_likelihood = np.logaddexp(*mixture.log_joint(terms[seen], z[seen])).sum()
    return float(log_likelihood), labels if separation > 0 else ~labels


def _widest_split(values: np.ndarray) -> np.ndarray:
    """Which values lie above the cut that leaves the least variance (Otsu 1979)."""
    ranked = np.sort(values)
    below = np.arange(1, len(values))
    sums = np.cumsum(ranked - ranked.mean())[:-1]
    return values > ranked[(sums**2 / (below * (len(values) - below))).argmax()]


def _trend(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each run's mean, as a quick emulator predicts it from the other settings."""
    runs = Replicates.of(x, y)
    learner = Learner("matern52", noisy=True, shaped=True)
    means = runs.mean
    if learner.can_shape(runs.x, means):
        fit = learner.map_fit(runs.x, means, tolerance=np.inf)
        means = learner.process(runs.x, means, fit).leave_one_out().mean
    return means[runs.index].clip(y.min(), y.max())


def find_modes(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Modes | None:
    """The two modes of an output `y` at the runs `x`, if two regressions clearly beat one."""
    if len(y) < 4 * FEWEST_RUNS or not np.ptp(y):
        return None
    trend = _trend(x, y)
    seen = rng.permutation(len(y))[:_MOST_RUNS]
    # A value that many runs share would be a mode of no width, so each is spread to the next.
    step = max(np.diff(np.unique(y)).min(), 1e-3 * y.std())
    jittered = y + step * (rng.random(len(y)) - 0.5)
    scales = [Scale(), Scale("log", -1.5 * step)] if y.min() >= 0 else [Scale()]
    best_of_one = -np.inf
    best_of_two = -np.inf
    upper = np.zeros(len(y), dtype=bool)
    for scale in scales:
        terms, linear = _terms(x, scale.forward(trend))
        z = scale.forward(jittered)
        # With the Jacobian, likelihoods on both scales compare.
        log_jacobian = np.log(scale.slope(jittered[seen]) / z.std()).sum()
        z = (z - z.mean()) / z.std()
        single = _Regression(terms.shape[1], linear)
        for _ in range(_ROUNDS // 2):
            single.improve(terms[seen], z[seen], np.ones(len(seen)))
        of_one = single.log_density(terms[seen], z[seen]).sum() + log_jacobian
        best_of_one = max(best_of_one, of_one)
        bic_charge = (2 * terms.shape[1] + linear) * np.log(len(seen)) / 2
        mean, variance = single.moments(terms)
        # The modes may part in the values, in their residuals, or in the standardised residuals.
        for values in (z, z - mean, (z - mean) / np.sqrt(variance)):
            found = _two_modes(terms, linear, z, _widest_split(values), seen)
            of_two = found[0] + log_jacobian - bic_charge if found else -np.inf
            if found and of_two > best_of_two:
                best_of_two = of_two
                upper = found[1]
    gain = best_of_two - best_of_one
    enough = min(upper.sum(), (~upper).sum()) >= FEWEST_RUNS
    return Modes(upper, gain) if enough and gain > _GAIN else None
