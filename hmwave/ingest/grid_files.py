"""The NetCDF file of observations that a target on a grid names."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmwave.axes.axis import MOST_POINTS
from hmwave.axes.globe import area_weights
from hmwave.errors import InputError, suggest, warn
from hmwave.labelled.values import Labelled, as_numbers
from hmwave.problem.grid import Grid
from hmwave.problem.grid_targets import MOST_CORRELATED, GridSettings, GridTarget
from hmwave.problem.missing import NoValue, fill_values
from hmwave.problem.problem import MAX_OUTPUTS
from hmwave.problem.repeats import Keys
from hmwave.problem.targets import ESTIMATE, amount
from hmwave.tables import ReadOptions, listing, name_key
from hmwave.tables.bundle import Bundle
from hmwave.tables.files import named_in, origin_of
from hmwave.tables.options import TableRequest
from hmwave.tables.read import open_run

_ERRORS = ("sd", "discrepancy")


def _is_variable(given: object) -> bool:
    """Whether an error names a variable, as opposed to being a number, a share or "estimate"."""
    return isinstance(given, str) and given != ESTIMATE and not given.strip().endswith("%")


def read_grid(name: str, given: Keys, folder: Path, no_value: NoValue) -> GridTarget | None:
    """The target, if its file has a grid for it. A profile is one only if too long for a series."""
    variable = given.get("variable", name)
    is_plain = isinstance(given["file"], str) and isinstance(variable, str)
    if not is_plain or "columns" in given or not isinstance(given.get("where", {}), dict):
        return None
    path = named_in(folder, given["file"])
    options = ReadOptions(where=given.get("where"), given_in="target")
    request = TableRequest(origin_of(path), [variable], options, MOST_POINTS)
    with open_run(path, request) as bundle:
        found = _variable(bundle, variable, "variable" in given, request.origin) if bundle else None
        if not (bundle and found):
            return None
        own = bundle.variables[found]
    is_profile = len(own.dims) == 1 and own.size <= MAX_OUTPUTS and "weights" not in given
    if is_profile or not own.dims:
        return None
    if isinstance(given.get("length"), int | float):
        if own.dims[1:]:
            raise ValueError(
                f"targets.{name}: length: a grid needs one for each dimension along which its "
                f"discrepancy is correlated, as in {{ {own.dims[-1]} = {given['length']} }}."
            )
        given = given | {"length": {own.dims[0]: given["length"]}}
    settings = GridSettings.model_validate(given)
    with open_run(path, request) as bundle:  # within which other errors are the file's
        assert bundle
        try:
            return _File(bundle, found, request.origin, no_value).target(name, settings)
        except ValueError as error:
            raise InputError(f"targets.{name}: {error}") from None


def _variable(bundle: Bundle, name: str, is_stated: bool, origin: str) -> str | None:
    """The file's spelling of a name. A file with grids that lacks it is refused."""
    alike = [own for own in bundle.variables if name_key(own) == name_key(name)]
    if name in alike or len(alike) == 1:
        return name if name in alike else alike[0]
    if is_stated or (bundle.grids() and "value" not in bundle.variables):
        others = bundle.grids() or list(bundle.variables)
        raise InputError(
            f"{origin} has no variable '{name}'.{suggest(name, others)} Give the target one of "
            f'{listing(others, 12)}, as in variable = "{others[0] if others else "T"}".'
        )
    return None


def as_series_keys(given: Keys) -> Keys:
    """A target that is a profile, with what it says as a grid would in the keys of a series."""
    keys = dict(given)
    columns = {key: keys.pop(key) for key in _ERRORS if _is_variable(keys.get(key))}
    if not str(keys["file"]).lower().endswith((".nc", ".nc4", ".cdf", ".npz")):
        keys |= columns
        columns = {}
    if "variable" in keys:
        columns["value"] = keys.pop("variable")
    if columns and isinstance(keys.get("columns", {}), dict):
        keys["columns"] = columns | keys.get("columns", {})
    if isinstance(keys.get("length"), dict) and len(keys["length"]) == 1:
        (keys["length"],) = keys["length"].values()
    return keys


