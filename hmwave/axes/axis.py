"""An index that has been read, and how its places are written."""

from dataclasses import dataclass, replace
from typing import Literal, Self, TypedDict

import numpy as np

from hmwave.axes.calendars import DAY, STANDARD, in_calendar, month_lengths, month_starts, months_of

MOST_POINTS = 100_000  # in one series of one run, which then takes 1.6 MB of the store
MOST_CELLS = 5_000_000  # in one grid of one run, which then takes 20 or 40 MB
_YEAR_1000 = -970 * 365.25 * DAY

Kind = Literal["numbers", "dates", "durations", "positions", "unsettled"]
"""`positions` count from 0, for values that came with no index. Places that are `unsettled` only
keep the values in order, until the user says which of several columns is the index."""


class Description(TypedDict, total=False):
    """All of an axis but its places, as JSON. Lists hold each value with its count of repeats."""

    kind: Kind
    calendar: str
    name: str
    closing: bool
    units: str
    names: list[str]
    lengths: list[tuple[float, int]]
    offsets: list[tuple[float, int]]


@dataclass(frozen=True, eq=False)
class Axis:
    """Places along an index.

    Attributes
    ----------
    at : numbers; for dates, seconds since 1970 in UTC; for durations, seconds.
    calendar : of dates.
    ends : for labels that name periods, which start at `at`, where each one ends.
    offsets : for dates with a time zone, the seconds that local clocks are ahead of UTC.
    name : the columns that it came from. It is None if an earlier release stored it.
    closing : whether a time was written as 24:00, which shows that stamps end their steps.
    units : of numbers, if their file gave them.
    names : for a grid's positions that have labels in words, such as sites, those labels.
    """

    at: np.ndarray
    kind: Kind = "numbers"
    calendar: str = STANDARD
    ends: np.ndarray | None = None
    offsets: np.ndarray | None = None
    name: str | None = ""
    closing: bool = False
    units: str = ""
    names: np.ndarray | None = None

    @classmethod
    def positions(cls, length: int) -> Self:
        return cls(np.arange(float(length)), "positions")

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: np.ndarray | list[int] | slice) -> Self:
        return replace(
            self,
            at=self.at[rows],
            ends=None if self.ends is None else self.ends[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
            names=None if self.names is None else self.names[rows],
        )

    def same_as(self, other: "Axis") -> bool:
        """Whether it has the same places with the same meaning, whatever its name."""
        pairs = [(self.at, other.at), (self.ends, other.ends), (self.offsets, other.offsets)]
        pairs.append((self.names, other.names))
        return self is other or (
            (self.kind, self.calendar, self.closing) == (other.kind, other.calendar, other.closing)
            and all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in pairs)
        )

    @property
    def columns(self) -> list[str]:
        """Those that it came from or, if it is unsettled, those that it may come from."""
        return self.name.split(", ") if self.name else []

    @property
    def holds(self) -> str:
        """What its places are: numbers, dates or durations."""
        return self.kind if self.kind in ("dates", "durations") else "numbers"

    @property
    def local(self) -> np.ndarray:
        """The places as local clocks show them."""
        return self.at if self.offsets is None else self.at + self.offsets

    @property
    def is_plain(self) -> bool:
        """Whether it holds dates with no time of day, by local clocks."""
        return self.kind == "dates" and not (self.local % DAY).any()

    def in_calendar(self, calendar: str) -> Self:
        """With the dates of the same names in another calendar."""
        if self.kind != "dates" or calendar == self.calendar:
            return self
        at = in_calendar(self.at, self.calendar, calendar)
        ends = None if self.ends is None else in_calendar(self.ends, self.calendar, calendar)
        return replace(self, at=at, ends=ends, calendar=calendar)

    def labels(self) -> list[str]:
        """Each place as it is written in the name of a point, such as level[3]."""
        if self.kind == "durations":
            return [_clock(seconds) for seconds in self.at.tolist()]
        if self.kind != "dates":
            return [f"{at + 0.0:.15g}" for at in self.at.tolist()]
        at = self.at.round(6)
        months = months_of(at, self.calendar)
        days, clocks = np.divmod(at - month_starts(months, self.calendar), DAY)
        return [
            f"{1970 + month // 12:04}-{month % 12 + 1:02}-{day + 1:02.0f}"
            + (f"T{_clock(clock, 2)}" if clock else "")
            for month, day, clock in zip(
                months.tolist(), days.tolist(), clocks.tolist(), strict=True
            )
        ]

    def label(self, row: int) -> str:
        """One place, for a message."""
        return self[[row]].shown().labels()[0]

    def short_label(self, row: int) -> str:
        """One place of a grid, by its name or to a few digits."""
        if self.names is not None:
            return str(self.names[row])
        return f"{self.at[row]:.6g}" if self.holds == "numbers" else self.label(row)

    def shown(self) -> Self:
        """In UTC, except that local midnights are their plain dates."""
        return replace(self, at=self.local if self.is_plain else self.at, offsets=None)

    def drawn(self) -> np.ndarray:
        """The places as a plot's axis holds them. Durations are in days.

        A model's dates are in years, as are those so early that matplotlib has no room for them.
        """
        if self.kind != "dates":
            return self.at / DAY if self.kind == "durations" else self.at
        if self.calendar == STANDARD and self.at.min() > _YEAR_1000:
            return self._datetimes()
        months = months_of(self.at, self.calendar)
        into = (self.at - month_starts(months, self.calendar)) / month_lengths(
            months, self.calendar
        )
        return 1970 + (months + into) / 12

    def _datetimes(self) -> np.ndarray:
        return _microseconds(self.shown().in_calendar(STANDARD).at).astype("datetime64[us]")

    def column(self) -> np.ndarray:
        """The places as a table's column holds them.

        Text is needed for days that no real month has, and for daily stamps that UTC would move
        to another day.
        """
        if self.names is not None:
            return self.names
        if self.kind != "dates":
            return (
                _microseconds(self.at).astype("timedelta64[us]")
                if self.kind == "durations"
                else self.at
            )
        is_daily = self.offsets is not None and not self.is_plain and not np.ptp(self.local % DAY)
        if is_daily and (self.local // DAY != self.at // DAY).any():
            zones = [
                f"{'+' * (s >= 0)}{_clock(s, 2)[:-3]}" for s in (self.local - self.at).tolist()
            ]
            return np.array(replace(self, at=self.local).labels(), dtype=object) + zones
        if np.array_equal(self.in_calendar(STANDARD).in_calendar(self.calendar).at, self.at):
            return self._datetimes()
        return np.array(self.shown().labels(), dtype=object)

    def described(self) -> Description:
        description = Description(kind=self.kind, calendar=self.calendar, name=self.name or "")
        if self.closing:
            description["closing"] = True
        if self.units:
            description["units"] = self.units
        if self.names is not None:
            description["names"] = self.names.tolist()
        if self.ends is not None:
            description["lengths"] = _with_counts(self.ends - self.at)
        if self.offsets is not None:
            description["offsets"] = _with_counts(self.offsets)
        return description

    @classmethod
    def restored(cls, at: np.ndarray, description: Description | bool) -> Self:
        """From `described`, or from all that earlier releases kept: whether it is dated."""
        if not isinstance(description, dict):
            counts = not description and np.array_equal(at, np.arange(len(at)))
            kind: Kind = "dates" if description else "positions" if counts else "numbers"
            return cls(at, kind, name=None)
        lengths = description.get("lengths")
        offsets = description.get("offsets")
        return cls(
            at,
            description["kind"],
            description["calendar"],
            at + _repeated(lengths) if lengths else None,
            _repeated(offsets) if offsets else None,
            description["name"],
            description.get("closing", False),
            description.get("units", ""),
            np.array(description["names"], dtype=object) if "names" in description else None,
        )


def _clock(seconds: float, width: int = 1) -> str:
    """Such as 6:30:00, with `width` digits or more for the hours."""
    whole, micro = divmod(round(abs(seconds) * 1e6), 10**6)
    text = f"{whole // 3600:0{width}}:{whole // 60 % 60:02}:{whole % 60:02}"
    return "-" * (seconds < 0) + text + f".{micro:06}" * bool(micro)


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype(np.int64)


def _with_counts(values: np.ndarray) -> list[tuple[float, int]]:
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    counts = np.diff(starts, append=len(values))
    return list(zip(values[starts].tolist(), counts.tolist(), strict=True))


def _repeated(with_counts: list[tuple[float, int]]) -> np.ndarray:
    values, counts = zip(*with_counts, strict=True)
    return np.repeat(values, counts)
