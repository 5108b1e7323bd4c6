"""Outputs that are series: values along an index of numbers or dates."""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

MOST_POINTS = 100_000  # in one series of one run, which then takes 1.6 MB of the store
_EPOCH = datetime.datetime(1970, 1, 1)
_POINT = re.compile(r"(.+)\[([^\[\]]+)\]")
_DAY_FIRST = re.compile(r"(\d{1,2})\.(\d{1,2})\.(\d{4})")
_YEAR_FIRST = re.compile(r"(\d{4})[-/](\d{1,2})(?:[-/](\d{1,2}))?")
_ENDS = 1e-9  # of an index's span: rounding must not put an observation past its end


def _date(text: str) -> datetime.datetime:
    day, _, time = text.replace("T", " ", 1).partition(" ")
    if parts := _DAY_FIRST.fullmatch(day):
        day = f"{parts[3]}-{parts[2]:0>2}-{parts[1]:0>2}"
    elif parts := _YEAR_FIRST.fullmatch(day):
        day = f"{parts[1]}-{parts[2]:0>2}-{parts[3] or 1:0>2}"
    return datetime.datetime.fromisoformat(f"{day} {time}".strip())


def place(label: Any) -> tuple[float, bool]:
    """An index's element as a number, and whether it is a date, which counts seconds since 1970."""
    given = label.to_timestamp() if hasattr(label, "to_timestamp") else label
    try:
        if isinstance(given, np.datetime64):
            given = given.astype("datetime64[us]").item()
        elif isinstance(given, str) and not _is_number(given):
            given = _date(given.strip())
        if isinstance(given, datetime.date):
            moment = datetime.datetime.fromisoformat(given.isoformat())
            shift = moment.utcoffset() or datetime.timedelta()
            return (moment.replace(tzinfo=None) - shift - _EPOCH).total_seconds(), True
        if not isinstance(given, bool | np.timedelta64) and math.isfinite(number := float(given)):
            return number, False
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{str(label)[:40]!r} is neither a number nor a date such as 2024-03-31")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def places(labels: Iterable[Any]) -> tuple[np.ndarray, bool]:
    """`place` for a whole index, which must be all numbers or all dates."""
    array = np.asarray(labels) if hasattr(labels, "dtype") else None
    if array is not None and array.ndim == 1:
        if array.dtype.kind in "fiu" and np.isfinite(array).all():
            return array.astype(float), False
        if array.dtype.kind == "M" and not np.isnat(array).any():
            return array.astype("datetime64[us]").astype(np.int64) / 1e6, True
    pairs = [place(label) for label in labels]
    if len(kinds := {dated for _, dated in pairs}) > 1:
        raise ValueError("it mixes numbers and dates")
    return np.array([number for number, _ in pairs]), True in kinds


def label(at: float, dated: bool) -> str:
    """A place along an index, as it is written in the name of a point such as level[3]."""
    if not dated:
        return f"{at + 0.0:.15g}"
    return (_EPOCH + datetime.timedelta(seconds=at)).isoformat().removesuffix("T00:00:00")


def as_index(at: np.ndarray, dated: bool) -> np.ndarray:
    """Places as a table's column or a plot's axis holds them."""
    return np.rint(at * 1e6).astype(np.int64).astype("datetime64[us]") if dated else at


@dataclass(frozen=True, eq=False)
class Series:
    """`values`, which may be NaN, along the rising index `at`."""

    at: np.ndarray
    values: np.ndarray
    dated: bool = False

    @classmethod
    def checked(cls, at: np.ndarray, values: np.ndarray, dated: bool) -> Self:
        """In order of the index. ValueError says what is wrong with them, to follow a name."""
        if not 0 < len(at) <= MOST_POINTS:
            raise ValueError(f"has {len(at):,} points, where a series has 1 to {MOST_POINTS:,}")
        order = np.argsort(at, kind="stable")
        at = at[order]
        values = np.where(np.isfinite(values), values, np.nan)[order]
        twice = np.diff(at) == 0
        # A solver that restarts gives the same point twice, which is no conflict.
        if (clash := twice & (np.nan_to_num(np.diff(values)) != 0)).any():
            raise ValueError(f"has two values at {label(at[1:][clash][0], dated)}")
        return cls(at[np.append(True, ~twice)], values[np.append(True, ~twice)], dated)

    @classmethod
    def of(cls, given: Any) -> Self:
        """From a pandas Series, a mapping from index to value, or a 1-D array or list."""
        index = list(given) if isinstance(given, Mapping) else getattr(given, "index", None)
        if hasattr(given, "indexes") and len(given.indexes) == 1:  # xarray's
            (index,) = given.indexes.values()
        try:
            plain = list(given.values()) if isinstance(given, Mapping) else given
            values = np.ma.filled(np.ma.asarray(plain).astype(float), np.nan)
        except (TypeError, ValueError):
            raise ValueError("holds something other than numbers") from None
        if values.ndim != 1 and sum(size > 1 for size in values.shape) != 1:
            raise ValueError(
                f"has the shape {values.shape}, where a series has one dimension. Give each of "
                "its rows or columns a name of its own"
            )
        if index is None or callable(index):
            index = np.arange(values.size)
        try:
            at, dated = places(index)
        except ValueError as error:
            raise ValueError(f"has an index that cannot be read: {error}") from None
        if len(at) != values.size:
            raise ValueError(f"has the shape {values.shape}, and an index of length {len(at)}")
        return cls.checked(at, values.ravel(), dated)

    def read(self, at: np.ndarray, dated: bool) -> np.ndarray:
        """Linearly between its points, and NaN beyond its ends or on another kind of index."""
        slack = _ENDS * (self.at[-1] - self.at[0])
        within = (at >= self.at[0] - slack) & (at <= self.at[-1] + slack) & (dated == self.dated)
        return np.where(within, np.interp(at, self.at, self.values), np.nan)

    def agrees(self, other: "Series") -> bool:
        """Whether it is the same result, perhaps printed to as few as six digits."""
        return (
            (len(self.at), self.dated) == (len(other.at), other.dated)
            and np.allclose(self.at, other.at, rtol=1e-12, atol=1e-5 * np.ptp(self.at))
            and np.allclose(self.values, other.values, rtol=5e-6, atol=0, equal_nan=True)
        )


SeriesReader = Callable[[str, Sequence[int]], Iterator[tuple[int, Series]]]
"""From an output's name and runs' ids to each id with its stored series."""


def point_of(name: str) -> tuple[str, float, bool] | None:
    """The series, place and kind of index that a name such as level[3] would mean."""
    try:
        return (parts[1], *place(parts[2])) if (parts := _POINT.fullmatch(name)) else None
    except ValueError:
        return None


class Wanted(NamedTuple):
    """The points of one series that a study emulates: their `names`, and where they lie."""

    names: list[str]
    at: np.ndarray
    dated: np.ndarray

    def read(self, series: Series) -> np.ndarray:
        return np.where(self.dated == series.dated, series.read(self.at, series.dated), np.nan)


def wanted_points(names: Sequence[str]) -> dict[str, Wanted]:
    """By series, those of the outputs' `names` that are points of it."""
    grouped: dict[str, list[tuple[str, float, bool]]] = {}
    for name in names:
        if point := point_of(name):
            grouped.setdefault(point[0], []).append((name, *point[1:]))
    columns = {series: list(zip(*points, strict=True)) for series, points in grouped.items()}
    return {
        s: Wanted(list(own), np.array(at), np.array(dated))
        for s, (own, at, dated) in columns.items()
    }