class _File:
    """The `variable` of a `bundle` as the `observed` grid, with what lies beside it."""

    def __init__(self, bundle: Bundle, variable: str, origin: str, no_value: NoValue) -> None:
        self._bundle = bundle
        self._variable = variable
        self._origin = origin
        self._no_value = no_value
        labelled = Labelled.of(bundle.array(variable))
        try:
            grid = Grid.of(labelled.axes, as_numbers(labelled.values), labelled.units)
        except ValueError as error:
            raise ValueError(f"'{variable}' in {origin} {error}.") from None
        self.observed = no_value.blanked(grid)
        self._dims = bundle.variables[variable].dims

    def _beside(self, key: str, name: str) -> np.ndarray:
        """Another variable along some of the same dimensions, in a shape that broadcasts."""
        variables = self._bundle.variables
        if name not in variables:
            raise ValueError(
                f"{key}: {self._origin} has no variable '{name}'.{suggest(name, variables)} Name "
                "one that it has, or give a number."
            )
        own = variables[name]
        if not set(own.dims) <= set(self._dims):
            raise ValueError(
                f"{key}: '{name}' lies along {listing(own.dims)}, but '{self._variable}' along "
                f"{listing(self._dims)}. Give it those dimensions, or some of them."
            )
        order = [own.dims.index(dim) for dim in self._dims if dim in own.dims]
        shape = [own.shape[own.dims.index(dim)] if dim in own.dims else 1 for dim in self._dims]
        values = as_numbers(own.values).transpose(order).reshape(shape)
        values = self._no_value.blanked(self.observed.holding(values)).values
        negative = np.broadcast_to(values < 0, self.observed.values.shape)
        for cell in np.flatnonzero(negative & np.isfinite(self.observed.values))[:1].tolist():
            raise ValueError(
                f"{key}: '{name}' is below zero at {self.observed.label(cell)}. Correct it or, if "
                "that means no value, list it under `missing`."
            )
        return values

    def _error(self, key: str, given: float | str) -> np.ndarray:
        if _is_variable(given):
            return self._beside(key, str(given))
        if isinstance(given, str) and given != ESTIMATE:
            return amount(key, given, 1.0) * np.abs(self.observed.values)
        return np.array(0.0 if given == ESTIMATE else given)

    def _weights(self, given: str) -> tuple[np.ndarray, str]:
        """The largest is 1. Areas are the file's own, or else follow from the latitudes."""
        if given == "none":
            return np.array(1.0), ""
        name = self._bundle.variables[self._variable].area or "area" if given == "area" else given
        weights = area_weights(self.observed.axes)
        source = "their areas" * (weights.size > 1)
        with suppress(*[ValueError] * (given == "area")):
            weights = self._beside("weights", name)
            source = f"the file's '{name}'"
        return weights / (np.nanmax(weights) or 1.0), source

    def _lengths(self, settings: GridSettings) -> tuple[float, ...]:
        grid = self.observed
        lengths = [0.0] * len(grid.axes)
        for name, length in settings.length.items():
            known = grid.dimensions if name in grid.dimensions else list(self._dims)
            if name not in known:
                raise ValueError(
                    f"length: '{self._variable}' has no dimension '{name}'. It lies along "
                    f"{listing(grid.dimensions)}."
                )
            lengths[known.index(name)] = length
        is_estimated = settings.discrepancy == ESTIMATE
        for name, axis, length in zip(grid.dimensions, grid.axes, lengths, strict=True):
            if (length or is_estimated) and len(axis) > MOST_CORRELATED:
                raise ValueError(
                    f"a discrepancy can be correlated along up to {MOST_CORRELATED:,} places, and "
                    f"'{name}' has {len(axis):,}. Average the observations along it, or state the "
                    "discrepancy with no length there."
                )
        return tuple(lengths)

    def target(self, name: str, settings: GridSettings) -> GridTarget:
        _check_errors(settings)
        values = self.observed.values
        sds, discrepancies = (self._error(key, getattr(settings, key)) for key in _ERRORS)
        weights, weighted_by = self._weights(settings.weights)
        is_used = np.isfinite(values + sds + discrepancies) & (weights > 0)
        if not is_used.any():
            raise ValueError(f"every cell of '{self._variable}' in {self._origin} is missing.")
        is_exact = is_used & (sds + discrepancies == 0) & (settings.discrepancy != ESTIMATE)
        for cell in np.flatnonzero(is_exact)[:1].tolist():
            raise ValueError(
                f"sd and discrepancy are both zero at {self.observed.label(cell)}, so nothing can "
                "match. Set one."
            )
        if len(fills := np.unique(values[fill_values(values)])):
            shown = ", ".join(f"{value:.7g}" for value in fills)
            warn(
                f"targets.{name}: {shown} looks like a fill value, but counts as an observation. "
                f"If it means no value, start study.toml with missing = [{shown}]."
            )
        observed = replace(
            self.observed,
            values=np.where(is_used, values, np.nan),
            units=settings.units or self.observed.units,
        )
        sds, discrepancies, weights = (
            np.broadcast_to(own, values.shape) for own in (sds, discrepancies, weights)
        )
        lengths = self._lengths(settings)
        return GridTarget(
            name, settings, observed, sds, discrepancies, lengths, weights, weighted_by
        )


def _check_errors(settings: GridSettings) -> None:
    if settings.length and settings.discrepancy == ESTIMATE:
        raise ValueError(
            f'discrepancy = "{ESTIMATE}" learns the lengths too. Remove `length`, or state the '
            "discrepancy's size."
        )
    if settings.length and not settings.discrepancy:
        raise ValueError(
            "`length` is that of the discrepancy, and there is none. Add one, or write "
            f'discrepancy = "{ESTIMATE}" in place of `length`.'
        )
    if settings.sd == ESTIMATE:
        raise ValueError(
            f'sd: only a discrepancy can be "{ESTIMATE}". Give a number or a variable.'
        )
