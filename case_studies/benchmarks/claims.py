"""What hmwave claims of a study, beside what the simulator itself says."""

import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import joblib
import numpy as np
import pandas as pd

import hmwave
from case_studies import common
from case_studies.benchmarks.problems import BENCHMARKS, HARD, Benchmark, true_region
from case_studies.truth import largest_misfit
from hmwave.match.wave import WaveFit
from hmwave.sampling.posterior import sample_posterior, temper
from hmwave.study.scorebook import Scorebook

PROBLEMS = BENCHMARKS | HARD
_HITS, _MOST_DRAWS = 2000, 150_000  # for a volume by brute force
_LEAST_PRECISION = 0.3  # from which the sample's matches imply a volume to 5%
_DRAWS, _BINS = 4000, 10  # with which an exact posterior sample scores about 0.02


def _volume(fit: WaveFit, matching_share: float, precision: float) -> float:
    """The region's volume by brute force, or from the share of it that matches; else NaN."""
    if (draws := int(_HITS / fit.sample.fraction)) <= _MOST_DRAWS:
        points = fit.problem.inputs.draw(draws, np.random.default_rng(0))
        return float(fit.region().contains(points).mean())
    return matching_share / precision if precision >= _LEAST_PRECISION else np.nan


def _checked(case: Benchmark, fit: WaveFit, matches: np.ndarray, share: float) -> dict[str, Any]:
    """One wave's claims and their truths, given the true region's points and share."""
    space, scores = fit.problem.inputs, fit.scores
    row = {"wave": fit.wave, "verdict": scores["verdict"], "recall": 0.0}
    if not fit.sample.found:
        return row
    points = space.from_unit(fit.sample.points)
    misfits = largest_misfit(case.simulate, case.parameters, case.targets, points)
    precision, recall = (misfits <= 3).mean(), fit.region().contains(space.to_unit(matches)).mean()
    return row | {
        "recall": recall,
        "claimed": scores["expected_matches"],
        "precision": precision,
        "within_4_sd": (misfits <= 4).mean(),
        "forgiving": fit.problem.nth > 1,
        "volume": fit.sample.fraction,
        "low": fit.sample.interval[0],
        "high": fit.sample.interval[1],
        "true_volume": _volume(fit, share * recall, precision),
        "suspects": "suspects" in scores,
        "conflict": "conflict" in scores,
        "contradiction": "contradiction" in scores,
    }


def waves(problem: str, seed: int, cache: str) -> common.Rows:
    case, known = (
        PROBLEMS[problem],
        joblib.Memory(cache, verbose=0).cache(true_region.__wrapped__)(problem),
    )
    with common.scratch() as folder:
        started = time.process_time()
        study = case.match(folder, seed)
        cpu = time.process_time() - started
        fits = map(Scorebook(study._workspace()).stored, range(1, 2 + case.later))
        return [
            _checked(case, fit, *known) | {"last": fit.wave == 1 + case.later, "cpu": cpu}
            for fit in fits
            if fit
        ]


def _summarise(table: pd.DataFrame) -> None:
    last, measured = table[table["last"]], table.dropna(subset="true_volume")
    converged = table[table["verdict"] == "converged"]
    error = (table["claimed"] - table["precision"]).abs()
    # The default for many targets keeps what observation error explains, so 4 sd is its yardstick.
    kept = converged["within_4_sd"].where(
        converged["forgiving"].astype(bool), converged["precision"]
    )
    close = (measured["volume"] / measured["true_volume"] - 1).abs() <= 0.25
    covers = measured["true_volume"].between(measured["low"], measured["high"])
    by_problem = last.groupby("problem", sort=False)
    columns = ["recall", "claimed", "precision", "within_4_sd", "cpu"]
    print(by_problem[columns].agg(["median", "min"]).to_string(float_format="{:.3f}".format))
    print(
        f"claimed share within 0.15: {(error[last.index] <= 0.15).mean():.0%} of {len(last)} last"
    )
    print(f"  waves, {(error <= 0.15).mean():.0%} of all {len(table)}; worst {error.max():.2f}")
    print(f"least precision of {len(converged)} converged waves: {kept.min():.2f}")
    print(f"of {len(measured)} volumes: {close.mean():.0%} within 25%, {covers.mean():.0%} covered")
    print(f"studies that end with a suspect run, all wrongly: {last['suspects'].sum()}")
    print(f"conflicts named, all wrongly: {table['conflict'].sum()}")
    print(f"waves whose runs contradicted the emulators: {table['contradiction'].sum()}")


