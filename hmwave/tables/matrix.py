"""A square matrix over named outputs, such as the covariance of observation errors."""

from collections.abc import Sequence

import numpy as np

from hmwave.errors import InputError
from hmwave.tables.names import listing, name_key, quote, tidy
from hmwave.tables.numbers import is_missing, is_number
from hmwave.tables.read import Source, read_table
from hmwave.tables.table import Table


def read_matrix(source: Source, names: Sequence[str]) -> np.ndarray:
    """The matrix with its rows and columns in the order of `names`.

    With a header it is matched by name, and may cover other outputs too. Its rows are matched by
    their labels, or else follow the order of its columns. Without a header it must have exactly
    one row and one column for each name, in that order.
    """
    table = read_table(source, names)
    if not any(map(table.has, names)) and _is_bare(table):
        if not len(table) == len(table.columns) == len(names):
            raise InputError(
                f"{table.origin} has {len(table)} rows and {len(table.columns)} columns, but there "
                f"are {len(names)} targets. Give one row and column for each, or add a header."
            )
        return table.numbers_at(range(len(names)))
    return table.numbers(names)[_rows(table, names)]


def _is_bare(table: Table) -> bool:
    """Whether the columns have no names, or only the numbers that pandas gives them."""
    return not any(table.columns) or table.columns == [str(i) for i in range(len(table.columns))]


def _rows(table: Table, names: Sequence[str]) -> list[int]:
    """The row that belongs to each name."""
    labels = table.texts_at(0)
    numbered = all(is_number(label) or is_missing(label) for label in labels)
    if numbered and not set(names) <= set(labels):
        labels = table.ignored([])
        if len(labels) != len(table):
            raise InputError(
                f"{table.origin} is not square: it has {len(labels)} named columns and "
                f"{len(table)} rows. Give a row for each column, in the same order."
            )
    exact = list(map(tidy, labels))
    folded = list(map(name_key, labels))
    rows = []
    for name in names:
        known, key = (exact, tidy(name)) if tidy(name) in exact else (folded, name_key(name))
        if known.count(key) != 1:
            raise InputError(
                f"{table.origin} needs one row for {quote(name)}, but has {known.count(key)}. "
                f"Its rows are {listing(labels)}."
            )
        rows.append(known.index(key))
    return rows
