"""What a user can say about a table when the file itself leaves it open."""

from collections.abc import Sequence
from dataclasses import dataclass

from hmwave.errors import InputError
from hmwave.tables.limits import MAX_COLUMNS, MAX_RUNS, too_large
from hmwave.tables.names import name_key


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Whatever is left as None is found from the file.

    Parameters
    ----------
    transpose : the names run down the first column, and each further column is a row.
    decimal : "point" or "comma", the decimal mark in numbers such as 1,234 and 1.234.
    encoding : the text encoding of a file that has no byte-order mark, such as "cp1251".
    sheet : the name of a workbook's sheet.
    names : the columns' names, if the table has no header: a list, or one text with commas.
    """

    transpose: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    names: Sequence[str] | None = None

    def named(self, width: int, origin: str) -> list[str]:
        """The names for a table of this width that has none; blank if the user gave none."""
        if self.names and len(self.names) != width:
            raise InputError(
                f"{origin} has {width} columns, but --names gives {len(self.names)}. Name every "
                "column, in order; those that are not needed may have any name."
            )
        return list(self.names or [""] * width)

    def __post_init__(self) -> None:
        if self.names is not None:
            names = self.names.split(",") if isinstance(self.names, str) else self.names
            object.__setattr__(self, "names", [str(name).strip() for name in names])
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"The decimal mark must be 'point' or 'comma', not {self.decimal!r}.")
        try:
            b"0".decode("utf-8" if self.encoding is None else self.encoding, "replace")
        except (LookupError, ValueError):
            raise InputError(
                f"{self.encoding!r} is not a text encoding. Try utf-8, cp1252, cp1251 or shift_jis."
            ) from None


AUTOMATIC = ReadOptions()


@dataclass(frozen=True)
class TableRequest:
    """What the caller of `read_table` asked for. `origin` is how messages name the table."""

    origin: str
    expected: Sequence[str] = ()
    options: ReadOptions = AUTOMATIC
    max_rows: int = MAX_RUNS

    def check_size(self, rows: int, columns: int = 0) -> None:
        """Refuse a table that is too large."""
        if columns > MAX_COLUMNS:
            raise too_large(self.origin, MAX_COLUMNS, "columns")
        if rows > self.max_rows:
            raise too_large(self.origin, self.max_rows, "rows")

    @property
    def keys(self) -> frozenset[str]:
        return frozenset(map(name_key, self.expected))
