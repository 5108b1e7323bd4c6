"""The E3SM atmosphere: 250 runs of 5 parameters, with sections of wind, temperature and humidity.

The ensemble, its observations and the default and tuned runs are those of Yarger et al. (2024).
"""

import sys
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import click
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.decomposition import PCA

import hmwave
from case_studies import common
from hmwave import plots

FIELDS = ("U", "T", "RELHUM")
RUNS = "lat_plev_10yr_24x48_DJF.nc"
OBSERVED = "lat_plev_24x48_DJF_obs.nc"
AUTHORS = {
    "default": "lat_plev_10yr_24x48_DJF_ctrl.nc",
    "tuned": "lat_plev_10yr_24x48_DJF_miscsim_11fields_ALL_RESTOM.7.nc",
}
_TRAINING = 200
_SMALL_SD = 0.1  # in each field's units, which is under its weather
_SCALARS = 16


def _ensemble(data: str) -> xr.Dataset:
    return xr.load_dataset(Path(data) / "e3sm" / RUNS)


def _parameters(runs: xr.Dataset) -> dict[str, list[float]]:
    return dict(zip(runs["x"].values.tolist(), runs["lhs_bnds"].values.tolist(), strict=True))


def create(folder: str | Path, data: str, observed: Path, **keys: Any) -> hmwave.Study:
    target = {"file": observed.resolve(), "sd": _SMALL_SD} | keys
    return hmwave.Study.create(folder, _parameters(_ensemble(data)), dict.fromkeys(FIELDS, target))


def _cpu_of_fit(study: hmwave.Study, *tables: object) -> float:
    study.ingest(*tables, fit=False)
    started = time.process_time()
    study.fit()
    return time.process_time() - started


def held_out(data: str, training: int, seed: int) -> common.Rows:
    """Fit to the first runs, with a later one as the observations."""
    runs = _ensemble(data)
    truth = runs.isel(n=-1 - seed)
    with common.scratch() as folder:
        truth[list(FIELDS)].to_netcdf(Path(folder) / "observed.nc")
        study = create(folder, data, Path(folder) / "observed.nc")
        cpu = _cpu_of_fit(study, runs.isel(n=slice(training)))
        status = study.status()
        checked = study.check(truth["lhs"].to_pandas().to_frame().T)
        return [
            {
                "kept": bool(checked["nroy"].iloc[0]),
                "share": status["waves"][-1]["nroy_fraction"],
                "flagged": bool(status["misfit"]),
                "suspects": len(status["suspects"]),
                "cpu": cpu,
            }
        ]


def as_scalars(data: str, training: int, seed: int) -> common.Rows:
    """The same fit to 16 principal components as plain targets, which is the yardstick for time."""
    runs = _ensemble(data)
    blocks = [runs[name].stack(cell=["plev", "lat"]).dropna("cell").values for name in FIELDS]
    cells = np.hstack([own / np.sqrt(own.var(axis=0).mean()) for own in blocks])
    scores = PCA(_SCALARS, svd_solver="full").fit(cells[:training]).transform(cells)
    table = pd.DataFrame(scores).add_prefix("y")
    targets = {
        name: {"value": float(own), "sd": 1.0} for name, own in table.iloc[-1 - seed].items()
    }
    table[list(_parameters(runs))] = runs["lhs"].values
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, _parameters(runs), targets)
        return [{"cpu": _cpu_of_fit(study, table[:training])}]


def _errors(fields: xr.Dataset, observed: xr.Dataset) -> dict[str, float]:
    """Each field's root-mean-square error, by area."""
    areas = observed["lat"].copy(data=np.cos(np.radians(observed["lat"].values)))
    squares = ((fields[list(FIELDS)] - observed[list(FIELDS)]) ** 2).weighted(areas).mean()
    return {name: float(np.sqrt(squares[name])) for name in FIELDS}


def _predicted(study: hmwave.Study, setting: dict[str, Any]) -> xr.Dataset:
    tables = {name: study.predict([setting], output=name) for name in FIELDS}
    return xr.Dataset(
        {
            name: own.set_index(["plev", "lat"])[f"{name}_mean"].to_xarray()
            for name, own in tables.items()
        }
    )


def real(flags: common.Flags, data: str) -> None:
    """The observations with small errors and with a discrepancy, and the authors' two runs."""
    home = Path(data) / "e3sm"
    observed = xr.load_dataset(home / OBSERVED)
    errors = {name: _errors(xr.load_dataset(home / own), observed) for name, own in AUTHORS.items()}
    cases: dict[str, tuple[str, dict[str, str]]] = {
        "small errors": (OBSERVED, {}),
        "estimated discrepancy": (OBSERVED, {"discrepancy": "estimate"}),
    }
    cases |= {f"the {name} run as the observations": (own, {}) for name, own in AUTHORS.items()}
    for title, (file, keys) in cases.items():
        with common.scratch() as folder:
            study = create(folder, data, home / file, **keys)
            study.ingest(home / RUNS)
            status = study.status()
            print(f"\n{title}: {status['summary']}\n{pd.DataFrame(status['ranges']).to_string()}")
            if keys and status["closest_fit"]:
                setting = status["closest_fit"]["parameters"]
                print(f"closest fit: {setting}\n{study.calibrate().describe().to_string()}")
                errors["closest fit, emulated"] = _errors(_predicted(study, setting), observed)
                best = status["best_runs"][0]["run"]
                errors[f"best run, {best}"] = _errors(_ensemble(data).isel(n=best - 1), observed)
                plots.grids(study, "T").savefig(flags.out / "e3sm.png", dpi=90)
    table = pd.DataFrame(errors).T.rename_axis("root-mean-square error")
    flags.write(table.reset_index(), "real.csv")
    print(table.round(2).to_string())


@common.command("e3sm", replicates=25)
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False))
@click.option("--only", type=click.Choice(["held-out", "real"]), help="One part.")
def main(flags: common.Flags, data_dir: str, only: str | None) -> None:
    """Match held-out runs, and then the real observations. DATA_DIR holds the folder e3sm."""
    if only != "real":
        training = 25 if flags.quick else _TRAINING
        jobs = common.grid(data=[data_dir], training=[training], seed=flags.seeds)
        results = flags.map(held_out, jobs).drop(columns="data")
        flags.write(results, "held_out.csv")
        print(
            results.drop(columns=["training", "seed"]).astype(float).agg(["mean", "median", "max"])
        )
        if not flags.quick:
            scalars = flags.map(as_scalars, jobs[:4])
            ratio = results["cpu"].median() / scalars["cpu"].median()
            print(f"A fit takes {ratio:.2f} of the CPU of one with {_SCALARS} scalar targets.")
    if only != "held-out" and not flags.quick:
        real(flags, data_dir)


if __name__ == "__main__":
    main()
