"""Series in the tables that are ingested: in a row for each run and point, or in arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.labels import looks_like_time
from hmwave.errors import InputError
from hmwave.labelled.index import find_index
from hmwave.labelled.members import names_members
from hmwave.labelled.parts import combined_codes, read_index
from hmwave.labelled.values import Columns, Labelled, refuse_several_series
from hmwave.problem.problem import Problem
from hmwave.problem.series import Series
from hmwave.tables import Table, listing, name_key
from hmwave.tables.options import TableRequest
from hmwave.tables.records import from_columns
from hmwave.tables.roles import ROW_NAMES, is_counter, may_be_index, role_of
from hmwave.tables.table import Array


class WithSeries(NamedTuple):
    """A `table` with one row a run, and by name each run's series, or None if it has none."""

    table: Table
    series: dict[str, list[Series | None]]


def with_series(
    table: Table, problem: Problem, ids: Sequence[str], notes: Sequence[str]
) -> WithSeries:
    """The table's runs and their series. `ids` may name its runs, and `notes` are no index."""
    if table.arrays:
        return _from_arrays(table, problem)
    return _LongTable(table, problem, ids, notes).read() or WithSeries(table, {})


def _from_arrays(table: Table, problem: Problem) -> WithSeries:
    known = [*problem.points, *problem.outputs, *problem.targets, *problem.inputs.every]
    spelt = {name_key(name): name for name in known} | {name: name for name in known}
    series = {}
    for variable, array in table.arrays.items():
        name = spelt.get(variable) or spelt.get(name_key(variable), "")
        is_series = name in problem.points or (name in problem.outputs and not table.has(name))
        if is_series and len(array.coordinates) == 1:
            series[name] = _of_array(table, name, array, known)
        elif is_series or (name and not table.has(name)):
            raise _too_many_dimensions(table, name, array, is_series)
    return WithSeries(table.take(np.arange(len(table)), without=series), series)


def _too_many_dimensions(table: Table, name: str, array: Array, is_series: bool) -> InputError:
    along = {own.declared[0]: own for own in array.coordinates}
    dim = min(along, key=lambda dim: role_of(dim) not in (None, "place", "series"))
    place = along[dim].first(dim) if along[dim].has(dim) else "0"
    need = "a series has one dimension" if is_series else "the study needs one number a run"
    return InputError(
        f"{table.origin}: besides the runs, '{name}' lies along {listing(list(along))}, but "
        f"{need}. Pick one place, as with {table.options.spelt('where', (dim, place))}."
    )


def _of_array(table: Table, name: str, array: Array, used: Sequence[str]) -> list[Series | None]:
    shared = None if array.by_run else Labelled.of(array, used)
    series: list[Series | None] = []
    for row in range(len(table)):
        try:
            own = shared.series(row) if shared else _own_index(table, array, row, used)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{table.where(row)}: '{name}' {error}.") from None
        series.append(own if own and np.isfinite(own.values).any() else None)
    return series


def _own_index(table: Table, array: Array, row: int, used: Sequence[str]) -> Series | None:
    """A run whose index is its own. Places with no label only pad it to the others' length."""
    request = TableRequest(table.where(row), options=table.options, max_rows=array.values[row].size)
    index = from_columns([(name, own[row].ravel()) for name, own in array.by_run.items()], request)
    rows = np.flatnonzero(index.texts(index.columns[0]))
    return (
        Labelled.of(Array(array.values[row, rows], [index.take(rows)]), used).series()
        if len(rows)
        else None
    )


