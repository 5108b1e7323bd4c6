"""What a user can say about a table when the file itself leaves it open."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from hmwave.errors import InputError
from hmwave.tables.limits import MAX_COLUMNS, MAX_RUNS, too_large
from hmwave.tables.names import inert, name_key

UNDER_SIMULATOR = "under [simulator]"  # ends the advice to set a key there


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
    index : the column that is the index of series, or the columns that make it up together.
    date_format : how its dates are written, as for `strptime`, or "number" if they are not dates.
    where : by column, what a row must hold to be read, or a list of what it may.
    dated : whether the targets are on dates, which decides between an index of dates and another.
    observed : by series, the numbers at which it is observed, which may show what its index is.
    grids : the outputs that may be grids, each with its number of dimensions, or 0 if unknown.
    given_in : where the user says these things, which is where a message must send them.
    """

    transpose: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    names: Sequence[str] | None = None
    index: Sequence[str] | None = None
    date_format: str | None = None
    where: Mapping[str, Any] | None = None
    dated: bool | None = None
    observed: Mapping[str, Sequence[float]] | None = None
    grids: Mapping[str, int] | None = None
    given_in: Literal["flags", "target", "simulator"] = "flags"

    def spelt(self, key: str, value: Any = None) -> str:
        """An option as the user would write it, and where, for a message. `where` takes a pair."""
        places = {"flags": "", "target": " in the target", "simulator": f" {UNDER_SIMULATOR}"}
        return self.written(key, value) + places[self.given_in]

    def written(self, key: str, value: Any = None) -> str:
        """As `spelt`, without saying where it goes."""
        if self.given_in == "flags":
            word = "=".join(value) if key == "where" else value
            flag = f"--{key.replace('_', '-')}"
            return flag if value in (None, True) else f"{flag} {inert(shlex.quote(word))}"
        if key == "where":
            bare = re.fullmatch(r"[\w-]+", value[0], re.ASCII)
            return f"where = {{ {value[0] if bare else _toml(value[0])} = {_toml(value[1])} }}"
        if key == "index" and self.given_in == "target":
            return f"columns = {{ index = {_toml(value)} }}"
        return f"`{key}`" if value is None else f"{key} = {_toml(value)}"

    def named(self, width: int, origin: str) -> list[str]:
        """The names for a table of this width that has none; blank if the user gave none."""
        if self.names and len(self.names) != width:
            raise InputError(
                f"{origin} has {width} columns, but {self.spelt('names')} gives {len(self.names)}. "
                "Name every column, in order; those that are not needed may have any name."
            )
        return list(self.names or [""] * width)

    def __post_init__(self) -> None:
        for key in ("names", "index"):
            if (given := getattr(self, key)) is not None:
                names = given.split(",") if isinstance(given, str) else given
                object.__setattr__(self, key, [str(name).strip() for name in names])
        if not isinstance(self.where, Mapping | None):
            raise InputError('`where` must map columns to values, as in where={"site": "A"}.')
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"The decimal mark must be 'point' or 'comma', not {self.decimal!r}.")
        try:
            b"0".decode("utf-8" if self.encoding is None else self.encoding, "replace")
        except (LookupError, ValueError):
            raise InputError(
                f"{self.encoding!r} is not a text encoding. Try utf-8, cp1252, cp1251 or shift_jis."
            ) from None


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


AUTOMATIC = ReadOptions()


@dataclass(frozen=True)
class TableRequest:
    """What the caller of `read_table` asked for. `origin` is how messages name the table.

    The columns `declared` are those that the source itself calls its index, as a DataFrame does.
    `coordinates` are others that lie along an array's dimension, and are no outputs.
    With `as_shown`, a workbook's cell that shows 10% is that text, and not 0.1.
    `hints` are names that may be there too, and so are not other spellings of expected ones: a
    column `t` beside a series is not the output `T`.
    """

    origin: str
    expected: Sequence[str] = ()
    options: ReadOptions = AUTOMATIC
    max_rows: int = MAX_RUNS
    declared: Sequence[str] = ()
    coordinates: Sequence[str] = ()
    as_shown: bool = False
    hints: Sequence[str] = ()

    def check_size(self, rows: int, columns: int = 0) -> None:
        """Refuse a table that is too large."""
        if columns > MAX_COLUMNS:
            raise too_large(self.origin, MAX_COLUMNS, "columns")
        if rows > self.max_rows:
            raise too_large(self.origin, self.max_rows, "rows")

    @cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(map(name_key, [*self.expected, *self.hints]))

    def expects(self, name: str) -> bool:
        """Whether this is a spelling of an expected name."""
        return name in self.expected or (
            name_key(name) in self._own_keys and name not in self.hints
        )

    @cached_property
    def _own_keys(self) -> frozenset[str]:
        return frozenset(map(name_key, self.expected))
