"""The misfit check and the estimated discrepancy on a curve with a known truth, and their cost."""

import resource
import sys
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import hmwave
from case_studies import common

BOX = {"height": (3, 7), "rate": (0.02, 0.2), "floor": (0, 2)}
TRUTH = {"height": 5.0, "rate": 0.08, "floor": 1.0}
SD = 0.1
READINGS = 60
LATER = 89  # the time that is forecast
CASES = ("sound", "correlated", "sine", "outlier")
_RHO = 0.8
_SINE = 1.5 * SD, 31  # amplitude and period
_OUTLIER = 5 * SD


def curve(p: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
    return p["floor"] + p["height"] * np.exp(-p["rate"] * times)


def simulate(p: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {"y": curve(p, np.arange(LATER + 1.0))}


def real_errors(case: str, seed: int, count: int = READINGS) -> np.ndarray:
    """Errors of the sd that is stated, but independent and normal only if the case is sound."""
    rng = np.random.default_rng([seed, CASES.index(case)])
    errors = rng.normal(0, SD, count)
    if case == "correlated":
        errors[1:] *= np.sqrt(1 - _RHO**2)
        return lfilter([1], [1, -_RHO], errors)
    if case == "sine":
        amplitude, period = _SINE
        return errors + amplitude * np.sin(2 * np.pi * (np.arange(count) / period + rng.random()))
    if case == "outlier":
        errors[rng.integers(count)] = _OUTLIER
    return errors


def match(folder: Path | str, case: str, seed: int, waves: int = 2, **keys: Any) -> hmwave.Study:
    times = np.arange(READINGS)
    target = {"at": times, "value": curve(TRUTH, times) + real_errors(case, seed), "sd": SD}
    study = hmwave.Study.create(
        folder, BOX, {"y": target | keys}, seed=seed, outputs=[f"y[{LATER}]"]
    )
    study.run(simulate, waves=waves)
    return study


def trial(case: str, errors: str, seed: int) -> common.Rows:
    """One data set, with its `errors` "stated" or with a discrepancy to "estimate"."""
    keys = {"discrepancy": "estimate"} if errors == "estimate" else {}
    later = curve(TRUTH, np.array(LATER))
    with common.scratch() as folder:
        study = match(folder, case, seed, 2, **keys)
        status = study.status()
        row = {
            "flagged": bool(status["misfit"]),
            "converged": status["verdict"] == "converged",
            "suspect": bool(status["suspects"]),
            "kept": bool(study.check([TRUTH])["nroy"].iloc[0]),
        }
        for over in ("posterior", "nroy")[: 1 + (not status["empty"])]:
            band = study.forecast(f"y[{LATER}]", over).iloc[0]
            row[f"covers_{over}"] = band["lower"] <= later <= band["upper"]
            row[f"width_{over}"] = band["upper"] - band["lower"]
    return [row]


def summary(results: pd.DataFrame) -> pd.DataFrame:
    """Shares of the data sets, and each band's width over the same data's with stated errors."""
    results = results.set_index(["case", "errors", "seed"]).astype(float)
    covers = results.filter(like="covers").fillna(0)  # an empty region covers nothing
    shares = (
        results[["flagged", "converged", "suspect", "kept"]]
        .join(covers)
        .groupby(["case", "errors"])
    )
    widths = results.filter(like="width")
    ratios = widths.div(widths.xs("stated", level="errors")).groupby(["case", "errors"])
    parts = [shares.mean(), ratios.median(), ratios.max().add_suffix("_worst")]
    return pd.concat([part.sort_index() for part in parts], axis="columns")


def _wave(readings: int, errors: str) -> tuple[float, float]:
    """The CPU seconds to fit a first wave and choose the next, and the process's peak MiB."""
    times = np.linspace(0, READINGS, readings)
    values = curve(TRUTH, times) + real_errors("correlated", 0, readings)
    keys: dict[str, Any] = {"discrepancy": "estimate"}
    if errors == "length":
        keys = {"discrepancy": SD, "length": -times[1] / np.log(_RHO)}
    with common.scratch() as folder:
        target = {"at": times, "value": values, "sd": SD / 10} | keys
        study = hmwave.Study.create(folder, BOX, {"y": target})
        started = time.process_time()
        study.run(lambda p: {"y": pd.Series(curve(p, times), times)}, waves=1)
        study.propose()
        seconds = time.process_time() - started
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def cost(sizes: list[int]) -> pd.DataFrame:
    rows = []
    for errors in ("length", "estimate"):
        for readings in sizes:
            with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
                seconds, mib = pool.submit(_wave, readings, errors).result()
            rows.append({"errors": errors, "readings": readings, "cpu": seconds, "mib": mib})
    table = pd.DataFrame(rows)
    return table.assign(ratio=table["cpu"] / table.groupby("errors")["cpu"].transform("first"))


@common.command("errors", replicates=40)
@click.option("--only", type=click.Choice(["curves", "cost"]), help="One part.")
def main(flags: common.Flags, only: str | None) -> None:
    """Match data sets whose errors are not as stated, and time long correlated series."""
    if only != "cost":
        cases = CASES[: 1 if flags.quick else None]
        jobs = common.grid(seed=flags.seeds, case=cases, errors=["stated", "estimate"])
        jobs = [job for job in jobs if (job["case"], job["errors"]) != ("outlier", "estimate")]
        results = flags.map(trial, jobs)
        flags.write(results, "errors.csv")
        print(summary(results).to_string(float_format="{:.3g}".format))
    if only != "curves":
        table = cost([36] if flags.quick else [360, 3600])
        print(table.to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
