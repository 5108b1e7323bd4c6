"""Arrays along named dimensions, which is what NetCDF files, Datasets and .npz files hold.

Nothing is loaded until its size has been checked, and nothing that was not asked for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hmwave.axes.axis import MOST_POINTS
from hmwave.errors import InputError
from hmwave.tables.limits import MAX_ARRAY_VALUES, MAX_COLUMNS, MAX_LOADED_VALUES, too_large
from hmwave.tables.names import listing, name_key
from hmwave.tables.options import TableRequest
from hmwave.tables.records import cell_text, column_of, from_columns
from hmwave.tables.roles import may_be_index, role_of
from hmwave.tables.table import Array, Table
from hmwave.tables.where import chosen

Key = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array that `load` gives a part of. Missing numbers are NaN, and times are text.

    `is_coordinate` is None if the source does not say. `key` is the part that is left after
    selections, which has the `dims` and `shape`.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    load: Callable[[Key], np.ndarray]
    is_text: bool = False
    is_coordinate: bool | None = None
    key: Key | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _loaded(self) -> np.ndarray:
        return np.asarray(self.load(self.key or (slice(None),) * len(self.dims)))

    @cached_property
    def values(self) -> np.ndarray:
        """They are kept, as a coordinate is asked for by every variable along it."""
        return self._loaded()

    @cached_property
    def may_be_coordinate(self) -> bool:
        """Where the source does not say, it is taken for one if it rises or falls throughout."""
        if self.is_coordinate is not None or self.is_text:
            return bool(self.is_coordinate)
        steps = np.diff(self._loaded().astype(float))  # not kept, as it may never be wanted
        return bool((steps > 0).all() or (steps < 0).all())

    def at(self, dim: str, place: int) -> Self:
        """At one place along a dimension, which it then lacks."""
        if dim not in self.dims:
            return self
        axis = self.dims.index(dim)
        key = list(self.key or (slice(None),) * len(self.dims))
        key[[i for i, part in enumerate(key) if isinstance(part, slice)][axis]] = place
        dims = self.dims[:axis] + self.dims[axis + 1 :]
        return replace(
            self, dims=dims, shape=self.shape[:axis] + self.shape[axis + 1 :], key=tuple(key)
        )


class Bundle:
    """The variables of one source, cut down to what the request selects.

    Dimensions of length 1 are taken away. A variable along a dimension whose labels are expected
    names, such as `values(parameter, run)`, becomes a variable for each of those names.
    """

    def __init__(self, variables: dict[str, Variable], request: TableRequest) -> None:
        self.variables = variables
        self._request = request
        self._loaded = 0
        # The length of every dimension, even of those that are taken away below.
        self._sizes = {
            dim: size
            for own in variables.values()
            for dim, size in zip(own.dims, own.shape, strict=True)
        }
        for name, wanted in (request.options.where or {}).items():
            self._select(name, wanted)
        for dim in self._sizes:
            self._split(dim)
        for dim in [dim for dim, size in self._sizes.items() if size == 1]:
            self._take(dim, 0)

    def _along(self, dim: str) -> list[str]:
        return [name for name, own in self.variables.items() if own.dims == (dim,)]

    def _take(self, dim: str, place: int) -> None:
        self.variables = {name: own.at(dim, place) for name, own in self.variables.items()}

    def _values(self, name: str) -> np.ndarray:
        own = self.variables[name]
        self._admit([name])
        self._loaded += own.size
        return own.values

    def _admit(self, names: Sequence[str]) -> None:
        sizes = [self.variables[name].size for name in names]
        if max(sizes, default=0) > MAX_ARRAY_VALUES:
            raise too_large(self._request.origin, MAX_ARRAY_VALUES, "values in one array")
        if self._loaded + sum(sizes) > MAX_LOADED_VALUES:
            raise too_large(self._request.origin, MAX_LOADED_VALUES, "values")

    def _select(self, name: str, wanted: Any) -> None:
        """Take a dimension away, if one place along it is wanted. Rows are left to the table."""
        if name in self._sizes and name not in self.variables:  # its places count from 0
            places = np.arange(self._sizes[name])
            self.variables[name] = Variable((name,), places.shape, places.__getitem__)
        if name not in self.variables or len(self.variables[name].dims) != 1:
            return
        (dim,) = self.variables[name].dims
        if any(len(own.dims) > 1 and dim in own.dims for own in self.variables.values()):
            places = np.flatnonzero(chosen(self._table([name], dim), name, wanted))
            if len(places) == 1:
                self._take(dim, int(places[0]))

    def _split(self, dim: str) -> None:
        """Make a variable of each expected label along a dimension, and drop the dimension."""
        holders = [
            name
            for name, own in self.variables.items()
            if dim in own.dims and not own.is_text and not is_bounds(name)
        ]
        if not holders or self._sizes[dim] > MAX_COLUMNS:
            return
        # One value a label describes it, as a default does, unless there is nothing else.
        holders = [name for name in holders if len(self.variables[name].dims) > 1] or holders
        for coordinate in [name for name in self._along(dim) if self.variables[name].is_text]:
            labels = [cell_text(label).strip() for label in self._values(coordinate)]
            if parts := self._parts(holders, dim, labels):
                kept = {name: own for name, own in self.variables.items() if dim not in own.dims}
                self.variables = parts | kept
                return

    def _parts(self, holders: list[str], dim: str, labels: list[str]) -> dict[str, Variable]:
        """They are named by a label alone or, as in flow[north], by their variable too."""
        lacking = self._request.keys - set(map(name_key, self.variables))
        named = [label for label in labels if name_key(label) in lacking]
        if named and (len(holders) > 1 or len(set(named)) < len(named)):
            raise InputError(
                f"{self._request.origin}: {listing(holders)} have several parts labelled "
                f"{listing(named, 3)}, so it is unclear which is meant. Keep one of each."
            )
        if named:
            return {label: self.variables[holders[0]].at(dim, i) for i, label in enumerate(labels)}
        return {
            f"{name}[{label}]": self.variables[name].at(dim, place)
            for name in holders
            for place, label in enumerate(labels)
            if name_key(f"{name}[{label}]") in lacking and name not in self.expected()
        }

    def expected(self) -> list[str]:
        """The variables that the request names."""
        return list(filter(self._request.expects, self.variables))

    def _table(self, names: list[str], dim: str, coordinates: Sequence[str] = ()) -> Table:
        """Variables along this dimension, or along none, as columns."""
        length = self._sizes.get(dim, 1)
        self._request.check_size(length, len(names))
        columns = [(name, np.broadcast_to(self._values(name), length)) for name in names]
        request = replace(self._request, declared=[dim], coordinates=coordinates)
        return from_columns(columns, request, length=length)

    def array(self, name: str, first: str | None = None) -> Array:
        """A variable with the coordinates of its dimensions, but for `first`, which leads."""
        own = self.variables[name]
        others = [dim for dim in own.dims if dim != first]
        order = [own.dims.index(dim) for dim in [*filter(own.dims.__contains__, [first]), *others]]
        coordinates = [self._coordinates(dim, name, first is not None) for dim in others]
        # An index that differs from run to run has the variable's own dimensions.
        by_run = {
            other: self._values(other).transpose([index.dims.index(own.dims[i]) for i in order])
            for other, index in self.variables.items()
            if first and other != name and set(index.dims) == set(own.dims) and may_be_index(other)
            if role_of(other) != "place" and not any(map(may_be_index, coordinates[0].columns))
        }
        return Array(self._values(name).transpose(order), coordinates, by_run)

    def _coordinates(self, dim: str, of: str, has_runs: bool) -> Table:
        """The other variables along a dimension.

        Beside an array of runs, none can be an output, as it would not differ between them.
        """
        if self._sizes[dim] > MOST_POINTS:
            raise too_large(self._request.origin, MOST_POINTS, "points in a series")
        others = {name: self.variables[name] for name in self._along(dim) if name != of}
        coordinates = [name for name, own in others.items() if has_runs or own.may_be_coordinate]
        names = [
            name
            for name, own in others.items()
            if name in (dim, *coordinates) or own.is_text or may_be_index(name)
        ]
        return self._table(names, dim, coordinates)

    def table(self) -> Table:
        """A row for each place along the main dimension: the runs, if there are series.

        Expected variables that have further dimensions are among the table's `arrays`.
        """
        expected = self.expected()
        self._admit(expected)
        dim = self._main_dimension(expected or [n for n in self.variables if not is_bounds(n)])
        flat = [name for name, own in self.variables.items() if own.dims in ((), (dim,))]
        wide = [name for name, own in self.variables.items() if dim in own.dims and own.dims[1:]]
        table = self._table(flat, dim)
        arrays = {name: self.array(name, dim) for name in wide if name in expected}
        # A number that was repeated along an index, as parameters often are, is a column too.
        rows = {name: own.values.reshape(len(table), -1) for name, own in arrays.items()}
        repeated = {
            name: column_of(own[:, 0]) for name, own in rows.items() if (own == own[:, :1]).all()
        }
        table = table.take(np.arange(len(table)), repeated) if repeated else table
        table.arrays = arrays
        table.unread = [
            name
            for name in wide
            if name not in arrays and not (may_be_index(name) or is_bounds(name))
        ]
        return table

    def _main_dimension(self, names: list[str]) -> str:
        """That of the parameters and other single numbers, or else the one most like runs'."""
        shapes = {name: self.variables[name].dims for name in names if self.variables[name].dims}
        # An index that was asked for does not show where the runs lie.
        of_values = [
            dims for name, dims in shapes.items() if not (may_be_index(name) and dims == (name,))
        ]
        singles = {
            dims[0] for name, dims in shapes.items() if not dims[1:] and not may_be_index(name)
        }

        def likeness(dim: str) -> tuple[bool, ...]:
            labels = [dim, *self._along(dim)]
            return (
                all(dim in dims for dims in of_values),
                dim in singles,
                "member" in map(role_of, labels),
                not any(map(may_be_index, labels)),
            )

        candidates = [dim for dims in of_values or shapes.values() for dim in dims]
        return max(candidates, key=likeness, default="")


def is_bounds(name: str) -> bool:
    """Whether a variable holds the ends of another's cells or ranges."""
    return name.lower().endswith(("_bnds", "_bounds"))
