"""The covariance matrix and the field measurements that a study file names."""

from pathlib import Path
from typing import Any

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.field import FieldData
from hmwave.problem.problem import Problem
from hmwave.problem.space import Space
from hmwave.tables import inert, read_matrix, read_table, without_summaries
from hmwave.tables.files import named_in


def read_covariance(given: dict[str, Any], folder: Path) -> np.ndarray | None:
    """The matrix that an unchecked study file names. Its diagonal becomes the targets' sd."""
    errors = given.get("errors")
    targets = given.get("targets")
    source = errors.get("covariance") if isinstance(errors, dict) else None
    if not (isinstance(source, str) and source and isinstance(targets, dict) and targets):
        return None
    matrix = read_matrix(named_in(folder, source), list(targets))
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
    table = read_table(named_in(folder, field.table), [*names, "sd"])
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
