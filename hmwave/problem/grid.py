"""An output that is an array: values along one axis or more. A series is the case of one."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hmwave.axes.axis import MOST_CELLS, Axis
from hmwave.axes.lookup import Mismatch
from hmwave.axes.regrid import Regridding

Description = dict[str, Any]
"""All of a grid but its places and values, as JSON. docs/store.md lists the keys."""

_MEANINGS = ("value_units", "units", "lengths", "offsets", "closing")  # keys of a description


def check_cells(shape: Sequence[int]) -> None:
    """ValueError says that no grid can have this shape, in words that follow a name."""
    if not 0 < math.prod(shape) <= MOST_CELLS:
        raise ValueError(
            f"has {spelt_shape(shape)} cells, where a grid has 1 to {MOST_CELLS:,}. Average it "
            "over a dimension, or onto a coarser grid"
        )


def spelt_shape(shape: Sequence[int]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


@dataclass(frozen=True, eq=False)
class Grid:
    """`values` in some `units`, with one of the `axes` for each dimension. NaN is a masked cell.

    The axes are in the order and the direction in which they were given.
    """

    axes: tuple[Axis, ...]
    values: np.ndarray
    units: str = ""

    @classmethod
    def of(cls, axes: Sequence[Axis], values: np.ndarray, units: str = "") -> Self:
        """ValueError says what is wrong with them, to follow a name."""
        check_cells(values.shape)
        if np.isinf(values).any():
            values = np.where(np.isinf(values), np.nan, values)
        return cls(tuple(axes), values, units)

    def __len__(self) -> int:
        return self.values.size

    @property
    def at(self) -> np.ndarray:
        """The places of all its axes, end to end."""
        return np.concatenate([axis.at for axis in self.axes])

    @property
    def dimensions(self) -> list[str]:
        """The axes' names. One that has none is numbered, as xarray does it."""
        return [axis.name or f"dim_{place}" for place, axis in enumerate(self.axes)]

    @property
    def layout(self) -> str:
        """Its shape and dimensions, for a message."""
        return f"{spelt_shape(self.values.shape)} cells along {', '.join(self.dimensions)}"

    def label(self, cell: int) -> str:
        """Where a cell of the flattened values lies, as in lat=10, plev=500."""
        rows = np.unravel_index(cell, self.values.shape)
        places = zip(self.dimensions, self.axes, rows, strict=True)
        return ", ".join(f"{name}={axis.short_label(int(row))}" for name, axis, row in places)

    def holding(self, values: np.ndarray) -> Self:
        return replace(self, values=values)

    def has_axes(self, axes: Sequence[Axis]) -> bool:
        return len(axes) == len(self.axes) and all(
            ours.name == theirs.name and ours.same_as(theirs)
            for ours, theirs in zip(self.axes, axes, strict=True)
        )

    def read_at(self, axes: Sequence[Axis]) -> np.ndarray:
        """Its values along other `axes`. Mismatch says why it cannot be read there."""
        return self.values if self.has_axes(axes) else Regridding(self.axes, axes)(self.values)

    def agrees(self, other: "Grid") -> bool:
        """Whether it is the same result, perhaps in another order or in single precision."""
        try:
            theirs = Regridding(other.axes, self.axes)(other.values)
        except Mismatch:
            return False
        return len(self) == len(other) and np.allclose(self.values, theirs, 5e-6, 0, equal_nan=True)

    def refines(self, other: "Grid") -> bool:
        """Whether it says more than another with which it `agrees`, or says it otherwise.

        That is by marking gaps, or by its units, the bounds of its periods or its time zone.
        """
        ours = self.described()
        theirs = other.described()
        restates = any(ours.get(key) and ours[key] != theirs.get(key) for key in _MEANINGS)
        return restates or len(self) > len(other)

    @property
    def number_type(self) -> str:
        """How its values are kept. Single precision stays so, which halves the store."""
        return "<f4" if self.values.dtype == np.float32 else "<f8"

    def to_bytes(self) -> bytes:
        return self.values.astype(self.number_type, copy=False).tobytes()

    def described(self) -> Description:
        return {
            "kind": "grid",
            "name": ", ".join(self.dimensions),
            "axes": [axis.described() for axis in self.axes],
            "shape": list(self.values.shape),
            "type": self.number_type,
            "value_units": self.units,
        }

    def to_json(self) -> tuple[list[float], Any, Description]:
        """Its places, values and description, which `series.restored` takes."""
        return self.at.tolist(), base64.b64encode(self.to_bytes()).decode(), self.described()

    @classmethod
    def from_bytes(cls, at: np.ndarray, values: bytes, description: Description) -> Self:
        shape = description["shape"]
        places = np.split(at, np.cumsum(shape)[:-1])
        axes = tuple(map(Axis.restored, places, description["axes"]))
        array = np.frombuffer(values, description["type"]).reshape(shape)
        return cls(axes, array, description["value_units"])
