"""Latitudes and longitudes: which axes are those, and the area of their cells."""

import re
from collections.abc import Sequence

import numpy as np

from hmwave.axes.axis import Axis

TURN = 360.0  # degrees
_CLOSED = 1.5  # usual steps: longitudes with no wider gap go all the way round


def is_latitude(axis: Axis) -> bool:
    is_named_so = re.fullmatch("lat(itude)?s?", axis.name or "", re.IGNORECASE)
    has_units = re.fullmatch("degrees?_?n(orth)?", axis.units, re.IGNORECASE)
    return bool(is_named_so or has_units) and _is_in_degrees(axis, TURN / 4)


def is_longitude(axis: Axis) -> bool:
    is_named_so = re.fullmatch("lon(g|gitude)?s?", axis.name or "", re.IGNORECASE)
    has_units = re.fullmatch("degrees?_?e(ast)?", axis.units, re.IGNORECASE)
    return bool(is_named_so or has_units) and _is_in_degrees(axis, 2 * TURN)


def _is_in_degrees(axis: Axis, most: float) -> bool:
    is_other = axis.units and not axis.units.lower().startswith("deg")
    return axis.kind == "numbers" and not is_other and bool(np.abs(axis.at).max() <= most)


def western_edge(longitudes: np.ndarray) -> tuple[float, bool]:
    """The longitude east of their widest gap, and whether they go all the way round."""
    ordered = np.unique(longitudes % TURN)
    gaps = np.diff(ordered, prepend=ordered[-1] - TURN)
    return float(ordered[gaps.argmax()]), bool(gaps.max() <= _CLOSED * np.median(gaps))


def eastward(longitudes: np.ndarray, west: float) -> np.ndarray:
    """The same meridians, counted east from `west`. Rounding moves none by a whole turn."""
    slack = 1e-4
    return west - slack + (longitudes - west + slack) % TURN


def area_weights(axes: Sequence[Axis]) -> np.ndarray:
    """The relative areas of a grid's cells, in a shape that broadcasts; 1 without a latitude.

    A band between two latitudes has an area in proportion to the difference of their sines. Its
    edges are taken to lie halfway between the axis' places.
    """
    weights = np.ones([1] * len(axes))
    for place, axis in enumerate(axes):
        if is_latitude(axis) and np.ptp(axis.at):
            ordered, rows = np.unique(axis.at, return_inverse=True)
            padded = np.pad(ordered, 1, "reflect", reflect_type="odd")
            edges = np.radians((padded[1:] + padded[:-1]) / 2).clip(-np.pi / 2, np.pi / 2)
            weights = weights * along(np.diff(np.sin(edges))[rows], place, len(axes))
    return weights


def along(values: np.ndarray, dimension: int, dimensions: int) -> np.ndarray:
    """One value for each place of a dimension, in a shape that broadcasts over the others."""
    return values.reshape([-1 if own == dimension else 1 for own in range(dimensions)])
