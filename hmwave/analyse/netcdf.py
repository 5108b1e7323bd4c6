"""Writing grids to a NetCDF file, with their coordinates and units, by the CF conventions."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.problem.grid import Grid
from hmwave.tables import write_atomically

_TIME_UNITS = {"dates": "seconds since 1970-01-01", "durations": "seconds"}


def write_netcdf(
    path: str | os.PathLike[str], grids: Mapping[str, Grid], attributes: Mapping[str, Any]
) -> None:
    """Grids share a dimension if it has the same name and places. Otherwise it is numbered."""
    import netCDF4

    file = netCDF4.Dataset("grids", "w", memory=2**16)
    file.setncatts({key: int(own) if own is True else own for key, own in attributes.items()})
    axes: dict[str, Axis] = {}
    for name, grid in grids.items():
        dimensions = []
        for dimension, axis in zip(map(_legal, grid.dimensions), grid.axes, strict=True):
            while dimension in grids or (dimension in axes and not axes[dimension].same_as(axis)):
                dimension += "_"
            if dimension not in axes:
                axes[dimension] = axis
                _coordinate(file, dimension, axis)
            dimensions.append(dimension)
        is_text = grid.values.dtype.kind not in "fiu"
        variable = file.createVariable(
            _legal(name),
            str if is_text else "f8",
            dimensions,
            fill_value=None if is_text else np.nan,
        )
        variable[...] = grid.values.astype(str).astype(object) if is_text else grid.values
        if grid.units:
            variable.units = grid.units
    write_atomically(path, bytes(file.close()))


def _legal(name: str) -> str:
    return re.sub(r"^\W|/", "_", name)


def _coordinate(file: Any, name: str, axis: Axis) -> None:
    file.createDimension(name, len(axis))
    if axis.names is not None:
        file.createVariable(name, str, [name])[:] = axis.names
    if axis.kind == "positions":
        return
    variable = file.createVariable(name, "f8", [name])
    variable[:] = axis.shown().at
    if units := _TIME_UNITS.get(axis.kind, axis.units):
        variable.units = units
    if axis.kind == "dates":
        variable.calendar = axis.calendar
    if axis.ends is not None:
        if "ends" not in file.dimensions:
            file.createDimension("ends", 2)
        variable.bounds = f"{name}_bnds"
        bounds = file.createVariable(variable.bounds, "f8", [name, "ends"])
        bounds[:] = np.column_stack([axis.at, axis.ends])
