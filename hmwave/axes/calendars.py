"""Dates as numbers, in the real calendar and in those of climate models.

A date is the seconds since 1970-01-01 in its own calendar. A month is the count of months since
January 1970, which is the same in every calendar, so dates pass between calendars by their names.
"""

import numpy as np

DAY = 86_400.0
STANDARD = "standard"
MODEL_CALENDARS = ("noleap", "360_day", "all_leap", "julian")
_SYNONYMS = {"365_day": "noleap", "366_day": "all_leap"}  # in the CF conventions, section 4.4
_UNITS = "seconds since 1970-01-01"


def calendar_named(name: str) -> str:
    """One name for each calendar. Every kind of Gregorian one is `STANDARD`."""
    name = _SYNONYMS.get(name.lower(), name.lower())
    return name if name in MODEL_CALENDARS else STANDARD


def month_number(year: np.ndarray | int, month: np.ndarray | int) -> np.ndarray:
    """The months since January 1970, where January is 1."""
    return (np.asarray(year, dtype=int) - 1970) * 12 + np.asarray(month, dtype=int) - 1


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """The date on which each month begins."""
    if calendar == STANDARD:
        return months.astype("datetime64[M]").astype("datetime64[D]").astype(float) * DAY
    import cftime

    distinct, codes = np.unique(months, return_inverse=True)
    firsts = [
        cftime.datetime(1970 + month // 12, month % 12 + 1, 1, calendar=calendar)
        for month in distinct.tolist()
    ]
    return np.asarray(cftime.date2num(firsts, _UNITS, calendar), dtype=float)[codes]


def month_lengths(months: np.ndarray, calendar: str) -> np.ndarray:
    """The seconds in each month."""
    return month_starts(months + 1, calendar) - month_starts(months, calendar)


def months_of(at: np.ndarray, calendar: str) -> np.ndarray:
    """The month in which each date falls."""
    days = np.floor(at / DAY).astype(int)
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(int)
    if calendar == STANDARD:
        return months
    # A model's year is within 1.5% of the real one, so these months surround the dates.
    margin = 2 + np.abs(months).max() // 50
    around = np.arange(months.min() - margin, months.max() + margin)
    if calendar == "julian":  # which has no year 0
        around = around[around >= month_number(1, 1)]
    return around[np.searchsorted(month_starts(around, calendar), at, side="right") - 1]


def in_calendar(at: np.ndarray, calendar: str, other: str) -> np.ndarray:
    """The dates of the same names in another calendar.

    A day that the other lacks, such as 31 March in a year of 360 days, becomes its month's last.
    """
    if calendar == other:
        return at
    months = months_of(at, calendar)
    day, clock = np.divmod(at - month_starts(months, calendar), DAY)
    last_day = month_lengths(months, other) / DAY - 1
    return month_starts(months, other) + np.minimum(day, last_day) * DAY + clock


def likeliest_calendar(months: np.ndarray, days: np.ndarray) -> str:
    """For these days of these months: a model's calendar if they run daily in it alone."""

    def skips(calendar: str) -> float:
        """How often the dates miss a day; infinity if the calendar lacks one of them."""
        if (days * DAY > month_lengths(months, calendar)).any():
            return np.inf
        return (np.diff(np.unique(month_starts(months, calendar) + days * DAY)) > DAY).sum()

    # One missed day is as likely a gap, unless it is all that a year and more lack.
    if len(days) < 2 or skips(STANDARD) < (1 if len(days) > 365 else 2):
        return STANDARD
    if (days == 30).all() and skips(STANDARD) == np.inf:  # the ends of months
        return "360_day"
    return next((own for own in ("noleap", "all_leap", "360_day") if not skips(own)), STANDARD)
