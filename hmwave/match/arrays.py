"""An array target under a regime's emulators: its implausibility, and its chance of being met.

Like a target, an array goes down its focus levels until one rules the point out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from hmwave.emulate.protocol import chance_below
from hmwave.fit.training import TrainingSet
from hmwave.match.array_level import ArrayLevel
from hmwave.observe.joint import JointTest
from hmwave.observe.model import ErrorModel

if TYPE_CHECKING:
    from hmwave.match.regime import Regime

_DRAWS = 2  # of each mixture: each costs a prediction of every latent output
_BEST_RUNS = 10  # whose errors from the basis stand for those at a match
_WITNESSES = 5  # runs: under a margin, a point is spared if it should be as good as the last
_SDS = 3.0  # of what the basis does to a deviance, which count in a point's favour
# Of the deviance emulator's sd, which count in a point's favour. In the valley where the matches
# lie it errs on the high side, by up to 3.6 sd on oscillators.
_DIRECT_SDS = 3.5
_TAIL = 0.005  # of the left-out runs, which may pass the test that their errors set


def levels_of(regime: "Regime", errors: ErrorModel, y: np.ndarray) -> list[ArrayLevel]:
    """One for each depth. Where a depth adds no model, the level before stands again."""
    columns = errors.array.columns
    groups = [levels for levels in regime.groups if np.isin(levels[0].columns, columns).any()]
    result: list[ArrayLevel] = []
    for depth in range(1 + max(levels[-1].level for levels in groups)):
        sources = [[f for f in levels if f.level <= depth][-1] for levels in groups]
        if any(fitted.level == depth for fitted in sources):
            result.append(ArrayLevel(*regime.joint(columns, depth), sources, errors, y))
        else:
            result.append(result[-1])
    return result


@dataclass(frozen=True, eq=False)
class TestedLevel:
    """A `level` of the emulators, with what the runs say of its errors in the `test`."""

    level: ArrayLevel
    test: JointTest
    training: TrainingSet

    @cached_property
    def _left_out_of_basis(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the level's runs, the best first, and the residuals that the basis misses."""
        array = self.test.array
        y = self.training.y
        missed = np.full(y.shape, np.nan)
        for fitted in self.level.sources:
            model = fitted.model
            kept = model.offset + fitted.scores(y) @ model.basis
            missed[np.ix_(fitted.rows, fitted.columns)] = fitted.stored.outputs(y) - kept
        missed = missed[:, array.columns] * array.emulated_slopes
        rows = np.argsort(self.training.misfit, kind="stable")
        rows = rows[~np.isnan(missed[rows]).all(axis=1)]
        return rows, np.nan_to_num(missed[rows])

    @cached_property
    def correction(self) -> tuple[float, float]:
        """The mean and sd of a run's own deviance less this level's, near the closest fit.

        They differ as the basis leaves something out, and the level's errors allow for it.
        """
        test = self.test
        if self.training.is_noisy(test.array):  # there, what the basis leaves out is noise
            return test.errors.perfect - self.level.errors.perfect, 0.0
        own = test.errors.deviance(test.residuals - self._left_out_of_basis[1][:_BEST_RUNS])
        emulated = self.level.errors.deviance(test.residuals[None])[0]
        return float(own.mean() - emulated), float(own.std())

    @cached_property
    def inflation(self) -> float:
        """The factor by which a noisy simulator's left-out runs exceed χ² on all n readings.

        Its noise is seldom Gaussian, and the test would lose matches to the heavier tails.
        """
        level = self.level
        rows, missed = self._left_out_of_basis
        errors = level.left_out[rows]
        squares = np.vecdot(errors, np.linalg.solve(level.correlations, errors.T).T)
        squares += np.square(level.errors.likeliest.whiten(missed)).sum(axis=1)
        expected = chdtri(len(self.test.array), _TAIL)
        return max(float(np.quantile(squares, 1 - _TAIL) / expected), 1.0)

    def _latent(self, points: np.ndarray) -> np.ndarray:
        of_run = self.training.bands.of_run[self.test.array.columns]
        return self.level.model.latent(points, _DRAWS, of_run)

    def least_deviance(self, points: np.ndarray, sd_share: float) -> np.ndarray:
        """The least that each point may have, with a share of the emulators' sd in its favour."""
        level = self.level
        mean, variance = self._latent(points)
        shift, sd = self.correction
        if self.training.is_noisy(self.test.array):
            total = level.reconcile(*level.moments(mean, variance)).total
            perfect = level.errors.perfect
            return perfect + (total - perfect) / self.inflation + shift
        moments = level.moments(mean, variance * sd_share**2)
        return level.reconcile(*moments).total + shift - _SDS * sd_share * sd

    def deviance(self, points: np.ndarray) -> np.ndarray:
        """The mean and sd (2, m) of the deviance that a run of an exact simulator would have.

        For a quadratic with the pull g and the precision G, its mean rises by tr GT, and its
        variance is 4gᵀTg + 2 tr (GT)².
        """
        level = self.level
        mean, sd = level.moments(*self._latent(points))
        deviance, pull, precision = level.at(mean)
        shift, scatter = self.correction
        product = (sd[:, :, None] * precision * sd[:, None]) @ level.correlations
        variance = 4 * np.vecdot(sd * pull @ level.correlations, sd * pull)
        variance += 2 * np.einsum("mij,mji->m", product, product)
        expected = deviance + shift + np.einsum("mii->m", product)
        return np.array([expected, np.sqrt(np.maximum(variance, 0) + scatter**2 + 1e-12)])


