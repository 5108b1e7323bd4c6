"""Observations as a table: one target a row (long), or one a column (wide)."""

import math
import re
from collections.abc import Callable
from contextlib import suppress

from hmwave.errors import InputError, suggest, warn
from hmwave.tables.names import listing, name_key, quote, tidy
from hmwave.tables.numbers import THOUSANDS, is_missing, is_number
from hmwave.tables.options import ReadOptions, TableRequest
from hmwave.tables.read import Source, open_source
from hmwave.tables.summaries import SUMMARY, is_statistic, leave_out
from hmwave.tables.table import Table
from hmwave.tables.transposed import TransposedError

Targets = dict[str, dict[str, float | str]]

_SYNONYMS = {
    "name": "name output target variable quantity observable metric",
    "value": "value val observed observation obs mean measured measurement",
    "sd": "sd std stdev stddev std_dev sigma standard_deviation uncertainty error err se obs_sd",
    "discrepancy": "discrepancy disc discrepancy_sd model_discrepancy",
    "min": "min minimum lower low lo lower_bound",
    "max": "max maximum upper high hi upper_bound",
    "transform": "transform",
    "undefined": "undefined",
    "units": "units unit",
}
_FIELDS = {word: field for field, words in _SYNONYMS.items() for word in words.split()}
_EXPECTED = [*_FIELDS, *(word.replace("_", " ") for word in _FIELDS if "_" in word)]
_LEVELS = {"value", "min", "max"}
_TEXTS = ("transform", "undefined", "units")


def field_of(label: str) -> str | None:
    """The key of a target that a column of this name holds, if any."""
    return _FIELDS.get(re.sub(r"[ ._-]+", "_", name_key(label)))


def read_targets(source: Source, places: dict[str, str] | None = None) -> Targets:
    """Each target's settings, with the keys of the study file's [targets].

    A long table has a column of names, and columns such as value and sd, or min and max. A wide
    table has a column for each target, and either labels its rows so, or has a row of values, a
    row of standard deviations and perhaps a row of discrepancies. `places` gains where each is.
    """
    places = {} if places is None else places
    with open_source(source) as (read, origin):
        table, targets = _either_layout(read, origin, places)
    guessed = table.encoding_guessed
    if odd := [name for name in targets if "\ufffd" in name or (guessed and not name.isascii())]:
        how = "Windows Western" if guessed else "well as it could be"
        warn(
            f"{table.origin} is not UTF-8, so it was read as {how}: {listing(odd, 3)}. "
            "If that is garbled, save it as UTF-8."
        )
    return targets


def _either_layout(
    read: Callable[[TableRequest], Table], origin: str, places: dict[str, str]
) -> tuple[Table, Targets]:
    try:
        table = _labelled(read, origin)
    except InputError:
        with suppress(InputError):  # a word in a title was taken for a label
            return (table := read(TableRequest(origin))), _wide(table, places)
        raise
    if not _is_long(table):
        return (table := read(TableRequest(origin))), _wide(table, places)
    if not len(table):
        raise InputError(f"{table.origin} has no observations below its header.")
    return table, _long(table, places)


def _labelled(read: Callable[[TableRequest], Table], origin: str) -> Table:
    """The table with the fields as its columns, whichever way it was written."""
    try:
        return read(TableRequest(origin, _EXPECTED))
    except TransposedError:
        return read(TableRequest(origin, _EXPECTED, ReadOptions(transpose=True)))


def _fields(table: Table) -> list[str | None]:
    """What each column holds. "target" is the value when another column has the names."""
    fields = [field_of(name) for name in table.columns]
    if fields.count("name") < 2:
        return fields
    keys = map(name_key, table.columns)
    return ["value" if key == "target" else field for key, field in zip(keys, fields, strict=True)]


def _is_long(table: Table) -> bool:
    fields = set(_fields(table))
    if {"value", "sd"} <= fields and "name" not in fields and not _has_labels(table):
        raise InputError(f"{table.origin} has no column of names. Add one, headed 'name'.")
    return bool(fields & _LEVELS) and ("name" in fields or _has_labels(table))


def _has_labels(table: Table) -> bool:
    """Whether the first column holds text, and not just a slip among numbers."""
    cells = table.texts_at(0) if table.columns else []
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _columns(table: Table) -> dict[str, int]:
    """Where each field is. Other columns get a warning, as one may be a misspelt field."""
    places: dict[str, int] = {}
    for index, (name, field) in enumerate(zip(table.columns, _fields(table), strict=True)):
        if field in places and field != "name":
            raise InputError(
                f"{table.origin}: the columns {quote(table.columns[places[field]])} and "
                f"{quote(name)} both give the {field}. Keep one."
            )
        if field:
            places.setdefault(field, index)
    places.setdefault("name", 0)
    others = [name for i, name in enumerate(table.columns) if name and i not in places.values()]
    for name in others:
        if name_key(name) in ("var", "variance"):
            raise InputError(
                f"{table.origin}: column {quote(name)} holds variances, but every spread is a "
                "standard deviation. Take the square root, and name the column 'sd'."
            )
    if others:
        lacking = [field for field in _SYNONYMS if field not in places]
        advice = "".join(suggest(name, lacking) for name in others[:12])
        message = f"{table.origin}: ignored the columns {listing(others)}.{advice}"
        warn(message)
    return places


