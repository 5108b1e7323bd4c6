"""A case's exact answers, by rejection and likelihood weights. Nothing here uses hmwave."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from tests.pairs.features import LENGTH, LEVEL, MAP

CUTOFF = 3.0
ERRORS = 4.0  # standard errors, so that one comparison in 15,000 fails by chance
_DRAWS = 100_000
_TAIL = 2 * stats.norm.cdf(-CUTOFF)


class Distribution:
    """Weighted draws of one number."""

    def __init__(self, values, weights=None):
        self.values = np.asarray(values, dtype=float)
        weights = np.ones(len(values)) if weights is None else np.asarray(weights)
        self.weights = weights / weights.sum()
        self.size = 1 / np.sum(self.weights**2)  # Kish's effective sample size
        self.mean = self.weights @ self.values
        self.sd = np.sqrt(self.weights @ (self.values - self.mean) ** 2)

    def quantile(self, levels):
        levels = np.clip(levels, 0, 1)
        return np.quantile(self.values, levels, weights=self.weights, method="inverted_cdf")

    def assert_quantiles(self, what, levels, found, size, allowance):
        """Each value `found`, from `size` independent draws, is this distribution's quantile.

        Its level may be out by the Monte Carlo error of both samples, and its value by a further
        `allowance`.
        """
        levels = np.asarray(levels)
        error = ERRORS * np.sqrt(levels * (1 - levels) * (1 / size + 1 / self.size))
        low = self.quantile(levels - error) - allowance
        high = self.quantile(levels + error) + allowance
        found = np.asarray(found, dtype=float)
        assert np.all((low <= found) & (found <= high)), (
            f"{what}: the quantiles {levels} are {found.round(4)}, and should be "
            f"{self.quantile(levels).round(4)}, from {low.round(4)} to {high.round(4)}"
        )


def _uniform(spec, rng):
    """Draws over a parameter's range, on its own scale."""
    if "value" in spec:
        return np.full(_DRAWS, spec["value"])
    if "choices" in spec:
        return rng.choice(spec["choices"], _DRAWS)
    low, high = spec["range"]
    if spec.get("integer"):
        return rng.integers(low, high + 1, _DRAWS)
    if spec.get("scale") == "log":
        return np.exp(rng.uniform(np.log(low), np.log(high), _DRAWS))
    return rng.uniform(low, high, _DRAWS)


def _prior(spec, rng):
    if "prior" not in spec:
        return _uniform(spec, rng)
    logged = spec["prior"] == "lognormal"
    ends = np.log(spec["range"]) if logged else np.array(spec["range"])
    normal = stats.norm(spec["mean"], spec["sd"])
    draws = normal.ppf(rng.uniform(*normal.cdf(ends), _DRAWS))
    return np.exp(draws) if logged else draws


def columns(table):
    return {name: np.asarray(table[name]) for name in table}


