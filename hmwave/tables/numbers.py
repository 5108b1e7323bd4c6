"""Numbers as they are spelt: exponents, decimal marks, grouped digits and missing values."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_EXPONENT = r"(?:[edq][+-]?\d+)?"
_FLAGS = re.ASCII | re.IGNORECASE
_UNGROUPED = re.compile(rf"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+){_EXPONENT}", _FLAGS)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*"
    r"(?:(?!(?P=group))(?P<mark>[.,])\d+)?",
    _FLAGS,
)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", _FLAGS)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}(?:\.\d+)?", _FLAGS)
# Fortran drops the E from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})", _FLAGS)
# A spreadsheet keeps a number as text with '1.5 or ="1.5".
_AS_TEXT = re.compile(r"""'([^']+)'?|="([^"]*)\"""")
EXCEL_ERROR = r"#(?:n/a|nv|div/0!|value!|wert!|num!|zahl!|ref!|null!|name\?)"
_MISSING = re.compile(
    r"|n/?a|n\.a\.|<na>|null|none|missing|\.|--?|[–—]|\*+"
    rf"|[+-]?(?:nanq?(?:\(\w*\))?|inf(?:inity)?|∞|1\.#(?:inf|ind|[qs]nan)\d*)|{EXCEL_ERROR}",
    _FLAGS,
)
_TYPOGRAPHY = str.maketrans("\u2212\xa0\u202f\u2009\u2019", "-   '", "\ufeff\u200b\u200e\u200f")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY).translate(_FULL_WIDTH)
    cell = cell.strip()
    return (kept[1] or kept[2]) if (kept := _AS_TEXT.fullmatch(cell)) else cell


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(_clean(cell)))


def is_number(cell: str) -> bool:
    cell = _clean(cell)
    return any(form.fullmatch(cell) for form in (_UNGROUPED, _GROUPED, _BARE_EXPONENT))


def ambiguous_mark(cell: str) -> str | None:
    """The mark in a number such as 1,234 or 1.234, which may be decimal or may group digits."""
    return match[1] if (match := _AMBIGUOUS.fullmatch(_clean(cell))) else None


def spell(value: float) -> str:
    """A number as a cell that reads back exactly and is never ambiguous."""
    text = repr(value)
    return text + "0" if _AMBIGUOUS.fullmatch(text) else text


def parse(cell: str, grouping: str = "") -> float | None:
    """A cell's value: NaN if it is missing, None if it is no number.

    In a number such as 1,234 the mark is decimal, unless it is one of `grouping`.
    """
    cell = _clean(cell)
    if _UNGROUPED.fullmatch(cell) and not (grouping and (ambiguous_mark(cell) or "?") in grouping):
        return float(cell.lower().replace(",", ".").replace("d", "e").replace("q", "e"))
    if match := _GROUPED.fullmatch(cell):
        return float(cell.replace(match["group"], "").replace(",", "."))
    if match := _BARE_EXPONENT.fullmatch(cell):
        return float(f"{match[1]}e{match[2]}")
    return math.nan if _MISSING.fullmatch(cell) else None


def same_number(first: float | None, other: float | None) -> bool:
    """Whether two cells' values are one number, perhaps once kept in single precision."""
    if first is None or other is None:
        return False
    with np.errstate(over="ignore"):
        return first == other or bool(first % 1 and np.float32(first) == np.float32(other))


@dataclass(frozen=True)
class Marks:
    """The marks that some cells show, beyond doubt, to be decimal and to group digits."""

    decimal: frozenset[str] = frozenset()
    grouping: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Marks":
        decimal = set[str]()
        grouping = set[str]()
        for cell in map(_clean, cells):
            if _AMBIGUOUS.fullmatch(cell):
                continue
            if _UNGROUPED.fullmatch(cell):
                decimal.update(mark for mark in ".," if mark in cell)
            elif match := _GROUPED.fullmatch(cell):
                grouping.add(match["group"])
                decimal.update(match["mark"] or "")
        return cls(frozenset(decimal), frozenset(grouping))

    def settles(self, mark: str) -> bool:
        """Whether this is the only decimal mark, and never groups digits."""
        return self.decimal == {mark} and mark not in self.grouping


def is_decimal(mark: str, column: Marks, table: Marks, stated: str | None) -> bool | None:
    """Whether the mark in 1,234 or 1.234 is decimal; None when the table leaves that open.

    The number's own column speaks first, then the user, then the rest of the table. Digits are
    taken as grouped only on the user's word, or where the table holds a number such as 1,234.5.
    """
    if column.settles(mark):
        return True
    if stated:
        return mark == {"point": ".", "comma": ","}[stated]
    if mark in table.grouping:
        return None if mark in table.decimal else False
    if mark == ".":
        return ("," not in column.decimal and table.decimal != {","}) or None
    return table.decimal == {","} or None
