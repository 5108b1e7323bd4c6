"""Times as NetCDF's CF conventions give them: counts of a unit since a date (section 4.4)."""

import re

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import (
    DAY,
    STANDARD,
    calendar_named,
    month_lengths,
    month_number,
    month_starts,
)
from hmwave.axes.labels import time_text

_SINCE = re.compile(r"\s*(\w+?)s?\s+since\s+(.+)", re.IGNORECASE)
_ZONE = re.compile(r"(?<=:\d\d)(?:\.0+)?\s*([+-]\d\d?(?::?\d\d)?)\s*$")
_MONTHS_IN = {"month": 1, "year": 12, "common_year": 12}


def is_time(units: object) -> bool:
    return isinstance(units, str) and bool(_SINCE.match(units))


def cf_texts(counts: np.ndarray, units: str, calendar: str) -> list[str]:
    """The dates as text, which is empty where a count is NaN. ValueError if the units are unsound.

    cftime refuses months and years, whose lengths vary. Files that use them mean calendar months.
    """
    import cftime

    since = _SINCE.match(units)
    assert since
    known = np.isfinite(counts)
    texts = np.full(len(counts), "", dtype=object)
    if size := _MONTHS_IN.get(since[1].lower()):
        texts[known] = _months_since(counts[known] * size, since[2], calendar_named(calendar))
    else:
        # cftime would give UTC, and lose the zone that says where days begin.
        zone = _ZONE.search(units)
        dates = cftime.num2date(counts[known], units[: zone.start()] if zone else units, calendar)
        stamps = (str(time_text(date)).partition(" ") for date in dates)
        texts[known] = [f"{at}{zone[1] if zone else ''} {own}".strip() for at, _, own in stamps]
    return texts.tolist()


def _months_since(counts: np.ndarray, start: str, calendar: str) -> list[str]:
    """A fraction is that share of its month."""
    import cftime

    start = re.sub(r"^(\d+-\d+)$", r"\1-01", start.strip())
    origin = cftime.num2date(
        0, f"days since {start}", calendar.replace(STANDARD, "proleptic_gregorian")
    )
    first = month_number(origin.year, origin.month)
    whole, fraction = np.divmod(counts.round(4), 1)
    months = first + whole.astype(int)
    lengths = month_lengths(months, calendar)
    into = np.minimum((origin.day - 1) * DAY, lengths - DAY)
    at = month_starts(months, calendar) + into + (fraction * lengths).round()
    suffix = f" {calendar}" * (calendar != STANDARD)
    return [label + suffix for label in Axis(at, "dates", calendar).labels()]
