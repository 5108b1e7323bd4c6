"""Whole matches on the defaults, against each problem's true region."""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import pandas as pd

import hmwave
from case_studies import common
from case_studies.benchmarks.problems import BENCHMARKS, HARD, true_region, truth
from case_studies.truth import largest_misfit

_POINTS = 1000
_SCORES = {"gentle": ["recall", "overlap"], "hard": ["recall", "precision", "within_4_sd"]}


def hard_scores(name: str, study: hmwave.Study) -> dict[str, float]:
    """These regions are too small for overlap, so the study's own sample is simulated."""
    problem = (BENCHMARKS | HARD)[name]
    points, share = true_region(name)
    try:
        sample = study.sample(_POINTS).to_numpy()
    except hmwave.EmptyRegionError:
        return dict.fromkeys(_SCORES["hard"], 0.0) | {"true_share": share}
    misfits = largest_misfit(problem.simulate, problem.parameters, problem.targets, sample)
    return {
        "recall": study.check(pd.DataFrame(points, columns=list(problem.parameters)))[
            "nroy"
        ].mean(),
        "precision": (misfits <= 3).mean(),
        "within_4_sd": (misfits <= 4).mean(),
        "true_share": share,
    }


def replicate(problem: str, seed: int) -> common.Rows:
    with common.scratch() as folder:
        started = time.process_time()
        study = (BENCHMARKS | HARD)[problem].match(folder, seed)
        cpu = {"cpu": time.process_time() - started}
        if problem in HARD:
            return [hard_scores(problem, study) | cpu]
        return [truth(problem).score(study) | {"true_share": truth(problem).share} | cpu]


@common.command("accuracy", replicates=10)
@click.option("--only", type=click.Choice(list(_SCORES)), help="One of the two sets of problems.")
def main(flags: common.Flags, only: str | None) -> None:
    """Match every benchmark problem on the defaults; with --quick, the first two of each set."""
    for kind, problems in (("gentle", list(BENCHMARKS)), ("hard", list(HARD))):
        if only in (None, kind):
            jobs = common.grid(seed=flags.seeds, problem=problems[: 2 if flags.quick else None])
            results = flags.map(replicate, jobs)
            flags.write(results, f"accuracy_{kind}.csv")
            groups = results.groupby("problem", sort=False)
            summary = groups[_SCORES[kind]].agg(["median", "min"])
            summary["true_share", ""] = groups["true_share"].first()
            summary["cpu", "median"] = groups["cpu"].median()
            print(summary.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