class EmulatedArray:
    """The joint `test` of an array, at each depth of a `regime`'s emulators."""

    def __init__(self, regime: "Regime", test: JointTest, training: TrainingSet) -> None:
        self.test = test
        self.columns = test.array.columns
        self.levels = levels_of(regime, test.errors, training.y)
        self._training = training
        self._direct = training.deviance_emulators.get(test.array.name)
        self._tested = {
            self.levels.index(level): TestedLevel(level, test, training) for level in self.levels
        }

    @cached_property
    def _attainable_under_margin(self) -> float:
        """Such that the region keeps a point that should be as good as the fifth-best run."""
        deviances = np.sort(self.test.deviance(self._training.y))[:_WITNESSES]
        return max(self.test.attainable, np.nanmax(deviances) - self.test.allowance)

    def implausibility(self, points: np.ndarray, sd_share: float, has_margin: bool) -> np.ndarray:
        """By the readings' emulators, and by the deviance's where those expect a miss too."""
        test = self.test
        least = self._attainable_under_margin if has_margin else test.attainable
        result = self._descend(points, sd_share, least)[0]
        if not self._direct:
            return result
        mean, sd = self._direct.predict(points)
        lowest = self._direct.scale.inverse(mean - _DIRECT_SDS * sd_share * sd)
        disputed = np.flatnonzero((result <= test.cutoff) & (lowest > least + test.allowance))
        expected = self._deviance_at(max(self._tested), points[disputed])[0]
        second = test.implausibility(np.minimum(lowest[disputed], expected), least)
        result[disputed] = np.maximum(result[disputed], second)
        return result

    def _descend(
        self, points: np.ndarray, sd_share: float, least: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's implausibility, and the depth that rules it out; infinite if none does."""
        test = self.test
        implausibility = np.zeros(len(points))
        depths = np.full(len(points), np.inf)
        for depth, tested in self._tested.items():
            for rows in _pieces(np.flatnonzero(np.isinf(depths)), tested.level.chunk):
                deviance = tested.least_deviance(points[rows], sd_share)
                implausibility[rows] = test.implausibility(deviance, least)
                depths[rows[implausibility[rows] > test.cutoff]] = depth
        return implausibility, depths

    def least_deviance(self, points: np.ndarray) -> np.ndarray:
        """As `TestedLevel.least_deviance`, for a few points at the finest level."""
        return self._tested[max(self._tested)].least_deviance(points, 1.0)

    def depths(self, points: np.ndarray) -> np.ndarray:
        """The depth that rules each point out. It is infinite if only the finest does, or none."""
        if len(self._tested) == 1:
            return np.full(len(points), np.inf)
        depths = self._descend(points, 1.0, self.test.attainable)[1]
        return np.where(depths == max(self._tested), np.inf, depths)

    def _deviance_at(self, depth: int, points: np.ndarray) -> np.ndarray:
        tested = self._tested[depth]
        result = np.empty((2, len(points)))
        for rows in _pieces(np.arange(len(points)), tested.level.chunk):
            result[:, rows] = tested.deviance(points[rows])
        return result

    def deviance(self, points: np.ndarray) -> np.ndarray:
        """As `TestedLevel.deviance`, at the level that applies."""
        depths = np.minimum(self.depths(points), max(self._tested))
        result = np.empty((2, len(points)))
        for depth in self._tested:
            result[:, depths == depth] = self._deviance_at(depth, points[depths == depth])
        return result

    def chance(self, points: np.ndarray) -> np.ndarray:
        """That each point would pass the test, under t₄ errors. Noise is in the test already.

        Two predictions of the deviance are averaged by their precisions, on its log scale. They
        come from the same runs, so the average is taken to be no surer than the surer of them.
        """
        test = self.test
        if self._training.is_noisy(test.array):
            return chance_below(_SDS * (test.cutoff - self.implausibility(points, 1.0, False)))
        mean, sd = self.deviance(points)
        most = test.least + test.allowance
        if not self._direct:
            return chance_below((most - mean) / sd)
        scale = self._direct.scale
        mean = np.maximum(mean, test.least - test.allowance)  # so that the scale holds it
        ours = scale.forward(mean), scale.stretch(sd, mean)
        means, sds = np.stack([ours, self._direct.predict(points)], axis=1)
        average = np.average(means, axis=0, weights=sds**-2)
        return chance_below((scale.forward(np.array(most)) - average) / sds.min(axis=0))


def _pieces(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def emulated_arrays(regime: "Regime", training: TrainingSet) -> list[EmulatedArray]:
    """The joint arrays of which the regime emulates every reading."""
    tests = [test for test in training.tests if regime.emulated[test.array.columns].all()]
    return [EmulatedArray(regime, test, training) for test in tests]
