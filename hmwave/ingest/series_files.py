"""The file of observations that a target on a series names."""

import math
from pathlib import Path

import numpy as np

from hmwave.axes.axis import MOST_POINTS
from hmwave.axes.labels import looks_like_time
from hmwave.errors import InputError, suggest
from hmwave.ingest.series_columns import FLAG, SeriesColumns
from hmwave.labelled.parts import read_index
from hmwave.labelled.values import refuse_several_series
from hmwave.problem.missing import NoValue
from hmwave.problem.repeats import LIMIT, Keys
from hmwave.problem.series_targets import BY_POINT, LEVELS, Observed
from hmwave.problem.targets import ESTIMATE, FILE_KEYS
from hmwave.tables import ReadOptions, Table, listing, read_table, without_summaries
from hmwave.tables.files import named_in
from hmwave.tables.limits import MAX_POINTS, too_large
from hmwave.tables.roles import INDEX_NAMES, may_be_index
from hmwave.tables.table import in_blocks
from hmwave.tables.where import selected

_ROLES = ("index", *BY_POINT, "limit")
_TYPES = {"columns": dict, "where": dict, "names": list, "transpose": bool}  # the rest are text

Cells = list[float | str]  # numbers, and text such as "<0.5" or "10%"


def read_series(name: str, given: Keys, folder: Path, no_value: NoValue) -> Keys:
    """A target of an unchecked study file, with its `file` read into `at` and lists."""
    stated, options = _stated(name, given)
    path = named_in(folder, given["file"])
    expected = [name, *stated.values(), *(options.index or ()), *(options.where or ())]
    table = _read(path, expected, options, as_shown=False)
    columns = SeriesColumns(name, table, stated)
    numeric = {role: column for role, column in columns.by_role.items() if role != "limit"}
    # A spreadsheet keeps 10% as 0.1, which only its format tells from an amount.
    shown = _read(path, expected, options, as_shown=True) if table.is_sheet else None
    table = without_summaries(table, numeric.values())
    shown = table if shown is None else without_summaries(shown, numeric.values())
    axis = read_index(table, columns.index)
    level = next(column for role, column in numeric.items() if role in LEVELS)
    refuse_several_series(table, columns.used, axis, observed=level)
    target = {key: value for key, value in given.items() if key not in ("file", *FILE_KEYS)}
    if "discrepancy" in numeric and given.get("discrepancy") == ESTIMATE:
        raise ValueError(
            f"targets.{name}: its discrepancy is to be estimated, but {given['file']} states one. "
            'Remove the key, or pass over the column with columns = { discrepancy = "" }.'
        )
    for role, column in numeric.items():
        if role == "value":
            cells = _readings(table, column, columns.by_role.get("limit"))
        elif role in LEVELS:
            cells = table.column(column, missing_ok=True).tolist()
        else:
            cells = _errors(shown, column)
        # A blank cell takes what the study file gives for every point.
        usual = target.get(role, math.nan)
        target[role] = [usual if no_value.is_gap(cell) else cell for cell in cells]
    _refuse_value_with_interval(table, target, numeric)
    places = [table.where(row) for row in range(len(table))]
    observed = Observed(axis, given["file"], columns.by_role, table.ignored(columns.used), places)
    return target | {"at": observed}


def _stated(name: str, given: Keys) -> tuple[dict[str, str], ReadOptions]:
    """The target's `columns` but for the index, and all else that says how to read the file."""
    if not isinstance(given["file"], str) or "at" in given:
        raise ValueError(
            f"targets.{name}: give either `file`, the path of a table, or `at`. To match "
            "a part of the file, write window = [first, last]."
        )
    keys = {key: given[key] for key in FILE_KEYS if key in given}
    for key, value in keys.items():
        if not isinstance(value, kind := _TYPES.get(key, str)):
            what = {dict: 'a table, as in { name = "text" }', list: "a list", bool: "true or false"}
            raise ValueError(f"targets.{name}.{key}: must be {what.get(kind, 'text')}.")
    stated = dict(keys.pop("columns", {}))
    for role, columns in stated.items():
        if role not in _ROLES:
            hint = suggest(role, _ROLES) or f" The keys are: {', '.join(_ROLES)}."
            raise ValueError(f"targets.{name}.columns: unknown key '{role}'.{hint}")
        several = role == "index" and isinstance(columns, list)
        if not all(isinstance(column, str) for column in (columns if several else [columns])):
            raise ValueError(f"targets.{name}.columns.{role}: give a column's name, in quotes.")
    index = stated.pop("index", None)
    index = [index] if isinstance(index, str) else index
    return stated, ReadOptions(**keys, index=index, given_in="target")