class BruteForce:
    """What each command should say about a case."""

    def __init__(self, case):
        self.case = case
        self._varied = sum("value" not in own for own in case.inputs.values())
        rng = np.random.default_rng(0)
        self.box = pd.DataFrame({name: _uniform(own, rng) for name, own in case.inputs.items()})
        prior = pd.DataFrame({name: _prior(own, rng) for name, own in case.inputs.items()})
        self.prior = prior[self.allowed(prior)]
        self._scatter = rng.normal(1, case.noise, len(self.prior))

    def allowed(self, points):
        met = [meets(columns(points)) for meets in self.case.constraints.values()]
        return np.all([np.ones(len(points), dtype=bool), *met], axis=0)

    def _errors(self, points, of_level=False):
        """For each observation, a run's mean less the observation, its error's sd, and the noise's.

        Those of the correlated series are given apart.
        """
        p = columns(points)
        for name, site, value, sd in self.case.observations():
            mean = self.case.outputs[name](p | site)
            if "distribution" in self.case.keys.get(name, {}):
                yield from [(np.log(mean / value), sd / value, self.case.noise)] * (not of_level)
            elif name.startswith(LEVEL) == of_level:
                yield mean - value, sd, self.case.noise * mean

    def _level(self, points):
        """The correlated series' χ² at each point, and the log determinant of its covariance."""
        errors, sds, noises = map(np.array, zip(*self._errors(points, of_level=True), strict=True))
        gaps = np.abs(np.subtract.outer(self.case.correlated, self.case.correlated))
        variances = (sds**2 + noises.T**2)[:, :, None] * np.eye(len(gaps))
        covariances = self.case.discrepancy**2 * np.exp(-gaps / LENGTH) + variances
        solved = np.linalg.solve(covariances, errors.T[:, :, None])[:, :, 0]
        return np.vecdot(solved, errors.T), np.linalg.slogdet(covariances)[1]

    def _level_implausibility(self, points):
        """The joint test's, and each reading's in its screen. The closest fit is perfect."""
        count = len(self.case.correlated)
        least = stats.chi2.isf(_TAIL, count) if self.case.noise else 0
        excess = np.maximum(self._level(points)[0] - least, 0)
        joint = CUTOFF * np.sqrt(excess / stats.chi2.isf(_TAIL, min(self._varied, count)))
        widening = stats.norm.isf(_TAIL / count / 2) / CUTOFF
        screens = [
            np.abs(error) / np.hypot(widening * np.hypot(sd, self.case.discrepancy), noise)
            for error, sd, noise in self._errors(points, of_level=True)
        ]
        each = np.maximum(screens, joint)
        return list(each) if self.case.noise else [each.max(axis=0)]

    def _map_implausibility(self, points):
        """The map's one component that varies, in the joint test and in its screen."""
        ((_, _, value, sd),) = (own for own in self.case.observations() if own[0] == MAP)
        mean = self.case.outputs[MAP](columns(points))
        score = np.abs(mean - value) / np.hypot(sd, self.case.noise * mean)
        count = 5  # components, as there are no more than its cells
        widening = stats.norm.isf(_TAIL / count / 2) / CUTOFF
        return score / min(widening, np.sqrt(stats.chi2.isf(_TAIL, self._varied)) / CUTOFF)

    def implausibility(self, points):
        """Shape (points, targets), with the largest first."""
        each = [np.abs(error) / np.hypot(sd, noise) for error, sd, noise in self._errors(points)]
        if MAP in self.case.observed:
            plain = [name for name in self.case.observed if not name.startswith(LEVEL)]
            each[plain.index(MAP)] = self._map_implausibility(points)
        if self.case.correlated:
            each += self._level_implausibility(points)
        return -np.sort(-np.column_stack(each), axis=1)

    def excess(self, points):
        """How many sd a point is from matching, by docs/method.md. A match has 0 or less."""
        ranked = self.implausibility(points)
        targets = ranked.shape[1]
        if targets <= 10:
            excess = ranked[:, 0] - CUTOFF
        else:  # up to 55 targets, one miss is forgiven unless it is gross
            bound = stats.norm.ppf((1 + 0.99 ** (1 / targets)) / 2) + 0.3
            excess = np.maximum(ranked[:, 1] - CUTOFF, ranked[:, 0] - bound)
        if self.case.correlated and not self.case.noise:  # a joint test is never forgiven
            excess = np.maximum(excess, self._level_implausibility(points)[0] - CUTOFF)
        if MAP in self.case.observed:
            excess = np.maximum(excess, self._map_implausibility(points) - CUTOFF)
        return np.where(self.allowed(points), excess, np.inf)

    @cached_property
    def region(self):
        """Points that are uniform over it."""
        return self.box[self.excess(self.box) <= 0]

    @cached_property
    def _likelihood(self):
        logs = sum(
            stats.norm.logpdf(error, 0, np.hypot(sd, noise))
            for error, sd, noise in self._errors(self.prior)
        )
        if self.case.correlated and not self.case.sites:
            logs -= sum(self._level(self.prior)) / 2
        return np.exp(logs - logs.max())

    @cached_property
    def _matches(self):
        return self.excess(self.prior) <= 0

    def weights(self, over):
        """Of the points of `prior`."""
        if over == "prior":
            return np.ones(len(self.prior))
        return self._matches if over == "nroy" else self._likelihood

    def output(self, name, over, one_run):
        """The distribution of an output's mean, or of one run."""
        mean = self.case.outputs[name](columns(self.prior))
        return Distribution(mean * self._scatter if one_run else mean, self.weights(over))
