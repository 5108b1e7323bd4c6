"""The distribution of a weighted sample of one output: density, quantiles and exceedances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

RAREST = 1e-6  # the tail probability at which a density ends
BAND = 0.95
_BINS = 400
_BANDWIDTH = 0.09  # as a share of the bins, before it shrinks with the sample's size


def ranked(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the values, and in that order the share of the weight below each."""
    order = np.argsort(values)
    shares = weights[order] / weights.sum()
    return order, np.cumsum(shares) - shares / 2


def _graded(widths: np.ndarray, reach: float) -> np.ndarray:
    """Widths with the same sum, of which neighbours differ by at most the factor exp(1/reach)."""
    places = np.arange(len(widths))
    spread = np.exp(-np.abs(places[:, None] - places) / reach)
    return spread @ (widths / spread.sum(axis=0))


@dataclass(frozen=True)
class Smoother:
    """A binned kernel density estimate, whose cost is linear in the sample's size.

    The bins are evenly spaced in a blend of the value and its normal score, and the kernel is a
    fixed number of bins wide. So it is narrow at a spike or a hard edge, and wide in a long tail.
    """

    edges: np.ndarray
    width: float

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, size: float) -> Self:
        """Bins to suit these values, and a kernel to suit `size` independent ones."""
        order, below = ranked(values, weights)
        tails = np.minimum(below, 1 - below)
        kept = tails >= RAREST
        y = values[order][kept]
        scores = ndtri(below[kept])
        if np.ptp(y) <= 1e-13 * abs(y[0]) + 1e-90:  # a constant, drawn as a narrow triangle
            step = 1e-6 * (abs(y[0]) if abs(y[0]) > 1e-90 else 1.0)
            return cls(y[0] + step * np.array([-1.5, -0.5, 0.5, 1.5]), 0.01)
        blend = 2 * scores / np.ptp(scores) + (y - y[0]) / np.ptp(y)
        rough = np.interp(np.linspace(blend[0], blend[-1], _BINS + 1), blend, y)
        width = _BANDWIDTH * _BINS * size**-0.2
        edges = np.minimum(y[0] + np.cumsum(_graded(np.diff(rough), width / 2))[:-1], y[-1])
        edges = np.concatenate([y[:1], edges, y[-1:]])
        apart = np.diff(edges) > 8 * np.spacing(np.abs(edges[1:]))  # with room for a midpoint
        return cls(np.append(edges[:-1][apart], y[-1]), width)

    @property
    def grid(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The density on `grid`, whose integral by the trapezium rule is one."""
        bins = np.searchsorted(self.edges[1:-1], values)
        within = (values >= self.edges[0]) & (values <= self.edges[-1])
        masses = np.bincount(bins, weights * within, len(self.edges) - 1)
        # A second pass on the ratio removes the bias that would fatten the tails.
        smooth = gaussian_filter1d(masses, self.width)
        smooth *= gaussian_filter1d(masses / np.maximum(smooth, 1e-300), self.width)
        density = smooth / np.diff(self.edges)
        return density / (np.trapezoid(density, self.grid) or 1.0)


@dataclass(frozen=True)
class Distribution:
    """Each result has three rows: the estimate, and the lower and upper ends of its band."""

    grid: np.ndarray
    density: np.ndarray
    quantiles: np.ndarray
    exceedances: np.ndarray


def describe(
    paths: np.ndarray,
    weights: np.ndarray,
    size: float,
    levels: Sequence[float],
    thresholds: Sequence[float],
) -> Distribution:
    """The distribution of `paths[0]`, in a band from those of the other rows.

    `paths` has shape (1 + draws, m), and its m points are as good as `size` independent ones.
    """
    weights = weights / weights.sum()
    some = paths[1 :: max(len(paths) // 16, 1)]
    pooled = np.concatenate([weights, np.tile(weights / len(some), len(some))])
    smoother = Smoother.of(np.concatenate([paths[0], some.ravel()]), pooled, size)
    densities = []
    quantiles = []
    exceedances = []
    for path in paths:
        order, below = ranked(path, weights)
        densities.append(smoother(path[order], weights[order]))
        quantiles.append(np.interp(levels, below, path[order]))
        exceedances.append([min(weights[path > value].sum(), 1.0) for value in thresholds])
    return Distribution(smoother.grid, *map(_banded, (densities, quantiles, exceedances)))


def _banded(rows: list) -> np.ndarray:
    estimate = np.array(rows[0])
    lower, upper = np.quantile(rows[1:], [(1 - BAND) / 2, (1 + BAND) / 2], axis=0)
    return np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
