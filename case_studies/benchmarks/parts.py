"""Regions in several parts: whether a study finds them all, above all if it says "converged"."""

import sys
from collections.abc import Callable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import pandas as pd

from case_studies import common
from case_studies.benchmarks.problems import HARD, true_region

_FOUND = 0.9  # of a part, which must be kept for it to count as found

# What tells each problem's parts apart. In kinetics, uptake may be the faster step or the slower.
PARTS: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "kinetics": lambda points: points["k1"] < 0.8,
    "beacon": lambda points: 2 * (points["height"] > 0) + (points["current"] > 0),
}


def replicate(problem: str, seed: int) -> common.Rows:
    """A row for each wave."""
    benchmark = HARD[problem]
    points = pd.DataFrame(true_region(problem)[0], columns=list(benchmark.parameters))
    rows = []
    with common.scratch() as folder:
        study = benchmark.create(folder, seed)
        for wave in range(1, benchmark.later + 2):
            verdict = study.run(benchmark.simulate, waves=wave)["verdict"]
            kept = study.check(points)["nroy"]
            least = kept.groupby(PARTS[problem](points)).mean().min()
            rows.append({"wave": wave, "verdict": verdict, "recall": kept.mean(), "part": least})
    return rows


def summary(results: pd.DataFrame) -> pd.Series:
    """Of one problem's studies."""
    last = results[results["wave"] == results["wave"].max()]
    converged = results[results["verdict"] == "converged"]
    return pd.Series(
        {
            "studies": len(last),
            "found every part": (last["part"] >= _FOUND).sum(),
            "converged": converged["seed"].nunique(),
            "least recall if converged": converged["recall"].min(),
            "least last recall": last["recall"].min(),
            "least recall": results["recall"].min(),
        }
    )


@common.command("parts", replicates=20)
@click.option("--only", type=click.Choice(list(PARTS)), help="One problem.")
def main(flags: common.Flags, only: str | None) -> None:
    """Match each problem whose region has several parts; with --quick, the last."""
    problems = [only] if only else list(PARTS)[-1 if flags.quick else 0 :]
    results = flags.map(replicate, common.grid(problem=problems, seed=flags.seeds))
    flags.write(results, "parts.csv")
    table = pd.DataFrame({name: summary(own) for name, own in results.groupby("problem")})
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
