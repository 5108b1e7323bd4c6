"""Tables in NumPy's arrays and files. None may hold a pickle."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from hmwave.errors import InputError
from hmwave.tables.bundle import Bundle, Key, Variable
from hmwave.tables.limits import MAX_ARRAY_VALUES, MAX_BYTES, too_large
from hmwave.tables.names import inert, quote
from hmwave.tables.options import AUTOMATIC, TableRequest
from hmwave.tables.records import from_object
from hmwave.tables.roles import may_be_index
from hmwave.tables.table import Table

_RUNS = "runs"  # the name of that dimension, where arrays do not name their own


class Stored(NamedTuple):
    """An array as its header tells of it, and a function that gives it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array)


def unmasked(given: object) -> np.ndarray:
    """As an array, with NaN for what is masked."""
    if isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "fiu":
        return np.ma.filled(given.astype(np.result_type(given, np.float32)), np.nan)
    return np.asarray(given)


def is_npz(stream: IO[bytes]) -> bool:
    try:
        return all(name.endswith(".npy") for name in zipfile.ZipFile(stream).namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    finally:
        stream.seek(0)


def _stored(stream: IO[bytes], origin: str) -> Stored:
    version = np.lib.format.read_magic(stream)
    readers = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
    shape, _, dtype = readers[version > (1, 0)](stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects")

    def load() -> np.ndarray:
        if math.prod(shape) * dtype.itemsize > MAX_BYTES:
            raise too_large(origin, MAX_BYTES, "bytes")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)

    return Stored(shape, dtype, load)


@contextmanager
def open_numpy(stream: IO[bytes], origin: str) -> Iterator[dict[str, Stored]]:
    """The arrays in a .npz file by name, or the one in a .npy file, whose name is empty."""
    try:
        if not is_npz(stream):
            yield {"": _stored(stream, origin)}
            return
        with zipfile.ZipFile(stream) as archive:
            yield {
                n.removesuffix(".npy"): _stored(archive.open(n), origin) for n in archive.namelist()
            }
    except InputError:
        raise
    except Exception as error:  # NumPy lets through whatever its parsers raise
        raise InputError(
            f"{origin} is not a sound NumPy file of numbers or text ({inert(str(error))}). "
            "Save it again, with no objects in it."
        ) from None


def from_numpy(stream: IO[bytes], request: TableRequest) -> Table:
    """The table in a .npy or .npz file."""
    with open_numpy(stream, request.origin) as arrays:
        if len(arrays) == 1 and not any(map(request.expects, arrays)):
            return from_array(next(iter(arrays.values())), request)
        return of_runs(arrays, request).table()


def from_array(array: Stored, request: TableRequest) -> Table:
    """A structured array's fields, or else columns that have no names unless the user gave some."""
    shape = array.shape[:: -1 if request.options.transpose else 1]
    if len(shape) not in (1, 2) and not array.dtype.names:
        raise InputError(f"{request.origin} has the shape {shape}. A table has rows and columns.")
    names = request.options.names
    request.check_size(*shape[:2] or [1])
    if math.prod(shape) > MAX_ARRAY_VALUES and len(names or ()) != shape[-1] and len(shape) > 1:
        raise too_large(request.origin, MAX_ARRAY_VALUES, "values without names")
    values = array.load()
    if array.dtype.names:
        return from_object(values, request)
    columns = values.T if not request.options.transpose else values
    if values.ndim == 1:
        columns = values[None] if len(names or "-") == 1 else values[:, None]
    names = request.options.named(len(columns), request.origin)
    table = from_object(dict(enumerate(columns)), replace(request, expected=(), options=AUTOMATIC))
    return table.renamed(names, request.expected)


def _variable(array: Stored, dims: list[str]) -> Variable:
    return Variable(tuple(dims), array.shape, partial(_part, array), array.dtype.kind not in "fiub")


def _part(array: Stored, key: Key) -> np.ndarray:
    return array.load()[key]


def _by_length(shape: tuple[int, ...]) -> list[str]:
    """Names for dimensions, which arrays share if their lengths are the same."""
    return [f"{size} points" + "'" * shape[:axis].count(size) for axis, size in enumerate(shape)]


def is_made_up(dimension: str) -> bool:
    """Whether a dimension's name is only what `_by_length`, or xarray, gives one that has none."""
    return bool(re.fullmatch(r"\d+ points'*|dim_\d+", dimension))


def of_one_run(arrays: Mapping[str, Stored], request: TableRequest) -> Bundle:
    variables = {name: _variable(own, _by_length(own.shape)) for name, own in arrays.items()}
    return Bundle(variables, request)


def of_runs(arrays: Mapping[str, Stored], request: TableRequest) -> Bundle:
    """Arrays that do not name their dimensions, which are told apart by their lengths.

    The runs are as many as the expected arrays of one dimension are long. A square array has the
    runs first, and its index is known by its name.
    """
    expected = {name: a for name, a in arrays.items() if request.expects(name)} or arrays
    wide = [array.shape for array in expected.values() if len(array.shape) > 1]
    flat = {name: array.shape[0] for name, array in arrays.items() if len(array.shape) == 1}
    indexes = [name for name in flat if may_be_index(name) and name not in expected and wide]
    lengths = [flat[name] for name in expected if name in flat]
    lengths += [size for shape in wide for size in shape if size not in map(flat.get, indexes)]
    runs = next(iter([*lengths, *(shape[0] for shape in wide)]), 1)
    is_square = any(shape.count(runs) > 1 for shape in wide)
    variables = {}
    for name, array in arrays.items():
        shape = array.shape
        if runs in shape and not (name in indexes and is_square):
            axis = shape.index(runs)
            dims = _by_length(shape[:axis] + shape[axis + 1 :])
            dims.insert(axis, _RUNS)
        elif name in expected and shape:
            raise InputError(
                f"{request.origin}: {quote(name)} has the shape {shape}, which does not fit "
                f"{runs} runs. Give each array a row for each run."
            )
        else:
            dims = _by_length(shape)
        variables[name] = _variable(array, dims)
    return Bundle(variables, request)
