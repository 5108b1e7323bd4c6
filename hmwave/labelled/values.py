"""Values along their indexes, from an array of any number of dimensions or from a table's rows.

A value that is blank, NaN, infinite, masked or spelt as missing is NaN at its place. It is never
left out, as the series would then be read across the gap.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.errors import InputError
from hmwave.labelled.index import find_index
from hmwave.labelled.parts import combined_codes, read_index
from hmwave.problem.grid import Grid
from hmwave.problem.series import Series
from hmwave.tables import Table, field_of, listing, name_key
from hmwave.tables.arrays import is_made_up
from hmwave.tables.numbers import is_number
from hmwave.tables.roles import is_counter, role_of
from hmwave.tables.table import Array


@dataclass(frozen=True)
class Labelled:
    """`values`, with an axis for each of their last dimensions. One before those is the runs'."""

    values: np.ndarray
    axes: Sequence[Axis]
    units: str = ""

    @classmethod
    def of(cls, array: Array, used: Collection[str] = ()) -> "Labelled":
        """Each dimension is indexed by its coordinates, of which none that is `used` counts."""
        tables = array.coordinates
        if len(tables) > 1:
            return cls.along(array, [_grid_axis(table, used) for table in tables])
        return cls.along(array, [read_index(tables[0], find_index(tables[0], used, False))])

    @classmethod
    def along(cls, array: Array, axes: Sequence[Axis]) -> "Labelled":
        units = dict(array.units)
        own_units = units.pop("", "")
        axes = [replace(axis, units=units.get(axis.name or "", "")) for axis in axes]
        return cls(array.values, axes, own_units)

    def grid(self, run: int | None = None) -> Grid:
        """All, or one run's. ValueError says what is wrong, to follow the output's name."""
        values = self.values if run is None else self.values[run]
        if len(self.axes) == 1:
            return Series.checked(self.axes[0], as_numbers(values), self.units)
        is_single = values.dtype == np.float32 and not np.ma.isMaskedArray(values)
        return Grid.of(self.axes, values if is_single else as_numbers(values), self.units)


def _grid_axis(table: Table, used: Collection[str]) -> Axis:
    """A dimension's own coordinate, or else its one index. Without either it has positions."""
    dimension = table.declared[0]
    has_own = dimension in table.columns
    with suppress(InputError):
        index = [dimension] if has_own else find_index(table, used, is_file=False)
        axis = read_index(table, index)
        if index and len(np.unique(axis.at)) == len(axis):
            return axis
    names = np.array(table.texts(dimension), dtype=object) if has_own else None
    name = "" if is_made_up(dimension) else dimension
    return replace(Axis.positions(len(table)), name=name, names=names)


def as_numbers(values: object) -> np.ndarray:
    """As doubles, with NaN for None and for what is masked."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(values)
        if array.dtype.kind not in "mM":
            return np.ma.filled(array.astype(float, copy=False), np.nan)
    except (TypeError, ValueError):
        pass
    raise ValueError("holds something other than numbers")


def _stack(table: Table, names: Sequence[str]) -> list[str]:
    """The columns of names and of values, if the table lists outputs as in variable,time,value."""
    values = [column for column in table.ignored([]) if field_of(column) == "value"]
    if len(values) != 1 or any(map(table.has, names)):
        return []
    keys = set(map(name_key, names))
    for column in table.ignored(values):
        is_named_so = role_of(column) == "series" or field_of(column) == "name"
        if is_named_so and not keys.isdisjoint(map(name_key, table.labels(column)[0])):
            return [column, *values]
    return []


class Columns:
    """The outputs in a table: each in a column of its name, or all stacked in one.

    Attributes
    ----------
    names : those that it has.
    used : the columns that hold them.
    codes : if they are stacked, one array that tells their rows apart.
    """

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self._table = table
        self._stack = _stack(table, names)
        self._rows: dict[str, np.ndarray] = {}
        self.codes: list[np.ndarray] = []
        if self._stack:
            labels, codes = table.labels(self._stack[0])
            self.codes.append(codes)
            spelt = {name_key(name): name for name in names}
            meant = np.array([n if n in names else spelt.get(name_key(n), "") for n in labels])
            self._rows = {
                name: (meant == name)[codes] for name in dict.fromkeys(meant.tolist()) if name
            }
        self.names = list(self._rows or filter(table.has, dict.fromkeys(names)))
        self.used = self._stack or self.names

    def rows_of(self, name: str) -> np.ndarray:
        """Whether each row is one of this output's."""
        return self._rows.get(name, np.ones(len(self._table), bool))

    def values(self, name: str) -> np.ndarray:
        """For every row of the table. The name may be that of any other column too."""
        if name not in self._rows:
            return self._table.column(name, missing_ok=True)
        values = self._table.column(self._stack[1], missing_ok=True)
        return np.where(self._rows[name], values, np.nan)


def refuse_several_series(
    table: Table,
    used: Collection[str],
    axis: Axis,
    within: Sequence[np.ndarray] = (),
    observed: str | None = None,
) -> None:
    """Refuse a table in which a column, such as `site`, tells several series apart.

    `within` has codes for what is meant to be several, such as the runs. `observed` is the column
    of readings, if the table is of observations. Other tables' spare columns may be outputs, so
    those need more evidence.
    """
    spare = [n for n in table.ignored(used) if role_of(n) != "note" and not is_counter(n)]
    if not spare:
        return
    groups = combined_codes(within) if within else np.zeros(len(table), np.int32)
    points = combined_codes([groups, np.searchsorted(np.unique(axis.at), axis.at)])
    repeats = points.max() + 1 < len(table)
    for name in spare:
        is_text = not is_number(table.first(name))
        is_named_so = role_of(name) == "series" and bool(is_text or observed or repeats)
        if not (is_named_so or repeats or observed):
            continue
        labels, codes = table.labels(name)
        count = combined_codes([groups, codes]).max() + 1
        if count == groups.max() + 1:  # it is the same throughout each
            continue
        # Among observations, whole numbers may be a code or a part of the date.
        are_codes = bool(observed) and all(map(str.isdecimal, labels))
        is_label = (is_text or are_codes) and count < len(table) and "" not in labels
        parts_repeats = (2 * count <= len(table) or are_codes) and combined_codes(
            [points, codes]
        ).max() > points.max()
        if (
            is_named_so
            or parts_repeats
            or (observed and is_label and _is_key(table, name, observed, axis, codes))
        ):
            example = table.options.spelt("where", (name, labels[0]))
            of_date = " If it is a part of the date, add it to the index."
            raise InputError(
                f"{table.origin}: the column {listing([name])} holds {listing(labels, 4)}, so the "
                f"rows seem to be of several series. Pick one, as with {example}. To take several "
                f"as one series, list them all.{of_date * are_codes}"
            )


def _is_key(table: Table, name: str, observed: str, axis: Axis, codes: np.ndarray) -> bool:
    """Whether it is text before the readings, as keys are, or changes where the index restarts."""
    steps = np.diff(axis.at)
    restarts = steps * np.sign(np.median(steps)) < 0
    comes_first = table.columns.index(name) < table.columns.index(observed)
    comes_first &= not is_number(table.first(name))
    return comes_first or bool(restarts.any() and np.array_equal(np.diff(codes) != 0, restarts))
