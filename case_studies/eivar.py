"""EIVAR and its rivals on the test functions of Sürer, Plumlee and Wild (2024)."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hmwave
from case_studies import common
from case_studies.posterior_problems import PROBLEMS

RIVALS = ["eivar", "random", "maxvar", "maxexp"]
# The first design, the batch size and the number of batches.
SIZES = {
    "banana": (10, 5, 5),
    "bimodal": (10, 5, 5),
    "unimodal": (10, 5, 5),
    "unidentifiable": (10, 5, 5),
    "3-D": (20, 15, 3),
    "6-D": (40, 25, 2),
    "10-D": (60, 20, 2),
}
BATCHES = [4, 8, 16, 32]
SITES = np.linspace(0, 1, 5)
PARTS = ["criteria", "batches", "samples", "discrepancy"]


def as_in_paper(criterion: str, initial: int, size: int, seed: int) -> dict[str, Any]:
    """The paper's emulator, and no history match: its cutoff rules nothing out."""
    waves = {"initial": initial, "size": size, "criterion": criterion}
    return {
        "seed": seed,
        "waves": waves | {"focus": False, "cutoff": 1e6},
        "emulator": {"kernel": "separable-matern32", "samples": 2},
    }


def mad_by_runs(
    problem: str, criterion: str, initial: int, batch: int, waves: int, seed: int
) -> common.Rows:
    case, rows = PROBLEMS[problem], []
    with tempfile.TemporaryDirectory() as folder:
        study = case.create(folder, **as_in_paper(criterion, initial, batch, seed))
        for wave in range(1, waves + 2):
            done = study.run(case.simulate, wave)["runs"]["done"]
            rows.append({"runs": done, "MAD": case.mad(study)})
    return rows


