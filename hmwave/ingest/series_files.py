"""The file of observations that a target on a series names."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hmwave.errors import InputError, suggest
from hmwave.labelled.index import find_index
from hmwave.labelled.parts import date_parts, read_index
from hmwave.labelled.values import refuse_several_series
from hmwave.problem.missing import NoValue
from hmwave.problem.repeats import LIMIT, Keys
from hmwave.problem.series import MOST_POINTS
from hmwave.problem.series_targets import BY_POINT, LEVELS, Observed
from hmwave.problem.targets import FILE_KEYS
from hmwave.tables import (
    ReadOptions,
    Table,
    field_of,
    listing,
    name_key,
    read_table,
    without_summaries,
)
from hmwave.tables.limits import MAX_POINTS, too_large
from hmwave.tables.numbers import is_missing, is_number
from hmwave.tables.roles import INDEX_NAMES, is_counter, may_be_index, role_of
from hmwave.tables.table import in_blocks
from hmwave.tables.where import selected

_ROLES = ("index", *BY_POINT, "limit")
_FLAG = re.compile(r"[<>≤≥]=?")
_TYPES = {"columns": dict, "where": dict, "names": list, "transpose": bool}  # the rest are text


def read_series(name: str, given: Keys, folder: Path, no_value: NoValue) -> Keys:
    """A target of an unchecked study file, with its `file` read into `at` and lists."""
    stated, options = _stated(name, given)
    named = [column for columns in stated.values() for column in _listed(columns)]
    expected = [name, *named, *(options.where or ()), "value", "sd", "min", "max"]

    def read(as_shown: bool) -> Table:
        whole = read_table(
            folder / given["file"],
            expected,
            options,
            max_rows=MAX_POINTS if options.where else MOST_POINTS,
            hints=INDEX_NAMES,
            as_shown=as_shown,
        )
        _check_shape(whole)
        return selected(whole, dict(options.where or {})).with_row_names()

    table = read(as_shown=False)
    index, columns = _Roles(name, table, stated).found()
    values = [column for role, column in columns.items() if role != "limit"]
    table = without_summaries(table, values)
    if len(table) > MOST_POINTS:
        raise too_large(table.origin, MOST_POINTS, "rows")
    # A spreadsheet keeps 10% as 0.1, which only its format tells from an amount.
    errors = without_summaries(read(as_shown=True), values) if table.is_sheet else table
    axis = read_index(table, index)
    used = [*index, *columns.values(), *(options.where or ())]
    refuse_several_series(table, used, axis, observed=values[0])
    target = {key: value for key, value in given.items() if key not in ("file", *FILE_KEYS)}
    for role, column in columns.items():
        if role != "limit":
            cells = (
                _readings(table, column, columns.get("limit"))
                if role == "value"
                else _errors(errors if role not in LEVELS else table, column, role)
            )
            # A blank cell takes what the study file gives for every point.
            usual = target.get(role, math.nan)
            target[role] = [usual if no_value.is_gap(cell) else cell for cell in cells]
    places = [table.where(row) for row in range(len(table))]
    return target | {"at": Observed(axis, given["file"], columns, table.ignored(used), places)}


def _listed(columns: str | list[str]) -> list[str]:
    return list(filter(None, [columns] if isinstance(columns, str) else columns))


def _stated(name: str, given: Keys) -> tuple[dict[str, Any], ReadOptions]:
    """The target's `columns`, and its other keys on how to read the file."""
    if not isinstance(given["file"], str) or "at" in given:
        raise ValueError(f"targets.{name}: give either `file`, the path of a table, or `at`.")
    keys = {key: given[key] for key in FILE_KEYS if key in given}
    for key, value in keys.items():
        if not isinstance(value, kind := _TYPES.get(key, str)):
            what = {dict: 'a table, as in { name = "text" }', list: "a list", bool: "true or false"}
            raise ValueError(f"targets.{name}.{key}: must be {what.get(kind, 'text')}.")
    stated = keys.pop("columns", {})
    for role, columns in stated.items():
        if role not in _ROLES:
            hint = suggest(role, _ROLES) or f" The keys are: {', '.join(_ROLES)}."
            raise ValueError(f"targets.{name}.columns: unknown key '{role}'.{hint}")
        several = role == "index" and isinstance(columns, list)
        if not all(isinstance(column, str) for column in (columns if several else [columns])):
            raise ValueError(f"targets.{name}.columns.{role}: give a column's name, in quotes.")
    index = _listed(stated["index"]) if "index" in stated else None
    return stated, ReadOptions(**keys, index=index, given_in="target")


