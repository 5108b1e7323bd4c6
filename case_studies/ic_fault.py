"""An IC-style fault model, after Garbuno-Inigo et al., §5.2: three outputs, second-largest rule."""

import functools
import hashlib
import sys
import tomllib
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import click
import numpy as np
import pandas as pd
from scipy.stats import qmc

import hmwave
from case_studies import common, paper
from case_studies.truth import Truth
from hmwave.examples import fault

EXAMPLE = tomllib.loads(Path(fault.__file__).with_suffix(".toml").read_text())
PARAMETERS = EXAMPLE["parameters"]
TRUE_PARAMETERS = {"h": 10.4, "k_good": 131.6, "k_poor": 1.3}
PAPER_TARGETS = {
    name: {"value": value, "sd": 0.03 * value}
    for name, value in zip(EXAMPLE["targets"], (563.6, 387.5, 917.2), strict=True)
}
BLOCK = 64  # reference runs in one job


def reference_runs(block: int) -> common.Rows:
    """One block of a Sobol' sequence over the box, with the simulator's outputs."""
    unit = qmc.Sobol(3, rng=0).random(2 ** (block.bit_length()) * BLOCK)[block * BLOCK :][:BLOCK]
    x = qmc.scale(unit, *np.transpose(list(PARAMETERS.values())))
    points = [dict(zip(PARAMETERS, row, strict=True)) for row in x]
    return [point | fault.simulate(point) for point in points]


def read_runs(path: Path | str) -> pd.DataFrame:
    columns = [*PARAMETERS, *PAPER_TARGETS]
    try:
        return pd.read_csv(path, usecols=columns, dtype=float).dropna()
    except ValueError as error:
        raise click.UsageError(
            f"{path} must be a CSV file with the numeric columns {', '.join(columns)}: {error}"
        ) from error


def truth_of(runs: pd.DataFrame, targets: dict[str, Any]) -> Truth:
    """A run matches when at most one output is over 3 sd out. The runs are taken to be uniform."""
    misfits = [(runs[name] - t["value"]).abs() / t["sd"] for name, t in targets.items()]
    second = np.sort(misfits, axis=0)[-2]
    if not np.any(second <= 3):
        raise click.UsageError("No run meets two of the three targets. Check the table's units.")
    return paper.stratified(runs[list(PARAMETERS)], second)


def truth_kept(study: hmwave.Study) -> dict[str, bool]:
    return {"truth_kept": bool(study.check(pd.DataFrame([TRUE_PARAMETERS]))["nroy"].iloc[0])}


def match_fault(
    seed: int, count: int, lines: list[str], waves: dict, targets: dict, runs: dict
) -> common.Rows:
    """One replicate. `runs` names the reference runs, and says if they are the simulator too."""
    cached = functools.cache(lambda items: fault.simulate(dict(items)))  # lines share a first wave
    return paper.compare(
        None if runs["database"] else lambda point: cached(tuple(point.items())),
        truth_of(read_runs(runs["path"]), targets),
        count,
        lines,
        more_scores=truth_kept,
        parameters=PARAMETERS,
        targets=targets,
        seed=seed,
        waves=waves | {"nth": 2},
        simulator={"table": runs["path"]} if runs["database"] else {},
    )


def draw(flags: common.Flags, results: pd.DataFrame) -> None:
    figure, axes = common.panels(3, 3)
    for column, (output, rows) in zip(axes.T, results.groupby("output", sort=False), strict=True):
        paper.draw(column[:2], rows, ["largest_error", "CRPS"], title=str(output))
    paper.draw(axes[2], rows, ["recall", "overlap", "volume"])
    axes[2, 2].axhline(rows["true_volume"].iloc[0], color="grey", linestyle=":")
    axes[2, 2].set_yscale("linear")
    flags.save(figure, "ic_fault.png")


@common.command("ic_fault", replicates=20)
@click.option(
    "--database",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Match the paper's targets on a CSV table of runs, such as the Imperial College "
    "database, with the columns h, k_good, k_poor, oil_24, oil_36 and injection_36.",
)
def main(flags: common.Flags, database: Path | None) -> None:
    """Match an IC-style fault model with each of the paper's criteria and with the defaults."""
    path = database or flags.out / "reference.csv"
    if not database:
        reference = flags.map(reference_runs, common.grid(block=range(1 if flags.quick else 16)))
        flags.write(reference.drop(columns="block"), path.name)
    targets = PAPER_TARGETS if database else EXAMPLE["targets"]
    truth_of(read_runs(path), targets)  # refuse a bad table before any work
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    jobs = common.grid(
        seed=flags.seeds,
        count=[2 if flags.quick else 3],
        lines=paper.GROUPS,
        waves=[{"initial": 24, "size": 8} if flags.quick else EXAMPLE["waves"]],
        targets=[targets],
        runs=[{"path": str(path.resolve()), "digest": digest, "database": bool(database)}],
    )
    results = flags.map(match_fault, jobs).drop(columns="count")
    flags.write(results, "ic_fault.csv")
    draw(flags, results)
    always = results.groupby(["line", "seed"])["truth_kept"].all().groupby("line").sum()
    summary = paper.summarise(results, "output").join(always.rename("kept_truth"), on="line")
    paper.report(flags, summary, "summary.csv")
    paper.report(flags, paper.findings(results), "findings.csv")


if __name__ == "__main__":
    main()
