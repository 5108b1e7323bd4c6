"""The time and memory that `ingest` takes for runs of 20 daily years, and to refuse too many.

Each file is written, and then ingested, by a process of its own, so that peak memory is its own.
"""

import sys
import tempfile
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd
import xarray

import hmwave
from case_studies.benchmarks.scaling import Row, measure, timed

DAYS = pd.date_range("2000-01-01", "2019-12-31")
FORMS = ("npz", "netcdf", "csv", "frame")
SIZES = (100, 1000)
TOO_MANY = 2500  # runs, which is past the limit of every form


def _long(q: np.ndarray, first: int = 0) -> pd.DataFrame:
    members = np.repeat(first + np.arange(len(q)), len(DAYS))
    return pd.DataFrame({"member": members, "date": np.tile(DAYS, len(q)), "q": q.ravel()})


def _ensemble(runs: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.random(runs), rng.random((runs, len(DAYS)))


def write(form: str, runs: int, folder: str) -> Row:
    a, q = _ensemble(runs)
    path = Path(folder, "results")
    if form == "npz":
        with path.open("wb") as file:
            np.savez(file, q=q, time=DAYS.to_numpy())
    elif form == "netcdf":
        xarray.Dataset({"q": (("ens", "time"), q)}, {"time": DAYS}).to_netcdf(path)
    elif form == "csv":
        for first in range(0, runs, 100):
            rows = _long(q[first : first + 100], first)
            rows.to_csv(path, mode="a", header=not first, index=False, float_format="%.6g")
    pd.DataFrame({"member": range(runs), "a": a}).to_csv(Path(folder, "design.csv"), index=False)
    return {}


def ingest(form: str, runs: int, folder: str) -> Row:
    """A DataFrame is made here, so it counts towards the memory."""
    months = [str(month) for month in pd.period_range(DAYS[0], DAYS[-1], freq="M")]
    target = {"at": months, "value": [0.5] * len(months), "sd": 0.1, "period": "mean"}
    study = hmwave.Study.create(Path(folder, "study"), {"a": (0, 1)}, {"q": target})
    results = _long(_ensemble(runs)[1]) if form == "frame" else Path(folder, "results")
    row = {"stored": 0}

    def work() -> None:
        with suppress(hmwave.InputError):
            row["stored"] = study.ingest(Path(folder, "design.csv"), results, fit=False)

    return timed(work) | row


@click.command(help=__doc__)
@click.argument("forms", nargs=-1, type=click.Choice(FORMS))
def main(forms: tuple[str, ...]) -> None:
    for form in forms or FORMS:
        rows = []
        for runs in SIZES if form == "frame" else (*SIZES, TOO_MANY):
            with tempfile.TemporaryDirectory() as folder:
                measure(write, form=form, runs=runs, folder=folder)
                rows.append(measure(ingest, form=form, runs=runs, folder=folder))
        ratio = rows[1]["CPU s"] / rows[0]["CPU s"]
        print(f"From {form}, ten times the runs take {ratio:.1f} times as long.")


if __name__ == "__main__":
    main()