def _check_shape(table: Table) -> None:
    for name, array in table.arrays.items():
        along = [table.declared[0], *(own.declared[0] for own in array.coordinates)]
        dim = min(along, key=may_be_index)
        raise InputError(
            f"{table.origin}: '{name}' lies along {listing(along)}, where a series has one "
            f"dimension. Pick one place, as with {table.options.spelt('where', (dim, '...'))}."
        )
    if not len(table) or len(table.columns) < 2:
        raise InputError(
            f"{table.origin} needs a column for the index, one for the value, and rows."
        )
    if not table.ignored([]):
        raise InputError(
            f"{table.origin} needs a header, such as at,value,sd. Add one, or name the columns "
            f"with {table.options.spelt('names', ['at', 'value'])}."
        )


class _Roles:
    """Which column of the observations is which. What is `stated` comes first, and "" is none."""

    def __init__(self, name: str, table: Table, stated: dict[str, Any]) -> None:
        self._name = name
        self._table = table
        self._stated = stated
        table.require([column for columns in stated.values() for column in _listed(columns)])
        spelling = {name_key(column): column for column in table.columns} | {
            column: column for column in table.columns
        }
        self._columns = {
            role: spelling.get(own) or spelling[name_key(own)]
            for role, own in stated.items()
            if own and role != "index"
        }
        self._index = list(table.options.index or ())

    def _spare(self) -> list[str]:
        return self._table.ignored(
            [*self._columns.values(), *self._index, *(self._table.options.where or ())]
        )

    def _take(self, role: str, claims: Sequence[str]) -> None:
        if role in self._stated or role in self._columns or not claims:
            return
        if len(claims) > 1:
            raise InputError(
                f"{self._table.origin}: {listing(claims)} may each be the {role}. Name one, as "
                f'with columns = {{ {role} = "{claims[0]}" }} in the target.'
            )
        self._columns[role] = claims[0]

    def found(self) -> tuple[list[str], dict[str, str]]:
        """The columns of the index, and the others by their roles."""
        table = self._table
        self._take("value", [c for c in self._spare() if c not in table.ignored([self._name])])
        parts = date_parts(table, self._spare())  # first, as "min" may be a minute
        named = [column for column in self._spare() if column not in parts]
        self._take("value", [column for column in named if field_of(column) == "value"])
        for role in ("min", "max") if "value" not in self._stated else ():
            self._take(role, [column for column in named if field_of(column) == role])
        if not LEVELS & self._columns.keys() and len(self._numeric()) == 2 == len(self._spare()):
            self._take("value", [min(self._numeric()[::-1], key=may_be_index)])
        if "index" not in self._stated:
            fields = [
                column
                for column in named
                if field_of(column) and column not in self._columns.values()
            ]
            self._index = find_index(
                table,
                [*self._columns.values(), *fields, *(table.options.where or ())],
                is_file=True,
            )
            if not self._index:
                raise InputError(
                    f"{table.origin} has no column that can be the index. Add one named 'at', or "
                    f"name one of {listing(table.ignored([]))} with {table.options.spelt('index', table.columns[0])}."
                )
        if not LEVELS & self._columns.keys():
            self._take_only_value()
        for role in ("sd", "discrepancy"):
            self._take(
                role, [column for column in self._spare() if self._error_role(column) == role]
            )
        self._take_limit()
        return self._index, self._columns

    def _numeric(self) -> list[str]:
        """Spare columns that could be the readings, as their names are not those of other things."""
        names = [
            c
            for c in self._spare()
            if not is_counter(c) and role_of(c) not in ("series", "note", "member")
        ]
        names = [
            c for c in names if not any(field_of(word) for word in (c, *re.split(r"[\W_]+", c)[1:]))
        ]
        return [c for c in names if any(map(_is_reading, self._table.labels(c)[0]))]

    def _take_only_value(self) -> None:
        claims = self._numeric() or [c for c in self._spare() if not field_of(c)]
        # Of several, one with the target's name before its units is meant, as in "q (m3/s)".
        own = [c for c in claims if name_key(re.sub(r"\s*[(\[].*", "", c)) == name_key(self._name)]
        if len(own or claims) != 1:
            raise InputError(
                f"{self._table.origin} has the columns {listing(self._table.ignored([]))}, so it is "
                f"unclear which holds the observations. Name that one 'value' or '{self._name}', or "
                f'give the target columns = {{ value = "{(claims or self._table.columns)[-1]}" }}.'
            )
        self._columns["value"] = (own or claims)[0]

    def _own_part(self, column: str) -> str | None:
        """What is left of a name such as q_sd or sd(q), without that of the readings."""
        for own in (self._columns.get("value", self._name), self._name):
            stem = re.escape(name_key(own))
            if rest := re.fullmatch(rf"{stem}[\W_]+(.+)|(.+?)[\W_]+{stem}\W*", name_key(column)):
                return rest[1] or rest[2]
        return None

    def _error_role(self, column: str) -> str | None:
        return field_of(column) or field_of(self._own_part(column) or "")

    def _take_limit(self) -> None:
        """A column of < and >, which says that readings are only limits."""
        flags = [c for c in self._spare() if any(map(_FLAG.fullmatch, self._table.labels(c)[0]))]
        own = [column for column in flags if self._own_part(column)]
        if flags and not own and self._numeric() and "limit" not in self._stated:
            raise InputError(
                f"{self._table.origin}: {listing(flags[:1])} marks readings as limits, but it is "
                f'unclear whose. Give the target columns = {{ limit = "{flags[0]}" }}, or limit = "".'
            )
        self._take("limit", own or flags)


