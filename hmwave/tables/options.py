"""What a user can say about a table when the file itself leaves it open."""

from collections.abc import Sequence
from dataclasses import dataclass

from hmwave.errors import InputError
from hmwave.tables.limits import MAX_RUNS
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
    """

    transpose: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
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
class Request:
    """What the caller of `read_table` asked for."""

    expected: Sequence[str]
    options: ReadOptions
    max_rows: int = MAX_RUNS

    @property
    def keys(self) -> frozenset[str]:
        return frozenset(map(name_key, self.expected))
