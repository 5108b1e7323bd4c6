"""Picking a table's rows by what some columns hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmwave.errors import InputError, suggest
from hmwave.tables.names import inert, listing, name_key, quote
from hmwave.tables.numbers import parse, same_number
from hmwave.tables.records import cell_text
from hmwave.tables.table import Table


def chosen(table: Table, name: str, wanted: Any) -> np.ndarray:
    """Whether each row's cell is `wanted`, or one of a list of those.

    Failing the same text, letter case does not count, and a number is the same however it is
    written: a spreadsheet saves the site 02177000 as 2177000.
    """
    labels, codes = table.labels(name)
    kept = np.zeros(len(labels), bool)
    for text in map(cell_text, wanted if isinstance(wanted, list | tuple) else [wanted]):
        number = parse(text)
        same = [label == text for label in labels]
        if not any(same):
            same = [
                name_key(label) == name_key(text) or same_number(parse(label), number)
                for label in labels
            ]
        if not any(same):
            raise InputError(
                f"{table.origin}: no row has {quote(text)} under {quote(name)}."
                f"{inert(suggest(text, labels[:1000]))} It holds {listing(labels)}."
            )
        kept |= same
    return kept[codes]


def selected(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows that meet every condition."""
    if not where:
        return table
    rows = np.flatnonzero(np.all([chosen(table, name, own) for name, own in where.items()], axis=0))
    if not len(rows):
        raise InputError(
            f"{table.origin}: no row has all that is asked of {listing(list(where))}. Correct one."
        )
    return table if len(rows) == len(table) else table.take(rows)


def selected_if_present(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows that meet those conditions whose columns the table has."""
    return selected(table, {name: own for name, own in where.items() if table.has(name)})