def _without_totals(table: Table, columns: dict[str, int]) -> Table:
    """A simulator may have an output named "total", so the numbers must show a summary too."""
    names = table.texts_at(columns["name"])
    labels = {
        row: n for row, n in enumerate(names) if row and re.fullmatch(SUMMARY, n, re.IGNORECASE)
    }
    if not labels:
        return table
    indices = [index for field, index in columns.items() if field not in ("name", *_TEXTS)]
    numbers = table.numbers_at(indices, missing_ok=True)
    others = numbers[[row for row in range(len(table)) if row not in labels]]
    sure = {}
    for row, name in labels.items():
        fits = [
            is_statistic(v, column)
            for v, column in zip(numbers[row], others.T, strict=True)
            if v == v
        ]
        if (
            all(fits)
            and (len(others) > 1 or not name.islower())
            and not (name.islower() and field_of(name))
        ):
            sure[row] = name
        elif not name.islower() and row >= len(others):
            warn(
                f"{table.where(row)}: {quote(name)} is taken for a target. If it only sums up the "
                "rows above, remove it; if it is an output, write it in small letters."
            )
    return leave_out(table, sure)


def _warn_of_split_numbers(table: Table, columns: dict[str, int]) -> None:
    """Such as flow,1,234,20, where 1,234 has become a value and its sd."""
    if "value" in columns and columns.get("sd") == columns["value"] + 1:
        pairs = zip(table.texts_at(columns["value"]), table.texts_at(columns["sd"]), strict=True)
        for row, (value, sd) in enumerate(pairs):
            if THOUSANDS.fullmatch(f"{value},{sd}") and float(sd) > abs(float(value)):
                warn(
                    f"{table.where(row)}: read the value {value} with an sd of {sd}. If you meant "
                    f"{value},{sd}, leave out its comma; if not, write {value}.0."
                )


def _long(table: Table, places: dict[str, str]) -> Targets:
    columns = _columns(table)
    table = _without_totals(table, columns)
    _warn_of_split_numbers(table, columns)
    names = [tidy(name) for name in table.texts_at(columns.pop("name"))]
    targets: Targets = {}
    for row, name in enumerate(names):
        if not name or name in targets:
            fault = f"{quote(name)} is listed twice" if name else "the target has no name"
            raise InputError(f"{table.where(row)}: {fault}. Give each target a name of its own.")
        targets[name] = {}
        places[name] = table.where(row)
    for field, index in columns.items():
        if field in _TEXTS:
            texts = [text if field == "units" else text.lower() for text in table.texts_at(index)]
            # Elsewhere "none" is an empty cell, but it is also the name of a transform.
            given: list[float | str | None] = [
                None if is_missing(text) and (field, text) != ("transform", "none") else text
                for text in texts
            ]
        else:
            numbers = table.numbers_at([index], missing_ok=True)[:, 0].tolist()
            given = [None if math.isnan(number) else number for number in numbers]
        for target, value in zip(targets.values(), given, strict=True):
            if value is not None:
                target[field] = value
    for row, (name, target) in enumerate(targets.items()):
        if not _LEVELS & set(target):
            raise InputError(
                f"{table.where(row)}: {quote(name)} has no value, min or max. "
                "Fill one in, or remove the target."
            )
    return targets


def _wide(table: Table, places: dict[str, str]) -> Targets:
    names = table.ignored([])
    if table.columns[:1] == [""] and _has_labels(table):
        raise InputError(
            f"{table.origin} labels its rows {listing(table.texts_at(0))}. "
            "Label them value and sd, or min and max."
        )
    if not names or len(table) not in (2, 3) or _has_labels(table):
        raise InputError(
            f"{table.origin} is not a table of observations. Give the columns name, value and sd, "
            "or a header of output names over a row of values and a row of standard deviations."
            + (f" Its columns are {listing(names)}." if names else "")
        )
    fields = ("value", "sd", "discrepancy")[: len(table)]
    places |= {name: table.where(1, name) for name in names}
    return {
        name: dict(zip(fields, column, strict=True))
        for name, column in zip(names, table.numbers(names).T.tolist(), strict=True)
    }
