"""Which batch size finishes first on 256 workers: figures 2 and 3 of Sürer and Wild (2024).

Unlike the paper, it does not find synchronous batches best when choosing is very slow.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.image import AxesImage
from scipy.stats import truncnorm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hmwave
from case_studies import common

WORKERS = 256
BATCHES = [2**power for power in range(9)]
# Runs chosen in the paper with batches of 1 and of 256. We assume a straight line between them.
FEWEST, MOST = 246, 2560
SPREADS = [0.01, 0.1, 1.0]  # the run time's sd over its mean, before truncation at zero


def wall_times(spread: float, ratio: float, seed: int) -> common.Rows:
    """Each batch size's wall time in units of μ, when the first choice takes `ratio` × μ.

    All times scale together, so one answer serves every μ.
    """
    runs = truncnorm.rvs(-1 / spread, np.inf, 1, spread, size=20_000, random_state=seed)
    needed = {b: WORKERS + round(np.interp(b, [1, WORKERS], [FEWEST, MOST])) for b in BATCHES}

    def choose_time(_batch: int, runs_so_far: int) -> float:
        return ratio * (1 + (runs_so_far - WORKERS + 1) / MOST)

    found = hmwave.plan(WORKERS, runs, choose_time, needed)
    return [{"batch": option.batch, "wall_time": option.wall_time} for option in found.options]


def heat_map(ax: Axes, colours: pd.DataFrame, labels: pd.DataFrame, **style: object) -> AxesImage:
    image = ax.imshow(colours, origin="lower", aspect="auto")
    image.set(**style)
    for (row, column), value in np.ndenumerate(labels.to_numpy()):
        light = np.mean(image.to_rgba(colours.to_numpy())[row, column, :3]) > 0.45
        ink = "black" if light else "white"
        ax.text(column, row, f"{value:.0f}", ha="center", va="center", size=6.5, color=ink)
    ax.set_xticks(range(colours.shape[1]), [f"{value:g}" for value in colours.columns], size=8)
    ax.set_yticks(range(colours.shape[0]), [f"{value:g}" for value in colours.index], size=8)
    return image


def draw_wall_times(flags: common.Flags, table: pd.DataFrame) -> None:
    shown = table[(table["spread"] == 1) & table["mean"].isin([2, 8, 64])]
    figure, axes = common.panels(1, shown["mean"].nunique())
    norm = LogNorm(shown["wall_time"].min(), shown["wall_time"].max())
    for ax, (mean, rows) in zip(axes[0], shown.groupby("mean"), strict=True):
        times = rows.pivot(index="choose", columns="batch", values="wall_time")
        image = heat_map(ax, times, times, norm=norm, cmap="viridis")
        for row, column in enumerate(times.to_numpy().argmin(axis=1)):
            x, y = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) / 2
            ax.fill(column + x, row + y, fill=False, edgecolor="red")
        ax.set(title=f"μ = σ = {mean}", xlabel="batch size (best in red)", ylabel="choosing time")
    figure.colorbar(image, ax=axes, label="wall time")
    flags.save(figure, "figure2.png")


def draw_best(flags: common.Flags, best: pd.DataFrame) -> None:
    figure, axes = common.panels(1, best["spread"].nunique())
    style = {"norm": Normalize(-0.5, 8.5), "cmap": colormaps["viridis"].resampled(len(BATCHES))}
    for ax, (spread, rows) in zip(axes[0], best.groupby("spread"), strict=True):
        cells = rows.pivot(index="choose", columns="mean")
        image = heat_map(ax, np.log2(cells["batch"]), cells["wall_time"], **style)
        ax.set(title=f"σ = {spread:g} μ", xlabel="run time μ", ylabel="choosing time")
    bar = figure.colorbar(image, ax=axes, label="best batch size (cells: wall time)")
    bar.set_ticks(range(len(BATCHES)), labels=list(map(str, BATCHES)))
    flags.save(figure, "figure3.png")


@common.command("batch_size", replicates=1)
def main(flags: common.Flags) -> None:
    """Wall time by batch size, run time and choosing time, from `hmwave.plan`."""
    means = [2, 64] if flags.quick else [2**power for power in range(1, 7)]
    chooses = [4] if flags.quick else [2.0**power for power in range(-3, 4)]
    cells = pd.DataFrame(common.grid(mean=means, choose=chooses))
    cells["ratio"] = cells["choose"] / cells["mean"]
    ratios = sorted(set(cells["ratio"]))
    spreads = SPREADS[-1:] if flags.quick else SPREADS
    jobs = common.grid(spread=spreads, ratio=ratios, seed=flags.seeds)
    scaled = flags.map(wall_times, jobs).groupby(["spread", "ratio", "batch"], as_index=False)
    table = cells.merge(scaled["wall_time"].mean()).drop(columns="ratio")
    table["wall_time"] *= table["mean"]
    best = table.loc[table.groupby(["spread", "mean", "choose"])["wall_time"].idxmin()]
    flags.write(table, "wall_times.csv")
    flags.write(best, "best.csv")
    draw_wall_times(flags, table)
    draw_best(flags, best)


if __name__ == "__main__":
    main()