class _LongTable:
    """A table that may have a row for each run and each point of its series.

    `certain` are outputs known to be series, and `possible` ones are series if they vary within a
    run. Other outputs must not.
    """

    def __init__(
        self, table: Table, problem: Problem, ids: Sequence[str], notes: Sequence[str]
    ) -> None:
        self.table = table
        self.problem = problem
        outputs = problem.output_names
        inputs = [*problem.inputs.every, *["seed"] * bool(problem.waves.replicates)]
        whole = [
            name
            for name, own in problem.points.items()
            if name not in outputs and name not in inputs and not any(map(table.has, own.names))
        ]
        self.columns = Columns(table, [*whole, *outputs])
        self.certain = [name for name in self.columns.names if name in whole]
        self.possible = [
            n for n in self.columns.names if n in problem.outputs and n not in problem.targets
        ]
        spare = table.ignored([*self.columns.used, *inputs, *notes])
        self.labels = [
            name
            for name in spare
            if name in ids
            or role_of(name) == "member"
            or (names_members(table, name) and not (is_counter(name) or name in table.declared))
        ]
        self.keys = [*self.labels, *filter(table.has, inputs)]
        self.used = [*self.keys, *notes, *self.columns.used]

    def read(self) -> WithSeries | None:
        """None if the table is not a long one."""
        table = self.table
        if not len(table) or not (self.certain or (self.possible and self._recurs())):
            return None
        index = find_index(table, self.used, is_file=bool(self.certain))
        if index == [ROW_NAMES] and not looks_like_time(table.first(ROW_NAMES)):
            index = index * bool((table.column(ROW_NAMES) % 1).any())  # else they count the rows
        if not index and not self.certain:
            return None
        if not index and table.options.index is None:
            raise InputError(
                f"{table.origin} has a column for the series {listing(self.certain)}, but no index "
                "to go with it. Give a row for each run and point, with the point in a column named 'at'."
            )
        axis = read_index(table, index)
        if not self.keys:
            self.keys = self._other_labels(index)
        codes = self._codes()
        stack = [table.distinct(self.columns.used[0])[1]] * (
            self.columns.used != self.columns.names
        )
        refuse_several_series(
            table,
            [*self.used, *self.keys, *index, *(table.options.where or ())],
            axis,
            [codes, *stack],
        )
        order = np.argsort(codes, kind="stable")
        groups = sorted(
            np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda rows: rows[0]
        )
        return self._by_run(index, axis, groups)

    def _codes(self) -> np.ndarray:
        """Which run each row is of."""
        codes = [self.table.distinct(key)[1] for key in self.keys]
        return combined_codes(codes) if codes else np.zeros(len(self.table), np.int32)

    def _recurs(self) -> bool:
        """Whether runs have several rows each. Those of a noisy study with no id may be replicates."""
        if not self.keys or (self.problem.emulator.noisy and not self.labels):
            return False
        return 2 * (self._codes().max() + 1) <= len(self.table)

    def _other_labels(self, index: Sequence[str]) -> list[str]:
        """The only spare column whose cells recur, which must be what tells the runs apart."""
        spare = [
            name
            for name in self.table.ignored([*self.used, *index])
            if role_of(name) is None and not may_be_index(name)
        ]
        recurring = [
            name for name in spare if 2 * len(self.table.distinct(name)[0]) <= len(self.table)
        ]
        return recurring if len(recurring) == 1 else []

    def _by_run(self, index: list[str], axis: Axis, groups: list[np.ndarray]) -> WithSeries:
        table = self.table
        series: dict[str, list[Series | None]] = {}
        given: dict[str, np.ndarray] = {}
        for name in self.columns.names:
            values = self.columns.values(name)
            low, high = (
                np.array([f.reduce(values[rows]) for rows in groups]) for f in (np.fmin, np.fmax)
            )
            if name in self.certain or (name in self.possible and (low < high).any()):
                series[name] = self._series(name, axis, values, groups, bool(index))
            elif (low < high).any():
                changing = groups[int((low < high).argmax())]
                raise InputError(
                    f"{table.where(int(changing[0]))}: '{name}' changes along {listing(index)}, "
                    "but its target is one number. Give the target `at`."
                )
            else:
                given[name] = low
        gone = [*index, *self.columns.used, *filter(is_counter, table.ignored(self.used))]
        return WithSeries(table.take(np.array([rows[0] for rows in groups]), given, gone), series)

    def _series(
        self, name: str, axis: Axis, values: np.ndarray, groups: list[np.ndarray], has_index: bool
    ) -> list[Series | None]:
        foreign = self._points_of_others(name, axis, values)
        series: list[Series | None] = []
        shared = axis[:0]
        for group in groups:
            rows = self.columns.own(name, group)
            rows = rows if foreign is None else rows[~foreign[rows]]
            if not np.isfinite(values[rows]).any():
                series.append(None)
                continue
            own = axis[rows] if has_index else Axis.positions(len(rows))
            shared = shared if shared.same_as(own) else own  # which spares a copy for each run
            try:
                series.append(Series.checked(shared, values[rows]))
            except ValueError as error:
                raise InputError(
                    f"{self.table.where(int(rows[0]))}: the series '{name}' that starts here "
                    f"{error}. Give each run its own id in a 'run' column, and one row for each point."
                ) from None
        return series

    def _points_of_others(self, name: str, axis: Axis, values: np.ndarray) -> np.ndarray | None:
        """In a table from `export --series`, the rows that are there only for another series.

        They are at places where no run has this one, and another has a value.
        """
        others = self.table.ignored(["run", "at", name])
        if (
            self.table.columns[:2] != ["run", "at"]
            or not others
            or self.keys != ["run"]
            or np.isfinite(values).all()
        ):
            return None
        has_other = np.any(
            [np.array(self.table.texts(other), dtype=bool) for other in others], axis=0
        )
        return has_other & ~np.isin(axis.at, axis.at[np.isfinite(values)])
