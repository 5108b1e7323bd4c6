"""Series and grids that are ingested as arrays, with a row for each run."""

from collections.abc import Sequence

import numpy as np

from hmwave.errors import InputError
from hmwave.ingest.long import WithSeries
from hmwave.labelled.values import Labelled, as_numbers
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.tables import Table, listing, name_key
from hmwave.tables.options import TableRequest
from hmwave.tables.records import from_columns
from hmwave.tables.roles import role_of
from hmwave.tables.table import Array


def from_arrays(table: Table, problem: Problem) -> WithSeries:
    """The table's `arrays` as series and grids. One that is also a column is one number a run."""
    known = [*problem.points, *problem.given_outputs, *problem.inputs.every]
    spelt = {name_key(name): name for name in known} | {name: name for name in known}
    series = {}
    for variable, array in table.arrays.items():
        name = spelt.get(variable) or spelt.get(name_key(variable), "")
        is_series = name in problem.points
        is_grid = name in problem.grids or (name in problem.possible_arrays and not table.has(name))
        if len(array.coordinates) == 1 if is_series else is_grid:
            series[name] = _by_run(table, name, array, known)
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


def _by_run(table: Table, name: str, array: Array, used: Sequence[str]) -> list[Grid | None]:
    shared = None if array.by_run else Labelled.of(array, used)
    series: list[Grid | None] = []
    for row in range(len(table)):
        try:
            values = array.values[row]
            if not np.isfinite(values if values.dtype.kind == "f" else as_numbers(values)).any():
                series.append(None)
            elif shared:
                series.append(shared.grid(row))
            else:
                series.append(Labelled.of(_with_own_index(table, array, row), used).grid())
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{table.where(row)}: '{name}' {error}.") from None
    return series


def _with_own_index(table: Table, array: Array, row: int) -> Array:
    """One run, whose index is its own. Places with no label only pad it to the others' length."""
    request = TableRequest(table.where(row), options=table.options, max_rows=array.values[row].size)
    index = from_columns([(name, own[row]) for name, own in array.by_run.items()], request)
    labelled = np.flatnonzero(index.texts(index.columns[0]))
    return Array(array.values[row, labelled], [index.take(labelled)])
