"""Tables that arrive with their structure: JSON, DataFrames, mappings and lists of records."""

import json
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from hmwave.axes.labels import time_text
from hmwave.errors import InputError
from hmwave.tables.grid import from_rows
from hmwave.tables.header import heads, hits, key_of
from hmwave.tables.limits import MAX_COLUMNS, MAX_JSON_VALUES, too_large
from hmwave.tables.lines import Row
from hmwave.tables.names import quote
from hmwave.tables.numbers import spell
from hmwave.tables.options import TableRequest
from hmwave.tables.table import BLOCK, JOINT, Column, Table, in_blocks
from hmwave.tables.transposed import TransposedError

_GAP = re.compile(r"(?:[\s,\ufeff\x1a]|(?:#|//|```).*+)*+")  # comments too, around a document
JSON_START = re.compile(_GAP.pattern + r'(?:\{\s*["}\']|\[\s*[\[{\]])')
Columns = list[tuple[Any, Any]]


def cell_text(value: Any) -> str:
    """A value from Python, JSON or a sheet, as a cell that reads back exactly."""
    if value is None:
        return ""
    if not isinstance(value, str | float | int) and (text := time_text(value)) is not None:
        return text
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode(errors="replace").replace(JOINT, "\ufffd")
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return spell(float(value))
    return str(value).replace(JOINT, "\ufffd")


def _is_list(value: Any) -> bool:
    return not isinstance(value, str | bytes | Mapping) and (
        isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0
    )


