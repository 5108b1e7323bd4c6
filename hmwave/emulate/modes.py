"""Runs that split in two at the same setting, as when an outbreak takes off or dies out.

The split is found with a mixture of two quick regressions, each with its own changing variance. It
only labels the runs: each mode then gets emulators of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from hmwave.emulate.learning import Learner
from hmwave.emulate.protocol import log_density
from hmwave.emulate.replicates import Replicates

FEWEST_RUNS = 8  # in each mode, which its emulators need
_MOST_RUNS = 1500  # that the search looks at; all are labelled
_APART = 1.8  # the gap between the modes over the sum of their sds: under 4% of runs then cross
_GAIN = 10.0  # in log likelihood, beyond what BIC charges for the second mode
_MIXED = 4.0  # runs that fell in their setting's rarer mode; with fewer it is a cliff, if anything
_ROUNDS = 20


def _solve(terms: np.ndarray, weights: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    penalty = np.diag(np.append(1e-9, np.full(terms.shape[1] - 1, ridge)))
    return np.linalg.solve((terms.T * weights) @ terms + penalty, right)


class _Regression:
    """A mean that is linear in `terms`, and a log variance that is linear in the first `few`."""

    def __init__(self, terms: np.ndarray, few: int) -> None:
        self._few = few
        self._mean = np.zeros(terms.shape[1])
        self._log = np.zeros(few)

    def moments(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return terms @ self._mean, np.exp((terms[:, : self._few] @ self._log).clip(-14, 4))

    def improve(self, terms: np.ndarray, z: np.ndarray, shares: np.ndarray) -> None:
        weights = shares / self.moments(terms)[1]
        self._mean = _solve(terms, weights, terms.T @ (weights * z), 1e-2)
        few = terms[:, : self._few]
        for _ in range(2):
            mean, variance = self.moments(terms)
            pull = few.T @ (shares * ((z - mean) ** 2 / variance - 1)) - np.append(0, self._log[1:])
            step = _solve(few, shares, pull, 1.0)
            self._log += step * min(1, 2 / (np.abs(few @ step).max() + 1e-12))

    def heavy_log_density(self, terms: np.ndarray, z: np.ndarray) -> np.ndarray:
        """With heavy tails, so that a run that fits its mode poorly is not given to the other."""
        return log_density(z, *self.moments(terms))

    def log_density(self, terms: np.ndarray, z: np.ndarray) -> np.ndarray:
        mean, variance = self.moments(terms)
        return -((z - mean) ** 2 / variance + np.log(variance)) / 2


@dataclass(frozen=True)
class Modes:
    """Whether each run is in the `upper` mode, and the log likelihood that the split `gains`."""

    upper: np.ndarray
    gain: float


def _terms(x: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, int]:
    """The regressors, and how many of the first are linear. Squares come if the runs allow."""
    z = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-12)
    linear = np.column_stack([np.ones(len(x)), (trend - trend.mean()) / (trend.std() + 1e-300), z])
    first, second = np.triu_indices(x.shape[1])
    squares = z[:, first] * z[:, second] if 12 * len(first) < len(x) else z[:, :0]
    return np.hstack([linear, squares]), linear.shape[1]


def _two(
    terms: np.ndarray, few: int, z: np.ndarray, upper: np.ndarray, seen: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """By EM from the labels `upper`: the log likelihood and all runs' labels, if they are apart."""
    modes = (_Regression(terms, few), _Regression(terms, few))
    odds = np.zeros(terms.shape[1])
    t = terms[seen]
    shares = upper[seen].astype(float)

    def joint(t: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.array(
            [
                log_expit(sign * t @ odds) + m.log_density(t, z)
                for sign, m in zip((-1, 1), modes, strict=True)
            ]
        )

    for turn in range(_ROUNDS):
        if min(shares.sum(), (1 - shares).sum()) < FEWEST_RUNS:
            return None
        for mode, own in zip(modes, (1 - shares, shares), strict=True):
            mode.improve(t, z[seen], own)
        chance = expit(t @ odds)
        pull = t.T @ (shares - chance) - 0.3 * np.append(0, odds[1:])
        odds += _solve(t, chance * (1 - chance) + 1e-3, pull, 0.3)
        if turn >= 3:  # until the variances have found their level
            shares = expit(np.diff(joint(t, z[seen]), axis=0)[0])
    (low, low_variance), (high, high_variance) = (mode.moments(t) for mode in modes)
    gaps = (high - low) / (np.sqrt(low_variance) + np.sqrt(high_variance))
    chance = expit(t @ odds)
    rarer = np.minimum(chance, 1 - chance)
    labels = terms @ odds + modes[1].heavy_log_density(terms, z) > modes[0].heavy_log_density(
        terms, z
    )
    mixed = (labels[seen] != (chance > 0.5)).sum()
    if mixed < _MIXED or abs(apart := np.average(gaps.clip(-4, 4), weights=rarer)) < _APART:
        return None
    return float(np.logaddexp(*joint(t, z[seen])).sum()), labels if apart > 0 else ~labels


def _widest_split(values: np.ndarray) -> np.ndarray:
    """Which values lie above the cut that leaves the least variance (Otsu 1979)."""
    ranked = np.sort(values)
    below = np.arange(1, len(values))
    sums = np.cumsum(ranked - ranked.mean())[:-1]
    return values > ranked[(sums**2 / (below * (len(values) - below))).argmax()]


def find_modes(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Modes | None:
    """The two modes of an output `y` at the runs `x`, if it clearly has two."""
    runs = Replicates.of(x, y)
    learner = Learner("matern52", noisy=True, shaped=True)
    if len(y) < 4 * FEWEST_RUNS or not np.ptp(y):
        return None
    trend = runs.mean
    if learner.can_shape(runs.x, runs.mean):
        trend = (
            learner.process(runs.x, runs.mean, learner.map_fit(runs.x, runs.mean, np.inf))
            .leave_one_out()
            .mean
        )
    trend = trend[runs.index].clip(y.min(), y.max())
    seen = rng.permutation(len(y))[:_MOST_RUNS]
    # A value that many runs share would be a mode of no width, so each is spread to the next.
    values = np.unique(y)
    step = max(np.diff(values).min(), 1e-3 * y.std())
    spread = y + step * (rng.random(len(y)) - 0.5)
    scales = [(spread, trend, np.zeros(len(y)))]
    if y.min() >= 0:
        logs = np.log(spread + 1.5 * step)
        scales.append((logs, np.log(trend + 1.5 * step), -logs))
    one = -np.inf
    splits = []
    for z, along, log_slopes in scales:
        terms, few = _terms(x, along)
        shift = (log_slopes[seen] - np.log(z.std())).sum()
        z = (z - z.mean()) / z.std()
        single = _Regression(terms, few)
        for _ in range(_ROUNDS // 2):
            single.improve(terms[seen], z[seen], np.ones(len(seen)))
        one = max(one, single.log_density(terms[seen], z[seen]).sum() + shift)
        charge = (2 * terms.shape[1] + few) * np.log(len(seen)) / 2
        mean, variance = single.moments(terms)
        for start in (z, z - mean, (z - mean) / np.sqrt(variance)):
            if two := _two(terms, few, z, _widest_split(start), seen):
                splits.append((two[0] + shift - charge, two[1]))
    height, upper = max(splits, key=lambda split: split[0], default=(-np.inf, y > 0))
    enough = min(upper.sum(), (~upper).sum()) >= FEWEST_RUNS
    return Modes(upper, height - one) if enough and height - one > _GAIN else None
