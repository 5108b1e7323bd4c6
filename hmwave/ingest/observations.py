"""The tables of observations that a study file names."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hmwave.errors import InputError
from hmwave.ingest.long import read_index
from hmwave.problem.field import FieldData
from hmwave.problem.problem import Problem
from hmwave.problem.series import MOST_POINTS, label
from hmwave.problem.space import Space
from hmwave.tables import (
    INDEX_NAMES,
    field_of,
    inert,
    listing,
    name_key,
    read_matrix,
    read_table,
    without_summaries,
)

_SERIES_FIELDS = ("value", "sd", "discrepancy", "min", "max")


def with_series_files(
    targets: dict[str, Any], folder: Path, places: dict[str, str]
) -> dict[str, Any]:
    """An unchecked study file's targets, with each `file` read into `at` and lists.

    `places` gains the file and line of each of their points.
    """
    return {
        name: _read_series(name, given, folder, places)
        if isinstance(given, dict) and "file" in given
        else given
        for name, given in targets.items()
    }


def _read_series(
    name: str, given: dict[str, Any], folder: Path, places: dict[str, str]
) -> dict[str, Any]:
    if not isinstance(given["file"], str) or "at" in given:
        raise ValueError(f"targets.{name}: give either `file`, the path of a table, or `at`.")
    table = read_table(
        folder / given["file"],
        [name, "value", "sd", "min", "max", *INDEX_NAMES],
        max_rows=MOST_POINTS,
    )
    if not len(table) or len(table.columns) < 2:
        raise InputError(
            f"{table.origin} needs a column for the index, one for the value, and rows."
        )
    named = table.ignored([])
    index = next((n for key in INDEX_NAMES for n in named if name_key(n) == key), None)
    if not named or (index is None and (field_of(table.columns[0]) or table.columns[0] == name)):
        raise InputError(
            f"{table.origin} needs a header, such as at,value,sd, with the index first."
        )
    if index is None and not table.columns[0]:  # as pandas writes an index
        table = table.renamed(["at", *table.columns[1:]], [])
    index = index or table.columns[0]
    others = table.ignored([index])
    columns = {field: column for column in others if (field := field_of(column)) in _SERIES_FIELDS}
    spare = [column for column in others if not field_of(column)]
    if table.has(name) and name_key(name) != name_key(index):
        columns["value"] = name
    elif len(spare) == 1 and not {"value", "min", "max"} & set(columns):
        columns["value"] = spare[0]
    if not {"value", "min", "max"} & set(columns):
        raise InputError(
            f"{table.origin} has the columns {listing(named)}, so it is unclear which holds the "
            f"observations. Name that one 'value' or '{name}'."
        )
    table = without_summaries(table, columns.values())
    at, dated = read_index(table, index)
    result = {key: value for key, value in given.items() if key != "file"}
    for field, column in columns.items():
        # A blank cell takes what the study file gives for every point.
        usual = result.get(field, math.nan)
        numbers = table.column(column, missing_ok=True)
        result[field] = [usual if math.isnan(number) else number for number in numbers.tolist()]
    labels = [label(place, dated) for place in at.tolist()]
    places |= {f"{name}[{point}]": table.where(row) for row, point in enumerate(labels)}
    return result | {"at": labels}


def read_covariance(given: dict[str, Any], folder: Path) -> np.ndarray | None:
    """The matrix that an unchecked study file names. Its diagonal becomes the targets' sd."""
    errors = given.get("errors")
    targets = given.get("targets")
    source = errors.get("covariance") if isinstance(errors, dict) else None
    if not (isinstance(source, str) and source and isinstance(targets, dict) and targets):
        return None
    matrix = read_matrix(folder / source, list(targets))
    if fault := _fault(matrix, list(targets)):
        raise InputError(inert(f"errors.covariance: {folder / source} is not {fault}"))
    for target, variance in zip(targets.values(), matrix.diagonal(), strict=True):
        if isinstance(target, dict) and "value" in target:
            target["sd"] = float(np.sqrt(variance))
    return (matrix + matrix.T) / 2


def _fault(matrix: np.ndarray, names: list[str]) -> str | None:
    """Why a matrix cannot be a covariance, and the remedy."""
    if (variances := matrix.diagonal()).min() <= 0:
        return (
            f"positive definite: the variance of '{names[variances.argmin()]}' is "
            f"{variances.min():g}. Every variance must be above zero."
        )
    sd = np.sqrt(variances)
    correlation = matrix / sd / sd[:, None]
    for excess, fault in (
        (np.abs(correlation - correlation.T) - 1e-4, "symmetric: its two entries for {} differ"),
        (np.abs(correlation) - 1 - 1e-9, "positive definite: the correlation of {} is beyond ±1"),
    ):
        if not excess.max() <= 0:
            i, j = np.unravel_index(excess.argmax(), excess.shape)
            return fault.format(f"'{names[i]}' and '{names[j]}'") + ". Correct that entry."
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] > 1e-12 * len(names):
        return None
    worst = ", ".join(f"'{names[i]}'" for i in np.argsort(-np.abs(vectors[:, 0]))[:3])
    return (
        f"positive definite: its correlations have the eigenvalue {values[0]:.3g}, mainly from "
        f"{worst}. Check those entries, write them with more digits, or drop a target that "
        "repeats others."
    )


def read_field(problem: Problem, folder: Path) -> FieldData | None:
    if (field := problem.field) is None:
        return None
    names = [*problem.controls, field.output]
    table = read_table(folder / field.table, [*names, "sd"])
    table = without_summaries(table, names)
    columns = table.numbers(names)
    if not len(table):
        raise InputError(f"field.table: {table.origin} has no rows. Add the measurements.")
    if field.sd is None and not table.has("sd"):
        raise InputError(f"field.sd: is missing. Set it, or give {table.origin} a column 'sd'.")
    sd = table.column("sd") if field.sd is None else np.full(len(table), field.sd)
    if sd.min() <= 0:
        raise InputError(f"{table.where(int(sd.argmin()), 'sd')}: an sd must be above zero.")
    controls = columns[:, :-1]
    for (name, control), values in zip(problem.controls.items(), controls.T, strict=True):
        if (outside := (values < control.range[0]) | (values > control.range[1])).any():
            raise InputError(
                f"{table.where(int(outside.argmax()), name)}: the site is outside the control's "
                "range. Widen the range under [controls]."
            )
    sites = Space(problem.controls).to_unit(controls)
    return FieldData(controls, sites, columns[:, -1], sd, field.discrepancy)
