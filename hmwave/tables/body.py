"""Gather the rows below a header into columns, refusing any row that may have slipped."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from hmwave.errors import InputError, warn
from hmwave.tables.comments import Comments
from hmwave.tables.header import Header, comment_names, filled, hits, is_units, key_of
from hmwave.tables.lines import Quoted, Row
from hmwave.tables.names import quote, tidy
from hmwave.tables.numbers import THOUSANDS, is_missing, is_number
from hmwave.tables.options import TableRequest
from hmwave.tables.table import BLOCK, JOINT, Column

_TITLE_ROWS = 20
_SAMPLE = 200  # rows
_WHOLE = re.compile(r" *[+-]?\d+").fullmatch
_NUMBER_START = re.compile(r" *[+-]?\.?\d").match
_RDB_TYPE = re.compile(r"\d{0,3}[sdn]")  # a width and a type, below the names of a USGS file
_RULE = re.compile(r"\s*+(?:[:+]?[-=_][-=_:+][-=_:+ ]++|```\w*)?\s*")


class Body:
    """The rows of data under one header, each cut or padded to the header's width."""

    def __init__(
        self, request: TableRequest, header: Header, separator: str, head: Sequence[Row]
    ) -> None:
        """`head` has the first rows below the header, which show how its rows usually look."""
        keys = request.keys
        sample = [c for _, c in head[:_SAMPLE] if isinstance(c, list) and any(map(is_number, c))]
        self._comments = Comments(request, header, separator, sample)
        unsplit = [cells for cells in sample if separator == "," and not _split_number(cells)]
        self._usual_length = max(map(len, unsplit), default=0)
        self._usual_filled = max(map(filled, unsplit), default=len(header.names))
        self._has_trailing_commas = sum(len(cells) > len(header.names) for cells in sample) >= min(
            2, len(sample)
        )
        self._origin = request.origin
        self._header = header
        self._separator = separator
        self._width = len(header.names)
        self._named = filled(header.names) or self._width
        self._own = frozenset(map(key_of, header.names)) - {""}
        wanted = [index for index, name in enumerate(header.names) if key_of(name) in keys]
        # Cells at the end of a row may be left off, if nobody reads them and no gap can hide.
        self._least = wanted[-1] + 1 if wanted and separator != " " else self._named
        self._order: list[int] | None = None

    def rows(self, rows: Iterable[Row]) -> Iterator[tuple[int, list[str]]]:
        width = self._width
        first = True
        has_margin = self._separator == "," and self._usual_filled < width
        has_margin |= self._separator == "," and self._named < width
        held: list[tuple[int, list[str]]] = []  # text that is a title if a header comes next
        for line, cells in rows:
            if isinstance(cells, str):
                if self._is_header(comment_names(cells, self._named, self._own), line):
                    held.clear()
                    continue
                if not (cells := self._comments.as_data(line, cells) or []):
                    continue
            if len(cells) != width or not _NUMBER_START(cells[0]) or (first and _are_types(cells)):
                if self._is_spare(cells, first):
                    continue
                if self._is_header(cells, line):
                    held.clear()
                    continue
                if len(held) < _TITLE_ROWS and self._may_be_title(cells):
                    held.append((line, cells))
                    continue
            if held:
                yield from (self._fitted(*row) for row in held)
                held.clear()
            first = False
            yield (
                (line, cells)
                if len(cells) == width and not (self._order or has_margin)
                else self._fitted(line, cells)
            )
        yield from (self._fitted(*row) for row in held)
        self._comments.report()

    def _is_spare(self, cells: list[str], first: bool) -> bool:
        """Whether a row is empty, a rule, a line of units or types, or a comment."""
        count = filled(cells)
        if not count:  # "" alone is how a missing value is written in a table of one column
            return not (self._width == len(cells) == 1 and isinstance(cells[0], Quoted))
        if cells[count - 1][-1].isdigit() and count > 1:
            return False
        return (
            all(map(_RULE.fullmatch, cells))
            or (first and (is_units(cells) or _are_types(cells)))
            or (count == 1 and cells[0].startswith("# "))
        )

    def _may_be_title(self, cells: list[str]) -> bool:
        if self._width == 1 or is_missing(cells[0]):
            return False
        if self._separator == " " and len(cells) != self._width:
            return not is_number(cells[0])
        return not is_number(cells[-1]) and not any(map(is_number, cells))

    def _is_header(self, cells: list[str], line: int) -> bool:
        """Whether a row repeats the header. If it does in another order, later rows follow it."""
        if not any(key_of(cell) in self._own for cell in cells[:3]):
            return False
        names = [tidy(name) for name in self._header.names]
        again = [tidy(cell) for cell in cells[: filled(cells)]]
        if len(again) < self._named and not names[0] and again[0]:
            again.insert(0, "")  # R's row names
        again += [""] * (self._width - len(again))
        if sorted(again) != sorted(names):
            again = list(map(key_of, again))
            names = list(map(key_of, names))
        if sorted(again) == sorted(names):
            sources = dict(zip(_ranking(names), _ranking(again), strict=True))
            self._order = None if again == names else [sources[i] for i in range(self._width)]
            return True
        known = hits(cells, self._own)
        if known > 1 and 2 * known > len(cells) and not any(map(is_number, cells)):
            raise InputError(
                f"{self._origin}, line {line}: this looks like a header, but its columns differ "
                f"from those on line {self._header.line}. Give the parts as separate files."
            )
        return False

    def _fitted(self, line: int, cells: list[str]) -> tuple[int, list[str]]:
        count = len(cells)
        can_slip = bool(self._separator)  # a sheet's cells cannot
        too_long = can_slip and count > self._width and filled(cells) > self._named
        if too_long or self._splits_number(cells) or self._pushed_out(cells):
            advice = "Look for a stray separator, or a name missing from the header."
            if self._separator == ",":
                advice += " A number such as 1,234 or 0,5 needs quotation marks, or no comma."
            raise self._misfit(
                line, max(filled(cells), self._named + 1), f"after column {self._name(-1)}", advice
            )
        if can_slip and count < (self._named if self._order else self._least):
            advice = "Write NA for a missing value, or remove the row."
            raise self._misfit(line, count, f"before column {self._name(count)}", advice)
        if self._separator == "," and filled(cells) > self._usual_filled:
            self._warn_if_split(line, cells)
        cells = cells[: self._width] + [""] * (self._width - count)
        return line, [cells[index] for index in self._order] if self._order else cells

    def _pushed_out(self, cells: list[str]) -> bool:
        """Whether a row outruns the header by an empty cell, and a comma shows why."""
        if self._separator != "," or len(cells) <= self._width or filled(cells) < self._named:
            return False
        if self._has_trailing_commas or self._least == self._named:  # no spare column took a cell
            return len(cells) > self._usual_length and bool(_split_number(cells))
        return any(
            _WHOLE(a) and b.strip()[:1].isdigit() and is_number(f"{a},{b}")
            for a, b in pairwise(cells)
        )

    def _warn_if_split(self, line: int, cells: list[str]) -> None:
        if number := _split_number(cells):
            self._usual_filled = filled(cells)  # once is enough
            warn(
                f"{self._origin}, line {line}: read {number} as two cells, in a row that fills "
                "more columns than the others. If it is one number, leave out its comma."
            )

    def _splits_number(self, cells: list[str]) -> bool:
        """Whether a number such as 1,234 spills from the last named column into an unnamed one."""
        if self._separator != "," or not "".join(cells[self._named :][:1]).strip():
            return False
        return is_number(",".join(cells[self._named - 1 : self._named + 1]))

    def _name(self, index: int) -> str:
        name = self._header.names[index % self._named].strip()
        return quote(name) if name else str(index % self._named + 1)

    def _misfit(self, line: int, count: int, place: str, advice: str) -> InputError:
        return InputError(
            f"{self._origin}, line {line}: the row {'goes on' if count > self._named else 'ends'} "
            f"{place}. It has {count} cell{'s' * (count != 1)}, where line {self._header.line} "
            f"has {self._named}. {advice}"
        )


def _are_types(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(_RDB_TYPE.fullmatch, cells))


def _split_number(cells: list[str]) -> str | None:
    """Two neighbouring cells that may be one number, such as 1,234."""
    return next(filter(THOUSANDS.fullmatch, (f"{a.strip()},{b}" for a, b in pairwise(cells))), None)


def _ranking(names: list[str]) -> list[int]:
    return sorted(range(len(names)), key=names.__getitem__)


def gather(
    rows: Iterable[tuple[int, list[str]]], width: int, request: TableRequest
) -> tuple[list[Column], Sequence[int]]:
    """Rows of equal width as columns, and the line that each row was on."""
    request.check_size(0, width)
    columns: list[list[str]] = [[] for _ in range(width)]
    lines = array("q")
    block: list[str] = []

    def store() -> None:
        request.check_size(len(lines))
        for index, column in enumerate(columns if block else ()):
            column.append(JOINT.join(block[index::width]))
        block.clear()

    for line, cells in rows:
        lines.append(line)
        block += cells
        if len(block) >= BLOCK:
            store()
    store()
    return list(columns), lines
