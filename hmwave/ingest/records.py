"""The observations that a skill score names. They are read as a target's file is."""

import hashlib
from functools import partial
from pathlib import Path

import numpy as np

from hmwave.axes.lookup import Mismatch
from hmwave.ingest.grid_files import as_series_keys, read_grid
from hmwave.ingest.series_files import read_series
from hmwave.problem.grid import Grid
from hmwave.problem.missing import NoValue
from hmwave.problem.repeats import Keys
from hmwave.problem.series import Points, Series
from hmwave.problem.series_targets import periods_of
from hmwave.problem.shortfalls import lookup_fault
from hmwave.problem.summaries import Record


def read_record(folder: Path, no_value: NoValue, output: str, keys: Keys) -> Record:
    """Gaps, and readings that are only limits, are left out."""
    target = read_grid(output, keys | {"sd": 1.0}, folder, no_value)  # a score needs no errors
    if target:
        return Record(target.observed, target.weights, target.read, target.digest)
    given = read_series(output, as_series_keys(keys), folder, no_value)
    axis = given["at"].axis
    period = None
    if "period" in given:
        axis, period = periods_of(axis, given["period"])
    cells = given.get("value", [None] * len(axis))
    values = np.array([np.nan if isinstance(y, str) or no_value.is_gap(y) else y for y in cells])
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < 2:
        raise ValueError(f"{keys['file']} has under two values of '{output}' to score against.")
    points = Points([], axis[rows], period)
    digest = hashlib.sha256(np.append(points.axis.at, values[rows]).astype("<f8").tobytes())
    observed = Series((axis[rows],), values[rows])
    return Record(observed, np.ones(1), partial(_read, output, points), digest.hexdigest()[:16])


def _read(output: str, points: Points, series: Grid) -> np.ndarray:
    """NaN where the series does not reach. If it reaches no point, Mismatch says why."""
    if not isinstance(series, Series):
        raise Mismatch(
            f"scores '{output}', which has {series.layout}, against a series. Give a grid"
        )
    lookup = points.lookup(series.axis)
    if not lookup.reached.any():
        fault = lookup_fault(output, series.axis, points, np.ones(len(points.axis), bool))
        raise Mismatch(f"cannot be scored. {fault}".removesuffix("."))
    return lookup(series.values)
