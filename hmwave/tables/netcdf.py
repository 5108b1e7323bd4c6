"""The variables of NetCDF files and of xarray's objects, as the CF conventions mean them."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from hmwave.axes.cf import cf_texts, is_time
from hmwave.errors import InputError, warn
from hmwave.tables.bundle import Bundle, Key, Variable
from hmwave.tables.limits import MAX_BYTES, MIB
from hmwave.tables.names import inert, listing, name_key, quote
from hmwave.tables.options import TableRequest
from hmwave.tables.records import cell_text
from hmwave.tables.roles import may_be_index

# What NetCDF puts where nothing was written, by the type of the variable. Bytes have no such value.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "f4": 9.96921e36, "f8": 9.96921e36}

Attributes = Mapping[str, Any]


@contextmanager
def open_netcdf(stream: IO[bytes], request: TableRequest) -> Iterator[Bundle]:
    try:
        import netCDF4
    except ImportError:
        raise InputError(
            f"{request.origin} is a NetCDF file, which needs netCDF4: pip install "
            "'hmwave[netcdf]'. Or save it as CSV."
        ) from None
    try:
        with _opened(netCDF4, stream, request.origin) as root:
            yield Bundle(_file_variables(root, request), request)
    except InputError:
        raise
    except Exception as error:  # the library lets through whatever its parsers raise
        raise InputError(
            f"{request.origin} is other HDF5, or no sound NetCDF file ({inert(str(error))}). "
            "Save it again."
        ) from None


def _opened(netcdf4: Any, stream: IO[bytes], origin: str) -> Any:
    """Where it lies, unless it was packed or piped, or its file system refuses HDF5's lock."""
    if isinstance(stream, io.BufferedReader):
        with suppress(OSError):
            return netcdf4.Dataset(stream.name)
    content = stream.read(MAX_BYTES)
    if stream.read(1):
        raise InputError(
            f"{origin} has over {MAX_BYTES // MIB} MiB, so it must be read where it lies. Unpack "
            "it or, if its file system has no locks, set HDF5_USE_FILE_LOCKING=FALSE."
        )
    return netcdf4.Dataset("memory", memory=content)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _file_variables(root: Any, request: TableRequest) -> dict[str, Variable]:
    """A variable in a group goes by its own name, or by its path if that is shared or asked for."""
    every = [own for group in _groups(root) for own in group.variables.values()]
    counts = Counter(own.name for own in every)

    def path(own: Any) -> str:
        return f"{own.group().path}/{own.name}".lstrip("/")

    def named(own: Any) -> str:
        return (
            path(own) if name_key(path(own)) in request.keys or counts[own.name] > 1 else own.name
        )

    variables = {}
    attributes = {}
    for own in every:
        name = named(own)
        if (
            name != own.name
            and name_key(own.name) in request.keys
            and own.name not in root.variables
        ):
            paths = [path(other) for other in every if other.name == own.name]
            if not may_be_index(own.name) and not any(name_key(p) in request.keys for p in paths):
                raise InputError(
                    f"{request.origin} has {quote(own.name)} in several groups: {listing(paths)}. "
                    "Name the output by the whole path of one."
                )
        dims = tuple(named(dim) for dim in own.get_dims())
        is_chars = own.dtype == "S1" and len(dims) > 0
        kept = len(dims) - is_chars
        is_text = is_chars or own.dtype is str
        variables[name] = Variable(dims[:kept], own.shape[:kept], partial(_load, own), is_text)
        attributes[name] = {key: own.getncattr(key) for key in own.ncattrs()}
    return _with_attributes(variables, attributes)


def _load(variable: Any, key: Key) -> np.ndarray:
    """netCDF4 unpacks the values, and masks fill values and those outside the valid range."""
    import netCDF4

    values = variable[key or ...]
    if getattr(values, "dtype", None) == "S1" and variable.ndim:
        return netCDF4.chartostring(np.ma.filled(values, b""))
    if np.ma.is_masked(values):
        return np.ma.filled(values if values.dtype.kind == "f" else values.astype(float), np.nan)
    return np.asarray(values)


