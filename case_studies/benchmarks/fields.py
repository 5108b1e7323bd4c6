"""Simulators of maps with known truths, and what each mechanism for grids is worth on them."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import hmwave
from case_studies import common

PARAMETERS = {"gradient": (20.0, 60.0), "ripple": (0.0, 5.0), "centre": (-40.0, 40.0)}
SD = 0.5
LENGTHS = {"lat": 20.0, "lon": 40.0}
ROWS = 24

Setting = Mapping[str, Any]


def coordinates(rows: int = ROWS) -> dict[str, np.ndarray]:
    return {
        "lat": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "lon": np.arange(2 * rows) * 180 / rows,
    }


def ocean(p: Setting, rows: int = ROWS) -> xr.DataArray:
    """A temperature that falls towards the poles, with a ripple and a warm pool. Land is masked."""
    coords = coordinates(rows)
    lat, lon = np.meshgrid(*coords.values(), indexing="ij")
    values = 300 - p["gradient"] * np.sin(np.radians(lat)) ** 2
    values += p["ripple"] * np.cos(np.radians(lon)) * np.cos(np.radians(lat))
    values += 8 * np.exp(-(((lat - p["centre"]) / 20) ** 2) - ((lon - 200) / 50) ** 2)
    is_land = (np.abs(lat - 30) < 25) & (np.abs(lon - 90) < 50)
    return xr.DataArray(
        np.where(is_land, np.nan, values), coords, list(coords), "T", {"units": "K"}
    )


def correlated(rng: np.random.Generator, rows: int = ROWS) -> np.ndarray:
    """A field of unit variance, whose correlation falls exponentially with the `LENGTHS`."""
    roots = []
    for name, at in coordinates(rows).items():
        apart = np.abs(at - at[:, None])
        roots.append(np.linalg.cholesky(np.exp(-np.minimum(apart, 360 - apart) / LENGTHS[name])))
    return roots[0] @ rng.standard_normal((rows, 2 * rows)) @ roots[1].T


def real_errors(case: str, rng: np.random.Generator) -> np.ndarray:
    """What is added to the truth. The study file states an independent error of `SD`."""
    white = SD * rng.standard_normal((ROWS, 2 * ROWS))
    lat, lon = np.radians(np.meshgrid(*coordinates().values(), indexing="ij"))
    if case == "correlated":
        return 0.6 * white + 0.8 * SD * correlated(rng)
    if case == "sine":
        return white + 1.5 * SD * np.sin(2 * lon + rng.uniform(0, 7)) * np.cos(2 * lat)
    if case == "discrepancy":
        return white + correlated(rng)
    if case == "uneven":  # largest in the warm pool
        return white + 5 * correlated(rng) * np.exp(-((lat / 0.5) ** 2) - ((lon - 3.5) / 0.7) ** 2)
    return white


def truth_of(rng: np.random.Generator) -> dict[str, float]:
    return {
        name: low + (high - low) * rng.uniform(0.1, 0.9) for name, (low, high) in PARAMETERS.items()
    }


def create(folder: str, observed: xr.DataArray, seed: int, **keys: Any) -> hmwave.Study:
    observed.to_netcdf(Path(folder) / "observed.nc")
    target = {"file": "observed.nc", "sd": SD} | keys
    return hmwave.Study.create(folder, PARAMETERS, {"T": target}, seed=seed)


def scores(study: hmwave.Study, truth: Setting) -> dict[str, float]:
    status = study.status()
    return {
        "recall": float(study.check(pd.DataFrame([truth]))["nroy"].iloc[0]),
        "share": status["waves"][-1]["nroy_fraction"] or 0.0,
        "flagged": float(any(entry["discrepancy"] for entry in status["misfit"])),
        "outliers": float(any(entry["outliers"] for entry in status["misfit"])),
        "has_weather": float(bool(status["grids"][0].get("weather"))),
    }


def trial(case: str, errors: str, seed: int) -> common.Rows:
    """One wave of 40 runs, against `real_errors` that are "stated", given a "length" or learned."""
    rng = np.random.default_rng(seed)
    truth = truth_of(rng)
    keys: dict[str, Any] = {"discrepancy": "estimate"} if errors == "estimated" else {}
    if errors == "length":
        keys = {"discrepancy": 1.0, "length": LENGTHS}
    with common.scratch() as folder:
        study = create(folder, ocean(truth) + real_errors(case, rng), seed, **keys)
        _ingest(study, ocean, 40, seed)
        return [scores(study, truth)]


def _ingest(study: hmwave.Study, simulate: Callable, runs: int, seed: int) -> None:
    unit = qmc.LatinHypercube(len(PARAMETERS), rng=seed).random(runs)
    design = pd.DataFrame(
        qmc.scale(unit, *np.transpose(list(PARAMETERS.values()))), columns=list(PARAMETERS)
    )
    grids = xr.concat([simulate(row) for row in design.to_dict("records")], "member")
    study.ingest(grids.to_dataset().assign({name: ("member", own) for name, own in design.items()}))


def _mean_over(count: int, seed: int, one: Callable[[int], common.Rows]) -> common.Rows:
    rows = pd.DataFrame([row for own in range(count) for row in one(count * seed + own)])
    return [{"recall": rows["recall"].mean(), "share": rows["share"].median()}]


def _with_weather(seed: int, weather: Callable, rows: int, sd: float) -> common.Rows:
    rng = np.random.default_rng(seed)
    truth = truth_of(rng)

    def simulate(p: Setting) -> xr.DataArray:
        return ocean(p, rows) + weather(rng)

    with common.scratch() as folder:
        study = create(folder, simulate(truth) + rng.normal(0, sd, (rows, 2 * rows)), seed, sd=sd)
        _ingest(study, simulate, 60, seed)
        return [scores(study, truth)]


def stormy(seed: int) -> common.Rows:
    """Each run, and the observations, have correlated weather of their own."""
    return _mean_over(3, seed, lambda own: _with_weather(own, correlated, ROWS, 0.05))


def speckled(seed: int) -> common.Rows:
    """The weather is independent in each of far more cells than there are runs."""

    def weather(rng: np.random.Generator) -> np.ndarray:
        return 20 * rng.standard_normal((240, 480))

    return _mean_over(4, seed, lambda own: _with_weather(own, weather, 240, 0.05))


def roaming_pool(seed: int) -> common.Rows:
    """A warm pool that may lie anywhere, so the runs have more patterns than components."""
    coords = coordinates(2 * ROWS)
    lat, lon = np.meshgrid(*coords.values(), indexing="ij")

    def simulate(p: Setting) -> xr.DataArray:
        distances = ((lat - p["centre"]) / 10) ** 2 + ((lon - 60 - 48 * p["ripple"]) / 60) ** 2
        values = 300 - p["gradient"] * np.sin(np.radians(lat)) ** 2 + 8 * np.exp(-distances)
        return xr.DataArray(values, coords, list(coords), "T")

    rng = np.random.default_rng(seed)
    truth = truth_of(rng)
    with common.scratch() as folder:
        study = create(folder, simulate(truth) + rng.normal(0, SD, lat.shape), seed)
        study.run(lambda p: {"T": simulate(p)}, waves=4)
        return [scores(study, truth)]


def broad_discrepancy(seed: int) -> common.Rows:
    """It is stated, and far larger than the sd, so fine detail says more than broad patterns do."""
    truth = truth_of(np.random.default_rng(seed))
    errors = {"sd": 0.1, "discrepancy": 2.0, "length": {"lat": 60.0, "lon": 120.0}}
    with common.scratch() as folder:
        study = create(folder, ocean(truth), seed, **errors)
        study.run(lambda p: {"T": ocean(p)}, waves=2)
        return [scores(study, truth)]


WITNESSES = {
    "stormy map": stormy,
    "speckled map": speckled,
    "roaming pool": roaming_pool,
    "uneven map": lambda seed: _mean_over(6, seed, lambda own: trial("uneven", "estimated", own)),
    "correlated map": broad_discrepancy,
}
