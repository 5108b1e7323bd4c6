"""Long tables, which have a row for each run and each point of its series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.labels import looks_like_time
from hmwave.errors import InputError
from hmwave.labelled.index import find_index
from hmwave.labelled.parts import combined_codes, read_index
from hmwave.labelled.values import Columns, refuse_several_series
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.series import Series
from hmwave.tables import Table, listing
from hmwave.tables.numbers import parse
from hmwave.tables.roles import ROW_NAMES, is_counter, role_of


class WithSeries(NamedTuple):
    """A `table` with one row a run, and by name each run's series, or None if it has none."""

    table: Table
    series: dict[str, list[Grid | None]]


def from_rows(
    table: Table, problem: Problem, ids: Sequence[str], notes: Sequence[str]
) -> WithSeries:
    """The table's runs and any series. `ids` may name its runs, and `notes` are no index."""
    long = _LongTable(table, problem, notes)
    if not len(table) or not (long.certain or long.possible):
        return WithSeries(table, {name: [] for name in long.certain})
    long.group(ids)
    # Without a target on a series, it takes runs that recur. Rows of a noisy study that have only
    # their parameters may be replicates.
    is_labelled = not set(long.keys) <= set(long.inputs)
    recur = long.keys and _recur(long.runs) and (is_labelled or not problem.emulator.noisy)
    index = long.index() if long.certain or recur else None
    return WithSeries(table, {}) if index is None else long.by_run(index)


def _by_value(table: Table, name: str) -> np.ndarray:
    """A code for each row's cell, which is the same for 0.5 and 0.50."""
    labels, codes = table.labels(name)
    meanings = [
        label if (number := parse(label)) is None or abs(number) > 2**53 else repr(number)
        for label in labels
    ]
    return np.unique(meanings, return_inverse=True)[1].astype(np.int32)[codes]


def _recur(codes: np.ndarray) -> bool:
    """Whether the codes come twice each or more, on average."""
    return 2 * (codes.max() + 1) <= len(codes)


class _LongTable:
    """A table that may be a long one.

    Attributes
    ----------
    certain : its outputs that are known to be series.
    possible : those that are series if they vary within a run. Other outputs must not.
    keys : the columns that tell its runs apart.
    runs : a code for the run of each row.
    """

    def __init__(self, table: Table, problem: Problem, notes: Sequence[str]) -> None:
        self.table = table
        self.inputs = [*problem.inputs.every, *["seed"] * bool(problem.waves.replicates)]
        outputs = problem.given_outputs
        whole = [
            name
            for name, own in problem.points.items()
            if name not in (*problem.output_names, *problem.derived, *self.inputs)
            if not any(map(table.has, own.names))
        ]
        whole += [name for name in problem.grids if name in outputs]
        self.columns = Columns(table, [*whole, *outputs])
        listed = set(problem.possible_arrays)
        self.certain = [name for name in self.columns.names if name in whole]
        self.possible = [name for name in self.columns.names if name in listed]
        self.keys: list[str] = []
        self.runs = np.zeros(len(table), np.int32)
        self._others = [*notes, *self.columns.used, *(table.options.where or ())]

    @property
    def used(self) -> list[str]:
        return [*self.keys, *self._others]

    def group(self, ids: Sequence[str]) -> None:
        """By id and parameters, and by any label such as `member` that leaves a run its rows."""
        for name in filter(self.table.has, [*ids, *self.inputs]):
            self._add_key(name)
        for name in self.table.ignored(self.used):
            if role_of(name) == "member":
                self._add_key(name, only_if_runs_recur=len(self.table) > 1)

    def _add_key(self, name: str, only_if_runs_recur: bool = False) -> None:
        runs = combined_codes([self.runs, _by_value(self.table, name)])
        if _recur(runs) or not only_if_runs_recur:
            self.keys.append(name)
            self.runs = runs

    def index(self) -> list[str] | None:
        """Its columns, or none for positions; None if the table is not a long one after all."""
        table = self.table
        index = find_index(table, self.used, is_file=bool(self.certain))
        if index == [ROW_NAMES] and not looks_like_time(table.first(ROW_NAMES)):
            only_count = not (table.column(ROW_NAMES) % 1).any()
            index = [] if only_count else index
        if index or (self.certain and table.options.index is not None):
            return index
        if self.certain:
            raise InputError(
                f"{table.origin} has a column for the series {listing(self.certain)}, but no index "
                "to go with it. Give a row for each run and point, with the point in a column "
                "named 'at'."
            )
        return None

    def by_run(self, index: list[str]) -> WithSeries:
        table = self.table
        axis = read_index(table, index)
        spare = [name for name in table.ignored([*self.used, *index]) if role_of(name) is None]
        if not self.keys and len(spare) == 1:  # whatever its name, it must label the runs
            self._add_key(spare[0], only_if_runs_recur=True)
        refuse_several_series(table, [*self.used, *index], axis, [self.runs, *self.columns.codes])
        order = np.argsort(self.runs, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.runs[order])) + 1)
        groups.sort(key=lambda rows: rows[0])
        series: dict[str, list[Grid | None]] = {}
        numbers: dict[str, np.ndarray] = {}
        for name in self.columns.names:
            values = self.columns.values(name)
            low = np.array([np.fmin.reduce(values[rows]) for rows in groups])
            varies = low < [np.fmax.reduce(values[rows]) for rows in groups]
            if name in self.certain or (name in self.possible and varies.any()):
                series[name] = self._series(name, axis, values, groups)
            elif varies.any():
                raise InputError(
                    f"{table.where(int(groups[varies.argmax()][0]))}: '{name}' changes along "
                    f"{listing(index)}, but its target is one number. Give the target `at`."
                )
            else:
                numbers[name] = low
        gone = [*index, *self.columns.used, *filter(is_counter, table.ignored(self.used))]
        return WithSeries(table.take(np.array([rows[0] for rows in groups]), numbers, gone), series)

    def _series(
        self, name: str, axis: Axis, values: np.ndarray, groups: list[np.ndarray]
    ) -> list[Grid | None]:
        is_own = self.columns.rows_of(name) & ~self._only_for_others(name, axis, values)
        series: list[Grid | None] = []
        shared = axis[:0]
        for group in groups:
            rows = group[is_own[group]]
            if not np.isfinite(values[rows]).any():
                series.append(None)
                continue
            own = Axis.positions(len(rows)) if axis.kind == "positions" else axis[rows]
            shared = shared if shared.same_as(own) else own  # which spares a copy for each run
            try:
                series.append(Series.checked(shared, values[rows]))
            except ValueError as error:
                raise InputError(
                    f"{self.table.where(int(rows[0]))}: the series '{name}' that starts here "
                    f"{error}. Give each run its own id in a 'run' column, and one row for each "
                    "point."
                ) from None
        return series

    def _only_for_others(self, name: str, axis: Axis, values: np.ndarray) -> np.ndarray:
        """In a table from `export --series`, the rows that are there only for another series.

        They are at places where no run has this one, and another has a value.
        """
        table = self.table
        is_export = table.columns[:2] == ["run", "at"] and self.keys == ["run"]
        has_other = np.zeros(len(table), bool)
        if not is_export or np.isfinite(values).all():
            return has_other
        for other in table.ignored(["run", "at", name]):
            labels, codes = table.labels(other)
            has_other |= np.array(labels, dtype=bool)[codes]
        return has_other & ~np.isin(axis.at, axis.at[np.isfinite(values)])
