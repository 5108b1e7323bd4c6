"""Long tables, which have a row for each run and each point of its series."""

from collections.abc import Sequence

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.problem import Problem
from hmwave.problem.series import Series, places
from hmwave.tables import INDEX_NAMES, MEMBER, Table, listing, name_key


def read_index(table: Table, name: str) -> tuple[np.ndarray, bool]:
    """A column of numbers or dates, as `places` gives them."""
    first, codes = table.distinct(name)
    texts = table.take(first).texts(name)
    try:
        # 01.02.2013 could pass for digits in groups.
        if not any(text.count(".") == 2 for text in texts[:1]):
            return table.column(name), False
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


class LongTable:
    """A table with a column for a series, as one row a run and the `series` of each.

    `groups` are the rows of each run. `certain` are outputs known to be series, and
    `possible` ones are series if they vary within a run. Other `scalars` must not.
    """

    def __init__(
        self,
        table: Table,
        index: str,
        groups: Sequence[np.ndarray],
        certain: Sequence[str],
        possible: Sequence[str],
        scalars: Sequence[str],
    ) -> None:
        at, dated = read_index(table, index)

        def series_of(name: str, rows: np.ndarray, values: np.ndarray) -> Series:
            try:
                return Series.checked(at[rows], values[rows], dated)
            except ValueError as error:
                raise InputError(
                    f"{table.where(int(rows[0]))}: the series '{name}' that starts here {error}. "
                    "Give each run its own id in a 'run' column, and one row for each point."
                ) from None

        self.names = []
        self.series: list[dict[str, Series]] = [{} for _ in groups]
        given: dict[str, np.ndarray] = {}
        for name in filter(table.has, dict.fromkeys([*certain, *possible, *scalars])):
            values = table.column(name, missing_ok=True)
            low, high = (
                np.array([f.reduce(values[rows]) for rows in groups]) for f in (np.fmin, np.fmax)
            )
            if name in certain or (name in possible and (low < high).any()):
                self.names.append(name)
                for own, rows in zip(self.series, groups, strict=True):
                    # Series that share a table need not share their points.
                    if len(rows := rows[np.isfinite(values[rows])]):
                        own[name] = series_of(name, rows, values)
            elif (low < high).any():
                changing = groups[int((low < high).argmax())]
                raise InputError(
                    f"{table.where(int(changing[0]))}: '{name}' changes along "
                    f"'{index}', but its target is one number. Give the target `at`."
                )
            else:
                given[name] = low
        self.table = table.take(
            np.array([rows[0] for rows in groups]), given, [index, MEMBER, *self.names]
        )


def as_long(
    table: Table, problem: Problem, ids: Sequence[str], notes: Sequence[str]
) -> LongTable | None:
    """The table as a long one, if it is. `ids` may name its runs, and `notes` are no index."""
    outputs = problem.output_names
    parameters = problem.inputs.every
    keys = list(
        filter(table.has, [*ids, MEMBER, *parameters, *["seed"] * bool(problem.waves.replicates)])
    )
    certain = [
        name
        for name, own in problem.points.items()
        if table.has(name) and name not in outputs and name not in parameters
        if not any(map(table.has, own.names))
    ]
    possible = [name for name in problem.outputs if name not in problem.targets and table.has(name)]
    index = table.index_column([*keys, *notes, *certain, *outputs])
    if certain and not index:
        raise InputError(
            f"{table.origin} has a column for the series {listing(certain)}, but no index to go "
            "with it. Give a row for each run and point, with the point in a column named 'at'."
        )
    if not (index and keys and len(table) and (certain or possible)):
        return None
    groups = _groups(table, keys)
    # Without a target on a series, it takes runs that recur along an index with a usual name. Rows
    # of a noisy study that have no id may be replicates.
    recur = 2 * len(groups) <= len(table) and (
        keys[0] in (*ids, MEMBER) or not problem.emulator.noisy
    )
    if certain or (recur and name_key(index) in INDEX_NAMES):
        return LongTable(table, index, groups, certain, possible, outputs)
    return None


def _groups(table: Table, keys: Sequence[str]) -> list[np.ndarray]:
    """The rows of each run, in the table's order. The columns `keys` tell runs apart."""
    codes = np.zeros(len(table), dtype=int)
    for key in keys:
        codes = np.unique(codes * len(table) + table.distinct(key)[1], return_inverse=True)[1]
    order = np.argsort(codes, kind="stable")
    return sorted(
        np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda rows: rows[0]
    )
