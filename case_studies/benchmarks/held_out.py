"""The default emulators on real ensembles, judged on runs that they were not given."""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd

import hmwave
from case_studies import common, jetscape, orchidee

RUNS_A_PARAMETER = (5, 10, 20)
_FEWEST_HELD_OUT = 20
_MATCHING = 0.1  # the share of runs that made-up targets admit: enough to count the ones lost


@dataclass(frozen=True)
class Ensemble:
    """Runs, and the interval that each output must lie in."""

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    targets: dict[str, dict[str, float]]
    emulator: dict[str, Any] = field(default_factory=dict)

    @property
    def matches(self) -> pd.Series:
        """Whether each run meets every target."""
        ends = {
            name: (t["min"], t["max"]) if "min" in t else t["value"] + np.array([-3, 3]) * t["sd"]
            for name, t in self.targets.items()
        }
        met = [self.outputs[name].between(*pair) for name, pair in ends.items()]
        return pd.concat(met, axis=1).all(axis=1)


def _observed(value: pd.Series, sd: pd.Series) -> dict[str, dict[str, float]]:
    return {str(name): {"value": float(value[name]), "sd": float(sd[name])} for name in value.index}


def _unobserved(inputs: pd.DataFrame, outputs: pd.DataFrame, **emulator: Any) -> Ensemble:
    """Made-up targets: the outputs' medians, with sds that let a tenth of the runs match."""
    worst = ((outputs - outputs.median()) / outputs.std()).abs().max(axis=1)
    sd = outputs.std() * worst.quantile(_MATCHING) / 3
    return Ensemble(inputs, outputs, _observed(outputs.median(), sd), emulator)


def _orchidee(name: str, data: Path) -> Ensemble:
    waves = sorted((data / "orchidee" / name).glob("WAVE*"))
    runs = pd.concat([pd.read_csv(wave / orchidee.RUNS) for wave in waves], ignore_index=True)
    observed = pd.read_csv(waves[0] / "Obs.csv").astype(float)
    inputs = runs.iloc[:, : list(runs).index("Noise")]
    return Ensemble(inputs, runs[observed.columns], _observed(observed.iloc[0], observed.iloc[1]))


def _jetscape(data: Path) -> Ensemble:
    runs, observed, covariance = jetscape.load(data)
    sd = pd.Series(np.sqrt(np.diag(covariance)), observed.index)
    return Ensemble(runs[list(jetscape.RANGES)], runs[observed.index], _observed(observed, sd))


def _trench(data: Path) -> Ensemble:
    runs = pd.read_csv(data / "trench/runs.csv")
    ends = pd.read_csv(data / "trench/targets.csv", index_col="name")
    targets = {str(name): {"min": low, "max": high} for name, (low, high) in ends.iterrows()}
    return Ensemble(runs.drop(columns=ends.index), runs[ends.index], targets)


def _rat_heart(data: Path) -> Ensemble:
    given = json.loads((data / "rat_heart/Stefano_16p.json").read_text())
    inputs = pd.DataFrame(given["X_train"] + given["X_val"], columns=given["x_labels"])
    outputs = pd.DataFrame(given["Y_train"] + given["Y_val"], columns=given["y_labels"])
    return _unobserved(inputs, outputs)


def _social_care(data: Path) -> Ensemble:
    runs = pd.read_csv(data / "social_care/400runs_complete.csv")
    return _unobserved(runs.drop(columns="Cost"), runs[["Cost"]], noisy=True)


def _social_care_800(data: Path) -> Ensemble:
    folder = data / "social_care"
    inputs = pd.read_csv(folder / "LPtau800runs_GEMSA_inputs.csv", header=None).add_prefix("x")
    outputs = pd.read_csv(folder / "LPtau800runs GEMSA outputs only.csv", names=["Cost"])
    return _unobserved(inputs, outputs, noisy=True)


ENSEMBLES: dict[str, Callable[[Path], Ensemble]] = {
    "snow": partial(_orchidee, "snow"),
    "fluxes": partial(_orchidee, "fluxes"),
    "jetscape": _jetscape,
    "social care": _social_care,
    "social care 800": _social_care_800,
    "trench": _trench,
    "rat heart": _rat_heart,
}


def split(data: str, ensemble: str, runs: int, seed: int, plain: bool = False) -> common.Rows:
    """Fit the default emulators or `plain` ones to a random choice of `runs`; score on the rest."""
    given = ENSEMBLES[ensemble](Path(data))
    table = given.inputs.join(given.outputs).sample(frac=1, random_state=seed)
    held = table[runs:]
    box = {str(name): (x.min(), x.max()) for name, x in given.inputs.items()}
    quiet = warnings.catch_warnings(action="ignore", category=hmwave.HmwaveWarning)
    with tempfile.TemporaryDirectory() as folder, quiet:
        emulator = given.emulator | {"kernel": "matern52" if plain else "auto"}
        settings: dict[str, Any] = {
            "seed": seed,
            "emulator": emulator,
            "waves": {"focus": not plain},
        }
        study = hmwave.Study.create(folder, box, given.targets, **settings)
        started = time.process_time()
        study.ingest(table[:runs])
        cpu = time.process_time() - started
        predicted, kept = study.predict(held), study.check(held)["nroy"]
        names = list(given.outputs)
        errors = held[names].to_numpy() - predicted[[f"{n}_mean" for n in names]].to_numpy()
        sd = predicted[[f"{n}_sd" for n in names]].to_numpy()
        if given.emulator.get("noisy"):  # a held-out run has its noise, which `predict` leaves out
            sd = np.hypot(sd, [one["noise_sd"] for one in study.diagnose()["outputs"].values()])
    matches = given.matches[held.index]
    return [
        {
            "error": np.mean(np.sqrt((errors**2).mean(axis=0)) / given.outputs.std()),
            "coverage": (np.abs(errors) <= 3 * sd).mean(),
            "kept": kept.mean(),
            "matching": matches.mean(),
            "matches": matches.sum(),
            "lost": (matches & ~kept).sum(),
            "cpu": cpu,
        }
    ]


@common.command("held_out", replicates=3)
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(flags: common.Flags, data_dir: Path) -> None:
    """Score each ensemble in DATA_DIR at 5, 10 and 20 runs a parameter; with --quick, the first."""
    jobs = []
    for name in list(ENSEMBLES)[: 1 if flags.quick else None]:
        available, parameters = ENSEMBLES[name](data_dir).inputs.shape
        sizes = [k * parameters for k in RUNS_A_PARAMETER]
        sizes = [size for size in sizes if size + _FEWEST_HELD_OUT <= available]
        jobs += common.grid(data=[str(data_dir)], ensemble=[name], runs=sizes, seed=flags.seeds)
    results = flags.map(split, jobs).drop(columns="data")
    results["plain_error"] = flags.map(split, [job | {"plain": True} for job in jobs])["error"]
    flags.write(results, "held_out.csv")
    groups = results.groupby(["ensemble", "runs"], sort=False)
    summary = groups[["error", "plain_error", "coverage", "kept", "matching", "cpu"]].mean()
    summary = summary.join(groups[["lost", "matches"]].sum())
    print(summary.to_string(float_format="{:.3g}".format))
    print(f"3 sd covers {summary['coverage'].mean():.1%} of held-out runs, as a mean of the rows.")


if __name__ == "__main__":
    main()
