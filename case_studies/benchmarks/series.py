"""Forecasts of series against brute force, and the cost of long series."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd

import hmwave
from case_studies import common
from case_studies.benchmarks import hard
from case_studies.benchmarks.problems import HARD, true_region

_LEVELS = [0.025, 0.5, 0.975]
_DAYS, _YEARS = list(range(5, 401, 5)), np.arange(3650.0)
_BOX = {"start": (3, 7), "rate": (0.05, 0.3), "floor": (0, 1)}


def _errors(forecast: pd.DataFrame, runs: np.ndarray) -> dict[str, float]:
    """The band's worst error, as a share of the true band's width and of its values."""
    exact = np.quantile(runs, _LEVELS, axis=0).T
    errors = np.abs(forecast[["lower", "median", "upper"]].to_numpy() - exact)
    widths = errors.max(axis=1) / np.ptp(exact, axis=1)
    return {
        "of_value": (errors / exact).max(),
        "of_width": widths.max(),
        "of_width_typical": np.median(widths),
    }


def _decay(p: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
    start, rate, floor = (np.asarray(p[name])[..., None] for name in _BOX)
    return floor + start * np.exp(-rate * times)


def decay(seed: int) -> common.Rows:
    times, at, rng = np.arange(31.0), [1, 3, 6], np.random.default_rng(0)
    observed = _decay({"start": 4.6, "rate": 0.14, "floor": 0.4}, times)[at]
    runs = _decay({k: rng.uniform(a, b, 10**6) for k, (a, b) in _BOX.items()}, times)
    with common.scratch() as folder:
        targets = {"level": {"at": at, "value": observed, "sd": "2%"}}
        study = hmwave.Study.create(folder, _BOX, targets, seed=seed)
        study.run(lambda p: _decay(p, times), waves=3)
        matches = (np.abs(runs[:, at] / observed - 1) <= 0.06).all(axis=1)
        return [{"series": "decay"} | _errors(study.forecast("level"), runs[matches])]


def _epidemic(p: Mapping[str, Any]) -> dict[str, np.ndarray]:
    outputs = hard.seirs(p, _DAYS)
    return {name: np.array([outputs[f"{name}_{day}"] for day in _DAYS]).T for name in "IR"}


def seirs(nth: int | str, seed: int) -> common.Rows:
    case = HARD["seirs"]
    targets = {f"{key[0]}[{key[2:]}]": target for key, target in case.targets.items()}
    exact = _epidemic(dict(zip(case.parameters, true_region("seirs")[0].T, strict=True)))
    with common.scratch() as folder:
        waves = {"initial": case.initial, "size": case.size, "nth": nth}
        study = hmwave.Study.create(folder, case.parameters, targets, seed=seed, waves=waves)
        study.run(
            lambda p: {k: pd.Series(v, _DAYS) for k, v in _epidemic(p).items()}, 1 + case.later
        )
        return [{"series": name} | _errors(study.forecast(name), exact[name]) for name in "IR"]


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _long_study(
    folder: str, count: int, observations: int, whole: bool
) -> tuple[hmwave.Study, float]:
    """With three series, or only their observed points; and the seconds that ingesting took."""
    rng, at = np.random.default_rng(0), np.linspace(0, 3649, observations // 3).round().astype(int)

    def outputs(p: Mapping[str, Any]) -> dict[str, np.ndarray]:
        trend, season = _decay(p, _YEARS / 365), np.sin(_YEARS / 58)
        return {"u": trend, "v": trend * (2 + season), "w": trend**2 + season}

    observed = outputs({"start": 4.6, "rate": 0.14, "floor": 0.4})
    targets = {name: {"at": at, "value": y[at], "sd": 0.1} for name, y in observed.items()}
    study, seconds = hmwave.Study.create(folder, _BOX, targets), 0.0
    for _ in range(count // 500):  # a table of 500 runs has 1.8 million rows
        runs = pd.DataFrame({k: rng.uniform(a, b, 500) for k, (a, b) in _BOX.items()})
        if whole:
            table = runs.loc[runs.index.repeat(len(_YEARS))].assign(at=np.tile(_YEARS, 500))
            table = table.assign(**{name: y.ravel() for name, y in outputs(runs).items()})
        else:
            table = runs.assign(
                **{f"{k}[{t}]": y[:, t] for k, y in outputs(runs).items() for t in at}
            )
        seconds += _seconds(lambda table=table: study.ingest(table, fit=False))  # type: ignore[misc]
    return study, seconds


def _wave(folder: str) -> float:
    """Fit and choose in a process of its own, and give that one's peak MiB."""
    hmwave.Study.open(folder).propose()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _cost(count: int, observations: int, whole: bool) -> dict[str, Any]:
    with common.scratch() as folder:
        _, ingest = _long_study(folder, count, observations, whole)
        command = [sys.executable, "-m", "hmwave", "status", folder]
        status = min(
            _seconds(lambda: subprocess.run(command, check=True, capture_output=True))
            for _ in range(3)
        )
        row = {
            "runs": count,
            "targets": observations,
            "series": whole,
            "ingest": ingest,
            "status": status,
        }
        if whole and count == 500:
            with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
                row["wave_mib"] = pool.submit(_wave, folder).result()
    return row


@common.command("series", replicates=3)
@click.option("--only", type=click.Choice(["forecasts", "cost"]), help="One part.")
def main(flags: common.Flags, only: str | None) -> None:
    """Check forecast bands, and time studies with three series of 3,650 points."""
    if only != "cost":
        table = flags.map(decay, common.grid(seed=flags.seeds))
        if not flags.quick:
            table = pd.concat(
                [table, flags.map(seirs, common.grid(nth=[1, "auto"], seed=flags.seeds))]
            )
        flags.write(table, "series_forecasts.csv")
        print(table.to_string(index=False, float_format="{:.3f}".format))
    if only != "forecasts":
        cases = [
            (500, 30, False),
            (500, 30, True),
            (500, 3600, True),
            (5000, 30, False),
            (5000, 30, True),
        ]
        table = pd.DataFrame([_cost(*case) for case in cases[: 1 if flags.quick else None]])
        print(table.to_string(index=False, float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
