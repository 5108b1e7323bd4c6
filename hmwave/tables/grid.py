"""From rows of cells, out of a text file or a sheet, to a table."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TypeVar

from hmwave.errors import InputError
from hmwave.tables.body import Body, gather
from hmwave.tables.comments import with_named_rows
from hmwave.tables.header import Header, filled, find_header, names_above, names_down, stranded_line
from hmwave.tables.limits import MIB
from hmwave.tables.lines import SEPARATORS, Row, split_rows
from hmwave.tables.names import listing
from hmwave.tables.options import TableRequest
from hmwave.tables.table import Table
from hmwave.tables.transposed import TransposedError, read_transposed

_HEAD_ROWS = 1000  # the header is looked for in these, or in the first MiB
_R = TypeVar("_R", bound=Row)


def take_head(rows: Iterator[_R]) -> list[_R]:
    """The first rows of a table, which settle its layout."""
    head = []
    size = 0
    for row in rows:
        head.append(row)
        size += len(row[1])
        if len(head) >= _HEAD_ROWS or (size > MIB and len(head) > 3):
            break
    return head


def rate(head: Sequence[Row], request: TableRequest, separator: str = "") -> tuple[float, ...]:
    """How well some first rows suit the request. Of two readings the greater is better."""
    if not request.options.transpose:
        return find_header(head, request.keys, separator).score
    widths = [filled(cells) for _, cells in head if isinstance(cells, list)] or [0]
    widest = max(widths)
    return names_down(head, request.keys), widest > 1, widths.count(widest)


def _width(rows: Sequence[Row]) -> int:
    """The number of cells that most rows have."""
    widths = [filled(cells) for _, cells in rows if isinstance(cells, list) and filled(cells)]
    return max(set(widths), key=lambda width: (widths.count(width), width), default=0)


def from_lines(lines: Iterator[tuple[int, str]], request: TableRequest) -> Table:
    """The table in lines of text, split by whichever separator makes most sense of them."""
    head = take_head(lines)
    readings = {
        mark: list(with_named_rows(split_rows(head, mark), request.keys, mark))
        for mark in SEPARATORS
    }
    if names := request.options.names:
        separator = max(
            SEPARATORS,
            key=lambda mark: (_width(readings[mark]) == len(names), _width(readings[mark])),
        )
        return from_rows(split_rows(chain(head, lines), separator), request, separator)
    separator = max(SEPARATORS, key=lambda mark: rate(readings[mark], request, mark))
    if request.options.transpose:
        rows = split_rows(chain(head, lines), separator, request.max_rows + 1)
        return from_rows(rows, request, separator)
    header = find_header(readings[separator], request.keys, separator)
    _refuse_transposed(readings.values(), header, request)
    return _upright(readings[separator], split_rows(lines, separator), header, request, separator)


def from_rows(rows: Iterator[Row], request: TableRequest, separator: str = "") -> Table:
    """The table in rows of cells. Without a separator they are a sheet's, and may be ragged."""
    rows = with_named_rows(rows, request.keys, separator)
    if request.options.transpose:
        if request.options.names:
            option = request.options.spelt("transpose")
            raise InputError(f"{request.origin}: names are for columns. Leave out {option}.")
        return read_transposed(rows, request, ragged=not separator)
    head = take_head(rows)
    if request.options.names:
        names = request.options.named(_width(head), request.origin)
        return _upright(head, rows, Header(names, head[0][0], 0), request, separator)
    header = find_header(head, request.keys, separator)
    _refuse_transposed([head], header, request)
    return _upright(head, rows, header, request, separator)


def _refuse_transposed(
    readings: Iterable[Sequence[Row]], header: Header, request: TableRequest
) -> None:
    if any(names_down(head, request.keys) > header.hits for head in readings):
        raise TransposedError(request)


def _upright(
    head: list[Row],
    rest: Iterator[Row],
    header: Header,
    request: TableRequest,
    separator: str,
) -> Table:
    if not header.names:
        raise InputError(
            f"{request.origin} holds no table. It needs a line of names near its start, "
            "then rows of numbers."
        )
    if line := stranded_line(head, header, request.keys):
        raise InputError(
            f"{request.origin}, line {line}: this looks like a row of data, but the header is "
            f"below it, on line {header.line}. Put the header first, or start this line with #."
        )
    if line := None if request.keys else names_above(head, header):
        raise InputError(
            f"{request.origin}, line {header.line}: {listing(header.names, 4)} look like units "
            f"for the names on line {line}. Put each in brackets, or remove one of the two lines."
        )
    body = Body(request, header, separator, head[header.start :])
    rows = body.rows(chain(head[header.start :], rest))
    columns, lines = gather(rows, len(header.names), request)

    def place(row: int | None, _: int | None) -> str:
        return f"line {header.line if row is None else lines[row]}"

    return Table(request, header.names, columns, len(lines), place)
