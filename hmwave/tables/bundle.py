"""Arrays along named dimensions, which is what NetCDF files, Datasets and .npz files hold.

Nothing is loaded until its size has been checked, and nothing that was not asked for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hmwave.axes.axis import MOST_CELLS, MOST_POINTS
from hmwave.errors import InputError
from hmwave.tables.limits import (
    MAX_ARRAY_VALUES,
    MAX_COLUMNS,
    MAX_GRID_VALUES,
    MAX_LOADED_VALUES,
    too_large,
)
from hmwave.tables.names import listing, name_key
from hmwave.tables.options import TableRequest
from hmwave.tables.records import cell_text, column_of, from_columns
from hmwave.tables.roles import is_counter, may_be_index, role_of
from hmwave.tables.table import Array, Table
from hmwave.tables.where import chosen

Key = tuple[int | slice, ...]

_OF_GRIDS = 3  # dimensions, from which an array is too many for the runs of a series


@dataclass(frozen=True)
class Variable:
    """An array that `load` gives a part of. Missing numbers are NaN, and times are text.

    `is_coordinate` is None if the source does not say. `key` is the part that is left after
    selections, which has the `dims` and `shape`. `area` names the variable with its cells' areas.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    load: Callable[[Key], np.ndarray]
    is_text: bool = False
    is_coordinate: bool | None = None
    key: Key | None = None
    units: str = ""
    area: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _loaded(self) -> np.ndarray:
        """A large grid comes in blocks, as unpacking and masking take several times its size."""
        key = list(self.key or (slice(None),) * len(self.dims))
        if self.size <= MAX_ARRAY_VALUES:
            return np.asarray(self.load(tuple(key)))
        first = key.index(slice(None))
        step = max(MAX_ARRAY_VALUES * self.shape[0] // self.size, 1)
        for start in range(0, self.shape[0], step):
            key[first] = rows = slice(start, start + step)
            block = np.asarray(self.load(tuple(key)))
            if not start:
                values = np.empty(self.shape, np.result_type(block, np.float32))
            values[rows] = block
        return values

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
        self._loaded += own.size * (len(own.dims) < _OF_GRIDS)
        return own.values

    def _admit(self, names: Sequence[str]) -> None:
        asked = [self.variables[name] for name in names]
        if sum(own.size for own in asked if len(own.dims) >= _OF_GRIDS) > MAX_GRID_VALUES:
            raise too_large(self._request.origin, MAX_GRID_VALUES, "values of grids")
        sizes = [own.size for own in asked if len(own.dims) < _OF_GRIDS]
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
        if math.prod(map(self._sizes.__getitem__, others)) > MOST_CELLS:
            raise too_large(self._request.origin, MOST_CELLS, f"cells in one grid of '{name}'")
        coordinates = [self._coordinates(dim, name, first is not None) for dim in others]
        # An index that differs from run to run has the variable's own dimensions.
        by_run = {
            other: self._values(other).transpose([index.dims.index(own.dims[i]) for i in order])
            for other, index in self.variables.items()
            if first
            and not others[1:]
            and other != name
            and set(index.dims) == set(own.dims)
            and may_be_index(other)
            if role_of(other) != "place" and not any(map(may_be_index, coordinates[0].columns))
        }
        units = {other: index.units for other, index in self.variables.items() if index.units}
        return Array(
            self._values(name).transpose(order), coordinates, by_run, units | {"": own.units}
        )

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
        if self._is_one_run(expected):
            return self._one_run(expected)
        dim = self._main_dimension(expected or [n for n in self.variables if not is_bounds(n)])
        flat = [name for name, own in self.variables.items() if own.dims in ((), (dim,))]
        wide = [name for name, own in self.variables.items() if dim in own.dims and own.dims[1:]]
        table = self._table(flat, dim)
        arrays = {name: self.array(name, dim) for name in wide if name in expected}
        # A number that was repeated along an index, as parameters often are, is a column too.
        repeated = {
            name: column_of(np.array([run.flat[0] for run in own.values]))
            for name, own in arrays.items()
            if all((run == run.flat[0]).all() for run in own.values)
        }
        table = table.take(np.arange(len(table)), repeated) if repeated else table
        table.arrays = arrays
        table.unread = [
            name
            for name in wide
            if name not in arrays and not (may_be_index(name) or is_bounds(name))
        ]
        return table

    def _is_one_run(self, expected: list[str]) -> bool:
        """Whether some grid has no dimension for the runs.

        An observed grid shows that by its number of dimensions. For another, the parameters or the
        id must be single numbers, and no dimension may look like the runs'.
        """
        counts = {name_key(name): own for name, own in (self._request.options.grids or {}).items()}
        shapes = {name_key(name): self.variables[name].dims for name in expected}
        grids = {name: dims for name, dims in shapes.items() if name in counts and dims[1:]}
        if observed := [name for name in grids if counts[name]]:
            return all(len(grids[name]) == counts[name] for name in observed)
        dims = {dim for own in shapes.values() for dim in own}
        has_runs = any(role_of(dim) == "member" or is_counter(dim) for dim in dims)
        has_columns = any(len(own) == 1 and name not in counts for name, own in shapes.items())
        return bool(grids) and () in shapes.values() and not (has_runs or has_columns)

    def _one_run(self, expected: list[str]) -> Table:
        table = self._table([name for name, own in self.variables.items() if not own.dims], "")
        arrays = {name: self.array(name) for name in expected if self.variables[name].dims}
        table.arrays = {name: replace(own, values=own.values[None]) for name, own in arrays.items()}
        table.unread = [name for name in self.grids() if name not in arrays]
        return table

    def grids(self) -> list[str]:
        """The variables of numbers that have two dimensions or more, but for cells' bounds."""
        wide = [name for name, own in self.variables.items() if own.dims[1:] and not own.is_text]
        return [name for name in wide if not is_bounds(name)]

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
