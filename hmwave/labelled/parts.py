"""An index from its columns: one, or several such as year, month and day."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY, STANDARD
from hmwave.axes.cf import cf_texts, is_time
from hmwave.axes.dates import NO_LABEL, LabelError, month_named, read_dates, zone_offset
from hmwave.axes.labels import NUMBERS, looks_like_time, read_times
from hmwave.axes.periods import as_years
from hmwave.errors import InputError
from hmwave.tables import Table, listing, name_key
from hmwave.tables.numbers import parse
from hmwave.tables.roles import ROW_NAMES, role_of

_CLOCK = re.compile(r"\d{1,2}:\d\d")
_DATE_NAME = re.compile("date|datum|fecha", re.IGNORECASE)
_SERIALS = 10_000, 80_000  # a spreadsheet's numbers for the days of 1927 to 2119
_COMPACT = 100_000  # the least number that could be a date in digits, such as 202103
_remembered = lru_cache(maxsize=4)(read_times)  # as each run of a simulator brings the same labels
_SECONDS_IN = {"day": DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
# The parts that name a day or a period, the most exact first.
_DATES = (
    ("date",),
    ("year", "month", "day"),
    ("year", "day of year"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "day"),
)
_SPELLINGS = {"month": "-{:02}", "day": "-{:02}", "week": "-W{:02}", "quarter": "Q{}"}


def _roles(table: Table, names: Sequence[str]) -> dict[str, str]:
    """By role, the first column that has it. What a column holds counts for more than its name."""
    roles: dict[str, str] = {}
    for before, name in zip(["", *names], names, strict=False):
        role = role_of(name)
        first = table.first(name)
        follows_day = before in (roles.get("date"), roles.get("day"))
        if _CLOCK.match(first) or (follows_day and _is_clock_in_digits(table, name)):
            role = "clock" if follows_day or role in ("time", "hour") else None
        elif looks_like_time(first) or (role == "time" and re.fullmatch(r"\d{8}(\.0)?", first)):
            role = (
                "date"
                if role in ("time", "timing", "day", "at", None) or name in table.declared
                else None
            )
        elif name_key(name) in ("min", "mm") and "hour" in roles:
            role = "minute"
        elif name_key(name) in ("mm", "date", "tag") and "year" in roles:
            role = "month" if name_key(name) == "mm" else "day"
        if role:
            roles.setdefault(role, name)
    return roles


def _is_clock_in_digits(table: Table, name: str) -> bool:
    """As in 0600. Without a leading zero, only its name can tell such a column from numbers."""
    if name_key(name) != "hhmm" and role_of(name) not in ("time", "hour"):
        return False
    return name_key(name) == "hhmm" or any(
        re.fullmatch(r"0\d{3}", n) for n in table.labels(name)[0]
    )


def _date_roles(roles: dict[str, str]) -> tuple[str, ...]:
    return next((own for own in _DATES if roles.keys() >= set(own)), ())


def date_parts(table: Table, spare: Sequence[str]) -> list[str]:
    """The columns that make up dates together, if several do."""
    roles = _roles(table, spare)
    own = _date_roles(roles)
    if not own and roles.keys() >= {"day", "clock"}:
        return [roles["day"], roles["clock"]]
    # Beside a week, or beyond a column that may be a month, a day need not be that of the year.
    if (
        not own
        or ("day" in roles and own[-1] == "week")
        or (own == ("year", "day") and _lie_apart(table, roles["year"], roles["day"]))
    ):
        return []
    parts = [roles[role] for role in own]
    has_clock = own == ("date",) and re.search(r"[ T](?!00:00)\d+:", table.labels(parts[0])[0][-1])
    if own[-1] in ("date", "day", "day of year") and not has_clock:
        clock = ["clock"] if "clock" in roles else _IN_ORDER[3:] * ("hour" in roles)
        parts += [roles[role] for role in clock if role in roles]
    if "zone" in roles and (has_clock or len(parts) > len(own)):
        parts.append(roles["zone"])
    return parts if len(parts) > 1 else []


def _lie_apart(table: Table, first: str, other: str) -> bool:
    return abs(table.columns.index(first) - table.columns.index(other)) > 1


def read_index(table: Table, names: Sequence[str]) -> Axis:
    """The place of each row. With no `names` it is the row's position."""
    if not names:
        return Axis.positions(len(table))
    axis = _column(table, names[0]) if len(names) == 1 else _joined(table, names)
    return replace(axis, name=", ".join(name for name in names if name != ROW_NAMES))


