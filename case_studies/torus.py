"""The sampler on the torus of Garbuno-Inigo et al., §3: four small parts, and no emulator."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import hmwave
from case_studies import common

BOUNDS = [(-20, 40)] * 3
PRECISION = np.linalg.inv(np.array([[1, -0.97], [-0.97, 1]]) / 2**12)
TRUE_FRACTION = 6.066e-8


def excess(x: np.ndarray) -> np.ndarray:
    """The implausibility (3.2, 3.3) less the cutoff of 3."""
    u = (x[:, :2] - 2) ** 2 - 3
    return (np.sqrt(np.sum(u @ PRECISION * u, axis=1)) + (x[:, 2] / 0.04) ** 2) / 10 - 3


def sample_torus(points: int, seed: int) -> common.Rows:
    found = hmwave.sample_region(excess, BOUNDS, n=points, rng=seed)
    shares = np.bincount((found.points[:, :2] > 2) @ [1, 2], minlength=4) / points
    return [
        {
            "fraction": found.fraction,
            "low": found.interval[0],
            "high": found.interval[1],
            "inside": np.mean(excess(found.points) <= 0),
            "levels": len(found.levels),
        }
        | {f"part_{part + 1}": share for part, share in enumerate(shares)}
    ]


def draw(results: pd.DataFrame, levels: list[np.ndarray]) -> Figure:
    """Four levels of one run, each over the level before; then every run's volume and parts."""
    figure, axes = common.panels(2, 3)
    *maps, volumes, parts = axes.flat
    for ax, level in zip(maps, np.linspace(1, len(levels) - 1, 4).astype(int), strict=True):
        ax.plot(*levels[level - 1][:, :2].T, ".", markersize=1.5, color="0.75")
        ax.plot(*levels[level][:, :2].T, ".", markersize=1.5, color=common.COLOURS[0])
        ax.set(xlabel="x1", ylabel="x2", title=f"level {level} of {len(levels) - 1}")
    low, middle, high = (results[name] / TRUE_FRACTION for name in ("low", "fraction", "high"))
    volumes.errorbar(results["seed"], middle, [middle - low, high - middle], fmt=".", linewidth=0.7)
    volumes.axhline(1, color="black", linewidth=0.8)
    volumes.set(xlabel="seed", ylabel="volume ÷ true volume", title="95% intervals")
    parts.boxplot(results.filter(like="part_"), medianprops={"color": common.COLOURS[0]})
    parts.axhline(0.25, color="black", linewidth=0.8)
    parts.set(xlabel="part", ylabel="share of the points", title="four equal parts")
    return figure


@common.command("torus", replicates=50, quick_replicates=3)
def main(flags: common.Flags) -> None:
    """Sample the torus, whose four parts together are 6e-8 of the box."""
    points = 500 if flags.quick else 2000
    results = flags.map(sample_torus, common.grid(points=[points], seed=flags.seeds))
    results["covered"] = (results["low"] <= TRUE_FRACTION) & (results["high"] >= TRUE_FRACTION)
    flags.write(results, "torus.csv")
    levels = hmwave.sample_region(excess, BOUNDS, n=points, rng=0).levels
    flags.save(draw(results, levels), "torus.png")
    summary = results.drop(columns=["points", "seed"]).astype(float).agg(["min", "mean", "max"])
    print(summary.T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
