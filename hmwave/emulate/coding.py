"""Axes of the unit cube that are not plain numbers, as inputs that an emulator can use.

A choice among k becomes k inputs, of which one is 1. Each has its own length, and all have the same
prior, so the order of the choices makes no difference.
"""

from dataclasses import dataclass

import numpy as np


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
                choice = np.where(along == 1, kind - 1, np.floor(along * kind))
                along = choice == np.arange(kind)
            elif kind == 1:  # only a run that was made at another value lies outside [0, 1]
                along = 0.5 + along - along.clip(0, 1)
            parts.append(along)
        return np.concatenate(parts, axis=-1, dtype=float)

    def by_axis(self, by_input: np.ndarray) -> np.ndarray:
        """From the last axis, the elements that belong to plain numbers; 0 for the other axes."""
        if not self:
            return by_input
        kinds = np.array(self.kinds)
        return by_input[..., np.cumsum(np.maximum(kinds, 1)) - 1] * (kinds == 0)
