"""How the cells of one grid, such as the observed ones, are read from another."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.globe import TURN, along, eastward, is_latitude, is_longitude, western_edge
from hmwave.axes.lookup import Lookup, Mismatch

_SNAP = 0.01  # of a step: coordinates that were printed to a few digits are still the same
_COVERED = 0.5  # of the wanted places, at least: with fewer, the units are likely to differ
_FINER = 4.0  # wanted places to a step, beyond which they would show detail that is not there
# Pressures and lengths, in pascals and in metres.
_PRESSURES = {"pa": 1.0, "hpa": 100.0, "mbar": 100.0, "millibar": 100.0, "mb": 100.0, "kpa": 1000.0}
_LENGTHS = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001}
_SPELLINGS = {"percent": "%", "kelvin": "k", "degk": "k", "°c": "degc"}


def unit_key(units: str) -> str:
    """The same for the usual spellings of a unit, such as m/s and m s-1."""
    text = re.sub(r"[*^_.]", "", re.sub(r"(degrees?[ _]?)?celsius", "degc", units.casefold()))
    text = re.sub(r"/\s*([a-z]+)(\d?)", lambda unit: f"{unit[1]}-{unit[2] or 1}", text)
    text = re.sub(r"(?<=[a-z]{3})s\b|\s", "", re.sub("degrees?", "deg", text))
    return _SPELLINGS.get(text, text)


def is_pressure(axis: Axis) -> bool:
    return unit_key(axis.units) in _PRESSURES or (axis.name or "").lower() in ("plev", "pressure")


class _Weights(NamedTuple):
    """The wanted place `rows[i]` takes `weights[i]` of the source's place `columns[i]`."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @property
    def only_picks(self) -> bool:
        return bool((self.weights == 1).all())


class Regridding:
    """Reads any values along the `source` axes at the `wanted` ones.

    Dimensions are paired by name, in any order and direction. Between its places the source is read
    linearly, and never beyond them. Mismatch says why it cannot be read, to follow its name.

    Attributes
    ----------
    notes : what was assumed or approximated, each to follow the name
    """

    def __init__(self, source: Sequence[Axis], wanted: Sequence[Axis]) -> None:
        self.notes: list[str] = []
        self._shape = [len(axis) for axis in wanted]
        self._order = _paired(source, wanted)
        pairs = [(source[place], axis) for place, axis in zip(self._order, wanted, strict=True)]
        self._weights = [self._along(*pair) for pair in pairs]
        if bare := [theirs.name or "?" for ours, theirs in pairs if _is_bare(ours, theirs)]:
            self.notes.append(
                f"is matched by position along {', '.join(bare)}, for want of coordinates, so its "
                "cells must be in the order of the observations'"
            )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """NaN where the source does not reach, or where a value that is needed is NaN."""
        values = values.transpose(self._order)
        for dimension, (own, size) in enumerate(zip(self._weights, self._shape, strict=True)):
            is_whole = len(own.rows) == size == values.shape[dimension] and own.only_picks
            if not (is_whole and np.array_equal(own.rows, own.columns)):
                values = _applied(own, size, values, dimension)
        return values

    def _along(self, source: Axis, wanted: Axis) -> _Weights:
        name = wanted.name or source.name
        if source.names is not None and wanted.names is not None:
            found = _by_name(source.names, wanted.names)
        elif "positions" in (source.kind, wanted.kind):
            if len(source) != len(wanted):
                raise Mismatch(
                    f"has {len(source):,} places along {name} and the observations "
                    f"{len(wanted):,}, with no coordinates to interpolate by. Give both the same "
                    "grid, or coordinates"
                )
            rows = np.arange(len(source))
            found = _Weights(rows, rows, np.ones(len(source)))
        else:
            found = _by_place(source, _in_units_of(source, wanted))
        lacking = len(wanted) - len(np.unique(found.rows))
        if lacking > (1 - _COVERED) * len(wanted):
            raise Mismatch(
                f"runs from {_extent(source)} along {name}, and the observations from "
                f"{_extent(wanted)}, so most of them lie outside it. Check the units, or cut the "
                "observations down to the simulated part"
            )
        if not found.only_picks:
            self.notes.append(
                f"is interpolated along {name}, from its {len(source):,} places to the "
                f"{len(wanted):,} observed"
            )
        if lacking:
            self.notes.append(
                f"does not reach {lacking:,} observed places along {name}, which are left out"
            )
        return found


def _is_bare(source: Axis, wanted: Axis) -> bool:
    kinds = [axis.kind == "positions" and axis.names is None for axis in (source, wanted)]
    return any(kinds) and not (all(kinds) and source.name == wanted.name)


def _extent(axis: Axis) -> str:
    ends = (axis.short_label(int(row)) for row in (axis.at.argmin(), axis.at.argmax()))
    return f"{' to '.join(ends)} {axis.units}".strip()


def _applied(own: _Weights, size: int, values: np.ndarray, dimension: int) -> np.ndarray:
    reached = along(np.isin(np.arange(size), own.rows), dimension, values.ndim)
    if own.only_picks:
        columns = np.zeros(size, int)
        columns[own.rows] = own.columns
        return np.where(reached, values.take(columns, dimension), np.nan)
    from scipy.sparse import csr_array  # only now, as `status` does without SciPy

    moved = np.moveaxis(values, dimension, 0)
    matrix = csr_array((own.weights, (own.rows, own.columns)), shape=(size, len(moved)))
    read = (matrix @ moved.reshape(len(moved), -1)).reshape(size, *moved.shape[1:])
    return np.where(reached, np.moveaxis(read, 0, dimension), np.nan)


