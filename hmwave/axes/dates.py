"""Dates and times in text. A spelling is taken only if the whole column allows no other meaning.

ISO 8601 goes to the standard library, so that `status` starts quickly. The rest goes to pandas.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import (
    DAY,
    MODEL_CALENDARS,
    likeliest_calendar,
    month_lengths,
    month_number,
    month_starts,
)

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ])|\d{8}T")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?")
_STAMP = re.compile(
    r"(?P<day>.+?)"
    r"(?:(?:T|,?\s+|_)(?P<clock>\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*(?P<half>[AaPp][Mm]\b)?"
    r"\s*(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?\s*[+-]\d{1,2}(?::?\d\d)?)?|\s*(?:UTC|GMT|Z))?"
    rf"(?:\s+(?P<calendar>{'|'.join(MODEL_CALENDARS)}))?"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_BETWEEN = re.compile(
    r"(?:(?<=\d)(?:st|nd|rd|th))?[-/.,\s]+|(?<=\d)(?=[A-Za-z]{3}\d)|(?<=[A-Za-z])(?=\d)"
)
# With a hyphen for every separator.
_FORMATS = (
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%Y%m%d"),
    *("%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y", "%b-%d-%Y", "%B-%d-%Y", "%Y-%b-%d"),
    *("%m-%Y", "%b-%Y", "%B-%Y", "%Y-%b", "%Y-%B", "%YM-%m"),
)
# From here to 2068, spreadsheets take a year of two digits for the century before, and C does not.
_EITHER_CENTURY = np.datetime64("2030")
# Hours ahead of UTC. BST, CST and IST are left out, as each names several zones.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
NO_LABEL = "is neither a number nor a date such as 2024-03-31"  # the fault of a `LabelError`


class LabelError(ValueError):
    """The label in this `row` cannot be read. A `date_format` such as this one would settle it."""

    def __init__(self, row: int, text: str, fault: str, date_format: str | None = None) -> None:
        super().__init__(f"{text[:40]!r} {fault}")
        self.row = row
        self.date_format = date_format


class Fields(NamedTuple):
    """Dates by their parts. `months` count from January 1970, and `days` from 1.

    `clocks` and `offsets` are in seconds; an offset is NaN where no zone was given. `spans` has the
    months in each label that names a month or a year, and is 0 elsewhere.
    """

    months: np.ndarray
    days: np.ndarray
    clocks: np.ndarray
    offsets: np.ndarray
    spans: np.ndarray

    @classmethod
    def blank(cls, length: int) -> "Fields":
        return cls(
            np.zeros(length, int),
            np.ones(length, int),
            np.zeros(length),
            np.full(length, np.nan),
            np.zeros(length, int),
        )

    def axis(self, texts: Sequence[str], calendar: str | None = None) -> Axis:
        """In the given calendar, or else the likeliest. `texts` are for a message."""
        calendar = calendar or likeliest_calendar(self.months, self.days)
        lacking = (self.days < 1) | (self.days * DAY > month_lengths(self.months, calendar))
        if lacking.any():
            row = int(lacking.argmax())
            raise LabelError(row, texts[row], "is a day that its month does not have")
        local = month_starts(self.months, calendar) + (self.days - 1) * DAY + self.clocks
        offsets = np.nan_to_num(self.offsets)
        at = local - offsets
        # Midnights in UTC are plain dates, whatever zone they were printed in.
        is_zoned = offsets.any() and (at % DAY).any()
        ends = month_starts(self.months + self.spans, calendar) if self.spans.all() else None
        closing = bool((self.clocks == DAY).any())
        return Axis(at, "dates", calendar, ends, offsets if is_zoned else None, closing=closing)


def read_dates(texts: Sequence[str], date_format: str | None = None) -> Axis:
    """Dates, months or years, each perhaps with a time of day, a zone and a model's calendar."""
    fields = Fields.blank(len(texts))
    calendar = None
    # A workbook's dates come as ISO text whatever the format, which only one format contradicts.
    may_be_iso = not (date_format or "").startswith("%Y-%d")
    spelt: dict[int, str] = {}  # by row, the days that need a format
    for row, text in enumerate(texts):
        if may_be_iso and _read_iso(text, row, fields):
            continue
        if not (stamp := _STAMP.fullmatch(text)):
            raise LabelError(row, text, "is empty, where a date is needed")
        calendar = stamp["calendar"] or calendar
        parts = _YEAR_FIRST.fullmatch(stamp["day"])
        if date_format and not (parts and may_be_iso and (stamp["calendar"] or _ISO.match(text))):
            spelt[row] = text if re.search("%[HI]", date_format) else stamp["day"]
        elif parts and 1 <= int(parts[2]) <= 12:
            fields.months[row] = month_number(int(parts[1]), int(parts[2]))
            fields.days[row] = int(parts[3] or 1)
            fields.spans[row] = not parts[3]
        else:
            spelt[row] = stamp["day"]
        if stamp["clock"]:
            fields.clocks[row] = _clock(stamp, row)
            fields.offsets[row] = zone_offset(stamp["zone"], row)
    if spelt:
        _read_spelt(spelt, fields, date_format)
    return fields.axis(texts, calendar)


