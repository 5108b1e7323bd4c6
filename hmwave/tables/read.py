"""The one way in for every table."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any, TypeAlias

import numpy as np

from hmwave.errors import InputError
from hmwave.tables.arrays import (
    Stored,
    from_array,
    from_numpy,
    is_npz,
    of_one_run,
    of_runs,
    open_numpy,
    unmasked,
)
from hmwave.tables.bundle import Bundle
from hmwave.tables.files import decode, is_netcdf, open_bytes, origin_of, peek, refuse_many_rows
from hmwave.tables.grid import from_lines
from hmwave.tables.limits import (
    MAX_BYTES,
    MAX_DOCUMENT_BYTES,
    MAX_LONG_ROWS,
    MAX_RUNS,
    MAX_SPARE_LINES,
    too_large,
)
from hmwave.tables.lines import read_lines
from hmwave.tables.netcdf import from_xarray, open_netcdf
from hmwave.tables.options import AUTOMATIC, ReadOptions, TableRequest
from hmwave.tables.records import JSON_START, from_json, from_object
from hmwave.tables.table import Table
from hmwave.tables.workbook import from_workbook

# A path, "-" for standard input, a DataFrame, a mapping of columns or a list of records.
Source: TypeAlias = Any

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5": "a MATLAB file",
    b"RDX3\n": "an R data file",
    b"X\n\0\0": "an R data file",
    b"%PDF-": "a PDF document",
}


def read_table(
    source: Source,
    expected: Iterable[str] = (),
    options: ReadOptions = AUTOMATIC,
    *,
    max_rows: int = MAX_RUNS,
    hints: Sequence[str] = (),
    as_shown: bool = False,
) -> Table:
    """Read a table, going by its content and not by its file's ending.

    Parameters
    ----------
    source : a path, "-" for standard input, a DataFrame, a mapping of columns or a list of records.
    expected : the names to look for. They help to find the header; the table need not have them.
    options : what the user said about the file. Its `names` count only if the table has no header.
    max_rows : a table with more rows is refused.
    hints : other names that may be there, which help to find the header too.
    as_shown : whether a workbook's cell that shows 10% is that text, and not 0.1.
    """
    with open_source(source) as (read, origin):
        request = TableRequest(
            origin, list(expected), options, max_rows, as_shown=as_shown, hints=hints
        )
        if options.names:
            with suppress(InputError):
                table = read(replace(request, options=replace(options, names=None)))
                if any(map(table.has, request.expected)):
                    return table
        table = read(request)
        if options.names and not any(map(table.has, request.expected)):  # as a DataFrame's 0, 1, 2
            table = table.renamed(options.named(len(table.columns), table.origin), request.expected)
        table.was_named = bool(options.names)
        return table


@contextmanager
def open_source(source: Source) -> Iterator[tuple[Callable[[TableRequest], Table], str]]:
    """A function that reads the source, again if need be and even from a pipe, and its origin."""
    if isinstance(source, str | os.PathLike):
        with open_bytes(source) as stream:
            yield partial(_from_bytes, stream), origin_of(source)
    elif isinstance(source, np.ndarray) and source.dtype.kind in "fiuV":
        yield partial(from_array, Stored.of(source)), "the table"
    elif hasattr(source, "coords"):
        yield (lambda request: from_xarray(source, request).table()), "the dataset"
    elif isinstance(source, Mapping) and any(getattr(v, "ndim", 0) > 1 for v in source.values()):
        yield (lambda request: _of_arrays(source, request).table()), "the table"
    else:
        yield partial(from_object, source), "the table"


def _of_arrays(source: Mapping[Any, Any], request: TableRequest) -> Bundle:
    """DataArrays keep their coordinates, and the plain columns beside them lie along their runs."""
    labelled = {name: own for name, own in source.items() if hasattr(own, "coords")}
    plain = {str(name): unmasked(own) for name, own in source.items() if name not in labelled}
    if not labelled:
        return of_runs({name: Stored.of(own) for name, own in plain.items()}, request)
    name, widest = max(labelled.items(), key=lambda pair: pair[1].ndim)
    dims = {size: dim for dim, size in reversed(list(widest.sizes.items()))}
    try:
        columns = {key: ([dims[size] for size in own.shape], own) for key, own in plain.items()}
        return from_xarray(widest.to_dataset(name=name).assign(labelled | columns), request)
    except (KeyError, ValueError):
        raise InputError(
            f"{request.origin} has arrays that do not fit the shape of '{name}'. Give a Dataset."
        ) from None


@contextmanager
def open_run(path: os.PathLike[str], request: TableRequest) -> Iterator[Bundle | None]:
    """The arrays that one run saved in a NetCDF or .npz file; None for any other file."""
    with open_bytes(path) as stream:
        if is_netcdf(stream):
            with open_netcdf(stream, request) as bundle:
                yield bundle
        elif is_npz(stream):
            with open_numpy(stream, request.origin) as arrays:
                yield of_one_run(arrays, request)
        else:
            yield None


def _from_bytes(stream: IO[bytes], request: TableRequest) -> Table:
    start = peek(stream, 8)
    if start.startswith(b"\x93NUMPY") or (start.startswith(b"PK\x03\x04") and is_npz(stream)):
        return from_numpy(stream, request)
    if is_netcdf(stream):
        with open_netcdf(stream, request) as bundle:
            return bundle.table()
    if start.startswith(b"PK\x03\x04"):
        return from_workbook(stream, request)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"{request.origin} is {kind}. Save the table as CSV, xlsx or JSON.")
    if request.max_rows >= MAX_LONG_ROWS:  # where reading up to the limit takes half a minute
        refuse_many_rows(stream, request.origin, request.max_rows)
    max_lines = min(2 * request.max_rows, MAX_LONG_ROWS) + MAX_SPARE_LINES
    encoding = request.options.encoding
    with decode(stream, request.origin, encoding, request.expected, MAX_BYTES, max_lines) as text:
        is_json = JSON_START.match(text.read(4096))
        if is_json and stream.seek(0, os.SEEK_END) > MAX_DOCUMENT_BYTES:
            raise too_large(request.origin, MAX_DOCUMENT_BYTES, "bytes")
        text.seek(0)
        if is_json:
            table = from_json(text.read(), request)
        else:
            table = from_lines(read_lines(text, request.origin), request)
        table.encoding_guessed = text.encoding == "cp1252" and not encoding
        return table
