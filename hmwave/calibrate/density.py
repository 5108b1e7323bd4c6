"""The distribution of a weighted sample of one output: density, quantiles and exceedances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

RAREST = 1e-6  # the tail probability at which a density ends
BAND = 0.95  # the share of the emulator's paths that a band holds
_BINS = 400  # the narrowest kernel is then still three bins wide
_BANDWIDTH = 0.09  # as a share of the bins, before it shrinks with the sample's size
_POOLED = 16  # paths that help to place the bins: enough to cover the band, and quick to sort


def ranked(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the values, and in that order the share of the weight below each.

    Half of a value's own weight counts as below it, so that ties and ends are treated evenly.
    """
    order = np.argsort(values)
    shares = weights[order] / weights.sum()
    return order, np.cumsum(shares) - shares / 2


def _graded(widths: np.ndarray, reach: float) -> np.ndarray:
    """Widths with the same sum, of which neighbours differ by at most the factor exp(1/reach)."""
    places = np.arange(len(widths))
    kernel = np.exp(-np.abs(places[:, None] - places) / reach)
    return kernel @ (widths / kernel.sum(axis=0))


@dataclass(frozen=True)
class KernelDensity:
    """A binned kernel density estimate, whose cost is linear in the sample's size.

    The bins are evenly spaced in a blend of the value and its normal score, and the kernel is a
    fixed number of bins wide. So it is narrow at a spike or a hard edge, and wide in a long tail.
    """

    edges: np.ndarray
    bandwidth: float  # in bins

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, size: float) -> Self:
        """Bins to suit these values, and a kernel to suit `size` independent ones."""
        order, below = ranked(values, weights)
        kept = np.minimum(below, 1 - below) >= RAREST
        y = values[order][kept]
        low = y[0]
        high = y[-1]
        if high - low <= 1e-13 * abs(low) + 1e-90:  # a constant, drawn as a narrow triangle
            step = 1e-6 * (abs(low) if abs(low) > 1e-90 else 1.0)
            return cls(low + step * np.array([-1.5, -0.5, 0.5, 1.5]), 0.01)

        # The bandwidth with the least squared error falls as the fifth root of the size.
        bandwidth = _BANDWIDTH * _BINS * size**-0.2

        # The normal score places two thirds of the bins, and the value keeps some in any gap.
        scores = ndtri(below[kept])
        blend = 2 * scores / np.ptp(scores) + (y - low) / (high - low)
        edges = np.interp(np.linspace(blend[0], blend[-1], _BINS + 1), blend, y)

        # A sudden change of width within a kernel's reach would show as a step in the density.
        widths = _graded(np.diff(edges), bandwidth / 2)
        edges = np.minimum(low + np.append(0, np.cumsum(widths)), high)

        # A bin is merged with the next if rounding leaves no room for its midpoint.
        has_room = np.diff(edges) > 8 * np.spacing(np.abs(edges[1:]))
        return cls(np.append(edges[:-1][has_room], high), bandwidth)

    @property
    def grid(self) -> np.ndarray:
        """The bins' midpoints."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The density on `grid`, whose integral by the trapezium rule is one."""
        bins = np.searchsorted(self.edges[1:-1], values)
        within = (values >= self.edges[0]) & (values <= self.edges[-1])
        masses = np.bincount(bins, np.where(within, weights, 0), len(self.edges) - 1)
        smooth = gaussian_filter1d(masses, self.bandwidth)
        # The multiplicative bias correction f·K(masses / f) keeps the tails from fattening.
        smooth *= gaussian_filter1d(masses / np.maximum(smooth, 1e-300), self.bandwidth)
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

    # All paths share one set of bins. The estimate has half of the say in it, and some paths half.
    some = paths[1 :: max(len(paths) // _POOLED, 1)]
    pooled_values = np.append(paths[0], some)
    pooled_weights = np.append(weights, np.tile(weights / len(some), len(some)))
    kernel = KernelDensity.of(pooled_values, pooled_weights, size)

    densities = []
    quantiles = []
    exceedances = []
    for path in paths:
        order, below = ranked(path, weights)
        densities.append(kernel(path[order], weights[order]))
        quantiles.append(np.interp(levels, below, path[order]))
        exceedances.append([min(weights[path > value].sum(), 1.0) for value in thresholds])
    return Distribution(kernel.grid, *map(_banded, (densities, quantiles, exceedances)))


def _banded(rows: list) -> np.ndarray:
    """The first row, and the ends of a band from the others that is stretched to hold it."""
    estimate = np.array(rows[0])
    lower, upper = np.quantile(rows[1:], [(1 - BAND) / 2, (1 + BAND) / 2], axis=0)
    return np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
