"""Find a table's header among titles and comments, and say how well it suits the rows below."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from hmwave.tables.lines import COMMENT, SEPARATORS, Quoted, Row, split
from hmwave.tables.names import name_key, unshield
from hmwave.tables.numbers import is_missing, is_number

_SAMPLE = 8  # rows below a header that it is tried against
_COUNTERS = ("run", "run_id", "id", "index", "i", "n")
_UNIT = re.compile(r"\s*+(?:\[.*\]|\([^\d].*\)|\(1(?:/.+)?\)|-)?\s*")
_BARE_UNIT = re.compile(r"\s*(?:\S*[/^°%²³]\S*|[kmcµ]?[gmsWJVNl]\d?|[kMh]?Pa|K|h|min|days?|-)?\s*")
_KEYWORD = re.compile(
    r"\s*+(?:(?:parameters?|labels?|columns?|fields?|names?|variables?|header)\s*[\s:=]"
    r"|[\w ]++:\s)",
    re.IGNORECASE,
)


def key_of(cell: str) -> str:
    return name_key(unshield(cell))


def filled(cells: list[str]) -> int:
    """How many cells there are, up to the last one that holds anything."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def is_units(cells: Sequence[str]) -> bool:
    """Whether a row holds only units in brackets."""
    return all(map(_UNIT.fullmatch, cells))


def hits(cells: Sequence[str], keys: frozenset[str]) -> int:
    """How many of the expected names are among the cells."""
    return len(keys.intersection(map(key_of, cells)))


@dataclass(frozen=True)
class Header:
    """A possible header, and the evidence for it."""

    names: list[str]
    line: int
    start: int  # where the data begin among the rows
    hits: int = 0  # expected names that it has
    fit: float = 0.0  # the share of the next rows that are as wide
    numbers: float = 0.0  # the share of numbers in the next row
    plain: bool = False  # a line of its own, not a comment

    @property
    def score(self) -> tuple[float, ...]:
        """The greater is the better header, also between ways to split the same lines."""
        if not self.hits:
            named = sum(bool(name.strip()) for name in self.names) or len(self.names) - 0.5
            return 0, 0, self.fit * self.numbers, named, self.plain, self.start
        gaps = sum(not name.strip() for name in self.names[1 : filled(self.names)])
        # A comment's names do not show the separator, so the numbers below must.
        numbers = self.numbers > 0 if self.plain else self.numbers
        return self.fit > 0, self.hits, self.fit, self.plain, -gaps, numbers, self.start


def comment_names(comment: str, width: int, keys: frozenset[str]) -> list[str]:
    """The `width` names (0: any number) in a comment such as "# a b y" or "# Columns: a, b"."""
    mark = COMMENT.match(comment)
    text = comment[mark.end() :] if mark else comment
    texts = [text]
    if keyword := _KEYWORD.match(text):
        texts.append(text[keyword.end() :])
    if not keys and re.match(r"\s*%\s*[^\W\d].*[,;\t]", comment):  # such as "% cover,flow"
        texts.insert(0, comment)
    elif text[:1].strip():
        texts.append(comment)  # the mark may be part of the first name
    readings = [split(text, separator) for text in texts for separator in SEPARATORS]
    suited = [names for names in readings if width in (0, len(names), filled(names))]
    return max(suited, key=lambda names: hits(names, keys), default=[])


def _number_share(cells: list[str]) -> float:
    """The share of numbers among the first cells that are not empty or missing."""
    known = list(islice((cell for cell in cells if not is_missing(cell)), 50))
    return sum(map(is_number, known)) / len(known) if known else 0.0


def _has_row_names(names: list[str], sample: list[list[str]], separator: str) -> bool:
    """Whether each row starts with a label that the header has no name for, as R writes them."""
    labels = [cells[0].strip() for cells in sample]
    if any(len(cells) != len(names) + 1 for cells in sample):
        return False
    if not separator or not any(cells[-1].strip() for cells in sample):
        return False
    if all(isinstance(cells[0], Quoted) for cells in sample):
        return True
    # With commas, a number such as 1,234 also leaves one cell too many.
    whole = (cell.strip(" +-").isdecimal() for cells in sample for cell in cells[1:])
    if separator == "," and any(whole):
        return False
    if not all(label.isdecimal() and len(label) < 10 for label in labels):
        return False
    # Else the numbers may be the header's own first column, and the last one lacks a name.
    if key_of(names[0]) in _COUNTERS and not all(cells[1].strip().isdecimal() for cells in sample):
        return False
    steps = [int(b) - int(a) for a, b in pairwise(labels)]
    return steps == [1] or (len(steps) > 1 and min(steps) > 0)