def _by_label(table: Table, names: Sequence[str], read: Callable[..., Axis | None]) -> Axis | None:
    """What `read` makes of the columns' cells, each different row of which it sees once."""
    columns = [table.labels(name) for name in names]
    codes = combined_codes([own for _, own in columns])
    first = np.unique(codes, return_index=True)[1]
    try:
        axis = read(*([labels[code] for code in own[first].tolist()] for labels, own in columns))
    except LabelError as error:
        where = table.where(int(first[error.row]), names[0] if len(names) == 1 else None)
        remedy = "Correct it"
        if error.date_format and len(names) == 1:
            example = table.options.spelt("date_format", error.date_format)
            remedy = f"Say how it is written, as with {example}"
        raise InputError(f"{where}: {error}. {remedy}.") from None
    return None if axis is None else axis[codes]


def combined_codes(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A code from 0 up for each different row of some columns of such codes."""
    codes = columns[0]
    for own in columns[1:]:
        pairs = codes.astype(np.int64) * (int(own.max(initial=0)) + 1) + own
        codes = np.searchsorted(np.unique(pairs), pairs)
    return codes


def _column(table: Table, name: str) -> Axis:
    date_format = table.options.date_format
    if date_format and is_time(date_format):
        return _counted(table, name, date_format)

    def read(texts: list[str]) -> Axis | None:
        are_numbers = table.options.dated is False and not looks_like_time(texts[0])
        axis = None if are_numbers and not date_format else _remembered(tuple(texts), date_format)
        if axis is None and parse(texts[0]) is None:
            raise LabelError(0, texts[0], NO_LABEL)
        return axis

    is_plain = table.holds_numbers(name) and not date_format and table.column(name).min() < _COMPACT
    axis = None if is_plain else _by_label(table, [name], read)
    if axis is None and table.is_single_precision(name):  # 0.7, and not 0.699999988
        axis = Axis(table.column(name).astype(np.float32).astype(str).astype(float))
    axis = axis or Axis(table.column(name))
    if axis.kind == "numbers" and not date_format and table.options.dated is not False:
        _refuse_serials(table, name, axis)
    return axis


def _refuse_serials(table: Table, name: str, axis: Axis) -> None:
    if _DATE_NAME.match(name) and _SERIALS[0] < axis.at.min() <= axis.at.max() < _SERIALS[1]:
        example = table.options.spelt("date_format", "days since 1899-12-30")
        raise InputError(
            f"{table.where(0, name)}: {axis.label(0)} looks like a date that was saved as a count "
            f"of days. For a spreadsheet's, give {example}; R's count from 1970-01-01. If it is "
            f'no date, the format is "{NUMBERS}".'
        )


def _counted(table: Table, name: str, units: str) -> Axis:
    """Counts of a unit since a date, to the nearest second, as a spreadsheet rounds them."""
    counts, codes = np.unique(table.column(name), return_inverse=True)
    try:
        axis = read_dates(cf_texts(counts, units, STANDARD))
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{table.where(0, name)}: {units!r} gives no dates ({error}). Correct it."
        ) from None
    return (replace(axis, at=axis.at.round()) if units.startswith("day") else axis)[codes]


def _roles_by_order(table: Table, names: Sequence[str]) -> dict[str, str]:
    """For the user's own names: a date or a year, month and day, and then the time of day."""
    date = ["date"] if looks_like_time(table.first(names[0])) else _IN_ORDER[:3]
    clock = ["clock"] if _CLOCK.match(table.first(names[-1])) else _IN_ORDER[3:]
    return dict(zip([*date, *clock], names, strict=False))


def _joined(table: Table, names: Sequence[str]) -> Axis:
    roles = _roles(table, names)
    if len(roles) < len(names):
        roles = _roles_by_order(table, names)
    own = _date_roles(roles)
    if not own and "day" in roles and roles.keys() <= {*_SECONDS_IN, "clock"}:
        return Axis(table.column(roles["day"]) + _clock(table, roles) / DAY)  # days, counted on
    usable = roles.keys() & {*own, *_IN_ORDER[3:], "clock", "zone"}
    if not own or len(usable) < len(names):
        raise InputError(
            f"{table.origin}: {listing(names)} do not make up a date. Give a year with a month "
            "and a day, a week or a quarter; or a date with a time of day."
        )
    axis = _days(table, {role: roles[role] for role in own})
    if len(own) == len(roles):
        return axis
    clock = _clock(table, roles)
    offsets = axis.offsets
    if "zone" in roles:
        zones = _by_label(table, [roles["zone"]], _zones)
        offsets = zones.at if zones is not None and zones.at.any() else None
    at = axis.local + clock - (0 if offsets is None else offsets)
    return Axis(at, "dates", axis.calendar, offsets=offsets, closing=bool((clock == DAY).any()))


def _zones(texts: list[str]) -> Axis:
    return Axis(np.array([zone_offset(text, row) for row, text in enumerate(texts)]))


def _days(table: Table, roles: dict[str, str]) -> Axis:
    """The days or periods that one of `_DATES` gives."""
    if "date" in roles:
        return _column(table, roles["date"])
    _, *rest = roles
    if rest in (["day"], ["day of year"]):
        return _days_of_years(table, roles["year"], roles[rest[0]])
    spelling = "{:04}" + "".join(_SPELLINGS[role] for role in rest)

    def read(*columns: list[str]) -> Axis | None:
        rows = enumerate(zip(*columns, strict=True))
        texts = [spelling.format(*(_whole(cell, row) for cell in cells)) for row, cells in rows]
        if rest[0] == "month":
            return read_dates(texts)
        if (axis := read_times(texts)) is None:
            raise LabelError(0, texts[0], f"is not a {rest[0]}")
        return axis

    axis = _by_label(table, list(roles.values()), read)
    assert axis is not None
    return axis


def _days_of_years(table: Table, year: str, day: str) -> Axis:
    years = as_years(Axis(table.column(year)))
    if years is None or years.ends is None:
        raise InputError(f"{table.origin}: {listing([year])} must hold whole years. Correct it.")
    at = years.at + (table.column(day) - 1) * DAY
    _refuse(table, day, (at < years.at) | (at >= years.ends), "a day of its year, counted from 1")
    return Axis(at, "dates")


def _whole(cell: str, row: int) -> int:
    if digits := re.fullmatch(r"[QW]?(\d{1,4})(?:[.,]0*)?", cell):
        return int(digits[1])
    if month := month_named(cell):
        return month
    raise LabelError(row, cell, "is not a whole number, as a part of a date must be")


def _times_of_day(texts: list[str]) -> Axis:
    spelt = [f"{int(t) // 100}:{int(t) % 100:02}" if t.isdecimal() else t for t in texts]
    return read_dates([f"1970-01-01 {text}" for text in spelt])


def _clock(table: Table, roles: dict[str, str]) -> np.ndarray:
    """Each row's seconds since midnight."""
    if "clock" in roles:
        times = _by_label(table, [roles["clock"]], _times_of_day)
        assert times is not None
        return times.at
    seconds = np.zeros(len(table))
    for role in roles.keys() & set(_IN_ORDER[3:]):
        values = table.column(roles[role])
        most = 24 if role == "hour" else 60
        _refuse(table, roles[role], (values < 0) | (values > most), "a time of day")
        seconds += _SECONDS_IN[role] * values
    return seconds


def _refuse(table: Table, name: str, wrong: np.ndarray, what: str) -> None:
    if wrong.any():
        raise InputError(
            f"{table.where(int(wrong.argmax()), name)}: this is not {what}. Correct it or, if the "
            f"column is the index by itself, give {table.options.spelt('index', name)}."
        )
