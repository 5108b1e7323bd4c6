"""`sample_region` on two tiny regions of known volume, each in several parts."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import hmwave
from case_studies import common, torus


@dataclass(frozen=True)
class Problem:
    excess: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[int, int]]
    volume: float
    part: Callable[[np.ndarray], np.ndarray]
    true_shares: list[float]

    def shares(self, points: np.ndarray) -> np.ndarray:
        return np.bincount(self.part(points), minlength=len(self.true_shares)) / len(points)


def two_balls(x: np.ndarray) -> np.ndarray:
    return np.minimum(
        np.linalg.norm(x - 0.25, axis=1) - 0.06, np.linalg.norm(x - 0.7, axis=1) - 0.05
    )


PROBLEMS = {
    "torus": Problem(
        torus.excess,
        torus.BOUNDS,
        torus.TRUE_FRACTION,
        lambda x: (x[:, :2] > 2) @ [2, 1],
        [0.25] * 4,
    ),
    "two balls": Problem(
        two_balls, [(0, 1)] * 10, 1.791e-12, lambda x: x[:, 0] > 0.5, [0.861, 0.139]
    ),
}


def replicate(name: str, seed: int) -> common.Rows:
    problem, started = PROBLEMS[name], time.process_time()
    found = hmwave.sample_region(problem.excess, problem.bounds, 2000, seed)
    return [
        {
            "cpu": time.process_time() - started,
            "evaluations": found.evaluations,
            "ratio": found.fraction / problem.volume,
            "covered": bool(found.interval[0] <= problem.volume <= found.interval[1]),
            "share_error": float(np.abs(problem.shares(found.points) - problem.true_shares).max()),
        }
    ]


@common.command("sampler", replicates=10)
def main(flags: common.Flags) -> None:
    """Sample each region with 2,000 points."""
    results: pd.DataFrame = flags.map(replicate, common.grid(name=PROBLEMS, seed=flags.seeds))
    flags.write(results, "sampler.csv")
    medians = dict.fromkeys(["ratio", "evaluations", "cpu"], "median")
    print(results.groupby("name").agg(medians | {"covered": "sum", "share_error": "max"}))


if __name__ == "__main__":
    main()
