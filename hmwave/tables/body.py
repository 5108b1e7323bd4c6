"""Gather the rows below a header into columns, refusing any row that may have slipped."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence

from hmwave.errors import InputError
from hmwave.tables.header import Header, comment_names, filled, hits, key_of
from hmwave.tables.limits import MAX_COLUMNS, too_large
from hmwave.tables.lines import Quoted, Row
from hmwave.tables.names import quote, tidy
from hmwave.tables.numbers import is_number
from hmwave.tables.table import JOINT, Column

_BLOCK = 100_000  # cells
_DIGITS = frozenset("0123456789")
_RULE = re.compile(r"\s*(?:[:+]?[-=_]{3,}[-=_:+ ]*)?\s*")
_UNIT = re.compile(r"\s*(?:\[.*\]|\(.*\))?\s*")


class Body:
    """The rows of data under one header, each cut or padded to the header's width."""

    def __init__(
        self,
        origin: str,
        header: Header,
        titles: Sequence[Row],
        keys: frozenset[str],
        separator: str,
    ) -> None:
        self._origin, self._header, self._separator = origin, header, separator
        self._width = len(header.names)
        self._named = filled(header.names) or self._width
        self._own = frozenset(map(key_of, header.names)) - {""}
        self._titles = {tuple(cells) for _, cells in titles if isinstance(cells, list)}
        wanted = [index for index, name in enumerate(header.names) if key_of(name) in keys]
        # Cells at the end of a row may be left off, if nobody reads them and no gap can hide.
        self._least = wanted[-1] + 1 if wanted and separator != " " else self._named
        if not separator:  # a sheet's cells cannot slip
            self._least = 0
        self._order: list[int] | None = None

    def rows(self, rows: Iterable[Row]) -> Iterator[tuple[int, list[str]]]:
        width, first = self._width, True
        for line, cells in rows:
            if isinstance(cells, str):
                self._is_header(comment_names(cells, self._named, self._own), line)
                continue
            if len(cells) != width or cells[0][:1] not in _DIGITS:
                if self._is_spare(cells, first) or self._is_header(cells, line):
                    continue
                cells = self._fitted(cells, line)
            first = False
            yield line, cells if self._order is None else [cells[i] for i in self._order]

    def _is_spare(self, cells: list[str], first: bool) -> bool:
        """Whether a row is empty, a rule, a line of units, a comment or a repeated title."""
        count = filled(cells)
        if not count:  # "" alone is how a missing value is written in a table of one column
            return not (self._width == len(cells) == 1 and isinstance(cells[0], Quoted))
        if is_number(cells[count - 1]):
            return False
        return (
            all(map(_RULE.fullmatch, cells))
            or (first and all(map(_UNIT.fullmatch, cells)))
            or (count == 1 and cells[0].startswith("# "))
            or (tuple(cells) in self._titles and not hits(cells, self._own))
        )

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
            again, names = list(map(key_of, again)), list(map(key_of, names))
        if sorted(again) == sorted(names):
            ranked = zip(
                *(sorted(range(self._width), key=x.__getitem__) for x in (names, again)),
                strict=True,
            )
            self._order = [source for _, source in sorted(ranked)]
            return True
        known = hits(cells, self._own)
        if known > 1 and 2 * known > len(cells) and not any(map(is_number, cells)):
            raise InputError(
                f"{self._origin}, line {line}: this looks like a header, but its columns differ "
                f"from those on line {self._header.line}. Give the parts as separate files."
            )
        return False

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        count = len(cells)
        if self._separator and count > self._width and filled(cells) > self._named:
            advice = "Look for a stray separator, or a name missing from the header."
            if self._separator == ",":
                advice += " A number such as 1,234 or 0,5 needs quotation marks, or no comma."
            raise self._misfit(line, filled(cells), f"after column {self._name(-1)}", advice)
        if count < (self._named if self._order and self._separator else self._least):
            advice = "Write NA for a missing value, or start the line with # to leave it out."
            raise self._misfit(line, count, f"before column {self._name(count)}", advice)
        return cells[: self._width] + [""] * (self._width - count)

    def _name(self, index: int) -> str:
        name = self._header.names[index % self._named].strip()
        return quote(name) if name else str(index % self._named + 1)

    def _misfit(self, line: int, count: int, place: str, advice: str) -> InputError:
        return InputError(
            f"{self._origin}, line {line}: the row {'goes on' if count > self._named else 'ends'} "
            f"{place}. It has {count} cell{'s' * (count != 1)}, where line {self._header.line} "
            f"has {self._named}. {advice}"
        )


def gather(
    rows: Iterable[tuple[int, list[str]]], width: int, origin: str, max_rows: int
) -> tuple[list[Column], Sequence[int]]:
    """Rows of equal width as columns, and the line that each row was on."""
    if width > MAX_COLUMNS:
        raise too_large(origin, MAX_COLUMNS, "columns")
    columns: list[list[str]] = [[] for _ in range(width)]
    lines = array("q")
    block: list[str] = []

    def store() -> None:
        if len(lines) > max_rows:
            raise too_large(origin, max_rows, "rows")
        for index, column in enumerate(columns if block else ()):
            column.append(JOINT.join(block[index::width]))
        block.clear()

    for line, cells in rows:
        lines.append(line)
        block += cells
        if len(block) >= _BLOCK:
            store()
    store()
    return list(columns), lines