def _key(axis: Axis) -> str:
    return (
        "lat" if is_latitude(axis) else "lon" if is_longitude(axis) else (axis.name or "").lower()
    )


def _are_namesakes(source: Axis, wanted: Axis) -> bool:
    return _key(source) == _key(wanted) != ""


def _measure_alike(source: Axis, wanted: Axis) -> bool:
    """Whether they have the same places, are both dates, or have units of one kind."""
    if "positions" in (source.kind, wanted.kind):
        return False
    units = {unit_key(source.units), unit_key(wanted.units)}
    is_same = len(source) == len(wanted) and np.allclose(np.sort(source.at), np.sort(wanted.at))
    is_one_kind = units <= _PRESSURES.keys() or units <= _LENGTHS.keys()
    return is_same or is_one_kind or source.kind == wanted.kind == "dates"


def _may_be_positions(source: Axis, wanted: Axis) -> bool:
    return "positions" in (source.kind, wanted.kind) and len(source) == len(wanted)


def _paired(source: Sequence[Axis], wanted: Sequence[Axis]) -> list[int]:
    """For each wanted axis, the source's. Only axes with no coordinates go by their order."""
    found: dict[int, int] = {}
    tests: list[Callable[[Axis, Axis], bool]] = [_are_namesakes, _measure_alike, _may_be_positions]
    for test in tests:
        for place, axis in enumerate(wanted):
            free = [own for own in range(len(source)) if own not in found.values()]
            fitting = [own for own in free if test(source[own], axis)]
            is_clear = len(fitting) == 1 or (fitting and test is _may_be_positions)
            if place not in found and is_clear:
                found[place] = fitting[0]
    if len(found) == len(wanted) == len(source):
        return [found[place] for place in range(len(wanted))]
    ours, theirs = (
        ", ".join(f"{axis.name or 'unnamed'} ({len(axis):,})" for axis in axes)
        for axes in (source, wanted)
    )
    remedy = "Give both the same dimensions, with the same names"
    if len(source) > len(wanted):
        remedy = "Under [derived], `mean` with `over` takes a dimension from an output"
    elif len(source) < len(wanted):
        spare = next(axis.name for place, axis in enumerate(wanted) if place not in found)
        remedy = f"Pick one place of the observations, as in where = {{ {spare} = ... }}"
    raise Mismatch(f"lies along {ours}, but the observations along {theirs}. {remedy}")


def _by_name(source: np.ndarray, wanted: np.ndarray) -> _Weights:
    column_of = {name: column for column, name in enumerate(source.tolist())}
    rows = np.flatnonzero([name in column_of for name in wanted.tolist()])
    columns = np.array([column_of[name] for name in wanted[rows].tolist()], int)
    return _Weights(rows, columns, np.ones(len(rows)))


def _in_units_of(source: Axis, wanted: Axis) -> Axis:
    """The wanted places. Without units to say so, the same places times a factor are refused."""
    ours = unit_key(source.units)
    theirs = unit_key(wanted.units)
    for sizes in (_PRESSURES, _LENGTHS):
        if ours in sizes and theirs in sizes:
            return replace(wanted, at=wanted.at * (sizes[theirs] / sizes[ours]))
    is_scaled = len(source) == len(wanted) > 2 and any(
        np.allclose(np.sort(source.at), np.sort(wanted.at) * 10.0**power, rtol=1e-4, atol=0)
        for power in (-3, -2, -1, 1, 2, 3)
    )
    are_degrees = ours.startswith("deg") and theirs.startswith("deg")
    if is_scaled or (ours and theirs and ours != theirs and not are_degrees):
        raise Mismatch(
            f"runs from {_extent(source)} along {source.name}, and the observations from "
            f"{_extent(wanted)}, so their units differ. Give both the same"
        )
    return wanted


def _by_place(source: Axis, wanted: Axis) -> _Weights:
    is_closed = False
    if is_longitude(source) and wanted.kind == "numbers":
        west, is_closed = western_edge(source.at)
        source = replace(source, at=eastward(source.at, west))
        wanted = replace(wanted, at=eastward(wanted.at, west))
    places, order = np.unique(source.at, return_index=True)
    if is_closed:
        places = np.append(places, places[0] + TURN)
        order = np.append(order, order[0])
    rising = replace(source[order], at=places)
    if source.kind == wanted.kind == "numbers":
        wanted = replace(wanted, at=_snapped(wanted.at, places))
    # Observations over periods, such as months, are the means of a simulator's shorter steps.
    are_means = wanted.ends is not None and len(source) > len(wanted)
    lookup = Lookup(rising, wanted, "mean" if are_means else None)
    if lookup.fault:
        raise Mismatch(f"along {source.name} {lookup.fault}")
    rows, columns, weights = lookup.weights()
    if len(np.unique(rows)) > _FINER * max(len(np.unique(columns)) - 1, 1):
        raise Mismatch(
            f"runs from {_extent(source)} along {source.name} in {len(source):,} places, which is "
            f"too coarse to interpolate to the {len(wanted):,} observed. Check the units, or "
            "average the observations onto the simulator's grid"
        )
    return _Weights(rows, order[columns], weights)


def _snapped(wanted: np.ndarray, places: np.ndarray) -> np.ndarray:
    nearest = np.searchsorted((places[1:] + places[:-1]) / 2, wanted)
    steps = np.gradient(places)[nearest] if len(places) > 1 else 0.0
    return np.where(np.abs(places[nearest] - wanted) <= _SNAP * steps, places[nearest], wanted)
