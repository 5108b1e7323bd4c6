"""Franke's function, after Garbuno-Inigo et al., §5.1: a contour in two separate parts."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from case_studies import common, paper
from case_studies.truth import Truth
from hmwave.examples.franke import franke

PROBLEM: dict[str, Any] = {
    "parameters": {"x1": (0, 1), "x2": (0, 1)},
    "targets": {"f": {"value": 0.6, "sd": 0.01}},
    "waves": {"initial": 20, "size": 10},
}


def simulate(point: Mapping[str, Any]) -> dict[str, Any]:
    return {"f": franke(point["x1"], point["x2"])}


def match_franke(seed: int, count: int, lines: list[str], problem: dict[str, Any]) -> common.Rows:
    truth = Truth.of(simulate, problem["parameters"], problem["targets"])
    return paper.compare(simulate, truth, count, lines, seed=seed, **problem)


def draw_waves(count: int) -> Figure:
    """The paper's figure 3: one match by entropy, with the runs that each wave's map led to."""
    x1, x2 = np.meshgrid(*[np.linspace(0, 1, 150)] * 2)
    points = pd.DataFrame({"x1": x1.ravel(), "x2": x2.ravel()})
    figure, axes = common.panels(1, count, sharey=True)
    with paper.temporary_study("entropy", **PROBLEM) as study:
        for wave, ax in enumerate(axes.flat, start=1):
            study.run(simulate, waves=wave)
            chance = study.check(points)["probability"].to_numpy().reshape(x1.shape)
            image = ax.pcolormesh(x1, x2, chance, cmap="Blues", vmin=0, vmax=1, alpha=0.6)
            ax.contour(x1, x2, franke(x1, x2), [0.6], colors=common.COLOURS[4], linewidths=1)
            ax.plot("x1", "x2", "k.", data=study.export(), label="runs so far")
            chosen = {"color": common.COLOURS[1], "markeredgecolor": "black", "markersize": 5}
            ax.plot("x1", "x2", "D", data=study.propose(), label="next runs", **chosen)
            ax.set(xlabel="x1", title=f"wave {wave}", xlim=(0, 1), ylim=(0, 1), aspect=1)
    axes[0, 0].plot([], color=common.COLOURS[4], label="true contour")
    axes[0, 0].set_ylabel("x2")
    figure.colorbar(image, label="probability of I ≤ 3")
    figure.set_figheight(4.3)
    return figure


@common.command("franke", replicates=20)
def main(flags: common.Flags) -> None:
    """Match Franke's function with each of the paper's criteria and with the defaults."""
    count = 2 if flags.quick else 4
    groups = paper.GROUPS if flags.quick else (*paper.GROUPS, paper.REGION_LINES)
    jobs = common.grid(seed=flags.seeds, count=[count], lines=groups, problem=[PROBLEM])
    results = flags.map(match_franke, jobs).drop(columns="count")
    flags.write(results, "franke.csv")
    for whole_region, rows in results.groupby(results["line"].isin(paper.REGION_LINES)):
        figure, axes = common.panels(2, 2)
        paper.draw(axes, rows, ["largest_error", "CRPS", "recall", "overlap"])
        flags.save(figure, "franke_region.png" if whole_region else "franke.png")
    flags.save(draw_waves(count - 1), "franke_waves.png")
    paper.report(flags, paper.summarise(results), "summary.csv")
    paper.report(flags, paper.findings(results), "findings.csv")


if __name__ == "__main__":
    main()
