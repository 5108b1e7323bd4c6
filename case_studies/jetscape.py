"""Calibrating JETSCAPE's jet-quenching model: 70 runs, 66 outputs and real error covariances.

The data are the example input of https://github.com/JETSCAPE/STAT. The measurements are by PHENIX,
ATLAS and CMS.
"""

import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hmwave
from case_studies import common

RANGES = {"A+C": (0, 1.5), "A/(A+C)": (0, 1), "B": (0, 20), "D": (0, 20), "Q": (1, 4)}


def load(folder: Path) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    """The runs, the measurements and their covariance. The files match by position."""
    if (folder / "jetscape_raa").is_dir():
        folder = folder / "jetscape_raa"
    if not (files := sorted(folder.glob("Data_*.dat"))):
        raise click.BadParameter(f"{folder} has no Data_*.dat files.", param_hint="DATA_DIR")
    columns = dict(zip(RANGES, np.loadtxt(folder / "Design.dat").T, strict=True))
    observed: dict[str, float] = {}
    blocks = []
    for path in files:
        key, data = path.stem.removeprefix("Data_"), np.loadtxt(path)
        experiment, _, _, centrality, _ = key.split("_")
        names = [f"{experiment} {centrality} pT {momentum:g}" for momentum in data[:, 0]]
        columns |= zip(names, np.loadtxt(folder / f"Prediction_{key}.dat"), strict=True)
        observed |= dict(zip(names, data[:, 1], strict=True))
        blocks.append(np.loadtxt(next(folder.glob(f"Covariance_{key}_*.dat"))))
    covariance = pd.DataFrame(block_diag(*blocks), list(observed), list(observed))
    return pd.DataFrame(columns), pd.Series(observed), covariance


def create(
    folder: Path,
    runs: pd.DataFrame,
    observed: pd.Series,
    covariance: pd.DataFrame,
    basis: str,
    seed: int,
) -> hmwave.Study:
    targets = pd.DataFrame({"value": observed, "sd": np.sqrt(np.diag(covariance))})
    targets.to_csv(folder / "targets.csv", index_label="name")
    covariance.to_csv(folder / "covariance.csv", index_label="name")
    study = hmwave.Study.create(
        folder,
        RANGES,
        "targets.csv",
        errors={"covariance": "covariance.csv"},
        waves={"criterion": "eivar"},
        emulator={"basis": basis, "samples": 4},
        seed=seed,
    )
    study.ingest(runs)
    return study


def measured(data: str, correlated: bool, figures: str, seed: int) -> common.Rows:
    """The posterior given the measurements, and the time that EIVAR takes to choose ten runs."""
    runs, observed, covariance = load(Path(data))
    if not correlated:
        covariance *= np.eye(len(observed))
    with tempfile.TemporaryDirectory() as folder:
        study, start = (
            create(Path(folder), runs, observed, covariance, "pca", seed),
            time.process_time(),
        )
        samples, sampled = study.calibrate(2000), time.process_time()
        row = {"calibrate_seconds": sampled - start, "r_hat": samples.attrs["convergence"]["r_hat"]}
        if correlated:
            study.propose(10)
            row["propose_seconds"] = time.process_time() - sampled
            hmwave.plots.posterior(study).savefig(Path(figures) / "posterior.png")
            hmwave.plots.predictive(study).savefig(Path(figures) / "predictive.png")
    return [{"parameter": name} | one | row for name, one in samples.attrs["summary"].items()]


def closure(data: str, basis: str, seed: int) -> common.Rows:
    """Hold a run out, observe it with the real errors, and see if the posterior finds it."""
    runs, observed, covariance = load(Path(data))
    held = np.random.default_rng(0).permutation(len(runs))[seed % len(runs)]
    truth = runs.iloc[held]
    observed[:] = np.random.default_rng(seed).multivariate_normal(truth[observed.index], covariance)
    with tempfile.TemporaryDirectory() as folder:
        study = create(Path(folder), runs.drop(held), observed, covariance, basis, seed)
        samples = study.calibrate(1000)
    return [
        {
            "parameter": name,
            "rank": (samples[name] < truth[name]).mean(),
            "error_over_sd": abs(samples[name].mean() - truth[name]) / samples[name].std(),
            "sd_over_prior": samples[name].std() * 12**0.5 / (high - low),
        }
        for name, (low, high) in RANGES.items()
    ]


@common.command("jetscape", replicates=10)
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False, resolve_path=True))
def main(flags: common.Flags, data_dir: str) -> None:
    """The posterior with and without the errors' correlations, and a test on held-out runs."""
    load(Path(data_dir))
    kinds = [True] if flags.quick else [True, False]
    jobs = common.grid(data=[data_dir], correlated=kinds, figures=[str(flags.out)], seed=[0])
    summary = flags.map(measured, jobs).drop(columns=["data", "figures", "seed"])
    flags.write(summary, "posterior.csv")
    print(summary.round(3).to_string(index=False))
    if not flags.quick:
        jobs = common.grid(data=[data_dir], basis=["pca", "none"], seed=flags.seeds)
        ranks = flags.map(closure, jobs)
        flags.write(ranks.drop(columns="data"), "closure.csv")
        ranks["covered"] = ranks["rank"].between(0.025, 0.975)
        means = ranks.groupby("basis")[["covered", "sd_over_prior", "error_over_sd"]].mean()
        print(means.round(2).to_string())


if __name__ == "__main__":
    main()
