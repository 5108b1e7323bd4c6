"""From rows of cells, out of a text file or a sheet, to a table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

from hmwave.errors import InputError
from hmwave.tables.body import Body, gather
from hmwave.tables.header import Header, filled, find_header, key_of, names_down
from hmwave.tables.limits import MAX_COLUMNS, MIB, too_large
from hmwave.tables.lines import SEPARATORS, Row, split_rows
from hmwave.tables.names import name_key, quote
from hmwave.tables.options import ReadOptions
from hmwave.tables.table import JOINT, Table

_HEAD_ROWS = 1000  # the header is looked for in these, or in the first MiB
_R = TypeVar("_R", bound=Row)


class TransposedError(InputError):
    """The expected names run down the first column."""

    def __init__(self, origin: str) -> None:
        super().__init__(
            f"{origin} looks transposed: the names run down its first column, not along its "
            "first row. Give --transpose (transpose=True in Python) to read it so."
        )


@dataclass(frozen=True)
class Request:
    """What the caller of `read_table` asked for."""

    expected: Sequence[str]
    options: ReadOptions
    max_rows: int

    @property
    def keys(self) -> frozenset[str]:
        return frozenset(map(name_key, self.expected))


def take_head(rows: Iterator[_R]) -> list[_R]:
    """The first rows of a table, which settle its layout."""
    head, size = [], 0
    for row in rows:
        head.append(row)
        size += len(row[1])
        if len(head) >= _HEAD_ROWS or (size > MIB and len(head) > 3):
            break
    return head


def rate(head: Sequence[Row], request: Request, separator: str = "") -> tuple[float, ...]:
    """How well some first rows suit the request. Of two readings the greater is better."""
    if not request.options.transpose:
        return find_header(head, request.keys, separator).score
    widths = [filled(cells) for _, cells in head if isinstance(cells, list)] or [0]
    widest = max(widths)
    return names_down(head, request.keys), widest > 1, widths.count(widest)


def from_lines(lines: Iterator[tuple[int, str]], origin: str, request: Request) -> Table:
    """The table in lines of text, split by whichever separator makes most sense of them."""
    head = take_head(lines)
    readings = {separator: list(split_rows(head, separator)) for separator in SEPARATORS}
    separator = max(SEPARATORS, key=lambda mark: rate(readings[mark], request, mark))
    if request.options.transpose:
        rows = split_rows(chain(head, lines), separator, request.max_rows + 1)
        return _transposed(rows, origin, request)
    header = find_header(readings[separator], request.keys, separator)
    _refuse_transposed(readings.values(), header, origin, request)
    return _upright(
        readings[separator], split_rows(lines, separator), header, origin, request, separator
    )


def from_rows(rows: Iterator[Row], origin: str, request: Request) -> Table:
    """The table in rows that are already split into cells."""
    if request.options.transpose:
        return _transposed(rows, origin, request)
    head = take_head(rows)
    header = find_header(head, request.keys)
    _refuse_transposed([head], header, origin, request)
    return _upright(head, rows, header, origin, request, "")


def _refuse_transposed(
    readings: Iterable[Sequence[Row]], header: Header, origin: str, request: Request
) -> None:
    if any(names_down(head, request.keys) > header.hits for head in readings):
        raise TransposedError(origin)


def _upright(
    head: list[Row],
    rest: Iterator[Row],
    header: Header,
    origin: str,
    request: Request,
    separator: str,
) -> Table:
    if not header.names:
        raise InputError(
            f"{origin} holds no table. It needs a line of names, then rows of numbers."
        )
    body = Body(origin, header, head[: header.start], request.keys, separator)
    rows = body.rows(chain(head[header.start :], rest))
    columns, lines = gather(rows, len(header.names), origin, request.max_rows)

    def place(row: int | None, _: int | None) -> str:
        return f"line {header.line if row is None else lines[row]}"

    decimal = request.options.decimal
    return Table(origin, header.names, columns, len(lines), place, request.expected, decimal)


def _transposed(rows: Iterable[Row], origin: str, request: Request) -> Table:
    """Each row as a column. One that nobody asked for, a title say, may have any length."""
    keys = request.keys
    found: list[tuple[int, str, int, int, str]] = []
    for line, cells in rows:
        if isinstance(cells, list) and filled(cells):
            if len(found) == MAX_COLUMNS:
                raise too_large(origin, MAX_COLUMNS, "names")
            if filled(cells) - 1 > request.max_rows:
                raise too_large(origin, request.max_rows, "entries in a row")
            found.append((line, cells[0], filled(cells) - 1, len(cells) - 1, JOINT.join(cells[1:])))
    wanted = [entry for entry in found if key_of(entry[1]) in keys]
    if not found or (keys and not wanted):
        raise InputError(
            f"{origin} has none of the expected names in its first column, such as "
            f"{quote((*request.expected, '')[0])}. If they run along a row, leave out --transpose."
        )
    longest, _, length, _, _ = max(wanted or found, key=lambda entry: entry[2])
    for line, name, _, count, _ in wanted:
        if count < length:
            raise InputError(
                f"{origin}, line {line}: {quote(name)} has {count} entries, where line {longest} "
                f"has {length}. Write NA for a missing value."
            )
    kept = [
        entry for entry in found if (entry[2] or entry in wanted) and entry[2] <= length <= entry[3]
    ]
    columns = [[JOINT.join(text.split(JOINT)[:length])] if length else [] for *_, text in kept]

    def place(row: int | None, column: int | None) -> str:
        line = [] if column is None else [f"line {kept[column][0]}"]
        return ", ".join(line + ([] if row is None else [f"entry {row + 1}"]))

    names = [entry[1] for entry in kept]
    return Table(origin, names, columns, length, place, request.expected, request.options.decimal)
