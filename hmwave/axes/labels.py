"""From the labels of an index, of any type or spelling, to an axis.

Labels that are not numbers travel as text, so that there is one reader for all of them.
"""

import datetime
import numbers
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY, STANDARD, calendar_named, month_number
from hmwave.axes.dates import NO_LABEL, LabelError, read_dates
from hmwave.axes.periods import of_months

NUMBERS = "number"  # as a date format: the labels are numbers, whatever they look like
_YEAR = r"(?:1[6-9]|2[0-2])\d\d"  # beyond which digits are likelier to be a plain number
_MONTH = r"(?:0[1-9]|1[0-2])"
_DAY = r"(?:0[1-9]|[12]\d|3[01])"
_COMPACT = re.compile(rf"({_YEAR})({_MONTH})(?:({_DAY})(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?)?")
_MONTH_DOT_YEAR = re.compile(rf"(?:0?[1-9]|1[0-2])\.{_YEAR}")
_YEAR_DOT_MONTH = re.compile(rf"{_YEAR}\.{_MONTH}")
_SEASON = re.compile(r"(\d{4})([-/])(\d\d|\d{4})")
_QUARTER = re.compile(r"(?P<y>\d{4})[-/ ]?Q(?P<q>[1-4])|Q(?P<q2>[1-4])[-/ ]?(?P<y2>\d{4})", re.I)
_WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)", re.I)
_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d[^/]*)/(\d{4}-\d\d-\d\d[^/]*)")
_CLOCK = re.compile(r"(-?)(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
# A bare "m" is left out, as it may be metres.
_DURATION = re.compile(
    r"-?P[T\d]\S+|-?[\d.]+\s*(?:d|days?|h|hr|hours?|min|minutes?|s|sec|seconds?|ms)\b.*", re.I
)
_DATE_LIKE = re.compile(
    r"\d+[-/]\d+(?:$|[-/ T])|\d+\.\d+\.\d{2}(?:\d\d)?(?:$|[ ,T])|\d{8}[T ]|\d{4}M\d"
    r"|.*(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]*\d"
    r"|\d{4}[-/ ](?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)",
    re.I,
)


def time_text(value: Any) -> str | None:
    """A date, period or duration of any library as text that `read_times` reads; else None."""
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        seconds = float(np.timedelta64(value) / np.timedelta64(1, "s"))
        return "" if np.isnan(seconds) else Axis(np.array([seconds]), "durations").labels()[0]
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else str(value.astype("datetime64[us]"))
    if isinstance(value, datetime.date | datetime.time):
        return "" if value != value else value.isoformat()
    if hasattr(value, "start_time"):  # pandas' Period
        return f"{value.start_time.isoformat()}/{(value + 1).start_time.isoformat()}"
    if hasattr(value, "calendar") and hasattr(value, "isoformat"):  # cftime's
        calendar = calendar_named(value.calendar)
        return value.isoformat() + f" {calendar}" * (calendar != STANDARD)
    return None


def looks_like_time(text: str) -> bool:
    """Whether a label is spelt as a date, a period or a duration, and not as a number."""
    whole = (_QUARTER, _WEEK, _CLOCK, _DURATION)
    return bool(_DATE_LIKE.match(text)) or any(form.fullmatch(text) for form in whole)


def read_times(texts: Sequence[str], date_format: str | None = None) -> Axis | None:
    """The dates, periods or durations that these labels are; None if they are to be numbers.

    Raises
    ------
    LabelError : if one cannot be read, or if they allow two meanings.
    """
    if date_format == NUMBERS:
        return None
    for form, read in (
        (_INTERVAL, _intervals),
        (_QUARTER, _quarters),
        (_WEEK, _weeks),
        (_CLOCK, _durations),
        (_DURATION, _durations),
    ):
        if form.fullmatch(texts[0]):
            return read(texts)
    whole = [text.removesuffix(".0") for text in texts]
    if date_format:
        return read_dates(whole, date_format)
    if looks_like_time(texts[0]):
        _refuse_seasons(texts)
        return read_dates(texts)
    return _in_digits(whole)


def _in_digits(texts: Sequence[str]) -> Axis | None:
    """Dates that could pass for numbers, such as 20210316 and 09.2021."""
    if all(map(_COMPACT.fullmatch, texts)) and len(set(map(len, texts))) == 1:
        if len(texts[0]) == 6:
            return read_dates([f"{t[:4]}-{t[4:]}" for t in texts]) if len(texts) > 1 else None
        padded = [text.ljust(14, "0") for text in texts]
        return read_dates(
            [f"{t[:4]}-{t[4:6]}-{t[6:8]} {t[8:10]}:{t[10:12]}:{t[12:]}" for t in padded]
        )
    fault = f'may be a month, or a number, whose format is "{NUMBERS}"'
    if all(map(_MONTH_DOT_YEAR.fullmatch, texts)):
        if any(text.startswith("0") for text in texts):  # as no number is written
            return read_dates(texts, "%m.%Y")
        raise LabelError(0, texts[0], fault, "%m.%Y")
    if all(map(_YEAR_DOT_MONTH.fullmatch, texts)) and len(texts) > 1:
        raise LabelError(0, texts[0], fault, "%Y.%m")
    return None


def _refuse_seasons(texts: Sequence[str]) -> None:
    """2010/11 may be November, or the season from 2010 to 2011. ISO's 2010-11 alone is November."""
    for text in texts:
        parts = _SEASON.fullmatch(text)
        if not parts or not str(int(parts[1]) + 1).endswith(parts[3]):
            return
    if len(texts) > 1 or "/" in texts[0]:
        fault = (
            "may be a season that spans two years, which is written as in 2010-10-01/2011-09-30, "
            "or a month"
        )
        raise LabelError(0, texts[0], fault, f"%Y{texts[0][4]}%m")


def _matches(form: re.Pattern[str], texts: Sequence[str], what: str) -> list[re.Match[str]]:
    matches = [form.fullmatch(text) for text in texts]
    if None in matches:
        row = matches.index(None)
        raise LabelError(row, texts[row], f"is not {what}, as those above it are")
    return [match for match in matches if match]


def _intervals(texts: Sequence[str]) -> Axis:
    """start/end. A plain date at the end is the period's last day."""
    parts = _matches(_INTERVAL, texts, "a period")
    try:
        both = read_dates([part[side] for part in parts for side in (1, 2)])
    except LabelError as error:
        error.row //= 2
        raise
    ends = both.local[1::2] + DAY * np.array([":" not in part[2] for part in parts])
    return Axis(both.local[::2], "dates", both.calendar, ends)


def _quarters(texts: Sequence[str]) -> Axis:
    parts = _matches(_QUARTER, texts, "a quarter")
    years = np.array([int(part["y"] or part["y2"]) for part in parts])
    quarters = np.array([int(part["q"] or part["q2"]) for part in parts])
    return of_months(month_number(years, 3 * quarters - 2), 3)


def _weeks(texts: Sequence[str]) -> Axis:
    """As ISO 8601 numbers them: they start on Mondays, and the first holds 4 January."""
    mondays = []
    for row, part in enumerate(_matches(_WEEK, texts, "a week")):
        try:
            mondays.append(datetime.date.fromisocalendar(int(part[1]), int(part[2]), 1).isoformat())
        except ValueError:
            raise LabelError(row, part[0], "is a week that ISO 8601's year does not have") from None
    axis = read_dates(mondays)
    return replace(axis, ends=axis.at + 7 * DAY)


def _durations(texts: Sequence[str]) -> Axis:
    return Axis(np.array([_duration(text, row) for row, text in enumerate(texts)]), "durations")


def _duration(text: str, row: int) -> float:
    """In seconds. 1:30 is an hour and a half, as in a spreadsheet."""
    if clock := _CLOCK.fullmatch(text):
        seconds = 3600 * int(clock[2]) + 60 * int(clock[3]) + float(clock[4] or 0)
        return -seconds if clock[1] else seconds
    import pandas as pd

    try:
        if _DURATION.fullmatch(text):
            return pd.Timedelta(re.sub(r"d\b", "D", text)).total_seconds()
    except (ValueError, OverflowError):
        pass
    raise LabelError(row, text, "is not a duration such as 36:30:00 or 2 days")


def read_labels(labels: Sequence[Any], date_format: str | None = None) -> Axis:
    """An axis from a short list, such as a study file's, whose numbers have decimal points."""
    texts = [time_text(label) or _number_text(label) for label in labels]
    if (axis := read_times(texts, date_format)) is not None:
        return axis
    at = np.full(len(texts), np.nan)
    for row, text in enumerate(texts):
        with suppress(ValueError):
            at[row] = float(text)
        if not np.isfinite(at[row]):
            if looks_like_time(text):
                raise LabelError(row, text, "is a date, so the index mixes numbers and dates")
            raise LabelError(row, text, NO_LABEL)
    return Axis(at)


def _number_text(label: Any) -> str:
    """A number keeps its exponent, so that 10.2021 as a number is not taken for a month."""
    is_fraction = isinstance(label, numbers.Real) and float(label) % 1
    return f"{float(label):.17e}" if is_fraction else str(label).strip()
