"""Tables in NumPy's files, NetCDF files and xarray Datasets. None may hold a pickle."""

import io
import math
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np

from hmwave.errors import InputError
from hmwave.tables.limits import MAX_BYTES, too_large
from hmwave.tables.names import inert, name_key, quote
from hmwave.tables.options import AUTOMATIC, TableRequest
from hmwave.tables.records import from_object
from hmwave.tables.table import INDEX_NAMES, Table

MEMBER = "ensemble member"  # a column that says which rows of a long table are one run's


def is_npz(stream: IO[bytes]) -> bool:
    try:
        return all(name.endswith(".npy") for name in zipfile.ZipFile(stream).namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    finally:
        stream.seek(0)


def from_numpy(stream: IO[bytes], request: TableRequest) -> Table:
    """The table in a .npy or .npz file."""
    content = stream.read(MAX_BYTES + 1)
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if not isinstance(loaded, np.ndarray):
            if sum(entry.file_size for entry in loaded.zip.infolist()) > MAX_BYTES:
                raise too_large(request.origin, MAX_BYTES, "bytes")
            loaded = dict(loaded)
    except InputError:
        raise
    except Exception as error:  # NumPy lets through whatever its parsers raise
        raise InputError(
            f"{request.origin} is not a sound NumPy file of numbers or text ({inert(str(error))}). "
            "Save it again, with no objects in it."
        ) from None
    if isinstance(loaded, dict) and len(loaded) == 1 and not request.keys.issuperset(loaded):
        (loaded,) = loaded.values()
    if isinstance(loaded, np.ndarray):
        return from_array(loaded, request)
    return from_object(_long(loaded, request.origin), request)


def from_array(array: np.ndarray, request: TableRequest) -> Table:
    """A structured array's fields, or else columns that have no names unless the user gave some."""
    if array.dtype.names:
        return from_object(array, request)
    if array.ndim not in (1, 2):
        raise InputError(
            f"{request.origin} has the shape {array.shape}. A table has rows and columns."
        )
    names = request.options.names
    columns = array.T if not request.options.transpose else array
    if array.ndim == 1:
        columns = array[None] if len(names or "-") == 1 else array[:, None]
    names = request.options.named(len(columns), request.origin)
    table = from_object(dict(enumerate(columns)), replace(request, expected=(), options=AUTOMATIC))
    return table.renamed(names, request.expected)


def _long(arrays: Mapping[str, np.ndarray], origin: str) -> Mapping[str, Any]:
    """With arrays of shape (runs, points) as series, in a row for each run and point."""
    if not (shapes := {array.shape for array in arrays.values() if array.ndim > 1}):
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}
    if len(shapes) > 1 or len(shape := shapes.pop()) > 2:
        raise InputError(
            f"{origin}: every series must have the same shape, (runs, points). Give series of "
            "other lengths in files of their own."
        )
    columns = {MEMBER: np.arange(shape[0]).repeat(shape[1])}
    along = [
        n
        for n, a in arrays.items()
        if a.shape == shape[1:] and (shape[0] != shape[1] or n.lower() in INDEX_NAMES)
    ]
    for name, array in arrays.items():
        if array.shape not in ((), shape[:1], shape[1:], shape):
            raise InputError(
                f"{origin}: {quote(name)} has the shape {array.shape}, which does not fit series "
                f"of {shape[0]} runs and {shape[1]} points. Is a series transposed?"
            )
        by_run = array.shape == shape[:1] and name not in along
        columns[name] = np.broadcast_to(array[:, None] if by_run else array, shape).ravel()
    return columns if along else columns | {"at": np.tile(np.arange(shape[1]), shape[0])}


def from_netcdf(stream: IO[bytes], request: TableRequest) -> Table:
    try:
        import netCDF4
        import xarray
    except ImportError:
        raise InputError(
            f"{request.origin} is a NetCDF file, which needs xarray: pip install 'hmwave[netcdf]'. "
            "Or save it as CSV."
        ) from None
    try:
        store = xarray.backends.NetCDF4DataStore(netCDF4.Dataset("table", memory=stream.read()))
        with xarray.open_dataset(store, decode_timedelta=False) as dataset:
            return from_dataset(dataset, request)
    except InputError:
        raise
    except Exception as error:  # the library lets through whatever its parsers raise
        raise InputError(
            f"{request.origin} is other HDF5, or no sound NetCDF file ({inert(str(error))}). "
            "Save it again."
        ) from None


def from_dataset(dataset: Any, request: TableRequest) -> Table:
    """The expected variables: along one dimension of runs, and series along a second too."""
    wanted = [name for name in dataset.variables if name_key(str(name)) in request.keys | {"seed"}]
    shapes = [dataset[name].dims for name in wanted or dataset.data_vars]
    dimensions = list(dict.fromkeys(d for shape in sorted(shapes, key=len) for d in shape))
    if len(dimensions) not in (1, 2):
        raise InputError(
            f"{request.origin}: the study's variables lie along {len(dimensions)} dimensions "
            f"({inert(', '.join(map(str, dimensions)))}), where runs have one and series a second. "
            "Select or average over the others, and give series along different ones separately."
        )
    request.check_size(math.prod(dataset.sizes[d] for d in dimensions))
    dimensions.sort(key=lambda d: str(d).lower() in INDEX_NAMES)
    kept = dataset.drop_dims([d for d in dataset.dims if d not in dimensions])
    frame = kept.to_dataframe(dim_order=dimensions).reset_index()
    if (runs := dimensions[0]) not in dataset.coords:  # mere positions, and no run's id
        frame = frame.drop(columns=runs)
    if len(dimensions) == 2:
        frame[MEMBER] = np.arange(len(frame)) // dataset.sizes[dimensions[1]]
        frame = frame.rename(columns={dimensions[1]: "at"})
    return from_object(frame, request)