def _flatten(record: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """A record's fields, those of {"parameters": {...}, "outputs": {...}} included."""
    for name, value in record.items():
        if isinstance(value, Mapping):
            yield from _flatten(value)
        else:  # R's jsonlite puts each number in a list of its own
            yield name, value[0] if isinstance(value, list) and len(value) == 1 else value


def _record_columns(records: Sequence[Any], request: TableRequest) -> Columns:
    request.check_size(len(records))
    keys = request.keys
    columns = dict[Any, list[Any]]()
    for row, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise InputError(
                f"{request.origin}, record {row + 1}: expected names with their values."
            )
        for name, value in _flatten(record):
            if name not in columns:
                if len(columns) >= min(MAX_COLUMNS, 5 * MAX_JSON_VALUES // len(records)):
                    raise too_large(request.origin, len(columns), "columns")
                columns[name] = [None] * len(records)
            earlier = columns[name][row]
            if earlier is not None and key_of(str(name)) in keys and str(earlier) != str(value):
                raise InputError(
                    f"{request.origin}, record {row + 1}: {quote(str(name))} has two values."
                )
            columns[name][row] = value
    return list(columns.items()) or [(name, []) for name in request.expected if not records]


def _mapping_columns(given: Mapping[Any, Any], request: TableRequest) -> Columns:
    """The columns of a mapping, which may be of any layout that pandas' to_json writes."""
    values = list(given.values())
    keys = request.keys
    own = hits([str(name) for name in given], keys)
    if _is_list(given.get("columns")) and _is_list(given.get("data")):
        rows = given["data"]
        if all(_is_list(row) and len(row) == len(given["columns"]) for row in rows):
            index = [("", given["index"])] if keys and _is_list(given.get("index")) else []
            return index + [
                (name, [row[i] for row in rows]) for i, name in enumerate(given["columns"])
            ]
    tables = [v for v in values if isinstance(v, list) and v and isinstance(v[0], Mapping)]
    if len(tables) == 1 and own <= hits([str(name) for name, _ in _flatten(tables[0][0])], keys):
        return _record_columns(tables[0], request)
    if values and all(isinstance(value, Mapping) for value in values):
        labels = list(dict.fromkeys(label for value in values for label in value))
        if own > hits([str(label) for label in labels], keys) or not keys:
            if len(labels) * len(values) > MAX_JSON_VALUES:
                raise too_large(request.origin, MAX_JSON_VALUES, "values")
            columns = [
                (name, [cells.get(label) for label in labels]) for name, cells in given.items()
            ]
            return [("", labels)] * bool(keys) + columns
        if sum(map(len, values)) > len(labels) or len(values) == 1:
            return [("", list(given)), *_record_columns(values, request)]
    wanted = [v for name, v in given.items() if key_of(str(name)) in keys] or values
    if not (lengths := [len(value) for value in wanted if _is_list(value)]):
        return _record_columns([given], request)
    return [
        (name, value if _is_list(value) else [value] * lengths[0])
        for name, value in given.items()
        if not _is_list(value) or len(value) == lengths[0] or key_of(str(name)) in keys or not keys
    ]


def index_columns(index: Any) -> Columns:
    """The levels of a pandas index, unless it has no name and only counts the rows."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    counts = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    unnamed = [f"level_{number}" * (len(levels) > 1) for number in range(len(levels))]
    pairs = zip(levels, unnamed, strict=True)
    return [(level.name or name, level) for level, name in pairs if level.name or not counts]


def _frame_index(frame: Any, request: TableRequest) -> Columns:
    """Without the numbers of its rows, if the user has had to name or to turn its columns."""
    is_bare = request.options.names or request.options.transpose
    return [
        (name, level)
        for name, level in index_columns(frame.index)
        if name not in frame.columns and (name or level.dtype.kind == "O" or not is_bare)
    ]


def column_of(values: Any) -> Column:
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu" and values.ndim == 1:
        return (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        )
    if isinstance(dtype, np.dtype) and dtype.kind == "M" and values.ndim == 1:
        moments = np.unique(np.asarray(values))
        texts = np.where(np.isnat(moments), "", np.datetime_as_string(moments, "auto"))
        return in_blocks(texts.astype(object)[np.searchsorted(moments, np.asarray(values))])
    cells = iter(values)
    return [JOINT.join(map(cell_text, islice(cells, BLOCK))) for _ in range(0, len(values), BLOCK)]


def _as_rows(columns: Columns) -> Iterator[Row]:
    yield 0, [str(name) for name, _ in columns]
    for number, row in enumerate(zip(*(values for _, values in columns), strict=True), 1):
        yield number, [cell_text(value) for value in row]


def _aligned(columns: Mapping[Any, Any], request: TableRequest) -> Any:
    """pandas Series as one DataFrame, in which their labels say what goes together."""
    import pandas as pd

    try:
        if len(set(map(len, columns.values()))) == 1:
            frame = pd.DataFrame(dict(columns))
            # Labels that the Series do not share, as after a filter, say nothing.
            return frame if len(frame) == len(next(iter(columns.values()))) else columns
    except ValueError as error:
        raise InputError(
            f"{request.origin}: its Series cannot be aligned ({error}). Reset their indexes."
        ) from None
    return columns


def from_object(source: Any, request: TableRequest, unit: str = "row") -> Table:
    """The table in a DataFrame, a structured array, a mapping or a list."""
    if hasattr(source, "iloc"):
        source = source if source.ndim == 2 else source.to_dict()
    elif (
        isinstance(source, Mapping) and source and all(hasattr(v, "iloc") for v in source.values())
    ):
        source = _aligned(source, request)
    if hasattr(source, "iloc"):
        index = _frame_index(source, request)
        request = replace(request, declared=[str(name) for name, _ in index])
        columns = index + list(source.items())
    elif isinstance(source, np.ndarray) and source.dtype.names:
        columns = [(name, np.atleast_1d(source[name])) for name in source.dtype.names]
    elif isinstance(source, Mapping):
        columns = _mapping_columns(source, request)
    elif not _is_list(source):
        raise InputError(
            f"A table cannot be read from {quote(type(source).__name__)}. Give a path, a "
            "DataFrame, a mapping of names to columns, or a list of records."
        )
    elif len(source) and all(map(_is_list, source)):
        rows = ((number, [*map(cell_text, row)]) for number, row in enumerate(source, 1))
        return from_rows(rows, request, "\t")
    else:
        columns = _record_columns(source, request)
    table = from_columns(columns, request, unit)
    if request.options.transpose:
        return from_rows(_as_rows(columns), request)
    labels = [cell_text(cell) for cell in islice(columns[0][1], MAX_COLUMNS)] if columns[1:] else []
    if heads(labels, request.keys) > hits([str(name) for name, _ in columns], request.keys):
        raise TransposedError(request)
    return table


def from_columns(
    columns: Columns, request: TableRequest, unit: str = "row", length: int = 0
) -> Table:
    """The table with these names and values, as they stand. With none it has this `length`."""
    names = [str(name) for name, _ in columns]
    length = len(columns[0][1]) if columns else length
    for name, (_, values) in zip(names, columns, strict=True):
        if len(values) != length:
            raise InputError(
                f"{request.origin}: column {quote(name)} has {len(values)} values, where "
                f"{quote(names[0])} has {length}. Give None for a missing value."
            )
    request.check_size(length, len(columns))

    def place(row: int | None, _: int | None) -> str:
        return "" if row is None else f"{unit} {row + 1}"

    return Table(request, names, [column_of(values) for _, values in columns], length, place)


def from_json(text: str, request: TableRequest) -> Table:
    """The table in one JSON document, or in several that follow each other, as in JSON Lines."""
    if text.count(",") + text.count("{") + text.count("[") > MAX_JSON_VALUES:
        raise too_large(request.origin, MAX_JSON_VALUES, "values")
    keys = request.keys

    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        fields = dict(pairs)
        for name, value in pairs if len(fields) < len(pairs) else ():
            if fields[name] != value and key_of(name) in keys:
                raise InputError(f"{request.origin}: {quote(name)} has two values in one record.")
        return fields

    decoder = json.JSONDecoder(object_pairs_hook=unique, strict=False)
    documents = []
    end = 0
    try:
        while (end := _GAP.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            document, end = decoder.raw_decode(text, end)
            documents.append(document)
        joined = [item for d in documents for item in (d if isinstance(d, list) else [d])]
        return from_object(documents[0] if len(documents) == 1 else joined, request, "record")
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{request.origin}, line {error.lineno}, column {error.colno}: this is not valid JSON "
            f"({error.msg}). Correct it there; the file may have been cut short."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{request.origin} is nested too deeply, or holds an endless number."
        ) from None