def _is_reading(cell: str) -> bool:
    limit = LIMIT.fullmatch(cell)
    return is_number(limit[2] if limit else cell)


def _numbers(table: Table, column: str, cells: list[str]) -> list[float]:
    """The column's numbers, with these cells in place of its own."""
    if not table.holds_numbers(column):
        table = table.take(np.arange(len(table)), {column: in_blocks(cells)})
    return table.column(column, missing_ok=True).tolist()


def _readings(table: Table, column: str, flags: str | None) -> list[float | str]:
    """Numbers, and text such as "<0.5" for limits."""
    texts = table.texts(column)
    limits = [None if is_missing(text) else LIMIT.fullmatch(text) for text in texts]
    numbers = _numbers(
        table, column, [own[2] if own else text for own, text in zip(limits, texts, strict=True)]
    )
    marks = table.texts(flags) if flags else [""] * len(table)
    signs = [
        own[1] if own else mark[:1] * bool(_FLAG.fullmatch(mark))
        for own, mark in zip(limits, marks, strict=True)
    ]
    return [
        f"{sign}{y!r}" if sign and y == y else y for sign, y in zip(signs, numbers, strict=True)
    ]


def _errors(table: Table, column: str, role: str) -> list[float | str]:
    """Numbers, and for an sd or a discrepancy text such as "10%" for shares."""
    texts = table.texts(column)
    shares = [role not in LEVELS and text.endswith("%") for text in texts]
    numbers = _numbers(
        table,
        column,
        [text[:-1] if share else text for share, text in zip(shares, texts, strict=True)],
    )
    return [
        f"{y:.12f}%" if share and y == y else y for share, y in zip(shares, numbers, strict=True)
    ]
