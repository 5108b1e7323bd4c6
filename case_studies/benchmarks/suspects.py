"""How often bad runs are named, how often sound ones are, and which parts of the search matter."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd
from scipy.stats import qmc

import hmwave
from case_studies import common
from case_studies.benchmarks.problems import BENCHMARKS
from hmwave.analyse.suspects import suspects
from hmwave.scale import Scale
from hmwave.screen.refit import _scales
from hmwave.study.study import current_fit

_MOST_OUTPUTS = 3
_CASES = [  # the fault, the problem and the number of runs
    *(("typo", name, 60) for name in ("franke", "borehole", "cliff", "growth", "goldstein")),
    *(("three typos", name, 60) for name in ("franke", "cliff")),
    *(("degraded", name, 60) for name in ("sirs", "trench")),
    ("misaligned", "franke", 60),
    *(("none", name, 20) for name in ("cliff", "growth", "goldstein")),
    ("none", "cliff", 60),
]

# Each part of the search, and what stands in for it when it is left out.
_WITHOUT: dict[str, tuple[str, Callable[..., object] | float]] = {
    "extreme values": ("screen.outliers._extreme_values", lambda y: []),
    "large errors": ("screen.outliers._large_errors", lambda sizes: []),
    "shared errors": ("screen.outliers._shared_errors", lambda sizes: []),
    "second trim": ("screen.verdict._retrimmed", lambda x, y, errors, count: errors),
    "inputs explain": ("screen.verdict._explained_by_inputs", lambda x, rows: False),
    "log scale": ("screen.refit._scales", lambda x, y: [Scale()]),
    "second scale": ("screen.refit._scales", lambda x, y: _scales(x, y)[:1]),
    "misalignment": ("analyse.suspects.find_misalignment", lambda x, y, tables: None),
}


def _spoil(y: np.ndarray, fault: str, rng: np.random.Generator) -> np.ndarray:
    """Plant a fault in the outputs `y`, and return the rows that it makes wrong."""
    rows = np.arange(0)
    if fault == "typo":
        rows = np.array([rng.integers(len(y))])
        y[rows, 0] *= 10
    elif fault == "three typos":
        rows = rng.choice(len(y), 3, replace=False)
        y[rows, 0] *= rng.choice([10, 0.1, -1])
    elif fault == "degraded":
        rows = np.arange(len(y) - 8, len(y))
        y[rows] *= 0.9
    elif fault == "misaligned":
        rows = np.arange(len(y) - 20, len(y))
        y[rows] = np.roll(y[rows], 1, axis=0)
    return rows


def trial(fault: str, problem: str, runs: int, seed: int, ablate: bool = False) -> common.Rows:
    """The suspects among space-filling runs, by the whole search and then without each part."""
    case = BENCHMARKS[problem]
    outputs = list(case.targets)[:_MOST_OUTPUTS]
    rng = np.random.default_rng(seed)
    unit = qmc.LatinHypercube(len(case.parameters), rng=rng).random(runs)
    points = qmc.scale(unit, *np.transpose(list(case.parameters.values())))
    table = pd.DataFrame(points, columns=list(case.parameters))
    results = case.simulate({name: table[name].to_numpy() for name in table})
    y = np.column_stack([results[name] for name in outputs])
    bad = set((_spoil(y, fault, rng) + 1).tolist())
    table[outputs] = y
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, case.parameters, outputs=outputs, seed=seed)
        study.ingest(table)
        fit = current_fit(study._workspace())
    rows = []
    for part in ["nothing", *_WITHOUT] if ablate else ["nothing"]:
        switch = _WITHOUT.get(part)
        with patch(f"hmwave.{switch[0]}", switch[1]) if switch else nullcontext():
            named = {suspect["run"] for suspect in suspects(fit)[0]}
        rows.append(
            {"without": part, "bad": len(bad), "found": len(named & bad), "false": len(named - bad)}
        )
    return rows


@common.command("suspects", replicates=20)
@click.option("--ablate", is_flag=True, help="Also search without each part in turn.")
def main(flags: common.Flags, ablate: bool) -> None:
    """Plant faults, and count the bad runs that are named (+ the sound ones).

    claims.py counts the suspects in whole studies, whose later runs cluster.
    """
    jobs = [
        {"fault": fault, "problem": problem, "runs": runs, "seed": seed, "ablate": ablate}
        for fault, problem, runs in _CASES[: 1 if flags.quick else None]
        for seed in flags.seeds
    ]
    table = flags.map(trial, jobs)
    flags.write(table, "suspects.csv")
    keys = ["fault", "problem", "runs", "without"]
    sums = table.groupby(keys, sort=False)[["bad", "found", "false"]].sum().astype(str)
    cells = sums["found"] + "/" + sums["bad"] + " + " + sums["false"]
    print(cells.unstack(sort=False).to_string())


if __name__ == "__main__":
    main()
