"""Predictive levels: emulators of all runs, and of ever better subsets of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.emulate.outputs import OutputModel
from hmwave.emulate.protocol import Mixture
from hmwave.fit.cliffs import Cliff
from hmwave.fit.known import KnownSettings
from hmwave.fit.model import FittedModel
from hmwave.fit.modes import Mode
from hmwave.problem.scale import Scales
from hmwave.problem.targets import Bands
from hmwave.threads import each

MOST_LEVELS = 5  # each costs a fit, and a prediction at every point
_RUNS_A_PARAMETER = 10  # a level with fewer would be surer of itself than it should be


def overall_misfit(
    outputs: np.ndarray, bands: Bands, doubt: np.ndarray | float = 0.0
) -> np.ndarray:
    """Each row's largest misfit, less any `doubt` about its outputs. A missing one counts as met.

    The largest counts whatever nth is, as one wild output is enough to spoil an emulator.
    """
    misfits = bands.misfit(outputs[:, : len(bands)]) - doubt / bands.unit
    return np.nan_to_num(misfits).max(axis=1, initial=0.0)


def focus_rows(misfit: np.ndarray, dimension: int) -> list[np.ndarray]:
    """The runs of each level: all of them, then the best two thirds of the level before.

    Runs that tie go or stay together, so that their order never matters.
    """
    levels = [np.arange(len(misfit))]
    ranked = np.sort(misfit)
    while len(levels) < MOST_LEVELS:
        count = 2 * len(levels[-1]) // 3
        if count < _RUNS_A_PARAMETER * dimension:
            break
        rows = np.flatnonzero(misfit <= ranked[count - 1])
        if len(rows) == len(levels[-1]):
            rows = np.flatnonzero(misfit < ranked[count - 1])
        if len(rows) < _RUNS_A_PARAMETER * dimension:
            break
        levels.append(rows)
    return levels


class Trace(NamedTuple):
    """A prediction and, for each (m, outputs) value, its `noise` and its model's place.

    `scaled` (2, m, outputs) has the mean and variance on that model's scale, where it is Gaussian.
    `noise` is what joins a target's spread, and `doubt` the sd of its log. `scatter` is the
    simulator's own noise, whatever a target is compared with.
    """

    prediction: Mixture
    noise: np.ndarray
    source: np.ndarray
    scaled: np.ndarray
    doubt: np.ndarray
    scatter: np.ndarray


@dataclass(frozen=True, eq=False)
class Predictive:
    """Every emulator of one wave, coarsest level first.

    `thresholds[level]` is the worst misfit among that level's runs. The outputs with targets
    are the first `len(bands)` of the `outputs` columns. No miss beyond the `bound`, if there is
    one, is forgiven by `nth`. Settings that are `known` are judged by their own results.
    Where runs split in two, these emulators are of the observed `mode`, and hold the `other`'s.
    """

    models: Sequence[FittedModel]
    thresholds: Sequence[float]
    bands: Bands
    nth: int
    outputs: int
    cliffs: Sequence[Cliff] = ()
    bound: float | None = None
    known: KnownSettings | None = None
    mode: Mode | None = None
    other: "Predictive | None" = None

    def changed(self, **changes: Any) -> "Predictive":
        """With these fields replaced, in both modes."""
        return replace(self, other=self.other and replace(self.other, **changes), **changes)

    def alone(self, column: int) -> "Predictive":
        """As if there were only one target."""
        models = [
            replace(fitted, trusted=fitted.trusted & (fitted.columns == column))
            for fitted in self.models
            if column in fitted.columns
        ]
        other = self.other and self.other.alone(column)
        return replace(self, models=models, nth=1, cliffs=(), bound=None, known=None, other=other)

    @property
    def by_mode(self) -> list["Predictive"]:
        """Itself, and the other mode's emulators if there are two modes."""
        return [self, self.other] if self.other else [self]

    def verdicts(self, misfits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether results with `misfits` (m, targets) meet every target, and pass the nth rule."""
        misses = (~(misfits <= self.bands.cutoff)).sum(axis=1)
        gross = (misfits > (self.bound or np.inf)).any(axis=1)
        return misses == 0, (misses < self.nth) & ~gross

    @property
    def of_targets(self) -> list[FittedModel]:
        """The models of outputs that have targets."""
        return [fitted for fitted in self.models if fitted.columns[0] < len(self.bands)]

    def joint(self, columns: np.ndarray, level: int = 0) -> tuple[OutputModel, Scales]:
        """One model of `columns`, each from its finest level up to `level`, and their scales."""
        models = [fitted for fitted in self.models if fitted.level <= level]
        scales = {column: fitted.scale for fitted in models for column in fitted.columns}
        joined = OutputModel.join([fitted.model for fitted in models], columns)
        return joined, Scales(scales[column] for column in columns)

    @property
    def emulated(self) -> np.ndarray:
        """Whether each output had enough runs for an emulator."""
        return np.isin(range(self.outputs), [c for m in self.models for c in m.columns])

    @property
    def trusted(self) -> np.ndarray:
        """Whether each output has, at some level, an emulator that passed its checks."""
        return np.isin(range(self.outputs), [c for m in self.models for c in m.columns[m.trusted]])

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        """Shape (draws, m, outputs), from the finest level that is valid at each point."""
        return self.trace(points, draws).prediction

    def trace(self, points: np.ndarray, draws: int | None = None) -> Trace:
        """The prediction, with where it came from. An output without an emulator gets NaN."""
        sizes = [m.model.emulators[0].draws for m in self.models if m.model.basis.size == 1]
        count = min(draws or max(sizes, default=1), max(sizes, default=1))
        means, variances = np.full((2, count, len(points), self.outputs), np.nan)
        source = np.full(means.shape[1:], -1)
        noise, doubt, scatter = np.zeros((3, *means.shape[1:]))
        scaled = np.full((2, *source.shape), np.nan)
        valid = np.arange(len(points))
        level = 0
        predictions: dict[FittedModel, Mixture] = {}
        for place, fitted in enumerate(self.models):
            if fitted.level > level:
                level = fitted.level
                coarse = Mixture(means[:, valid], variances[:, valid])
                valid = valid[self._valid(fitted, points[valid], coarse)]
            if fitted not in predictions:
                alike = [model for model in self.models if model.level == level]
                predict = partial(FittedModel.predict_scaled, points=points[valid], draws=count)
                predictions = dict(zip(alike, each(predict, alike), strict=True))
            own = predictions.pop(fitted)
            use = fitted.trusted | (level == 0)
            finer = Mixture(*fitted.scale.moments(*own))
            rows = valid[:, None]
            columns = fitted.columns[use]
            repeat = np.arange(count) % len(finer.means)
            means[:, rows, columns] = finer.means[:, :, use][repeat]
            variances[:, rows, columns] = finer.variances[:, :, use][repeat]
            if (model := fitted.model).noisy:
                scatter[rows, columns], doubt[rows, columns] = model.scatter_with_doubt(
                    points[valid]
                )
                noise[rows, columns] = scatter[rows, columns] * model.of_run
            source[rows, columns] = place
            scaled[:, rows, columns] = own.mean[:, use], own.variance[:, use]
        return Trace(Mixture(means, variances), noise, source, scaled, doubt, scatter)

    def overall(self, points: np.ndarray) -> Trace:
        """The `trace` of the simulator's mean and scatter over both modes, if it has two."""
        own = self.trace(points)
        if not (self.mode and self.other):
            return own
        other = self.other.trace(points)
        chance = self.mode.chance(points)[:, None]
        ours, our_doubt = own.scaled
        theirs, their_doubt = np.nan_to_num(other.scaled)
        mean = chance * ours + (1 - chance) * theirs
        gap = (ours - theirs) ** 2
        odds_doubt = np.minimum(
            self.mode.log_odds(points)[1][:, None] ** 2 * chance * (1 - chance), 1
        )
        variance = chance**2 * our_doubt + (1 - chance) ** 2 * their_doubt
        variance += odds_doubt * chance * (1 - chance) * gap
        scatter = chance * own.scatter + (1 - chance) * (other.scatter + chance * gap)
        whole = Mixture(mean[None], variance[None])
        return own._replace(prediction=whole, scaled=np.array([mean, variance]), scatter=scatter)

    def quantile(self, trace: Trace, score: float) -> np.ndarray:
        """The outputs (m, outputs) at a normal `score`, on the scale that `prediction` is on."""
        result = np.full(trace.source.shape, np.nan)
        for place, fitted in enumerate(self.models):
            cells = trace.source == place
            mean, variance = trace.scaled[:, cells]
            result[cells] = fitted.scale.quantile(mean, variance, score)
        return result

    def _valid(self, fitted: FittedModel, points: np.ndarray, coarse: Mixture) -> np.ndarray:
        """A level is valid where the coarser ones predict a misfit like that of its own runs.

        Beside a cliff they are too unsure for that. There it is valid if they allow such a
        misfit, and the nearest run is one of its own.
        """
        limit = max(self.thresholds[fitted.level], self.bands.cutoff)
        valid = overall_misfit(coarse.mean, self.bands) <= limit
        doubt = 2 * np.sqrt(coarse.variance[:, : len(self.bands)])
        unsure = ~valid & (overall_misfit(coarse.mean, self.bands, doubt) <= limit)
        every = next(m for m in self.models if m.columns[0] == fitted.columns[0])
        emulator = every.model.emulators[0]
        nearest = cdist(emulator.inputs(points[unsure]), emulator.inputs(emulator.x)).argmin(axis=1)
        valid[unsure] = np.isin(every.rows[nearest], fitted.rows)
        return valid
