"""Rows that a spreadsheet's user adds below the data, such as "Total" and "Average"."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from hmwave.errors import InputError, warn
from hmwave.tables.names import quote
from hmwave.tables.table import Table

_SURE = r"(?:grand |sub-?)?totals?|sums?|summe|gesamt|averages?|avg|mittelwert|moyenne"
# These may also label a run, such as the one at the priors' means.
_POSSIBLE = (
    r"mean|median|min(?:imum)?|max(?:imum)?|sd|std|st(?:an)?d(?:ard)?[ .]*dev\w*|count|\d\d%"
)
SUMMARY = rf"(?:{_SURE}|{_POSSIBLE})[.:]?"
_ROUNDING = 0.01  # relative, for a statistic that was printed with few digits


@np.errstate(over="ignore", invalid="ignore")
def is_statistic(value: float, others: np.ndarray) -> bool:
    """Whether a number is the sum, the mean or another usual summary of the others."""
    if not len(others := others[np.isfinite(others)]):
        return False
    spread = others.std() * np.sqrt([1, len(others) / max(len(others) - 1, 1)])
    totals = others.sum(), others.mean(), np.sqrt((others**2).sum()), len(others)
    usual = [*totals, *spread, *np.quantile(others, [0, 0.25, 0.5, 0.75, 1])]
    return bool(np.isclose(usual, value, rtol=_ROUNDING, atol=0).any())


def leave_out(table: Table, labels: dict[int, str]) -> Table:
    """The table without the rows that have these labels, and a warning."""
    if not labels:
        return table
    shown = ", ".join(dict.fromkeys(map(quote, labels.values())))
    warn(
        f"{table.where(min(labels))}: left out {shown}, as a summary of the other rows. If it is "
        "data, give it another label."
    )
    return table.take(np.setdiff1d(np.arange(len(table)), list(labels)))


def without_summaries(table: Table, read: Iterable[str]) -> Table:
    """Without the rows that are labelled as summaries, in any column but those to be `read`."""
    read = list(filter(table.has, read))
    labels = table.labelled(SUMMARY, read)
    if not labels or 2 * len(labels) > len(table) + 8:  # then they are the kinds of the rows
        return table
    counts = np.unique(list(labels.values()), return_counts=True)
    rare = set(counts[0][counts[1] <= max(1, len(table) / 5)])
    others = np.setdiff1d(np.arange(len(table)), list(labels))
    columns = []
    for name in read:
        with suppress(InputError):
            columns.append(table.column(name, missing_ok=True))

    def summarises(row: int) -> bool:
        given = [column for column in columns if np.isfinite(column[row])]
        sure = re.match(_SURE, labels[row], re.IGNORECASE)
        return bool(sure) or all(is_statistic(column[row], column[others]) for column in given)

    chosen = {row: label for row, label in labels.items() if label in rare and summarises(row)}
    return leave_out(table, chosen) if len(others) else table