def truths(targets: int, seed: int) -> common.Rows:
    """Whether a first design keeps a random truth, whose outputs were observed with error."""
    rng, times = np.random.default_rng([targets, seed]), np.linspace(0.1, 3, targets)

    def simulate(p: Mapping[str, float]) -> dict[str, float]:
        values = p["level"] + (1 + p["size"]) * np.exp(-(0.3 + p["rate"]) * times)
        return {f"y{i}": value for i, value in enumerate(values)}

    truth = dict(zip(["level", "size", "rate"], rng.random(3), strict=True))
    observed = {k: {"value": rng.normal(y, 0.03), "sd": 0.03} for k, y in simulate(truth).items()}
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, dict.fromkeys(truth, (0, 1)), observed, seed=seed)
        study.run(simulate, waves=1)
        return [{"kept": bool(study.check([truth])["nroy"].iloc[0])}]


def _exact_posterior(case: Benchmark, rng: np.random.Generator) -> np.ndarray:
    """Draws from the simulator itself, by the same sampler.

    On aquifer neither emcee's own moves nor importance sampling gives a good enough reference.
    """
    low, high = np.array(list(case.parameters.values()), dtype=float).T

    def log_density(unit: np.ndarray) -> np.ndarray:
        outputs = case.simulate(
            dict(zip(case.parameters, (low + unit * (high - low)).T, strict=True))
        )
        squares = [((outputs[k] - t["value"]) / t["sd"]) ** 2 for k, t in case.targets.items()]
        return -np.sum(squares, axis=0) / 2

    def gradient(unit: np.ndarray) -> np.ndarray:
        moved = (unit + 1e-6 * np.eye(len(low))[:, None]).reshape(-1, len(low))
        return (log_density(moved).reshape(len(low), -1) - log_density(unit)).T / 1e-6

    start = temper(log_density, lambda n, rng: rng.random((n, len(low))), 1000, rng)[-1]
    return low + sample_posterior(log_density, start, 2 * _DRAWS, rng, gradient=gradient).points * (
        high - low
    )


def total_variation(sample: np.ndarray, exact: np.ndarray) -> float:
    """The mean over the parameters, in bins that the `exact` draws fill equally."""
    edges = np.quantile(exact, np.arange(1, _BINS) / _BINS, axis=0).T
    bins = [np.searchsorted(e, column) for e, column in zip(edges, sample.T, strict=True)]
    shares = np.array([np.bincount(column, minlength=_BINS) for column in bins]) / len(sample)
    return float(np.abs(shares - 1 / _BINS).sum(axis=1).mean() / 2)


def posteriors(problem: str, seed: int) -> common.Rows:
    """The posterior after default waves, with error added to the observations."""
    rng, case = np.random.default_rng(seed), PROBLEMS[problem]
    noisy = {k: {**t, "value": rng.normal(t["value"], t["sd"])} for k, t in case.targets.items()}
    exact = _exact_posterior(case := replace(case, targets=noisy), rng)
    with common.scratch() as folder:
        study, started = case.match(folder, seed), time.process_time()
        sample = study.calibrate(_DRAWS)
    return [
        {
            "total_variation": total_variation(sample.to_numpy(), exact),
            "exact_sample": total_variation(rng.choice(exact, _DRAWS), exact),
            "r_hat": sample.attrs["convergence"]["r_hat"],
            "effective_size": sample.attrs["convergence"]["effective_size"],
            "cpu": time.process_time() - started,
        }
    ]


@common.command("claims", replicates=5)
@click.option("--only", type=click.Choice(["waves", "truths", "posteriors"]), help="One part.")
def main(flags: common.Flags, only: str | None) -> None:
    """Check every wave's claims, that a random truth is kept, and posteriors."""
    if only in (None, "waves"):
        names = list(PROBLEMS)[: 2 if flags.quick else None]
        jobs = common.grid(seed=flags.seeds, problem=names, cache=[str(flags.out / "regions")])
        flags.write(table := flags.map(waves, jobs).drop(columns="cache"), "claims_waves.csv")
        _summarise(table)
    if only in (None, "truths"):
        jobs = common.grid(seed=range(1 if flags.quick else 100), targets=[12, 40, 500])
        flags.write(table := flags.map(truths, jobs), "claims_truths.csv")
        print(table.groupby("targets")["kept"].agg(["sum", "count"]).to_string())
    if only in (None, "posteriors"):
        names = ["franke"] if flags.quick else ["cycles", "aquifer"]
        table = flags.map(posteriors, common.grid(seed=flags.seeds, problem=names))
        flags.write(table, "claims_posteriors.csv")
        print(table.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
