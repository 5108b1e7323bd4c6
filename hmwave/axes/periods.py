"""The days, months, quarters and years that dates stand for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY, STANDARD, month_number, month_starts, months_of

MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
SUMMER_TIME = 3600.0  # seconds by which the clocks change, and with them a series' stamps
_NEAR = 3 * DAY  # to a period's start, middle or end: its last working day may be a Friday
_SHARE = {"start": 0.0, "middle": 0.5, "end": 1.0}


class Rhythm(NamedTuple):
    """Dates that come one to a `unit`, each at the same `place` in it.

    The place is "start", "middle" or "end". The units begin `phase` months after the calendar's.
    """

    unit: str
    place: str
    phase: int = 0


def of_months(months: np.ndarray, count: int | np.ndarray, calendar: str = STANDARD) -> Axis:
    """Periods that start with these months, and last `count` months."""
    return Axis(
        month_starts(months, calendar), "dates", calendar, month_starts(months + count, calendar)
    )


def as_years(axis: Axis) -> Axis | None:
    """The years that some numbers name, if they are all whole and could be years."""
    if axis.holds != "numbers" or (axis.at % 1).any() or np.abs(axis.at - 5000).max() > 5000:
        return None
    return of_months(month_number(axis.at, 1), 12)


def containing(axis: Axis, unit: str, phase: int = 0) -> Axis:
    """The day, month, quarter or year in which each date falls, by local clocks."""
    if unit == "day":
        starts = np.floor(axis.local / DAY) * DAY
        return replace(axis, at=starts, ends=starts + DAY, offsets=None)
    size = MONTHS_IN[unit]
    months = months_of(axis.local, axis.calendar)
    firsts = (months - phase) // size * size + phase
    return replace(of_months(firsts, size, axis.calendar), name=axis.name)


def rhythm(axis: Axis) -> Rhythm | None:
    """The longest unit to which the dates come singly and at one place, if there is one.

    Gaps are allowed, but two of the periods must be neighbours, unless they are days.
    """
    if axis.kind != "dates":
        return None
    axis = axis[np.unique(axis.at, return_index=True)[1]]
    local = axis.local
    if (np.diff(np.floor(local / DAY)) == 0).any():
        return None
    first = int(months_of(local[:1], axis.calendar)[0])
    for unit, size in MONTHS_IN.items() if len(axis) > 1 else ():
        # A year or a quarter may begin in any month, as a water year does.
        for place, phase in (("start", first % size), ("end", (first + 1) % size), ("middle", 0)):
            periods = containing(axis, unit, phase)
            assert periods.ends is not None
            are_single = (np.diff(periods.at) > 0).all()
            have_neighbours = (periods.at[1:] == periods.ends[:-1]).any()
            mark = periods.at + (periods.ends - periods.at) * _SHARE[place]
            if are_single and have_neighbours and (np.abs(local - mark) <= _NEAR).all():
                return Rhythm(unit, place, phase)
    if np.ptp(local % DAY) <= SUMMER_TIME:
        return Rhythm("day", "start" if axis.is_plain else "middle")
    return None


def unit_of(periods: Axis) -> str | None:
    """The unit that these periods all are, if they are days, weeks, months, quarters or years."""
    if periods.ends is None:
        return None
    for unit in ("day", *MONTHS_IN):
        whole = containing(periods, unit)
        if whole.same_as(periods):
            return unit
    return "week" if (periods.ends - periods.at == 7 * DAY).all() else None


def period_labels(periods: Axis) -> list[str]:
    """Each period as the name of a point has it: 2021, 2021Q1, 2021-03, a date, or start/end."""
    assert periods.ends is not None
    starts = periods.labels()
    match unit_of(periods):
        case "year":
            return [str(int(start[:4])) for start in starts]
        case "quarter":
            return [f"{start[:4]}Q{int(start[5:7]) // 3 + 1}" for start in starts]
        case "month":
            return [start[:7] for start in starts]
        case "day":
            return starts
    # A plain date at the end is the period's last day, as ISO 8601 has it.
    ends = np.where(periods.ends % DAY, periods.ends, periods.ends - DAY)
    lasts = replace(periods, at=ends).labels()
    return [f"{start}/{last}" for start, last in zip(starts, lasts, strict=True)]
