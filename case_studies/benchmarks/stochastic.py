"""Whole matches of stochastic simulators, against their known means and variances."""

import sys
import time
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd

import hmwave
from case_studies import common
from case_studies.benchmarks.random_models import MODELS

_POINTS, _CANDIDATES = 40_000, 200


def accuracy(problem: str, replicates: str, seed: int) -> common.Rows:
    model, waves = MODELS[problem], {"replicates": "auto"} if replicates == "auto" else {}
    truth = model.matches(points := model.draw(_POINTS, np.random.default_rng(0)))
    with common.scratch() as folder:
        started = time.process_time()
        study = model.match(folder, seed, **waves)
        cpu, status = time.process_time() - started, study.status()
        kept = study.check(points)["nroy"].to_numpy()
        settings = len(study.export().drop_duplicates(list(model.parameters)))
    return [
        {
            "recall": kept[truth].mean(),
            "precision": truth[kept].mean(),
            "claimed": status["waves"][-1]["expected_matches"],
            "converged": status["verdict"] == "converged",
            "settings": settings,
            "cpu": cpu,
        }
    ]


def truths(noise: str, seed: int) -> common.Rows:
    """Whether the setting that gave the observations is kept, in the quietest or loudest tenth."""
    model, rng = MODELS["births"], np.random.default_rng([seed, noise == "least"])
    points = model.draw(_CANDIDATES, rng)
    order = model.moments({k: points[k].to_numpy() for k in points})[0][1][:, -1].argsort()
    row = rng.choice(order[:: 1 if noise == "least" else -1][: _CANDIDATES // 10])
    truth = points.iloc[row].to_dict()
    model = replace(model, observed=model.simulate(truth, int(rng.integers(2**31))), later=1)
    with common.scratch() as folder:
        study = model.match(folder, seed, replicates="auto")
        return [{"kept": bool(study.check([truth])["nroy"].iloc[0])}]


def fitting_seconds(replicates: int, seed: int) -> float:
    """The CPU to fit and score 200 settings of births, with so many replicates each."""
    model, rng = MODELS["births"], np.random.default_rng(seed)
    settings = model.draw(200, rng).to_dict("records") * replicates
    runs = pd.DataFrame([p | dict(model.simulate(p, int(rng.integers(2**31)))) for p in settings])
    targets = {name: {"value": z, "sd": 1} for name, z in model.observed.items()}
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, model.parameters, targets, emulator={"noisy": True})
        study.ingest(runs, fit=False)
        started = time.process_time()
        study.fit()
        return time.process_time() - started


@common.command("stochastic", replicates=10)
@click.option("--only", type=click.Choice(["accuracy", "truths", "cost"]), help="One part.")
def main(flags: common.Flags, only: str | None) -> None:
    """Recall and precision, whether a random truth is kept, and the cost of replicates."""
    if only in (None, "accuracy"):
        names = list(MODELS)[: 1 if flags.quick else None]
        jobs = common.grid(seed=flags.seeds, problem=names, replicates=["auto"])
        # Without replicates a match costs three times as much.
        jobs += common.grid(seed=flags.seeds[:3], problem=names, replicates=["none"])
        flags.write(table := flags.map(accuracy, jobs), "stochastic_accuracy.csv")
        groups = table.drop(columns="seed").groupby(["problem", "replicates"], sort=False)
        summary = groups.median().join(groups[["recall", "precision"]].min().add_suffix("_worst"))
        print(summary.to_string(float_format="{:.3f}".format))
    if only in (None, "truths"):
        jobs = common.grid(seed=range(1 if flags.quick else 100), noise=["least", "largest"])
        flags.write(table := flags.map(truths, jobs), "stochastic_truths.csv")
        print(table.groupby("noise")["kept"].agg(["sum", "count"]).to_string())
    if only in (None, "cost"):
        fitting_seconds(2, 0)  # so that no import is timed
        seconds = np.array([[fitting_seconds(n, seed) for n in (10, 100)] for seed in range(3)])
        few, many = np.median(seconds, axis=0)
        print(
            f"CPU to fit 2,000 and 20,000 runs: {few:.1f} s, {many:.1f} s; ratio {many / few:.2f}"
        )


if __name__ == "__main__":
    main()