def sample_error(problem: str, criterion: str, batch: int, runs: int, seed: int) -> common.Rows:
    """How far `calibrate` is from the exact posterior, with default emulators."""
    case = PROBLEMS[problem]
    with tempfile.TemporaryDirectory() as folder:
        study = case.create(folder, seed=seed, waves={"size": batch, "criterion": criterion})
        study.run(case.simulate, 1 + (runs - 20) // batch)
        samples = study.calibrate(2000)
    quadrants = (samples > 0).value_counts(normalize=True).to_numpy()
    return [
        {"total_variation": case.total_variation(samples), "quadrants": (quadrants > 0.05).sum()}
    ]


def with_discrepancy(batch: int, waves: int, seed: int) -> common.Rows:
    """§8.2: sin(10xθ) at five sites, observed with a bias and a noise that are both estimated."""
    names = [f"y{i + 1}" for i in range(len(SITES))]
    truth = np.sin(2 * np.pi * SITES) + 1 - SITES / 3 - 2 * SITES**2 / 3
    observed = np.random.default_rng(seed).normal(truth, 0.2)

    def simulate(setting: dict[str, float]) -> dict[str, float]:
        return dict(zip(names, np.sin(10 * SITES * setting["theta"]), strict=True))

    with tempfile.TemporaryDirectory() as folder:
        study = hmwave.Study.create(
            folder,
            {"theta": (0, 1)},
            {name: {"value": z, "sd": 1} for name, z in zip(names, observed, strict=True)},
            errors={
                "estimate": "noise+discrepancy",
                "locations": dict(zip(names, SITES, strict=True)),
            },
            **as_in_paper("eivar", 10, batch, seed),
        )
        study.run(simulate, waves + 1)
        acquired, samples = study.export()["theta"][10:], study.calibrate(1000)
    grid = np.linspace(0, 1, 2001)
    fit = grid[((np.sin(10 * np.outer(grid, SITES)) - observed) ** 2).sum(axis=1).argmin()]
    found = {"least_squares": fit, "posterior_median": samples["theta"].median()}
    return [{"theta": theta} | found | samples.attrs["errors"] for theta in acquired]


def report(flags: common.Flags, table: pd.DataFrame, name: str) -> None:
    flags.write(table.reset_index(), f"{name}_summary.csv")
    print(table.to_string(float_format="{:.3g}".format), end="\n\n")


def criteria(flags: common.Flags) -> None:
    sizes = {"bimodal": (10, 5, 1)} if flags.quick else SIZES
    jobs = [
        {"problem": problem, "initial": initial, "batch": batch, "waves": waves} | job
        for problem, (initial, batch, waves) in sizes.items()
        for job in common.grid(criterion=RIVALS if initial < 40 else RIVALS[:2], seed=flags.seeds)
    ]
    results = flags.map(mad_by_runs, jobs)
    flags.write(results, "criteria.csv")
    figure, axes = common.panels((len(sizes) + 3) // 4, min(len(sizes), 4))
    for ax, (problem, rows) in zip(axes.flat, results.groupby("problem", sort=False), strict=False):
        common.curves(ax, rows, "MAD", by="criterion")
        ax.set_title(str(problem))
    for ax in axes.ravel()[len(sizes) :]:
        ax.remove()
    flags.save(figure, "criteria.png")
    last = results.groupby(["problem", "criterion", "seed"], sort=False).last()
    each = last.reset_index().pivot(index=["problem", "runs", "seed"], columns="criterion")["MAD"]
    summary = each.groupby(["problem", "runs"]).mean()
    summary["eivar_wins"] = (each["eivar"] < each["random"]).groupby(["problem", "runs"]).sum()
    report(flags, summary.loc[list(sizes)], "criteria")


def batches(flags: common.Flags) -> None:
    added, sizes = (8, BATCHES[:2]) if flags.quick else (64, BATCHES)
    jobs = [
        {"problem": "himmelblau", "initial": 20, "waves": added // job["batch"]} | job
        for job in common.grid(criterion=["eivar"], batch=sizes, seed=flags.seeds)
        + common.grid(criterion=["random"], batch=sizes[-1:], seed=flags.seeds)
    ]
    results = flags.map(mad_by_runs, jobs)
    results["design"] = results["criterion"] + " × " + results["batch"].astype(str)
    results["stage"] = (results["runs"] - 20) // results["batch"]
    flags.write(results, "batches.csv")
    figure, axes = common.panels(1, 2)
    for ax, x in zip(axes[0], ["runs", "stage"], strict=True):
        common.curves(ax, results, "MAD", by="design", x=x)
    flags.save(figure, "batches.png")
    shown = results[results["runs"].isin([20 + added // 2, 20 + added])]
    report(flags, shown.pivot_table("MAD", "design", "runs", sort=False), "batches")


def samples(flags: common.Flags) -> None:
    sizes = [("bimodal", 10, 30), ("himmelblau", 25, 120)][: 1 if flags.quick else 2]
    jobs = [
        {"problem": problem, "batch": batch, "runs": runs} | job
        for problem, batch, runs in sizes
        for job in common.grid(criterion=["eivar", "variance"], seed=flags.seeds)
    ]
    results = flags.map(sample_error, jobs)
    flags.write(results, "samples.csv")
    summary = results.groupby(["problem", "runs", "criterion"]).agg(
        median=("total_variation", "median"),
        worst=("total_variation", "max"),
        fewest_quadrants=("quadrants", "min"),
    )
    report(flags, summary, "samples")


def discrepancy(flags: common.Flags) -> None:
    jobs = common.grid(batch=[5], waves=[1 if flags.quick else 4], seed=flags.seeds)
    results = flags.map(with_discrepancy, jobs)
    flags.write(results, "discrepancy.csv")
    figure, axes = common.panels(1, 1)
    axes[0, 0].hist(results["theta"], np.linspace(0, 1, 41), label="acquired")
    axes[0, 0].axvline(results["least_squares"].median(), color="black", label="least squares")
    axes[0, 0].set(xlabel="θ", ylabel="runs")
    flags.save(figure, "discrepancy.png")
    results["within_0.1"] = (results["theta"] - results["least_squares"]).abs() < 0.1
    each = results.drop(columns=["batch", "waves", "theta"]).groupby("seed").mean()
    report(flags, each.agg(["median", "min", "max"]), "discrepancy")


@common.command("eivar", replicates=10)
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, help="[default: all]")
def main(flags: common.Flags, parts: tuple[str, ...]) -> None:
    """The posterior's error by criterion, runs and batch size, and an unknown covariance."""
    for part in (criteria, batches, samples, discrepancy):
        if part.__name__ in (parts or PARTS):
            part(flags)


if __name__ == "__main__":
    main()
