"""The series and grids among what one run gave: a function's result, or a command's file."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hmwave.axes.axis import MOST_CELLS, MOST_POINTS, Axis
from hmwave.errors import InputError
from hmwave.labelled.index import Doubt, find_index
from hmwave.labelled.parts import read_index
from hmwave.labelled.values import (
    Columns,
    Labelled,
    as_numbers,
    refuse_several_series,
)
from hmwave.problem.grid import Grid, check_cells
from hmwave.problem.series import Series, check_length
from hmwave.tables import ReadOptions, Table
from hmwave.tables.arrays import Stored, of_one_run, unmasked
from hmwave.tables.bundle import Bundle, is_bounds
from hmwave.tables.netcdf import from_xarray
from hmwave.tables.options import TableRequest
from hmwave.tables.records import cell_text, from_columns, from_object, index_columns
from hmwave.tables.roles import ROW_NAMES, SERIES_HINTS, may_be_index, role_of
from hmwave.tables.table import Array
from hmwave.tables.where import selected_if_present


@dataclass(frozen=True)
class Unreadable:
    """An array that cannot be stored. Its `fault` follows its name in a message.

    It has a length, as a `Grid` has, so that both pass for arrays among a run's outputs.
    """

    fault: str

    def __len__(self) -> int:
        return 0


class _Group(NamedTuple):
    """`arrays` of one `length` that share the columns of `labels`."""

    length: int
    labels: list[tuple[str, Any]]
    arrays: dict[str, Any]


Read = dict[str, Any]  # by name: a Grid, an Unreadable, or whatever single value was given


class ResultReader:
    """For a study that wants these single `outputs` and these `series`, and gave these `inputs`."""

    def __init__(
        self,
        outputs: Sequence[str],
        series: Sequence[str],
        inputs: Sequence[str],
        options: ReadOptions,
    ) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self._wanted = list(dict.fromkeys([*outputs, *series]))
        self._options = options
        self._has_series = bool(series)

    def request(self, origin: str = "its table") -> TableRequest:
        hints = SERIES_HINTS * self._has_series
        return TableRequest(origin, self._wanted, self._options, MOST_POINTS, hints=hints)

    def whole(self, result: Any, name: str | None = None) -> Read:
        """From a DataFrame, records, a Dataset, or a DataArray, which may be the output `name`."""
        if hasattr(result, "coords"):
            return self.bundle(from_xarray(result.rename(name) if name else result, self.request()))
        if hasattr(result, "columns"):
            truths = [name for name, dtype in result.dtypes.items() if dtype.kind == "b"]
            result = result.astype(dict.fromkeys(truths, float))
        return self.table(from_object(result, self.request()), is_file=False)

    def mapping(self, given: Mapping[str, Any]) -> dict[str, Grid | str]:
        """Each array as a grid, or what is wrong with it. Those that are an index are left out.

        Arrays that share their labels, or have none and share their length, are one table.
        """
        read: Read = {}
        groups: dict[Hashable, _Group] = {}
        for name, value in given.items():
            try:
                if isinstance(value, Grid | Unreadable):
                    read[name] = value
                elif hasattr(value, "columns") or (
                    _has_coordinates(value) and not self._is_time(name)
                ):
                    read[name] = self._nested(name, value)
                elif (cells := _as_cells(value)) is not None:
                    read[name] = self._bare_grid(name, cells, given)
                else:
                    index, values = _index_and_values(value, keep_text=may_be_index(name))
                    key = len(values), *(_fingerprint(labels) for _, labels in index)
                    groups.setdefault(key, _Group(len(values), index, {})).arrays[name] = values
            except ValueError as error:
                read[name] = _unreadable(error)
        for group in groups.values():
            times = {
                name: values
                for other in groups.values()
                for name, values in other.arrays.items()
                if other.length == group.length and self._is_time(name)
            }
            read |= self._group(group, times)
        return {
            name: own if isinstance(own, Grid) else getattr(own, "fault", "has a single point")
            for name, own in self._without_indexes(read).items()
        }

    def _bare_grid(self, name: str, cells: np.ndarray, given: Mapping[str, Any]) -> Any:
        """An array with no labels. One such as `lat` beside it labels a dimension of its length."""
        arrays = {
            other: Stored.of(np.asarray(own))
            for other, own in given.items()
            if may_be_index(other) and other not in self._wanted and np.shape(own) != ()
            if not isinstance(own, Grid | Unreadable) and cells.shape.count(len(own)) == 1
        }
        bundle = of_one_run(arrays | {name: Stored.of(cells)}, self.request())
        return self._array(bundle.array(name))

    def _is_time(self, name: str) -> bool:
        """Whether an array of this name indexes others as long, even if their labels differ."""
        is_named_so = role_of(name) in ("time", "t") or name in (self._options.index or ())
        return is_named_so and name not in self._wanted

    def _group(self, group: _Group, times: dict[str, Any]) -> Read:
        declared = [name or ROW_NAMES for name, _ in group.labels]
        times = {name: values for name, values in times.items() if name not in declared}
        columns = [*group.labels, *(times | group.arrays).items()]
        try:
            read = self.table(
                from_columns(columns, replace(self.request(), declared=declared)), False
            )
        except InputError as error:
            return dict.fromkeys(group.arrays, _unreadable(error))
        # An index is an output too, until it is known to be that of another.
        for name in group.arrays.keys() - read.keys():
            with suppress(ValueError):
                read[name] = Series.checked(
                    Axis.positions(group.length), as_numbers(group.arrays[name])
                )
        return {name: read[name] for name in group.arrays if name in read}

    def _without_indexes(self, read: Read) -> Read:
        indexes = {
            column
            for name, own in read.items()
            if isinstance(own, Series) and own.axis.kind != "unsettled"
            for column in own.axis.columns
        }
        return {
            name: own for name, own in read.items() if name not in indexes or name in self._wanted
        }

    def _nested(self, name: str, value: Any) -> Any:
        """One output that is a DataArray, or a DataFrame with its index among the columns."""
        if not hasattr(value, "columns"):
            return self.whole(value, name)[name]
        read = self.whole(value.rename(columns=str))
        if name not in read and len(read) != 1:
            raise ValueError(
                f"has the shape {value.shape}, and no column of that name. Give it one"
            )
        return read.get(name, next(iter(read.values())))

    def bundle(self, bundle: Bundle) -> Read:
        """Every variable that is one number or one series, and any other that is wanted.

        Other grids are kept too, the smallest first, as far as they add up to one large grid.
        """
        spare = sorted(bundle.grids(), key=lambda name: bundle.variables[name].size)
        totals = np.cumsum([bundle.variables[name].size for name in spare])
        wanted = [*bundle.expected(), *spare[: (totals <= MOST_CELLS).sum()]]
        read: Read = {}
        for name, own in bundle.variables.items():
            is_plain = len(own.dims) < 2 and own.size <= MOST_POINTS and not own.is_text
            is_coordinate = own.dims == (name,) or is_bounds(name)
            if name in wanted or (is_plain and not is_coordinate):
                read[name] = self._array(bundle.array(name)) if own.dims else own.values.item()
        return self._without_indexes(read)

    def _array(self, array: Array) -> Grid | Unreadable:
        try:
            if len(array.coordinates) > 1:
                return Labelled.of(array, [*self._wanted, *self._inputs]).grid()
            return Labelled.along(array, [self._index(array.coordinates[0], [], False)[1]]).grid()
        except ValueError as error:
            return _unreadable(error)

    def table(self, table: Table, is_file: bool) -> Read:
        """One row of numbers, or a row for each point of an index."""
        table = selected_if_present(table, self._options.where or {}).with_row_names()
        table = _without_padding(table)
        columns = Columns(table, self._wanted)
        if not len(table):
            raise InputError(f"{table.origin} has no rows. Write one, or one for each point.")
        index, axis = self._axis_of_rows(table, columns, is_file) if len(table) > 1 else ([], None)
        read: Read = {}
        for name in [*columns.names, *table.ignored([*columns.used, *index, *table.declared])]:
            try:
                values = columns.values(name)
            except InputError:
                if is_file and name in columns.names:
                    raise
                read[name] = Unreadable("holds something other than numbers")
                continue
            rows = np.flatnonzero(columns.rows_of(name))
            try:
                read[name] = self._output(name, axis and axis[rows], values[rows], is_file)
            except ValueError as error:
                read[name] = _unreadable(error)
        return read

    def _output(self, name: str, axis: Axis | None, values: np.ndarray, is_file: bool) -> Any:
        known = np.unique(values[np.isfinite(values)])
        # In a file, an output that is wanted as one number may stand in one row, or in all.
        if axis is None or (is_file and len(known) <= (name in self._outputs)):
            return known[0] if len(known) else math.nan
        return Series.checked(axis, values)

    def _axis_of_rows(
        self, table: Table, columns: Columns, is_file: bool
    ) -> tuple[list[str], Axis]:
        has_series = not set(columns.names) <= set(self._outputs)
        # A file may have any name for its index if it holds a series, or has one column to spare.
        by_place = is_file and (has_series or len(table.ignored(columns.used)) == 1)
        index, axis = self._index(table, columns.used, by_place)
        if axis.kind == "unsettled":
            return index, axis
        if is_file and not index and self._options.index is None:
            raise InputError(
                f"{table.origin} has {len(table)} rows, not one row with a column an output. For "
                "series, add a column named 'at' with their index"
            )
        used = [*columns.used, *index, *(self._options.where or ())]
        refuse_several_series(table, used, axis, columns.codes)
        return index, axis

    def _index(self, table: Table, used: list[str], is_file: bool) -> tuple[list[str], Axis]:
        """Its columns and its axis. One in doubt is unsettled, so that the run is not lost."""
        try:
            index = find_index(table, [*used, *self._wanted, *self._inputs], is_file)
        except Doubt as doubt:
            own = read_index(table, [ROW_NAMES] * (table.has(ROW_NAMES) and not is_file))
            # Row names that recur could not hold a series.
            own = own if len(np.unique(own.at)) == len(own) else Axis.positions(len(own))
            columns = [name for name in doubt.columns if name != ROW_NAMES]
            return [], replace(own, kind="unsettled", name=", ".join(columns))
        return index, read_index(table, index)


def _without_padding(table: Table) -> Table:
    """Without rows that are NaN throughout, even in their time, which a solver did not reach."""
    if {"time", "t"}.isdisjoint(map(role_of, table.columns)) or not all(table.columns):
        return table
    if not all(map(table.holds_numbers, table.columns)):
        return table
    padding = np.isnan(table.numbers(table.columns, missing_ok=True)).all(axis=1)
    return (
        table.take(np.flatnonzero(~padding)) if padding.any() and len(table.columns) > 1 else table
    )


def _unreadable(error: ValueError) -> Unreadable:
    is_whole = isinstance(error, InputError)
    return Unreadable(f"cannot be read: {str(error).rstrip('.')}" if is_whole else str(error))


def _has_coordinates(value: Any) -> bool:
    """Whether it is a DataArray that is more than its values."""
    has_dimensions = sum(size > 1 for size in getattr(value, "shape", ())) > 1
    return hasattr(value, "coords") and (
        has_dimensions or any(own.ndim for own in value.coords.values())
    )


def _as_cells(given: Any) -> np.ndarray | None:
    """An array or nested lists, if they have two dimensions or more."""
    if (
        isinstance(given, list | tuple)
        and given
        and isinstance(given[0], list | tuple | np.ndarray)
    ):
        given = as_numbers(given)
    elif hasattr(given, "shape") and len(given.shape) > 1:
        check_cells(given.shape)
    else:
        return None
    cells = unmasked(given).squeeze()
    return cells if cells.ndim > 1 else None


def _fingerprint(labels: Any) -> Hashable:
    array = np.asarray(labels)
    return array.tobytes() if array.dtype.kind in "fiumM" else tuple(map(str, labels))


def _index_and_values(given: Any, keep_text: bool) -> tuple[list[tuple[str, Any]], Any]:
    """From a pandas Series, a mapping from label to value, or an array or list."""
    index = []
    if isinstance(given, Mapping):
        labels = list(map(cell_text, given))
        index = [("", labels)] * (labels != list(map(str, range(len(labels)))))
        given = list(given.values())
    elif hasattr(given, "coords"):
        given = given.to_numpy()
    elif hasattr(given, "iloc"):
        index = [(str(name), level) for name, level in index_columns(given.index)]
    check_length(len(given))
    values = given
    if not (keep_text and isinstance(next(iter(given)), str)):
        with suppress(ValueError):
            values = as_numbers(given)
    return index, values.ravel() if isinstance(values, np.ndarray) else values
