"""Long tables, which have a row for each run and each point of its series."""

from collections.abc import Sequence

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.series import Series, places
from hmwave.tables import INDEX_NAMES, MEMBER, Table, listing, name_key


def read_index(table: Table, name: str) -> tuple[np.ndarray, bool]:
    """A column of numbers or dates, as `places` gives them."""
    first, codes = table.distinct(name)
    texts = table.take(first).texts(name)
    try:
        # 01.02.2013 could pass for digits in groups.
        if not any(text.count(".") == 2 for text in texts[:1]):
            return table.numbers([name])[:, 0], False
    except InputError as error:
        if not any(mark in texts[0][1:] for mark in "-/"):
            raise error from None
    for row, text in zip(first, texts, strict=True):
        try:
            places([texts[0], text])
        except ValueError as error:
            raise InputError(f"{table.where(int(row), name)}: {error}. Correct it.") from None
    at, dated = places(texts)
    return at[codes], dated


def series_of(
    table: Table, name: str, rows: np.ndarray, at: np.ndarray, dated: bool, values: np.ndarray
) -> Series:
    """From some `rows` of a table, which are at these places and have these values."""
    try:
        return Series.checked(at, values, dated)
    except ValueError as error:
        raise InputError(
            f"{table.where(int(rows[0]))}: the series '{name}' that starts here {error}. Give each "
            "run its own id in a 'run' column, and one row for each point."
        ) from None


class LongTable:
    """A table with a column for a series, as one row a run and the `series` of each.

    `keys` are the columns that tell runs apart. `certain` are outputs known to be series, and
    `possible` ones are series if they vary within a run. Other `scalars` must not.
    """

    def __init__(
        self,
        table: Table,
        index: str,
        keys: Sequence[str],
        certain: Sequence[str],
        possible: Sequence[str],
        scalars: Sequence[str],
    ) -> None:
        codes = np.zeros(len(table), dtype=int)
        for key in keys:
            codes = np.unique(codes * len(table) + table.distinct(key)[1], return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        groups = sorted(
            np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda rows: rows[0]
        )
        (at, dated), self.names = read_index(table, index), []
        self.series: list[dict[str, Series]] = [{} for _ in groups]
        given: dict[str, np.ndarray] = {}
        for name in filter(table.has, dict.fromkeys([*certain, *possible, *scalars])):
            values = table.numbers([name], missing_ok=True)[:, 0]
            low, high = (
                np.array([f.reduce(values[rows]) for rows in groups]) for f in (np.fmin, np.fmax)
            )
            if name in certain or (name in possible and (low < high).any()):
                self.names.append(name)
                for own, rows in zip(self.series, groups, strict=True):
                    # Series that share a table need not share their points.
                    if len(rows := rows[np.isfinite(values[rows])]):
                        own[name] = series_of(table, name, rows, at[rows], dated, values[rows])
            elif (low < high).any():
                raise InputError(
                    f"{table.where(int(groups[(low < high).argmax()][0]))}: '{name}' changes along "
                    f"'{index}', but its target is one number. Give the target `at`."
                )
            else:
                given[name] = low
        self.table = table.take(
            np.array([rows[0] for rows in groups]), given, [index, MEMBER, *self.names]
        )


def as_long(
    table: Table,
    keys: Sequence[str],
    others: Sequence[str],
    certain: Sequence[str],
    possible: Sequence[str],
    scalars: Sequence[str],
) -> LongTable | None:
    """The table as a long one, if it is. `others` are columns that are no index."""
    keys, known = (
        [key for key in [*keys, MEMBER] if table.has(key)],
        list(filter(table.has, certain)),
    )
    index = table.index_column([*keys, *others, *certain, *possible, *scalars])
    if known and not index:
        raise InputError(
            f"{table.origin} has a column for the series {listing(known)}, but no index to go with "
            "it. Give a row for each run and point, with the point in a column named 'at'."
        )
    if not index or not len(table) or not keys:
        return None
    # Without a target on a series, only an index by a usual name and a run that recurs show one.
    named = name_key(index) in INDEX_NAMES and any(map(table.has, possible))
    recurs = len(table.distinct(keys[0])[0]) < len(table) and len(table.distinct(index)[0]) < len(
        table
    )
    return (
        LongTable(table, index, keys, certain, possible, scalars)
        if known or (named and recurs)
        else None
    )
