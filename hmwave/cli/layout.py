"""Paragraphs and tables that fit the terminal."""

import re
import shutil
import textwrap
from collections.abc import Sequence
from typing import Any

MOST_ROWS = 20
_WIDEST = 100  # longer lines are hard to read
_COMMAND = re.compile(r"`[^`\n]*`")


def width() -> int:
    return min(shutil.get_terminal_size().columns, _WIDEST)


def wrapped(text: str) -> str:
    """Each line broken between words, but never within a command, which may be copied."""
    glued = _COMMAND.sub(lambda command: command[0].replace(" ", "\0"), text)
    lines = (
        textwrap.fill(line, width(), break_long_words=False, break_on_hyphens=False)
        for line in glued.split("\n")
    )
    return "\n".join(lines).replace("\0", " ")


def table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], last: bool = False, kept: int = 0
) -> str:
    """Aligned columns. Of many rows it shows the first, or else the `last`.

    If a number of columns are to be `kept`, those after them are shown only as far as they fit.
    """
    shown = rows[-MOST_ROWS:] if last else rows[:MOST_ROWS]
    cells = [[str(cell) for cell in row] for row in (header, *shown)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    while kept and len(widths) > kept and sum(widths) + 2 * (len(widths) - 1) > width():
        widths.pop()
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    if hidden := header[len(widths) :]:
        names = textwrap.shorten(", ".join(hidden), 40, placeholder=" ...")
        lines.append(f"(and {len(hidden)} more with --json: {names})")
    if len(rows) > MOST_ROWS:
        lines.append(f"({len(rows) - MOST_ROWS:,} more with --json)")
    return "\n".join(lines)
