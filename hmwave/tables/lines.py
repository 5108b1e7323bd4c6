"""From text to rows of cells: comments, quotation marks and separators."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import IO

from hmwave.errors import InputError
from hmwave.tables.limits import MAX_COLUMNS, MAX_TEXT_BYTES, too_large
from hmwave.tables.numbers import EXCEL_ERROR

# A line number, and either the cells or the text of a comment.
Row = tuple[int, list[str] | str]

SEPARATORS = (",", "\t", ";", "|", " ")  # " " stands for any run of white space
COMMENT = re.compile(
    rf"\s*+(?!{EXCEL_ERROR}|#{{3,}}[,;\t])(?:#+|//+|[%!]+(?![^\s\d]))", re.IGNORECASE
)
_LINES_IN_A_CELL = 1000
_QUOTED = r'"((?:[^"]++|"")*+)"'
_CLOSED = re.compile(rf'(?<![^,;|\s]){_QUOTED}|((?<![^,;|\s])")')
_WORD = re.compile(rf"{_QUOTED}(?!\S)|(#\s.*)|(\S+)", re.DOTALL)
_CELL = {mark: re.compile(rf"(?: *{_QUOTED} *|([^{mark}]*))[{mark}]") for mark in SEPARATORS[:-1]}


class Quoted(str):
    """A cell that stood in quotation marks, as R's row names do."""


def _is_open(text: str) -> bool:
    return any(match[2] for match in _CLOSED.finditer(text))


def read_lines(text: IO[str], origin: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number. A quoted cell may span several lines."""
    numbered = enumerate(iter(partial(text.readline, MAX_TEXT_BYTES), ""), 1)
    for number, line in numbered:
        if len(line) == MAX_TEXT_BYTES:
            raise too_large(f"{origin}, line {number},", MAX_TEXT_BYTES, "bytes")
        line = line.lstrip("\ufeff\x1a")  # left where files were joined
        if line.count('"') % 2 and not COMMENT.match(line) and _is_open(line):
            line = _close(line, numbered, f"{origin}, line {number}")
        if "\0" in line:
            raise InputError(
                f"{origin}, line {number}: this is binary data, not text. Save the table as CSV, "
                "xlsx or JSON. If it is one, the file is damaged here, or joins two encodings."
            )
        if line and not line.isspace():
            yield number, line.rstrip("\n\x1a")


def _close(line: str, rest: Iterator[tuple[int, str]], where: str) -> str:
    for _, more in islice(rest, _LINES_IN_A_CELL):
        line += more
        if len(line) > MAX_TEXT_BYTES:
            break
        if more.count('"') % 2:
            return line
    raise InputError(f"{where}: a quotation mark is never closed. Close it or remove it.")


def split(line: str, separator: str, most: int = MAX_COLUMNS) -> list[str]:
    """A line's cells. Splitting stops just past `most`, which is enough to refuse the line."""
    if separator == " ":
        if '"' not in line and "#" not in line:
            return line.split(None, most)
        words = (word for word in _WORD.finditer(line) if not word[2])
        return [word[3] or _unquote(word[1]) for word in islice(words, most + 1)]
    if '"' not in line:
        return line.split(separator, most)
    cells = islice(_CELL[separator].finditer(line + separator), most + 1)
    return [cell[2] if cell[1] is None else _unquote(cell[1]) for cell in cells]


def _unquote(text: str) -> Quoted:
    return Quoted(text.replace('""', '"'))


def split_rows(
    lines: Iterable[tuple[int, str]], separator: str, most: int = MAX_COLUMNS
) -> Iterator[Row]:
    for number, line in lines:
        if line[:1].isdigit() or not COMMENT.match(line):
            yield number, split(line, separator, most)
        else:
            yield number, line
