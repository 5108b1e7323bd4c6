"""Random functions from a Gaussian-process prior, after Garbuno-Inigo et al., §5.3."""

import itertools
import math
import sys
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import click
import numpy as np
import pandas as pd

from case_studies import common, paper
from case_studies.random_functions import RandomFunction

WAVES = {2: 4, 3: 4, 5: 6, 10: 6, 15: 3, 20: 3}  # by dimensions
CLOSER_LOOK = (5, 10)  # here the defaults also run with maximin, which isolates their criterion
FIGURES = {
    "largest_error": "random_gp_error.png",
    "CRPS": "random_gp_crps.png",
    "recall": "random_gp_recall.png",
    "overlap": "random_gp_overlap.png",
}


def reference(function: RandomFunction, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Uniform points, and their distances from the target in its sd."""
    x, target = np.random.default_rng(0).random((n, len(function.lengths))), function.targets["y"]
    misfits = np.abs(function(x) - target["value"]) / target["sd"]
    return pd.DataFrame(x, columns=list(function.parameters)), misfits


def usable_seeds(dimensions: int) -> Iterator[int]:
    """The seeds whose functions meet their target often enough for recall to be measured.

    A length scale near zero makes a function flat, but for a spike at each point of its draw.
    """
    for seed in itertools.count():
        if np.sum(reference(RandomFunction(dimensions, seed), 10_000)[1] <= 3) >= 5:
            yield seed


def match_function(
    dimensions: int, seed: int, count: int, lines: list[str], waves: dict[str, int]
) -> common.Rows:
    function = RandomFunction(dimensions, seed)
    return paper.compare(
        function.simulate,
        paper.stratified(*reference(function, 200_000)),
        count,
        lines,
        parameters=function.parameters,
        targets=function.targets,
        seed=seed,
        waves=waves,
    )


def against_maximin(results: pd.DataFrame) -> pd.DataFrame:
    """The defaults against each maximin line, as medians of the ratios on each function."""
    wide = results.pivot(index=["dimensions", "wave", "seed"], columns="line")
    volume, recall = wide["volume"], wide["recall"]
    pairs = pd.concat(
        pd.DataFrame(
            {
                "against": other,
                "volume_ratio": volume["default"] / volume[other],
                "recall_gain": recall["default"] - recall[other],
            }
        )
        for other in ("maximin", "default + maximin")
    )
    medians = pairs.dropna().groupby(["against", "dimensions", "wave"], sort=False).median()
    return medians.reset_index()


@common.command("random_gp", replicates=10)
@click.option(
    "--recall", is_flag=True, help="Only the defaults' recall by wave, up to 10 dimensions."
)
def main(flags: common.Flags, recall: bool) -> None:
    """Match random functions in 2 to 20 dimensions, with 0.3 times the replicates in 15 and 20."""
    jobs = []
    for d in (2, 3, 5) if flags.quick else (2, 3, 5, 10) if recall else WAVES:
        count = 2 if flags.quick else WAVES[d]
        replicates = flags.replicates if d <= 10 else math.ceil(0.3 * flags.replicates)
        seeds = itertools.islice(usable_seeds(d), replicates)
        waves = {"initial": 10 * d, "size": min(5 * d, 50)}
        lines = [paper.PAPER_LINES, ["default"] + ["default + maximin"] * (d in CLOSER_LOOK)]
        lines = [["default"]] if recall else lines
        jobs += common.grid(dimensions=[d], seed=seeds, count=[count], lines=lines, waves=[waves])
    results = flags.map(match_function, jobs).drop(columns="count")
    flags.write(results, "random_gp.csv")
    if recall:
        by_wave = results.groupby(["dimensions", "wave"])[["recall", "volume"]]
        print(by_wave.agg(["median", "min"]).to_string(float_format="{:.3f}".format))
        return
    groups = results.groupby("dimensions")
    for score, name in FIGURES.items():
        figure, axes = common.panels(len(groups) // 3, 3)
        for ax, (d, rows) in zip(axes.reshape(-1, 1), groups, strict=True):
            paper.draw(ax, rows, [score], title=f"{d} dimensions")
        flags.save(figure, name)
    paper.report(flags, paper.summarise(results, "dimensions"), "summary.csv")
    paper.report(flags, paper.findings(results, "dimensions"), "findings.csv")
    paper.report(flags, against_maximin(results), "against_maximin.csv")


if __name__ == "__main__":
    main()
