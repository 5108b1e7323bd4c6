"""The predictive distribution within one regime. This alone says which focus level applies.

A finer level was trained on runs that lie near the targets, so it can speak only of such points.
Each target therefore goes down its levels until one rules the point out, or none is left.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.special import ndtr

from hmwave.emulate.classifier import Classifier
from hmwave.emulate.outputs import OutputModel
from hmwave.fit.model import FittedModel
from hmwave.match.arrays import EmulatedArray
from hmwave.match.implausibility import nth_largest
from hmwave.match.prediction import Part, Prediction
from hmwave.problem.targets import Bands
from hmwave.scale import Scales

LEAST_CHANCE = 0.2  # of meeting a target, below which a level passes no point on to a finer one
_BY_FAR = 2.0  # times the cutoff, so that the tails of a posterior keep the finest level
_SHARP = 0.05  # of a target's unit: an sd that moves the band's edge by about a fiftieth
_ELEMENTS = 2**17  # points × outputs worked on at a time, which bounds the memory

Levels = Sequence[FittedModel]
"""The models of the same outputs, coarsest first."""
Predict = Callable[[FittedModel, np.ndarray], Sequence[Part]]
"""A model's prediction at some rows of the points, in one part or more."""


@dataclass(frozen=True, eq=False)
class Regime:
    """The emulators of the runs in one regime, which in most studies is all the runs.

    Attributes
    ----------
    models : coarsest level first
    bands : the targets, which are those of the first of the `outputs`
    nth : so many targets must be missed for a point to be ruled out
    least_chance : of meeting a target, below which a level rules the point out
    margin : for extrapolation, by which each target's band is wider; see margin.py
    classifier, sign : the regime occurs where sign · f is high; everywhere, with no classifier
    arrays : the targets that are tested jointly
    """

    models: Sequence[FittedModel]
    bands: Bands
    outputs: int
    nth: int = 1
    least_chance: float = LEAST_CHANCE
    margin: np.ndarray | float = 0.0
    classifier: Classifier | None = None
    sign: int = 1
    arrays: Sequence[EmulatedArray] = ()

    @cached_property
    def groups(self) -> list[Levels]:
        """The levels of each group of outputs."""
        by_column: dict[int, list[FittedModel]] = {}
        for fitted in self.models:
            by_column.setdefault(fitted.columns[0], []).append(fitted)
        return list(by_column.values())

    @cached_property
    def target_groups(self) -> list[Levels]:
        return [levels for levels in self.groups if self._has_targets(levels[0])]

    def levels_of(self, column: int) -> Levels:
        return [fitted for fitted in self.models if column in fitted.columns]

    @property
    def chunk(self) -> int:
        """How many points to predict at a time."""
        return int(np.clip(_ELEMENTS // self.outputs, 64, 8192))

    def _has_targets(self, fitted: FittedModel) -> bool:
        return fitted.columns[0] < len(self.bands)

    @cached_property
    def _joint_columns(self) -> set[int]:
        return {column for array in self.arrays for column in array.columns.tolist()}

    def descends_alone(self, fitted: FittedModel) -> bool:
        """Whether a model is of targets that are not tested jointly."""
        return self._has_targets(fitted) and self._joint_columns.isdisjoint(fitted.columns.tolist())

    @cached_property
    def _scaled_bands(self) -> dict[FittedModel, Bands]:
        bands = replace(self.bands, spread=self.bands.spread + self.margin / self.bands.cutoff)
        return {
            fitted: bands[fitted.columns[fitted.columns < len(bands)]].on(fitted.scale)
            for fitted in self.models
        }

    @cached_property
    def sharp(self) -> set[FittedModel]:
        """The models whose sd is slight beside their targets', at three left-out runs in four."""
        sharp = set()
        for fitted in filter(self.descends_alone, self.models):
            variance = np.quantile(fitted.model.leave_one_out(True).variance, 0.75, axis=0)
            unit = self.bands[fitted.columns].on(fitted.scale).unit
            if not fitted.model.noisy and (np.sqrt(variance) < _SHARP * unit).all():
                sharp.add(fitted)
        return sharp

    @cached_property
    def emulated(self) -> np.ndarray:
        """Whether each output had enough runs for an emulator."""
        return np.isin(range(self.outputs), [c for m in self.models for c in m.columns])

    @cached_property
    def trusted(self) -> np.ndarray:
        """Whether each output has, at some level, an emulator that passed its checks."""
        return np.isin(range(self.outputs), [c for m in self.models for c in m.columns[m.trusted]])

    def chance(self, points: np.ndarray) -> np.ndarray:
        """The chance that a run at each point falls in this regime."""
        if not self.classifier:
            return np.ones(len(points))
        mean, sd = self.classifier.latent(points)
        return ndtr(self.sign * mean / np.hypot(sd, 1))

    def shortfall(self, points: np.ndarray, sds: float) -> np.ndarray:
        """How far the regime is from a real chance, as in `Classifier.shortfall`."""
        if not self.classifier:
            return np.zeros(len(points))
        return self.classifier.shortfall(points, sds, self.sign)

    def part(
        self, fitted: FittedModel, points: np.ndarray, rows: np.ndarray, draws: int | None
    ) -> Part:
        """One model's prediction at some `rows` of the points, whether it applies there or not.

        A caller that asks for only some `draws` gets one of a `sharp` model, as they all agree.
        """
        if draws and draws < fitted.model.emulators[0].draws and fitted in self.sharp:
            draws = 1
        scaled = fitted.model.predict(points[rows], draws)
        noise = fitted.model.noise(points[rows])
        return Part(fitted, self._scaled_bands[fitted], rows, scaled, noise)

    def stops(self, part: Part) -> np.ndarray:
        """Whether a level rules each of its points out. A basis's outputs go on together."""
        missed = (part.chance(part.total_sd()) < self.least_chance) & part.fitted.trusted
        return missed.sum(axis=1) >= min(self.nth, len(part.bands))

    def descend(self, levels: Levels, count: int, predict: Predict) -> Iterator[Part]:
        """The prediction of some targets at `count` points, from the level that applies at each."""
        rows = np.arange(count)
        for fitted in levels[:-1]:
            onward = []
            for part in predict(fitted, rows):
                stopped = self.stops(part)
                yield part.select(stopped)
                onward.append(part.rows[~stopped])
            rows = np.concatenate(onward)
        yield from predict(levels[-1], rows)

    def depths(self, points: np.ndarray, finest: int | None = None) -> np.ndarray:
        """The level for each point as a whole: the first at which `nth` targets miss it by far.

        An array's joint test may rule it out sooner. The level serves for outputs that have no
        target, and for targets that are taken jointly.
        """
        finest = max(fitted.level for fitted in self.models) if finest is None else finest
        if not (finest and self.target_groups):
            return np.full(len(points), finest)
        missed_at = np.full((len(points), len(self.bands)), finest)
        rows = np.arange(len(points))
        for fitted in sorted(chain(*self.target_groups), key=lambda fitted: fitted.level):
            if fitted.level < finest and self.descends_alone(fitted):
                part = self.part(fitted, points, rows, draws=1)
                implausibility = part.bands.implausibility(part.mean, part.total_sd())
                missed = (implausibility > _BY_FAR * self.bands.cutoff) & fitted.trusted
                now = np.where(missed, fitted.level, finest)
                missed_at[part.cells] = np.minimum(missed_at[part.cells], now)
                rows = rows[(missed_at[rows] <= fitted.level).sum(axis=1) < self.nth]
        depths = -nth_largest(-missed_at, self.nth)
        for array in self.arrays:
            depths = np.minimum(depths, array.depths(points)).astype(int)
        return depths

    def parts(
        self, points: np.ndarray, draws: int | None = None, groups: Sequence[Levels] | None = None
    ) -> list[Part]:
        """The prediction of all the outputs, or of some `groups`, each where its level applies."""
        groups = self.groups if groups is None else groups
        depths = np.zeros(len(points), dtype=int)
        if any(len(levels) > 1 for levels in groups if not self.descends_alone(levels[0])):
            depths = self.depths(points)

        def predict(fitted: FittedModel, rows: np.ndarray) -> list[Part]:
            return [self.part(fitted, points, rows, draws)]

        def of_group(levels: Levels) -> list[Part]:
            if self.descends_alone(levels[0]):
                return list(self.descend(levels, len(points), predict))
            places = np.searchsorted([fitted.level for fitted in levels], depths, side="right") - 1
            return [predict(f, np.flatnonzero(places == i))[0] for i, f in enumerate(levels)]

        return [part for part in chain(*map(of_group, groups)) if len(part.rows)]

    def applying(self, levels: Levels, points: np.ndarray) -> list[tuple[FittedModel, np.ndarray]]:
        """Each of a group's models that applies at some of the points, with the rows of those."""
        applies = np.full(len(points), levels[0].level)
        for start in range(0, len(points) if len(levels) > 1 else 0, self.chunk):
            for part in self.parts(points[start : start + self.chunk], groups=[levels]):
                applies[start + part.rows] = part.fitted.level
        return [(f, np.flatnonzero(applies == f.level)) for f in levels if f.level in applies]

    def predict(self, points: np.ndarray, draws: int | None = None) -> Prediction:
        """Every output at each point, if the point is in this regime."""
        return Prediction(self.parts(points, draws), (len(points), self.outputs))

    def joint(self, columns: np.ndarray, depth: int = 0) -> tuple[OutputModel, Scales]:
        """One model of `columns`, each from its finest level up to `depth`, and their scales."""
        models = [fitted for fitted in self.models if fitted.level <= depth]
        scales = {column: fitted.scale for fitted in models for column in fitted.columns}
        joined = OutputModel.join([fitted.model for fitted in models], columns)
        return joined, Scales(scales[column] for column in columns)
