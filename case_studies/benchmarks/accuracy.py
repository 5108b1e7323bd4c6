"""Recall and overlap of whole matches on the defaults, against each problem's true region."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import hmwave
from case_studies import common
from case_studies.benchmarks.problems import BENCHMARKS, truth


def replicate(problem: str, seed: int) -> common.Rows:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", hmwave.HmwaveWarning)
        started = time.process_time()
        study = BENCHMARKS[problem].match(folder, seed)
        cpu = time.process_time() - started
        return [truth(problem).score(study) | {"true_share": truth(problem).share, "cpu": cpu}]


@common.command("accuracy", replicates=10)
def main(flags: common.Flags) -> None:
    """Match every benchmark problem on the defaults; with --quick, the first two."""
    problems = list(BENCHMARKS)[: 2 if flags.quick else None]
    results = flags.map(replicate, common.grid(problem=problems, seed=flags.seeds))
    flags.write(results, "accuracy.csv")
    summary = results.groupby("problem", sort=False).agg(
        true_share=("true_share", "first"),
        recall=("recall", "median"),
        worst_recall=("recall", "min"),
        overlap=("overlap", "median"),
        worst_overlap=("overlap", "min"),
        cpu=("cpu", "median"),
    )
    print(summary.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
