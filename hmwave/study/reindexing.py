"""Stored series along the index that the study file names, whatever they were stored along.

A run whose index was in doubt, or was missed by an earlier release, holds that index as another of
its series. So `index` under [simulator] mends it as it is read, and the store is never changed.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.labelled.parts import read_index
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.series import Series
from hmwave.study.store import Store
from hmwave.tables import ReadOptions
from hmwave.tables.options import TableRequest
from hmwave.tables.records import from_columns


def stored_series(
    store: Store, problem: Problem, name: str, ids: Sequence[int]
) -> Iterator[tuple[int, Grid]]:
    """As `Store.series`, along the study file's index."""
    index = problem.simulator.index
    for run_id, series in store.series(name, ids):
        axis = series.axes[0]
        if index == () and axis.kind == "unsettled":
            series = replace(series, axes=(Axis(series.at),))
        elif index and isinstance(series, Series) and axis.name != ", ".join(index):
            beside = [own for column in index for _, own in store.series(column, [run_id])]
            if len(beside) == len(index) and all(
                np.array_equal(own.at, series.at) for own in beside
            ):
                series = _along(series, dict(zip(index, beside, strict=True)), problem)
        yield run_id, series


def _along(series: Series, index: dict[str, Grid], problem: Problem) -> Series:
    """As it is, if those are no index."""
    options = ReadOptions(date_format=problem.simulator.date_format)
    request = TableRequest("the store", options=options, max_rows=len(series))
    with suppress(ValueError):
        table = from_columns([(name, own.values) for name, own in index.items()], request)
        return Series.checked(read_index(table, list(index)), series.values)
    return series