def _below(rows: Sequence[Row], position: int) -> list[list[str]]:
    cells = (rows[index][1] for index in range(position, len(rows)))
    return list(
        islice((row for row in cells if isinstance(row, list) and not is_units(row)), _SAMPLE)
    )


def _as_header(rows: Sequence[Row], position: int, keys: frozenset[str], separator: str) -> Header:
    """The evidence that one row is the header."""
    line, cells = rows[position]
    sample = [below for below in _below(rows, position + 1) if below != cells]
    if isinstance(cells, str):
        widths = dict.fromkeys(n for row in sample[:3] for n in (filled(row), len(row)))
        readings = (comment_names(cells, width, keys) for width in [*widths] or [0])
        names = max(readings, key=lambda names: hits(names, keys))
    else:
        names = ["", *cells] if sample and _has_row_names(cells, sample, separator) else cells
    least = filled(names) if separator else 0  # a sheet leaves off empty cells
    fitting = sum(filled(below) <= len(names) and least <= len(below) for below in sample)
    fit, numbers = (fitting / len(sample), _number_share(sample[0])) if sample else (0.01, 0.0)
    return Header(
        names, line, position + 1, hits(names, keys), fit, numbers, isinstance(cells, list)
    )


def _candidates(rows: Sequence[Row], keys: frozenset[str], separator: str) -> Iterator[Header]:
    """Possible headers, down to the first row of numbers under one that has expected names."""
    width = None
    seen = set()
    for position, (_, cells) in enumerate(rows):
        if isinstance(cells, list):
            others = [cell for cell in cells if key_of(cell) not in keys]
            share = _number_share(others) * len(others) / max(len(cells), 1)
            if share and width is not None and filled(cells) - 1 <= width <= len(cells) + 1:
                return
            if (is_units(cells) and not hits(cells, keys)) or (
                share >= 0.5 and hits(cells, keys) < 2
            ):
                continue
        header = _as_header(rows, position, keys, separator)
        if not header.names or (identity := (header.plain, *header.names)) in seen:
            continue
        seen.add(identity)
        if header.hits and header.fit:
            width = filled(header.names)
        wordy = header.numbers and not keys and not _number_share(header.names)
        if header.hits or header.plain or wordy:
            yield header


def _bare(rows: Sequence[Row]) -> Iterator[Header]:
    """The reading of the first row of numbers as the start of columns without names."""
    for position, (line, cells) in enumerate(rows):
        if isinstance(cells, list) and _number_share(cells) == 1:
            sample = _below(rows, position)
            width = filled(cells)
            fit = sum(filled(below) == width for below in sample) / len(sample)
            yield Header([""] * width, line, position, 0, fit, 1.0)
            return


def find_header(rows: Sequence[Row], keys: frozenset[str], separator: str = "") -> Header:
    """The best header among a table's first rows. Its names are empty if there is none."""
    headers = list(_candidates(rows, keys, separator))
    if not any(header.hits for header in headers):
        bare = list(_bare(rows))
        # With nothing to go by, a header is never looked for below a row of numbers.
        headers = [header for header in headers if not bare or header.start <= bare[0].start]
        headers = [h for h in headers if h.plain and h.fit * h.numbers] or headers + bare
    return max(headers, key=lambda header: header.score, default=Header([], 1, 0))


def stranded_line(rows: Sequence[Row], header: Header, keys: frozenset[str]) -> int | None:
    """A line above the header that is no title, but looks like one of its rows of data."""
    width = filled(header.names)
    wanted = [index for index, name in enumerate(header.names) if key_of(name) in keys]
    for line, cells in rows[: max(header.start - 1, 0)] if wanted else ():
        if isinstance(cells, list) and len(cells) >= width and filled(cells) <= width + 1:
            values = [cells[index] for index in wanted if not is_missing(cells[index])]
            if 2 * len(values) > len(wanted) and all(map(is_number, values)):
                return line
    return None


def names_above(rows: Sequence[Row], header: Header) -> int | None:
    """The line above a header that has no expected name, if the header may be that line's units."""
    above = [row for row in rows[: max(header.start - 1, 0)] if isinstance(row[1], list)]
    if header.hits or not above or not all(map(_BARE_UNIT.fullmatch, header.names)):
        return None
    line, cells = above[-1]
    return line if 0 < filled(list(cells)) == filled(header.names) else None


def names_down(rows: Sequence[Row], keys: frozenset[str]) -> int:
    """How many of the expected names stand in the first column, beside something."""
    return heads([cells[0] for _, cells in rows if isinstance(cells, list) and cells[1:]], keys)


def heads(cells: Sequence[str], keys: frozenset[str]) -> int:
    """How many of the expected names are there just once. One that recurs labels stacked rows."""
    counts = Counter(map(key_of, cells))
    return sum(count == 1 and key in keys for key, count in counts.items())