def _read_iso(text: str, row: int, fields: Fields) -> bool:
    if not _ISO.match(text):
        return False
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return False
    fields.months[row] = (moment.year - 1970) * 12 + moment.month - 1
    fields.days[row] = moment.day
    fields.clocks[row] = (
        _seconds(moment.hour, moment.minute, moment.second) + moment.microsecond / 1e6
    )
    if (offset := moment.utcoffset()) is not None:
        fields.offsets[row] = offset.total_seconds()
    return True


def _seconds(hours: float, minutes: float = 0, seconds: float = 0) -> float:
    return 3600 * hours + 60 * minutes + seconds


def _clock(stamp: re.Match[str], row: int) -> float:
    """The seconds since midnight. 24:00 is the end of the day."""
    hours, *rest = map(float, stamp["clock"].replace(",", ".").split(":"))
    half = (stamp["half"] or "").lower()
    if _seconds(hours, *rest) > DAY or max(rest) >= 61 or (half and hours > 12):
        raise LabelError(row, stamp[0], "has a time of day that no clock shows")
    return _seconds(hours % 12 + 12 * (half == "pm") if half else hours, *rest)


def zone_offset(zone: str | None, row: int) -> float:
    """The seconds that a zone such as CET or +01:00 is ahead of UTC; NaN for None."""
    if zone is None or zone in _ZONES:
        return _seconds(_ZONES.get(zone or "", np.nan))
    if shift := re.fullmatch(r"(?:UTC|GMT)?\s*([+-])(\d\d?):?(\d\d)?", zone):
        return float(f"{shift[1]}1") * _seconds(int(shift[2]), int(shift[3] or 0))
    fault = "is a time zone that is unknown, or that names several, unlike +01:00"
    raise LabelError(row, zone, fault)


def _parsed(texts: list[str], date_format: str) -> np.ndarray:
    """NaT where a text does not fit."""
    import pandas as pd

    try:
        parsed = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise LabelError(0, date_format, f"is no format ({error})", "%d/%m/%Y") from None
    return parsed.tz_localize(None).to_numpy().astype("datetime64[us]")


def _read_spelt(spelt: dict[int, str], fields: Fields, date_format: str | None) -> None:
    """Fill in these rows, by the user's format or else by the only one that fits them all."""
    rows = list(spelt)
    texts = list(spelt.values())
    if date_format:
        moments = _parsed(texts, date_format)
        if np.isnat(moments).any():
            bad = int(np.isnat(moments).argmax())
            raise LabelError(rows[bad], texts[bad], f"does not fit the format {date_format!r}")
    else:
        date_format, moments = _only_reading(rows, texts)
    if re.search("%[zZ]", date_format):  # pandas gave UTC, and the fields are local
        moments = moments + (np.nan_to_num(fields.offsets[rows]) * 1e6).astype("timedelta64[us]")
    months = moments.astype("datetime64[M]")
    days, clocks = np.divmod((moments - months).astype(np.int64) / 1e6, DAY)
    fields.months[rows] = months.astype(int)
    fields.days[rows] = days + 1
    if re.search("%[HI]", date_format):
        fields.clocks[rows] = clocks
    if not re.search("%[djuw]", date_format):
        fields.spans[rows] = 1 if re.search("%[mbB]", date_format) else 12


def _only_reading(rows: list[int], texts: list[str]) -> tuple[str, np.ndarray]:
    """The one format that fits every text, and the dates that it gives."""
    plain = [_BETWEEN.sub("-", _WEEKDAY.sub("", text)).replace("Sept-", "Sep-") for text in texts]
    formats = [each for each in _FORMATS if not np.isnat(_parsed(plain[:1], each)[0])]
    readings = {each: _parsed(plain, each) for each in formats}
    whole = {each: dates for each, dates in readings.items() if not np.isnat(dates).any()}
    if all("." in text for text in texts):  # where dots part a date, the day comes first
        whole = {each: dates for each, dates in whole.items() if each[:2] == "%d"} or whole
    if not whole:
        fitted = max((np.isnat(dates).argmax() for dates in readings.values()), default=0)
        fault = "is not a date of the same spelling as those above it" if fitted else NO_LABEL
        is_month = re.fullmatch(r"[A-Za-z]{3}-\d\d", texts[fitted])  # as a spreadsheet shows one
        raise LabelError(rows[fitted], texts[fitted], fault, "%b-%y" if is_month else "%d/%m/%Y")
    (first, dates), *others = whole.items()
    for _, other in others:
        if (differ := dates != other).any():
            i = int(differ.argmax())
            both = " or ".join(str(own[i].astype("datetime64[D]")) for own in (dates, other))
            mark = next(iter(re.findall(r"\W", texts[i])), "-")
            raise LabelError(rows[i], texts[i], f"may be {both}", first.replace("-", mark))
    if "%y" in first and (late := dates >= _EITHER_CENTURY).any():
        i = int(late.argmax())
        raise LabelError(rows[i], texts[i], "may be in either century, as its year has two digits")
    return first, dates


def month_named(text: str) -> int | None:
    """The number of a month such as "Mar" or "March"; None for any other text."""
    for directive in ("%b", "%B"):
        with suppress(ValueError):
            return datetime.datetime.strptime(text, directive).month
    return None
