"""Grids: whether their errors are checked and learned honestly, and what a large one costs."""

import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import netCDF4
import numpy as np
import pandas as pd

import hmwave
from case_studies import common
from case_studies.benchmarks import fields
from case_studies.benchmarks.scaling import Row, measure, timed

CASES = [
    ("sound", "stated"),
    ("sound", "estimated"),
    ("correlated", "stated"),
    ("correlated", "estimated"),
    ("sine", "stated"),
    ("sine", "estimated"),
    ("discrepancy", "length"),
    ("discrepancy", "estimated"),
]
_MONTHS = 12
_STATUS_CALLS = 10  # of which the quickest counts


def _year(p: fields.Setting, rows: int) -> np.ndarray:
    """Monthly maps, whose warm pool follows the sun."""
    shifts = 10 * np.sin(np.arange(_MONTHS) * 2 * np.pi / _MONTHS)
    return np.array([fields.ocean({**p, "centre": p["centre"] + own}, rows) for own in shifts])


def _file(path: Path, rows: int) -> netCDF4.Dataset:
    file = netCDF4.Dataset(path, "w")
    for name, at in ({"month": np.arange(1.0, _MONTHS + 1)} | fields.coordinates(rows)).items():
        file.createDimension(name, len(at))
        file.createVariable(name, "f8", [name])[:] = at
    return file


def write(folder: str, rows: int, runs: int) -> Row:
    """The observations, the runs in one file, and the same runs' means in another."""
    rng = np.random.default_rng(0)
    low, high = np.transpose(list(fields.PARAMETERS.values()))
    design = pd.DataFrame(rng.uniform(low, high, (runs, 3)), columns=list(fields.PARAMETERS))
    with _file(Path(folder) / "observed.nc", rows) as file:
        truth = _year(fields.truth_of(np.random.default_rng(1)), rows)
        observed = file.createVariable("T", "f4", ["month", "lat", "lon"])
        observed[:] = rng.normal(truth, fields.SD)
    means = []
    with _file(Path(folder) / "runs.nc", rows) as file:
        file.createDimension("member", runs)
        for name, values in design.items():
            file.createVariable(str(name), "f8", ["member"])[:] = values
        grids = file.createVariable("T", "f4", ["member", "month", "lat", "lon"])
        for row, setting in enumerate(design.to_dict("records")):
            grids[row] = year = _year(setting, rows)
            means.append(np.nanmean(year))
    design.assign(T=means).to_csv(Path(folder) / "means.csv", index=False)
    return {}


def ingest(folder: str, errors: str) -> Row:
    keys = {"discrepancy": "estimate"} if errors == "estimated" else {}
    target = {"file": "../observed.nc", "sd": fields.SD} | keys
    study = hmwave.Study.create(Path(folder) / errors, fields.PARAMETERS, {"T": target})
    cost = timed(lambda: study.ingest(Path(folder) / "runs.nc"))
    return cost | fields.scores(study, fields.truth_of(np.random.default_rng(1)))


def _status_seconds(folder: Path) -> float:
    started = time.perf_counter()
    command = [sys.executable, "-m", "hmwave", "status", str(folder)]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def sizes(every_rows: list[int], runs: int) -> pd.DataFrame:
    """Each in a process of its own. `status` is beside that of the same runs' means."""
    table = []
    for rows in every_rows:
        with common.scratch() as folder:
            write(folder, rows, runs)
            target = {"T": {"value": 280.0, "sd": 1.0}}
            plain = hmwave.Study.create(Path(folder) / "plain", fields.PARAMETERS, target)
            plain.ingest(Path(folder) / "means.csv")
            for errors in ("stated", "estimated"):
                row = measure(ingest, folder=folder, errors=errors)
                pair = [Path(folder) / errors, Path(folder) / "plain"]
                calls = [list(map(_status_seconds, pair)) for _ in range(_STATUS_CALLS)]
                own, usual = np.min(calls, axis=0)
                cells = _MONTHS * 2 * rows**2
                table.append(row | {"cells": cells, "status": own, "status_ratio": own / usual})
    return pd.DataFrame(table).drop(columns="folder", errors="ignore")


@common.command("grids", replicates=20)
@click.option("--only", type=click.Choice(["errors", "sizes"]), help="One part.")
def main(flags: common.Flags, only: str | None) -> None:
    """Match maps with known truths; then ingest and fit 200 runs of 12 x 180 x 360 cells."""
    if only != "sizes":
        cases = CASES[: 1 if flags.quick else None]
        jobs = [{"case": c, "errors": e, "seed": seed} for seed in flags.seeds for c, e in cases]
        results = flags.map(fields.trial, jobs)
        flags.write(results, "grids.csv")
        means = dict.fromkeys(["flagged", "outliers", "has_weather", "recall"], "mean")
        groups = results.groupby(["case", "errors"], sort=False)
        print(groups.agg(means | {"share": ["median", "max"]}).to_string())
    if only != "errors":
        costs = sizes([6], 20) if flags.quick else sizes([57, 180], 200)
        flags.write(costs, "sizes.csv")
        print(costs.to_string(index=False))


if __name__ == "__main__":
    main()