def _read(path: Path, expected: list[str], options: ReadOptions, as_shown: bool) -> Table:
    """The rows that `where` picks."""
    table = read_table(
        path,
        [*filter(None, expected), "value", "sd", "min", "max"],
        options,
        max_rows=MAX_POINTS if options.where else MOST_POINTS,
        hints=INDEX_NAMES,
        as_shown=as_shown,
    )
    for name, array in table.arrays.items():
        along = [table.declared[0], *(own.declared[0] for own in array.coordinates)]
        example = options.spelt("where", (min(along, key=may_be_index), "..."))
        raise InputError(
            f"{table.origin}: '{name}' lies along {listing(along)}, where a series has one "
            f"dimension. Pick one place, as with {example}."
        )
    if not len(table) or len(table.columns) < 2:
        raise InputError(
            f"{table.origin} needs a column for the index, one for the value, and rows."
        )
    if not table.ignored([]):
        raise InputError(
            f"{table.origin} needs a header, such as at,value,sd. Add one, or name the columns "
            f"with {options.spelt('names', ['at', 'value'])}."
        )
    try:
        table = selected(table, options.where or {})
    except InputError as error:
        if not any(
            table.has(own) and looks_like_time(table.first(own)) for own in options.where or ()
        ):
            raise
        raise InputError(f"{error} For a span of dates, write window = [first, last].") from None
    if len(table) > MOST_POINTS:
        raise too_large(table.origin, MOST_POINTS, "rows")
    return table.with_row_names()


def _refuse_value_with_interval(table: Table, target: Keys, columns: dict[str, str]) -> None:
    """As in a table of daily means, minima and maxima."""
    for end in ("min", "max") if "value" in columns else ():
        pairs = zip(target["value"], target[end], strict=True) if end in columns else ()
        for row in (row for row, (y, limit) in enumerate(pairs) if y == y and limit == limit):
            raise InputError(
                f"{table.where(row)}: an observation is a value or an interval, but this has both. "
                f'For the value, give the target columns = {{ value = "{columns["value"]}" }}; '
                f'for the interval, columns = {{ value = "", {end} = "{columns[end]}" }}.'
            )


def _numbers(table: Table, column: str, cells: list[str]) -> list[float]:
    """The column's numbers, with these cells in place of its own."""
    if not table.holds_numbers(column):
        table = table.take(np.arange(len(table)), {column: in_blocks(cells)})
    return table.column(column, missing_ok=True).tolist()


def _readings(table: Table, column: str, flags: str | None) -> Cells:
    """A limit has its sign before its number, or in the column `flags`."""
    texts = table.texts(column)
    marks = table.texts(flags) if flags else [""] * len(table)
    signs = [mark[0] if FLAG.fullmatch(mark) else "" for mark in marks]
    for row, text in enumerate(texts):
        if text != "<NA>" and (limit := LIMIT.fullmatch(text)):
            signs[row] = limit[1]
            texts[row] = limit[2]
    pairs = zip(signs, _numbers(table, column, texts), strict=True)
    return [f"{sign}{y!r}" if sign and y == y else y for sign, y in pairs]


def _errors(table: Table, column: str) -> Cells:
    texts = table.texts(column)
    numbers = _numbers(table, column, [text.removesuffix("%") for text in texts])
    pairs = zip(texts, numbers, strict=True)
    return [f"{y:.12f}%" if text.endswith("%") and y == y else y for text, y in pairs]
