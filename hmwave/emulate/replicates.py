"""Runs grouped by their setting, so that cost follows the settings and not the runs."""

from dataclasses import dataclass
from typing import Self

import numpy as np


def group(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `x` in order of first appearance, and each row's place among them."""
    keys = np.ascontiguousarray(np.round(x, 12) + 0.0).view(f"V{8 * x.shape[1]}")[:, 0]
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return x[np.sort(first)], np.argsort(np.argsort(first))[index]


@dataclass(frozen=True, eq=False)
class Replicates:
    """For each distinct setting in `x`: its runs' `count`, `mean`, and `squares` about that.

    `index` has each run's setting.
    """

    x: np.ndarray
    index: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> Self:
        settings, index = group(x)
        count = np.bincount(index)
        mean = np.bincount(index, y) / count
        return cls(settings, index, count, mean, np.bincount(index, (y - mean[index]) ** 2))