def from_xarray(given: Any, request: TableRequest) -> Bundle:
    """From a Dataset or a DataArray."""
    dataset = given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or "value")
    variables = {}
    attributes = {}
    for name, own in dataset.variables.items():
        dims = tuple(map(str, own.dims))
        is_text = own.dtype.kind not in "fiub"
        variables[str(name)] = Variable(
            dims, own.shape, partial(_load_xarray, own), is_text, name in dataset.coords
        )
        attributes[str(name)] = {"bounds": own.encoding.get("bounds")} | own.attrs
    return Bundle(_with_attributes(variables, attributes), request)


def _load_xarray(variable: Any, key: Key) -> np.ndarray:
    """With NaN for what netCDF4 would mask, and xarray has not."""
    values = np.asarray(variable[key].values)
    if values.dtype.kind not in "fiu":
        return values
    attributes = variable.attrs
    encoding = variable.encoding
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    low = attributes.get("valid_min", low)
    high = attributes.get("valid_max", high)
    packed = values
    if "scale_factor" in encoding or "add_offset" in encoding:
        packed = np.rint((values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    masked = (packed < low) | (packed > high)
    unwritten = _UNWRITTEN.get(np.dtype(encoding.get("dtype", "i1")).str[1:])
    if unwritten and "_FillValue" not in encoding:
        masked |= np.isclose(packed, unwritten, rtol=1e-6 * (unwritten > 1e30), atol=0)
    return np.where(masked, np.nan, values) if masked.any() else values


def _with_attributes(
    variables: dict[str, Variable], attributes: Mapping[str, Attributes]
) -> dict[str, Variable]:
    """With their units, with counts since a date as text, and with bounded times as periods.

    They are decoded when loaded, so one that is not used costs nothing.
    """
    decoded = dict(variables)
    methods = [str(own.get("cell_methods", "")) for own in attributes.values()]
    for name, own in variables.items():
        given = attributes[name]
        area = re.search(r"area:\s*(\S+)", str(given.get("cell_measures", "")))
        units = "" if is_time(given.get("units")) else str(given.get("units", ""))
        own = decoded[name] = replace(own, units=units.strip(), area=area[1] if area else "")
        bounds = variables.get(given.get("bounds") or f"{name}_bnds") or variables.get(
            f"{name}_bounds"
        )
        if is_time(given.get("units")):
            decode = partial(_decoded, given)
            decoded[name] = replace(own, load=partial(decode, own.load), is_text=True)
            bounds = bounds and replace(bounds, load=partial(decode, bounds.load))
        if given.get("bounds") and not bounds and decoded[name].is_text:
            warn(
                f"{quote(name)} names the bounds {quote(str(given['bounds']))}, which are not "
                "there, so its periods are not known. Give the whole Dataset, with its bounds."
            )
        stated = [method for method in methods if f"{name}:" in method]
        are_instants = stated and all(f"{name}: point" in method for method in stated)
        is_pair = bounds and bounds.dims[:-1] == own.dims and bounds.shape[-1:] == (2,)
        if bounds and is_pair and decoded[name].is_text and len(own.dims) == 1 and not are_instants:
            decoded[name] = replace(decoded[name], load=partial(_periods, bounds.load))
    return decoded


def _decoded(given: Attributes, load: Callable[[Key], np.ndarray], key: Key) -> np.ndarray:
    counts = np.asarray(load(key), dtype=float)
    distinct, codes = np.unique(counts.ravel(), return_inverse=True)
    try:
        texts = cf_texts(distinct, given["units"], str(given.get("calendar", "standard")))
    except (ValueError, TypeError, OverflowError):  # as an index, this text is refused by name
        texts = [f"{count:g} {given['units']}" for count in distinct]
    return np.array(texts, dtype=object)[codes].reshape(counts.shape)


def _periods(load: Callable[[Key], np.ndarray], key: Key) -> np.ndarray:
    """Each pair of bounds as start/end, with times of day, so that the end is not a last day."""
    bounds = np.asarray(load((*key, slice(None))))
    texts = [re.sub(r"^(\S+\d-\d\d)(?= |$)", r"\1T00:00", cell_text(end)) for end in bounds.flat]
    pairs = ["/".join(pair) for pair in zip(texts[::2], texts[1::2], strict=True)]
    return np.array(pairs, dtype=object).reshape(bounds.shape[:-1])
