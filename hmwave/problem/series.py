"""Outputs that are series: values along an index, and the points of them that have names."""

import base64
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmwave.axes.axis import MOST_POINTS, Axis
from hmwave.axes.dates import LabelError
from hmwave.axes.labels import NUMBERS, read_labels
from hmwave.axes.lookup import Lookup, Period
from hmwave.problem.grid import Description, Grid

_POINT = re.compile(r"(.+)\[([^\[\]]+)\]")
_IMPOSSIBLE_DAY = re.compile(r"\d{4}-02-(29|30)")


def check_length(points: int) -> None:
    """ValueError says that no series can have so many points, in words that follow a name."""
    if not 0 < points <= MOST_POINTS:
        raise ValueError(f"has {points:,} points, where a series has 1 to {MOST_POINTS:,}")


@dataclass(frozen=True, eq=False)
class Series(Grid):
    """A grid with one axis, which rises."""

    @property
    def axis(self) -> Axis:
        return self.axes[0]

    def described(self) -> Description:
        return {**self.axis.described(), **({"value_units": self.units} if self.units else {})}

    def to_json(self) -> tuple[list[float], Any, Description]:
        return self.at.tolist(), self.values.tolist(), self.described()

    @classmethod
    def checked(cls, axis: Axis, values: np.ndarray, units: str = "") -> Self:
        """In order of the index. ValueError says what is wrong with them, to follow a name."""
        check_length(len(axis))
        series = cls.of([axis], values.astype(float, copy=False), units)
        if (np.diff(axis.at) > 0).all():
            return series
        values = series.values
        ends = axis.at if axis.ends is None else axis.ends
        order = np.lexsort([values, ends, axis.at])  # which puts NaN after a value at its place
        axis = axis[order]
        values = values[order]
        twice = (np.diff(axis.at) == 0) & (np.diff(ends[order]) == 0)
        # A solver that restarts gives the same point twice, which is no conflict.
        if (clash := twice & (np.nan_to_num(np.diff(values)) != 0)).any():
            raise ValueError(f"has two values at {axis.label(int(clash.argmax()))}")
        first = np.append(True, ~twice)
        return cls((axis[first],), values[first], units)

    def agrees(self, other: Grid) -> bool:
        """Whether it is the same result, perhaps printed to as few as six digits.

        Points without a value do not count, as a table may give them or leave them out.
        """
        if not isinstance(other, Series):
            return False
        ours = self.axis[np.isfinite(self.values)].shown()
        theirs = other.axis[np.isfinite(other.values)].shown().in_calendar(ours.calendar)
        if (len(ours), ours.holds) != (len(theirs), theirs.holds):
            return False
        slack = min(1e-5 * np.ptp(self.at), 1.0 if ours.kind == "dates" else np.inf)
        values = [own.values[np.isfinite(own.values)] for own in (self, other)]
        return np.allclose(ours.at, theirs.at, rtol=1e-12, atol=slack) and np.allclose(
            values[0], values[1], rtol=5e-6, atol=0
        )


def restored(at: ArrayLike, values: Any, description: Any) -> Grid:
    """A grid or a series from its `to_json`, or from the store, whose values are bytes.

    An earlier release described a series only by whether it is dated.
    """
    places = np.asarray(at, dtype=float)
    described = description if isinstance(description, dict) else {}
    if "axes" in described:
        as_bytes = base64.b64decode(values) if isinstance(values, str) else values
        return Grid.from_bytes(places, as_bytes, described)
    array = np.frombuffer(values, "<f8") if isinstance(values, bytes) else np.asarray(values)
    if len(places) != len(array):  # the store keeps an even index as its two ends
        first, last = places
        places = np.linspace(first, last, len(array))
    return Series((Axis.restored(places, description),), array, described.get("value_units", ""))


SeriesReader = Callable[[str, Sequence[int]], Iterator[tuple[int, Series]]]
"""From an output's name and runs' ids to each id with its stored series."""

GridReader = Callable[[str, Sequence[int]], Iterator[tuple[int, Grid]]]
"""The same for an output with any number of dimensions."""


def series_among(read: GridReader) -> SeriesReader:
    """A reader that passes over whatever has more dimensions than one."""
    return lambda name, ids: ((i, own) for i, own in read(name, ids) if isinstance(own, Series))


def _places(labels: Sequence[str]) -> Axis:
    """The labels of points. They may be days that only a model's calendar has."""
    with suppress(LabelError):
        return read_labels(labels, NUMBERS)
    try:
        return read_labels(labels)
    except LabelError:
        if not (days := {day[1] for day in map(_IMPOSSIBLE_DAY.match, labels) if day}):
            raise
    calendar = "360_day" if "30" in days else "all_leap"
    return read_labels([f"{label} {calendar}" for label in labels])


def point_of(name: str) -> tuple[str, Axis] | None:
    """The series and the place that a name such as level[3] would mean."""
    with suppress(LabelError):
        if parts := _POINT.fullmatch(name):
            return parts[1], _places([parts[2]])
    return None


class Points:
    """Points of one series that are read alike: their `rows` among its wanted points."""

    def __init__(self, rows: list[int], axis: Axis, period: Period | None) -> None:
        self.rows = rows
        self.axis = axis if period in ("mean", "sum") else replace(axis, ends=None)
        self.period = period
        self._latest: tuple[Axis, Lookup] | None = None

    def lookup(self, axis: Axis) -> Lookup:
        """It is kept for the next run, which nearly always has the same index."""
        latest = self._latest
        if not (latest and latest[0].same_as(axis) and latest[0].name == axis.name):
            latest = self._latest = axis, Lookup(axis, self.axis, self.period)
        return latest[1]


@dataclass(frozen=True)
class Wanted:
    """The `names` of the points of one series that a study emulates, and their `groups`."""

    names: list[str]
    groups: list[Points]

    def read(self, series: Grid) -> np.ndarray:
        """All NaN, if it has more dimensions than one."""
        values = np.full(len(self.names), np.nan)
        for points in self.groups if isinstance(series, Series) else ():
            values[points.rows] = points.lookup(series.axes[0])(series.values)
        return values


def wanted_points(
    names: Sequence[str], periods: Mapping[str, Period | None], offsets: Mapping[str, float]
) -> dict[str, Wanted]:
    """By series, those of the outputs' `names` that are points of it.

    `periods` has a key for each name that is a target. `offsets` has, for some, the seconds that
    local clocks are ahead of UTC.
    """
    grouped: dict[tuple[str, bool, Period | None], dict[str, str]] = {}
    for name in names:
        if parts := _POINT.fullmatch(name):
            grouped.setdefault((parts[1], name in periods, periods.get(name)), {})[name] = parts[2]
    wanted: dict[str, Wanted] = {}
    for (series, _, period), labels in grouped.items():
        for own, axis in _together_or_apart(labels):
            if axis.kind == "dates" and not offsets.keys().isdisjoint(own):
                axis = replace(axis, offsets=np.array([offsets.get(name, 0.0) for name in own]))
            known = wanted.setdefault(series, Wanted([], []))
            rows = list(range(len(known.names), len(known.names) + len(own)))
            known.names.extend(own)
            known.groups.append(Points(rows, axis, period))
    return wanted


def _together_or_apart(labels: dict[str, str]) -> Iterator[tuple[list[str], Axis]]:
    """The names that are points, with their places. One at a time if they are of mixed kinds."""
    try:
        yield list(labels), _places(list(labels.values()))
    except LabelError:
        yield from (([name], point[1]) for name in labels if (point := point_of(name)))
