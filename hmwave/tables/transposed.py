"""Tables whose names run down the first column."""

from collections.abc import Iterable
from typing import NamedTuple

from hmwave.errors import InputError
from hmwave.tables.header import filled, hits, key_of
from hmwave.tables.limits import MAX_COLUMNS, too_large
from hmwave.tables.lines import Row
from hmwave.tables.names import listing, quote
from hmwave.tables.options import TableRequest
from hmwave.tables.table import JOINT, Table


class TransposedError(InputError):
    """The expected names run down the first column."""

    def __init__(self, request: TableRequest) -> None:
        python = " (transpose=True in Python)" * (request.options.given_in == "flags")
        super().__init__(
            f"{request.origin} looks transposed: the names run down its first column, not along "
            f"its first row. Give {request.options.spelt('transpose', True)}{python} to read it so."
        )


class _Series(NamedTuple):
    """One row of the file, which becomes a column."""

    line: int
    name: str
    filled: int
    cells: int
    text: str


def _collect(rows: Iterable[Row], origin: str, max_rows: int) -> list[_Series]:
    collected: list[_Series] = []
    for line, cells in rows:
        if isinstance(cells, list) and (count := filled(cells)):
            if len(collected) == MAX_COLUMNS:
                raise too_large(origin, MAX_COLUMNS, "names")
            if count - 1 > max_rows:
                raise too_large(origin, max_rows, "entries in a row")
            collected.append(
                _Series(line, cells[0], count - 1, len(cells) - 1, JOINT.join(cells[1:]))
            )
    return collected


def read_transposed(rows: Iterable[Row], request: TableRequest, ragged: bool) -> Table:
    """Each row as a column. A row may stop early if `ragged`, or if nobody asked for it."""
    collected = _collect(rows, request.origin, request.max_rows)
    keys = request.keys
    wanted = [series for series in collected if key_of(series.name) in keys]
    along = max(
        (hits(row.text.split(JOINT, MAX_COLUMNS), keys) for row in collected[:3]), default=0
    )
    if not collected or (keys and len(wanted) <= along):
        raise InputError(
            f"{request.origin} does not list the names {listing(request.expected, 3)} down its "
            "first column. If they run along a row, leave out "
            f"{request.options.spelt('transpose')}."
        )
    longest = max(wanted or collected, key=lambda series: series.filled)
    length = longest.filled
    for series in () if ragged else wanted:
        if series.cells < length:
            raise InputError(
                f"{request.origin}, line {series.line}: {quote(series.name)} has {series.cells} "
                f"entries, where line {longest.line} has {length}. Write NA for a missing value."
            )
    kept = [series for series in collected if series.filled or key_of(series.name) in keys]
    if kept and key_of(kept[0].name) not in keys and 0 < kept[0].cells == length - 1 and not ragged:
        labels = kept[0]  # R leaves out the corner cell
        kept[0] = labels._replace(name="", text=labels.name + JOINT + labels.text)
    padded = ((series.text.split(JOINT) + [""] * length)[:length] for series in kept)
    columns = [[JOINT.join(cells)] if length else [] for cells in padded]

    def place(row: int | None, column: int | None) -> str:
        line = [] if column is None else [f"line {kept[column].line}"]
        return ", ".join(line + ([] if row is None else [f"entry {row + 1}"]))

    names = [series.name for series in kept]
    return Table(request, names, columns, length, place)
