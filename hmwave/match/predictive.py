"""The predictive distribution: what a wave's emulators say of every output at any point.

The region, `predict`, the posterior, densities and forecasts all ask this one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, owens_t

from hmwave.emulate.protocol import Mixture
from hmwave.fit.model import FittedModel
from hmwave.fit.regimes import Split
from hmwave.fit.training import TrainingSet
from hmwave.match.arrays import emulated_arrays
from hmwave.match.prediction import Prediction
from hmwave.match.regime import Regime


class Overall(NamedTuple):
    """Over the regimes: the simulator's mean, its `quantiles` (levels, m, outputs) and `noise`."""

    mixture: Mixture
    noise: np.ndarray
    quantiles: np.ndarray


@dataclass(frozen=True, eq=False)
class Predictive:
    """The `regimes`: one, or else two, with the `split` of the runs between them.

    The `first` comes nearest the targets. `matchable` are those in which a point may match.
    """

    regimes: Sequence[Regime]
    matchable: Sequence[Regime]
    split: Split | None = None

    @classmethod
    def of(
        cls, first: Regime, split: Split | None, second: Sequence[FittedModel], y: np.ndarray
    ) -> Self:
        """From the `first` regime, and the `second` one's models of the outputs that differ."""
        if not split:
            return cls([first], [first])
        shared = [fitted for fitted in first.models if fitted.columns[0] not in split.columns]
        second = [fitted for fitted in second if fitted.columns[0] in split.columns]
        first = replace(first, classifier=split.classifier)
        regimes = [first, replace(first, models=[*second, *shared], sign=-1)]
        bands = first.bands
        misses = bands.misfit(y[~split.in_first, : len(bands)]) > bands.cutoff
        jumped = misses[:, split.columns[split.columns < len(bands)]].sum(axis=1)
        # Past a cliff the runs may be too few to emulate, but they do show that nothing matches.
        hopeless = split.shown_by is None and jumped.min() >= first.nth
        return cls(regimes, regimes[:1] if hopeless else regimes, split)

    def with_margin(self, margin: np.ndarray | float) -> Self:
        """The same emulators, with another margin for extrapolation."""
        return self._with([replace(regime, margin=margin) for regime in self.regimes])

    def with_arrays(self, training: TrainingSet) -> Self:
        """The same emulators, with the `training` set's bands and joint tests."""
        first = replace(self.first, bands=training.bands)
        new = self.of(first, self.split, self.regimes[-1].models, training.y)
        return new._with([replace(r, arrays=emulated_arrays(r, training)) for r in new.regimes])

    def _with(self, regimes: list[Regime]) -> Self:
        matchable = [regimes[self.regimes.index(regime)] for regime in self.matchable]
        return replace(self, regimes=regimes, matchable=matchable)

    @property
    def first(self) -> Regime:
        return self.regimes[0]

    @property
    def modes(self) -> Split | None:
        """The split, if it is into a stochastic simulator's two modes."""
        return self.split if self.split and self.split.shown_by is not None else None

    def overall(self, points: np.ndarray, levels: Sequence[float] = ()) -> Overall:
        """Every output at each point, in whichever regime, with quantiles at some `levels`."""
        first = self.first.predict(points)
        if not self.split:
            quantiles = [first.quantile(ndtri(level)) for level in levels]
            return Overall(first.mixture, first.noise.variance, np.array(quantiles))
        second = self.regimes[1].predict(points)
        # An output that the second regime has too few runs to emulate is known in the first alone.
        differs = np.isin(range(self.first.outputs), self.split.columns) & self.regimes[1].emulated
        chance = np.where(differs, self.first.chance(points)[:, None], 1.0)
        if not self.modes:
            return _either_side(first, second, chance, levels)
        # E[Φ(f)(1 − Φ(f))], the variance of a run's mode given f (Owen 1980).
        mean, sd = self.split.classifier.latent(points)
        by_run = 2 * owens_t(mean / np.hypot(sd, 1), 1 / np.sqrt(1 + 2 * sd**2))
        return _both_modes(first, second, chance, differs * by_run[:, None], levels)


def _moments(prediction: Prediction) -> np.ndarray:
    """The mean and the variance, with zeros for an output that has no emulator."""
    return np.nan_to_num([prediction.mixture.mean, prediction.mixture.variance])


def _either_side(
    first: Prediction, second: Prediction, chance: np.ndarray, levels: Sequence[float]
) -> Overall:
    """A point is on one side of a cliff, and on the `first` with this `chance`."""
    means, variances = _moments(second)
    gap = first.mixture.mean - means
    mean = means + chance * gap
    variance = chance * first.mixture.variance + (1 - chance) * (variances + chance * gap**2)
    quantiles = []
    for level in levels:
        # The sides hardly overlap, so the lower one takes up the levels as far as its chance.
        before = np.where(gap > 0, 1 - chance, 0)
        with np.errstate(all="ignore"):
            in_first = (level - before) / chance
            in_second = (level - np.where(gap > 0, 0, chance)) / (1 - chance)
            own = first.quantile(ndtri(in_first))
            other = second.quantile(ndtri(in_second))
        quantiles.append(np.where((in_first > 0) & (in_first < 1), own, other))
    return Overall(Mixture(mean[None], variance[None]), first.noise.variance, np.array(quantiles))


def _both_modes(
    first: Prediction,
    second: Prediction,
    chance: np.ndarray,
    by_run: np.ndarray,
    levels: Sequence[float],
) -> Overall:
    """Each run falls in the `first` mode by `chance`, so the simulator's mean blends the two.

    Of the mode's variance, the part `by_run` is noise. The rest is the error in the chance.
    """
    means, variances = _moments(second)
    gap = first.mixture.mean - means
    mean = means + chance * gap
    variance = chance**2 * first.mixture.variance + (1 - chance) ** 2 * variances
    variance += np.maximum(chance * (1 - chance) - by_run, 0) * gap**2
    noise = chance * first.noise.variance + (1 - chance) * second.noise.variance + by_run * gap**2
    quantiles = mean + np.multiply.outer(ndtri(levels), np.sqrt(variance))
    return Overall(Mixture(mean[None], variance[None]), noise, quantiles)
