"""How often a bad run is named, and how often a sound one is."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd
from scipy.stats import qmc

import hmwave
from case_studies import common
from case_studies.benchmarks.problems import BENCHMARKS

_RUNS = 60
_PROBLEMS = ["franke", "borehole", "cliff", "growth", "goldstein"]


def typo(problem: str, seed: int) -> common.Rows:
    """One result among space-filling runs is ten times too large."""
    case, rng = BENCHMARKS[problem], np.random.default_rng(seed)
    unit = qmc.LatinHypercube(len(case.parameters), rng=rng).random(_RUNS)
    points = qmc.scale(unit, *np.transpose(list(case.parameters.values())))
    runs = pd.DataFrame(points, columns=list(case.parameters))
    runs = runs.assign(**case.simulate({name: runs[name].to_numpy() for name in runs}))
    runs.loc[row := int(rng.integers(_RUNS)), next(iter(case.targets))] *= 10
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, case.parameters, outputs=list(case.targets), seed=seed)
        study.ingest(runs)
        named = [suspect["run"] for suspect in study.status()["suspects"]]
    return [{"first": named[:1] == [row + 1], "others": len(set(named) - {row + 1})}]


@common.command("suspects", replicates=20)
def main(flags: common.Flags) -> None:
    """Plant one bad result in each study. claims.py counts the suspects in sound ones."""
    problems = _PROBLEMS[: 1 if flags.quick else None]
    table = flags.map(typo, common.grid(problem=problems, seed=flags.seeds))
    flags.write(table, "suspects.csv")
    print(table.groupby("problem", sort=False)[["first", "others"]].sum().to_string())


if __name__ == "__main__":
    main()
