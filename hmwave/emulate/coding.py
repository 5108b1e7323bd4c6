"""Axes of the unit cube that are not plain numbers, as inputs that an emulator can use.

A choice among k becomes k inputs, of which one is 1. Each has its own length, and all have the same
prior, so the order of the choices makes no difference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hmwave.emulate.learning import Learner
from hmwave.emulate.protocol import Emulator, Encoded, Lessons, Mixture, Summary
from hmwave.emulate.replicates import group


@dataclass(frozen=True)
class Coding:
    """`kinds` by axis: 0 for a number, 1 if [0, 1] is one value, or the count of its choices."""

    kinds: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return any(self.kinds)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The inputs (..., inputs) at points (..., d)."""
        if not self:
            return points
        parts = []
        for axis, kind in enumerate(self.kinds):
            along = points[..., axis, None]
            if kind > 1:
                along = np.where(along == 1, kind - 1, np.floor(along * kind)) == np.arange(kind)
            parts.append(0.5 + along - along.clip(0, 1) if kind == 1 else along)
        return np.concatenate(parts, axis=-1, dtype=float)

    def by_axis(self, by_input: np.ndarray) -> np.ndarray:
        """From the last axis, the elements that belong to plain numbers; 0 for the other axes."""
        kinds = np.array(self.kinds)
        return by_input[..., np.cumsum(np.maximum(kinds, 1)) - 1] * (kinds == 0)


class CodedEmulator:
    """An `Emulator` of points of the cube, which is an `inner` one of their inputs."""

    def __init__(self, inner: Emulator, coding: Coding, x: np.ndarray) -> None:
        self._inner = inner
        self._coding = coding
        self.x = x
        self.y = inner.y
        self.noisy = inner.noisy
        self.draws = inner.draws
        self.signal = inner.signal

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return self._coding(points)

    def predict(self, points: np.ndarray, draws: int | None = None) -> Mixture:
        return self._inner.predict(self._coding(points), draws)

    def mean(self, points: np.ndarray, draws: int | None = None) -> np.ndarray:
        return self._inner.mean(self._coding(points), draws)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, slopes = self._inner.gradient(self._coding(points))
        return mean, self._coding.by_axis(slopes)

    def noise(self, points: np.ndarray) -> np.ndarray:
        return self._inner.noise(self._coding(points))

    def noise_with_doubt(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.noise_with_doubt(self._coding(points))

    def covariance(self, others: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        inner = self._inner.covariance(self._coding(others))
        return lambda points: inner(self._coding(points))

    def predict_jointly(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.predict_jointly(self._coding(groups))

    def widening(self, points: np.ndarray) -> np.ndarray | None:
        return self._inner.widening(self._coding(points))

    def leave_one_out(self) -> Mixture:
        return self._inner.leave_one_out()

    def leave_one_out_of(self, outputs: np.ndarray) -> Mixture:
        return self._inner.leave_one_out_of(outputs)

    def features(self, points: np.ndarray) -> np.ndarray:
        return self._inner.features(self._coding(points))

    def take(self, draws: slice) -> Self:
        return type(self)(self._inner.take(draws), self._coding, self.x)

    def condition(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None = None) -> Self:
        inner = self._inner.condition(self._coding(x), y, noise)
        return type(self)(inner, self._coding, np.vstack([self.x, x]))

    def encode(self) -> Encoded:
        return self._inner.encode()

    def summary(self) -> Summary:
        return self._inner.summary()

    def lessons(self) -> Lessons | None:
        if not (lessons := self._inner.lessons()):
            return None
        warps, slopes = map(self._coding.by_axis, (lessons.warps, lessons.slopes))
        return Lessons(warps, lessons.log_like, slopes, None)


@dataclass(frozen=True)
class CodedLearner(Learner):
    """Has an `inner` learner do everything, on the inputs of the points."""

    inner: Learner = field(default_factory=Learner)
    coding: Coding = Coding()

    def can_shape(self, x: np.ndarray, y: np.ndarray) -> bool:
        return self.inner.can_shape(self.coding(x), y)

    def map_fit(self, x: np.ndarray, *rest: Any, **options: Any) -> Encoded:
        return self.inner.map_fit(self.coding(x), *rest, **options)

    def trial(self, x: np.ndarray, y: np.ndarray, hint: Encoded) -> Encoded:
        return self.inner.trial(self.coding(x), y, hint)

    def learn(self, x: np.ndarray, *rest: Any, **options: Any) -> Encoded:
        return self.inner.learn(self.coding(x), *rest, **options)

    def update(self, x: np.ndarray, *rest: Any, **options: Any) -> Encoded:
        return self.inner.update(self.coding(x), *rest, **options)

    def build(self, x: np.ndarray, y: np.ndarray, learned: Encoded) -> Emulator:
        inner = self.inner.build(self.coding(x), y, learned)
        held = (
            x
            if len(inner.x) == len(x)
            else x[np.unique(group(self.coding(x))[1], return_index=True)[1]]
        )
        return CodedEmulator(inner, self.coding, held)


def coded(learner: Learner, kinds: Sequence[int]) -> Learner:
    """A learner like this one, for a cube with axes of these `kinds`."""
    coding = Coding(tuple(kinds))
    return CodedLearner(**vars(learner), inner=learner, coding=coding) if coding else learner
