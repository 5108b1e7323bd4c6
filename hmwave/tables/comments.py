"""Lines that start as comments do, but hold data: `% infected,12,1`, or `#2 coarse,0.3,0.7`."""

from collections.abc import Iterable, Iterator, Sequence

from hmwave.errors import warn
from hmwave.tables.header import Header, filled, key_of
from hmwave.tables.lines import COMMENT, Row, split
from hmwave.tables.names import counted
from hmwave.tables.numbers import is_missing, is_number
from hmwave.tables.options import TableRequest


def _cells(line: str, separator: str) -> list[str]:
    """With the mark as part of the first cell. A sheet's comment has tabs between its cells."""
    if separator != " ":
        return split(line, separator or "\t")
    mark = COMMENT.match(line)
    start = mark.end() if mark else 0
    first, *rest = split(line[start:], separator) or [""]
    return [f"{line[:start].strip()}{' ' * line[start : start + 1].isspace()}{first}", *rest]


def with_named_rows(rows: Iterable[Row], keys: frozenset[str], separator: str) -> Iterator[Row]:
    """The rows, where a comment that starts with an expected name such as "% cover" is none."""
    if not any(COMMENT.match(key) for key in keys):
        return iter(rows)

    def named(line: int, text: list[str] | str) -> Row:
        cells = _cells(text, separator) if isinstance(text, str) else text
        return line, cells if cells and key_of(cells[0]) in keys else text

    return (named(*row) for row in rows)


class Comments:
    """Tells data from comments below one header. `sample` has its first rows of plain data."""

    def __init__(
        self, request: TableRequest, header: Header, separator: str, sample: Sequence[list[str]]
    ) -> None:
        self._origin = request.origin
        self._separator = separator
        self._width = len(header.names)
        self._fewest = min(map(filled, sample), default=2) if separator != " " else self._width
        first = key_of(header.names[0])
        self._starts_with_number = any(is_number(cells[0]) for cells in sample) or (
            not sample and first in request.keys - {"run", "name"}
        )
        self._read: list[int] = []
        self._skipped: list[int] = []

    def as_data(self, line: int, text: str) -> list[str] | None:
        """The cells of a line that fits the header. A row that was commented out does not."""
        cells = _cells(text, self._separator)
        mark = COMMENT.match(cells[0])
        count = filled(cells)
        numbers = sum(map(is_number, cells[1:]))
        if not mark or not numbers or count < min(self._fewest, self._width - 1):
            return None
        label = cells[0][mark.end() :]
        is_label = label.strip() and not (
            self._starts_with_number and (is_number(label) or is_missing(label))
        )
        wide_enough = len(cells) >= self._fewest and count <= self._width
        if is_label and wide_enough and not (self._starts_with_number and self._separator == " "):
            self._read += [line] * (mark[0].strip() != "%")
            return cells
        self._skipped += [line] * (2 * numbers >= count)
        return None

    def report(self) -> None:
        for lines, text in (
            (
                self._read,
                "read {} as data, fitting the header despite a comment's mark. To leave "
                "such a row out, delete it; to keep it, put its first cell in quotation marks.",
            ),
            (self._skipped, "left out {} of numbers, as commented out."),
        ):
            if lines:
                message = text.format(counted(len(lines), "line"))
                warn(f"{self._origin}, line {lines[0]}: {message}")
