"""A table that has been read: columns by name, and a place in the file for every refusal."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hmwave.errors import InputError, suggest
from hmwave.tables.names import inert, listing, name_key, quote, shield, tidy, unshield
from hmwave.tables.numbers import Marks, ambiguous_mark, is_decimal, is_missing, parse, same_number
from hmwave.tables.options import TableRequest
from hmwave.tables.roles import ROW_NAMES

# Numbers, or blocks of cells joined by JOINT: a string for each cell takes four times the memory.
Column = np.ndarray | list[str]
JOINT = "\0"
BLOCK = 100_000  # cells
_LOOKED_AT = 100  # cells, for a column's first number

_PLAIN = re.compile(r"[0-9.eE+\- \0]*")
_TWO_POINTS = re.compile(r"\.\d{3}\.")
_THREE_DIGITS = re.compile(r"[.,]\d{3}(?![\deEdD])")


def _cells(column: Column) -> Iterator[str]:
    if isinstance(column, np.ndarray):
        yield from ("" if value != value else repr(value) for value in column.tolist())
    else:
        for block in column:
            yield from block.split(JOINT)


def _parse_block(block: str, grouping: str) -> np.ndarray | list[float | None]:
    if not grouping and _PLAIN.fullmatch(plain := block.replace(",", ".")):
        with suppress(ValueError):
            return np.array(plain.split(JOINT), dtype=float)
    return [parse(cell, grouping) for cell in block.split(JOINT)]


def _taken(blocks: list[str], rows: np.ndarray) -> list[str]:
    """Some cells of a text column. Only one block is split at a time, as a column may be huge."""
    cells = np.empty(len(rows), dtype=object)
    order = np.argsort(rows, kind="stable")
    rising = rows[order]
    start = 0
    for block in blocks:
        end = start + block.count(JOINT) + 1
        own = slice(*np.searchsorted(rising, [start, end]))
        if own.start < own.stop:
            shared: dict[str, str] = {}
            texts = [shared.setdefault(cell, cell) for cell in block.split(JOINT)]
            cells[order[own]] = np.array(texts, dtype=object)[rising[own] - start]
        start = end
    return in_blocks(cells)


def in_blocks(cells: Sequence[str] | np.ndarray) -> list[str]:
    """Cells as a column."""
    return [JOINT.join(cells[start : start + BLOCK]) for start in range(0, len(cells), BLOCK)]


@dataclass(frozen=True)
class Array:
    """Values with a table of `coordinates` for each of their last dimensions.

    A dimension before those is that of the runs. `by_run` has coordinates that differ by run.
    `units` are those of the values, under "", and of each coordinate.
    """

    values: np.ndarray
    coordinates: Sequence["Table"]
    by_run: Mapping[str, np.ndarray] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Array":
        """Some of the runs. All of them are no copy, as grids may fill most of the memory."""
        if np.array_equal(rows, np.arange(len(self.values))):
            return self
        by_run = {name: own[rows] for name, own in self.by_run.items()}
        return replace(self, values=self.values[rows], by_run=by_run)


class Table:
    """Named columns. Cells become numbers only when asked for, so other columns can hold anything.

    Attributes
    ----------
    origin : how messages name the table.
    columns : the names as the table spells them; "" for a column that has none.
    was_named : whether the user gave those names.
    encoding_guessed : whether it was read as Windows Western for want of a better sign.
    arrays : expected variables that have further dimensions than the rows, by name.
    unread : other such variables.
    is_sheet : whether it is from a workbook.
    """

    was_named = encoding_guessed = is_sheet = False
    arrays: Mapping[str, Array] = {}
    unread: Sequence[str] = ()

    def __init__(
        self,
        request: TableRequest,
        names: Sequence[str],
        data: Sequence[Column],
        length: int,
        place: Callable[[int | None, int | None], str],
    ) -> None:
        """`place(row, column)` says where a cell is in the source; row None is the header."""
        self._request = request
        self.origin = request.origin
        self.options = request.options
        self.coordinates = request.coordinates
        self.declared = (*request.declared, ROW_NAMES)
        self.columns = [tidy(unshield(name)) for name in names]
        self._data = data
        self._length = length
        self._place = place
        self._decimal = request.options.decimal
        self._expected = {tidy(name) for name in (*request.expected, *request.hints)}
        self._by_key = defaultdict(list)
        for index, name in enumerate(self.columns):
            if name:
                self._by_key[name_key(name)].append(index)

    def __len__(self) -> int:
        return self._length

    def renamed(self, names: Sequence[str], expected: Sequence[str]) -> "Table":
        request = replace(self._request, expected=expected)
        return Table(request, names, self._data, len(self), self._place)

    def with_row_names(self) -> "Table":
        """With a name for a first column that has none, as in R's and pandas' files."""
        if len(self.columns) < 2 or self.columns[0] or not self._by_key:
            return self
        names = [ROW_NAMES, *map(shield, self.columns[1:])]
        named = self.renamed(names, self._request.expected)
        named.is_sheet = self.is_sheet
        return named

    def take(
        self, rows: np.ndarray, replaced: Mapping[str, Column] = {}, without: Iterable[str] = ()
    ) -> "Table":
        """Some rows, `without` some columns, and with the cells of those `replaced` or added."""
        changed = {self._index(name): own for name, own in replaced.items() if self.has(name)}
        added = {name: own for name, own in replaced.items() if not self.has(name)}
        gone = {index for name in without for index in self._matches(name)} - changed.keys()
        kept = [i for i in range(len(self.columns)) if i not in gone]
        data = list[Column]()
        for index in kept:
            if index in changed:
                data.append(changed[index])
            elif isinstance(column := self._data[index], np.ndarray):
                data.append(column[rows])
            else:
                data.append(_taken(column, rows))

        def place(row: int | None, index: int | None) -> str:
            return self._place(
                None if row is None else int(rows[row]),
                None if index is None or index >= len(kept) else kept[index],
            )

        names = [shield(self.columns[index]) for index in kept]
        taken = Table(self._request, [*names, *added], [*data, *added.values()], len(rows), place)
        taken.is_sheet = self.is_sheet
        taken.unread = self.unread
        taken.arrays = {name: own.take(rows) for name, own in self.arrays.items()}
        return taken

    def distinct(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each different cell in a column, and each row's place among those."""
        codes = self._data[self._index(name)]
        if not isinstance(codes, np.ndarray):
            seen: dict[str, int] = {}
            codes = np.fromiter(
                (seen.setdefault(cell, len(seen)) for cell in _cells(codes)), np.int32
            )
        values, first = np.unique(codes, return_index=True)
        return first, np.searchsorted(values, codes).astype(np.int32)

    def labels(self, name: str) -> tuple[list[str], np.ndarray]:
        """The different cells of a column, and each row's place among those."""
        first, codes = self.distinct(name)
        column = self._data[self._index(name)]
        own = column[first] if isinstance(column, np.ndarray) else _taken(column, first)
        if isinstance(own, np.ndarray) and own.dtype == np.float32:  # 0.7, and not 0.699999988
            own = own.astype(str).astype(float)
        return [unshield(cell) for cell in _cells(own)], codes

    def is_single_precision(self, name: str) -> bool:
        return getattr(self._data[self._index(name)], "dtype", None) == np.float32

    def first(self, name: str) -> str:
        """A column's first cell that is not missing, which shows what the column holds."""
        column = self._data[self._index(name)]
        head = column[:_LOOKED_AT] if isinstance(column, np.ndarray) else column[:1]
        return next((unshield(cell) for cell in _cells(head) if not is_missing(cell)), "")

    def holds_numbers(self, name: str) -> bool:
        """Whether the source gave a column as numbers, and not as text."""
        return isinstance(self._data[self._index(name)], np.ndarray)

    def labelled(self, pattern: str, except_in: Iterable[str]) -> dict[int, str]:
        """By row, a cell that is wholly this pattern, in any letter case."""
        skipped = {index for name in except_in for index in self._matches(name)}
        cell = re.compile(rf"(?<![^\0]) *({pattern}) *(?![^\0])", re.IGNORECASE)
        labels = dict[int, str]()
        for index, column in enumerate(self._data):
            blocks = column if index not in skipped and isinstance(column, list) else []
            if any(not _PLAIN.fullmatch(block) and cell.search(block) for block in blocks):
                found = enumerate(map(cell.fullmatch, _cells(column)))
                labels |= {row: match[1] for row, match in found if match}
        return labels

    def choices(self, name: str, words: Sequence[str], missing_ok: bool = False) -> np.ndarray:
        """Which of the `words` each cell holds. Letter case counts only where two differ in it."""
        first, codes = self.distinct(name)
        keys = [name_key(w) for w in words]
        numbers = [parse(w) for w in words]
        places = []
        for row, text in zip(first, self.labels(name)[0], strict=True):
            alike = [i for i, word in enumerate(words) if word == text]
            alike = alike or [i for i, key in enumerate(keys) if key == name_key(text)]
            alike = alike or [
                i for i, n in enumerate(numbers) if n is not None and n == parse(text)
            ]
            alike = alike or [i for i, n in enumerate(numbers) if same_number(n, parse(text))]
            if len(alike) != 1 and not (missing_ok and is_missing(text)):
                hint = inert(suggest(text, words)) or f" They are {listing(words)}."
                raise InputError(
                    f"{self.where(int(row), name)}: {quote(text)} is not one of the choices.{hint} "
                    "Correct it, or add it to the choices in study.toml."
                )
            places.append(alike[0] if len(alike) == 1 else np.nan)
        return np.array(places, dtype=float)[codes]

    def settings(
        self, words: Mapping[str, Sequence[str] | None], missing_ok: bool = False
    ) -> np.ndarray:
        """`numbers` of the columns that have no `words`, and `choices` of those that have."""
        self.require(list(words))
        columns = [
            self.choices(n, own, missing_ok) if own else self.column(n, missing_ok)
            for n, own in words.items()
        ]
        return np.reshape(columns, (len(words), len(self))).T

    def _matches(self, name: str) -> list[int]:
        """The columns of this name. Letter case counts only where it tells two names apart."""
        alike = self._by_key.get(name_key(name), [])
        exact = [index for index in alike if self.columns[index] == tidy(name)]
        return exact or [index for index in alike if self.columns[index] not in self._expected]

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def spelling(self, name: str) -> str:
        """A column's name as the table has it."""
        return self.columns[self._index(name)]

    def require(self, names: Sequence[str]) -> None:
        """Refuse the table unless it has all these columns."""
        if not (lacking := [name for name in names if not self.has(name)]):
            return
        start = f"{self._locate(None, None)}: there is no column {listing(lacking)}."
        if not self._by_key:
            raise InputError(
                f"{start} The table has no header with these names: add one above the numbers, "
                f"or name its columns in order with {self.options.spelt('names')}."
            )
        advice = _nearest(lacking[0], self.ignored([*names, *self._expected]))
        if not lacking[0].isascii() and not "".join(self.columns).isascii():
            option = self.options.spelt("encoding")
            advice += f" If the names look garbled, give the file's encoding with {option}."
        raise InputError(f"{start}{advice} The columns are {listing(self.ignored([]))}.")

    def _index(self, name: str) -> int:
        self.require([name])
        first, *others = self._matches(name)
        for other in others:
            if list(_cells(self._data[first])) != list(_cells(self._data[other])):
                raise InputError(
                    f"{self._locate(None, None)}: columns {first + 1} and {other + 1} are both "
                    f"named {quote(name)}, and differ. Rename or remove one."
                )
        return first

    def ignored(self, used_names: Iterable[str]) -> list[str]:
        """The named columns that are none of `used_names`."""
        used = {index for name in used_names for index in self._matches(name)}
        return [name for index, name in enumerate(self.columns) if name and index not in used]

    def where(self, row: int, name: str | None = None) -> str:
        """A row, or its cell in a column, as "results.csv, line 7, column 'y'"."""
        return self._locate(row, None if name is None else self._index(name))

    def _locate(self, row: int | None, index: int | None) -> str:
        parts = [self.origin, self._place(row, index)]
        if index is not None:
            name = self.columns[index]
            parts.append(f"column {quote(name) if name else index + 1}")
        return ", ".join(filter(None, parts))

    def texts(self, name: str) -> list[str]:
        """A column's cells, without surrounding spaces."""
        return self.texts_at(self._index(name))

    def texts_at(self, index: int) -> list[str]:
        return [unshield(cell) for cell in _cells(self._data[index])]

    def numbers(self, names: Sequence[str], missing_ok: bool = False) -> np.ndarray:
        """These columns as an array of shape (rows, names).

        An empty, NA or infinite cell is NaN if `missing_ok`, and is refused otherwise.
        """
        self.require(names)
        return self.numbers_at([self._index(name) for name in names], missing_ok)

    def column(self, name: str, missing_ok: bool = False) -> np.ndarray:
        """One column's `numbers`."""
        return self.numbers([name], missing_ok)[:, 0]

    def numbers_at(self, indices: Sequence[int], missing_ok: bool = False) -> np.ndarray:
        values = np.empty((len(self), len(indices)))
        for position, index in enumerate(indices):
            column = self._data[index]
            values[:, position] = column if isinstance(column, np.ndarray) else self._parse(index)
        missing = ~np.isfinite(values)
        if missing.any() and not missing_ok:
            row, position = np.argwhere(missing)[0]
            cell = self.texts_at(indices[position])[row]
            raise InputError(
                f"{self._locate(row, indices[position])}: a number is needed, but the cell "
                f"{f'holds {quote(cell)}' if cell else 'is empty'}. Fill it in, or remove the row."
            )
        values[missing] = np.nan
        return values

    def _parse(self, index: int) -> np.ndarray:
        grouping = self._grouping(index) if self._is_doubtful(index) else ""
        values = np.empty(len(self))
        row = 0
        for block in self._data[index]:
            parsed = _parse_block(block, grouping)
            if isinstance(parsed, list) and None in parsed:
                cell = block.split(JOINT)[bad := parsed.index(None)].strip()
                raise InputError(
                    f"{self._locate(row + bad, index)}: {quote(cell)} is not a number. "
                    + _remedy(cell)
                )
            values[row : row + len(parsed)] = parsed
            row += len(parsed)
        return values

    @cached_property
    def _has_commas(self) -> bool:
        texts = [column for column in self._data if isinstance(column, list)]
        return any("," in block for column in texts for block in column)

    @cached_property
    def _marks(self) -> Marks:
        """What the table shows of its marks. Only the expected columns speak of grouping."""
        read = {index for name in self._expected for index in self._matches(name)}
        marks = {i: Marks.of(_cells(c)) for i, c in enumerate(self._data) if isinstance(c, list)}
        return Marks(
            frozenset().union(*(seen.decimal for seen in marks.values())),
            frozenset().union(*(m.grouping for i, m in marks.items() if i in read or not read)),
        )

    def _is_doubtful(self, index: int) -> bool:
        """A quick test that most columns fail: whether the marks in it need a closer look."""
        blocks = self._data[index]
        commas, points = (any(mark in block for block in blocks) for mark in ",.")
        if commas and points:
            return True
        if not (self._has_commas or self._decimal):
            return any(map(_TWO_POINTS.search, blocks))
        return any(map(_THREE_DIGITS.search, blocks)) or not all(map(str.isascii, blocks))

    def _grouping(self, index: int) -> str:
        """The marks that group digits in this column's numbers of the form 1,234 or 1.234."""
        cells = list(_cells(self._data[index]))
        column = Marks.of(cells)
        if len(column.decimal) > 1 and not self._decimal:
            rare = min(",.", key=lambda mark: sum(mark in cell for cell in cells))
            row = next(i for i, cell in enumerate(cells) if rare in Marks.of([cell]).decimal)
            raise InputError(
                f"{self._locate(row, index)}: {quote(cells[row])} has another decimal mark than "
                "the rest of its column. Correct it, or accept both with "
                f"{self.options.spelt('decimal', 'point')}."
            )
        firsts = {ambiguous_mark(cells[row]): row for row in reversed(range(len(cells)))}
        grouping = ""
        for mark, row in firsts.items():
            cell = cells[row]
            if not mark or column.settles(mark):
                continue
            decimal = is_decimal(mark, column, self._marks, self._decimal)
            if decimal is None:
                raise InputError(
                    f"{self._locate(row, index)}: {quote(cell)} is ambiguous: it may be "
                    f"{parse(cell):g} or {parse(cell, mark):g}. Say which mark is the decimal "
                    f"one, with {self._decimal_options()}, or write it as {cell.strip()}0 or "
                    f"{parse(cell, mark):g}."
                )
            grouping += "" if decimal else mark
        return grouping

    def _decimal_options(self) -> str:
        point = self.options.written("decimal", "point")
        return f"{point} or {self.options.spelt('decimal', 'comma')}"


def _nearest(name: str, spare: list[str]) -> str:
    """A suggestion of the column that was meant, be it misspelt or followed by units."""
    within = [column for column in spare if name_key(name) in re.split(r"[\W_]+", name_key(column))]
    return inert(suggest(name, spare)) or (f" Did you mean {quote(within[0])}?" if within else "")


def _remedy(cell: str) -> str:
    if cell.startswith("="):
        return "If it is a formula, open the file in a spreadsheet and save it with its values."
    if cell.endswith("%"):
        return "Write it without the percent sign, in the study's units."
    if set(cell) == {"#"}:
        return "Widen the column in the spreadsheet, and save it again."
    return "Correct it, or write NA for a missing output."
