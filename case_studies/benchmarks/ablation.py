"""Switch off each mechanism that users do not see, and measure what is lost.

A mechanism earns its place if some problem, its witness, is clearly worse without it. The package
has no switches, so they are patches. They hold in this process, where studies here do all their
fitting.
"""

import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd

import hmwave
from case_studies import common, paper, random_gp
from case_studies.benchmarks import accuracy, fields, held_out, learning, scores, stochastic
from case_studies.benchmarks.error_witnesses import WITNESSES
from case_studies.benchmarks.problems import BENCHMARKS, HARD
from case_studies.benchmarks.random_models import MODELS
from case_studies.random_functions import RandomFunction
from hmwave.emulate.calibration import UniformFactor
from hmwave.emulate.protocol import Process
from hmwave.fit.levels import Fitter
from hmwave.fit.series import SeriesFitter
from hmwave.match.explore import Sample
from hmwave.scale import Scale

_FIRST_WAVE = ", first wave"
_ROUGH_FUNCTION = 101  # the seed of one with very short length scales
_LESS_IS_BETTER = ["error", "interval", "share", "cpu"]
_SCORES = ["recall", "precision", "matches", "coverage", *_LESS_IS_BETTER]


class Mechanism(NamedTuple):
    """A `score` that is worse on the `witness` once `patches` stand in for some names in hmwave."""

    witness: str
    score: str
    patches: dict[str, object]


def _unchanged(_: object, given: object, *__: object) -> object:
    return given


def _nothing(*_: object) -> None:
    return None


def _one_factor(process: Process, allowance: float = np.inf) -> UniformFactor:
    exact = not process.noisy and np.isfinite(allowance)
    return UniformFactor.of(process, allowance) if exact else UniformFactor()


def _likeliest_guess(guesses: list, evidence: np.ndarray) -> list:
    return [guesses[evidence.argmax()]]


def _unanchored(measured: Any, *_: object) -> Sample:
    return Sample(measured.points, True, measured.fraction)


def _in_full(fitter: Fitter, y: np.ndarray, rows: np.ndarray, _is_rough: bool) -> SeriesFitter:
    return SeriesFitter(fitter, y, rows)


MECHANISMS = {
    "warps": Mechanism("binding", "precision", {"emulate.gp.search._with_warps": _unchanged}),
    "amplitude": Mechanism(
        "resonance", "precision", {"emulate.gp.search._with_amplitude": _unchanged}
    ),
    "amplitude range": Mechanism(
        "bucket", "precision", {"emulate.gp.process._AMPLITUDE_MARGIN": 1e9}
    ),
    "directions": Mechanism(
        "robot", "precision", {"emulate.gp.search.with_directions": _unchanged}
    ),
    "kernel choice": Mechanism(
        "ripples", "precision", {"emulate.gp.optimiser.Optimiser.best_radial": _unchanged}
    ),
    "folds": Mechanism("bucket", "recall", {"emulate.gp.optimiser._FOLD_STEPS": 0}),
    "scales": Mechanism("binding", "precision", {"fit.scale_search._candidates": lambda *_: []}),
    "second start": Mechanism(
        "growth, first wave",
        "precision",
        {"fit.scale_search.ScaleSearch._most_normal": lambda _: Scale()},
    ),
    "nudges": Mechanism("kinetics", "precision", {"fit.scale_search._NUDGES": ()}),
    "focus levels": Mechanism("binding", "precision", {"fit.levels.MOST_LEVELS": 1}),
    "level trial": Mechanism("kinetics", "cpu", {"fit.tasks.FitTask._promise": lambda *_: np.inf}),
    "warm start": Mechanism("cycles", "cpu", {"fit.warm_start.WarmStart._usable": _nothing}),
    "cliffs": Mechanism("cliff", "recall", {"match.building.find_cliff": _nothing}),
    "modes": Mechanism("outbreak", "precision", {"match.building.find_two_modes": _nothing}),
    "calibration": Mechanism(
        "bucket, first wave",
        "recall",
        {"emulate.learning.calibration_of": lambda *_: UniformFactor()},
    ),
    "local factor": Mechanism(
        "goldstein", "precision", {"emulate.learning.calibration_of": _one_factor}
    ),
    "narrowing": Mechanism("goldstein", "precision", {"emulate.calibration._LEAST": 1.0}),
    "untested": Mechanism("snow, 15 runs", "coverage", {"emulate.calibration._UNTESTED": 0.0}),
    "optimism": Mechanism(
        "cycles, first wave", "recall", {"emulate.calibration._MOST_OPTIMISM": 0.0}
    ),
    "bounded tails": Mechanism(
        "snow, 15 runs", "error", {"fit.model.bounded": lambda scale, _: scale}
    ),
    "noise from the mean": Mechanism(
        "births", "precision", {"emulate.noise._log_size": lambda _, inputs: np.zeros(len(inputs))}
    ),
    "noise bumps": Mechanism("traps", "recall", {"emulate.surface._BUMP_SDS": (1e-9,)}),
    "edge variance": Mechanism(
        "traps", "recall", {"match.prediction.reach_variance": lambda *_: 0.0}
    ),
    "thrift": Mechanism("kinetics", "cpu", {"match.region._THRIFTY_BELOW": 0.0}),
    "rough search": Mechanism("kinetics", "cpu", {"match.explore._ROUGH_DRAWS": None}),
    "one draw": Mechanism("cycles", "cpu", {"match.regime._SHARP": 0.0}),
    "rich sample": Mechanism("franke", "cpu", {"match.likely._RICH": np.inf}),
    "importance sampling": Mechanism("sirs", "interval", {"match.explore._measured": _unchanged}),
    "verdict weights": Mechanism(
        "bucket",
        "precision",
        {"design.variance.verdict_weights": lambda bands, mean, *_: 0 * mean + bands.unit**-2.0},
    ),
    "margin": Mechanism(
        "kinetics, first wave", "recall", {"match.building.margins": lambda *_: 0.0}
    ),
    "tail margin": Mechanism("rough", "recall", {"match.tails._RARE": -1.0}),
    "plateaus": Mechanism("bucket, first wave", "recall", {"fit.regimes._PLATEAU": 2.0}),
    "plain rival": Mechanism("fluxes, 30 runs", "error", {"fit.tasks._FEW_RUNS": 0}),
    "seeking": Mechanism("bucket", "matches", {"design.seeking._MOST_SEEKING": 0.0}),
    "ranks": Mechanism("kinetics", "matches", {"design.seeking._BY_RANK": 0.0}),
    "near misses": Mechanism(
        "kinetics", "recall", {"match.wave.near_misses": lambda _, runs, __: runs[:0]}
    ),
    "improved design": Mechanism("franke", "precision", {"design.first._WORK": 0}),
    "averaged discrepancy": Mechanism(
        "linear curves", "coverage", {"observe.learning._thinned": _likeliest_guess}
    ),
    "correlated share": Mechanism(
        "linear curves", "coverage", {"observe.learning._MOST_SHARE": 1e-9}
    ),
    "overdispersion": Mechanism(
        "storms", "recall", {"match.settling.overdispersion": lambda *_: 1.0}
    ),
    "deviance emulator": Mechanism(
        "oscillator", "share", {"fit.deviance.DevianceEmulator.learn": _nothing}
    ),
    "closest run": Mechanism(
        "counts", "precision", {"design.seeking._closest_fit": lambda fit: fit.training.x[:0]}
    ),
    "learning rate": Mechanism(
        "chain binomial", "coverage", {"calibrate.surrogate.learning_rate": lambda *_: 1.0}
    ),
    "weather": Mechanism("stormy map", "share", {"match.building.has_weather": lambda *_: False}),
    "own weather": Mechanism(
        "speckled map", "recall", {"fit.grids.left_out_squares": lambda _: np.zeros(1)}
    ),
    "nearest runs": Mechanism("roaming pool", "share", {"fit.grids._NEAREST": 10**6}),
    "weighted basis": Mechanism(
        "correlated map", "share", {"observe.cells._LEAST_INDEPENDENT": 1.0}
    ),
    "local sizes": Mechanism("uneven map", "share", {"observe.cell_checks._LOCAL": 0.0}),
    "series of a score": Mechanism("river", "precision", {"fit.skill._MOST_RUNS": 0}),
    "total effects": Mechanism(
        "folded sheet",
        "error",
        {"analyse.importance.total_effects": lambda *given: np.ones(given[-1])},
    ),
    "anchoring": Mechanism("slabs", "error", {"match.nested._anchored": _unanchored}),
    "rough fits": Mechanism("long page", "cpu", {"analyse.emulated.SeriesFitter": _in_full}),
}


def switched_off(mechanism: str) -> ExitStack:
    patches = MECHANISMS[mechanism].patches if mechanism else {}
    stack = ExitStack()
    for place, stand_in in patches.items():
        stack.enter_context(mock.patch(f"hmwave.{place}", stand_in))
    return stack


def _match(problem: str, seed: int) -> common.Rows:
    name = problem.removesuffix(_FIRST_WAVE)
    benchmark = (BENCHMARKS | HARD)[name]
    if name != problem:
        benchmark = replace(benchmark, later=0)
    with common.scratch() as folder:
        started = time.process_time()
        study = benchmark.match(folder, seed)
        cpu = time.process_time() - started
        low, high = study.status()["waves"][-1]["nroy_interval"] or (0.0, 0.0)
        interval = high / low if low else np.inf
        matches = len(study.status()["matches"]["runs"])
        costs = {"interval": interval, "matches": matches, "cpu": cpu}
        return [accuracy.hard_scores(name, study) | costs]


def _rough(seed: int) -> common.Rows:
    function = RandomFunction(10, _ROUGH_FUNCTION)
    truth = paper.stratified(*random_gp.reference(function, 100_000))
    with common.scratch() as folder:
        study = hmwave.Study.create(folder, function.parameters, function.targets, seed=seed)
        study.run(function.simulate, waves=5)
        return [truth.score(study)]


def trial(problem: str, without: str, seed: int, data: str = "") -> common.Rows:
    """The scores on a `problem`, which is named in one of three ways.

    They are like "binding", "binding, first wave" and, for a real ensemble, "snow, 15 runs".
    "rough" is a random function whose matches lie on a few narrow peaks. Those for a series'
    errors are in error_witnesses.py, those for grids in fields.py, and those for what was learned
    in learning.py.
    """
    name, _, size = problem.partition(", ")
    with switched_off(without):
        if size.endswith("runs"):
            return held_out.split(data, name, int(size.split()[0]), seed)
        witnesses = WITNESSES | fields.WITNESSES | learning.WITNESSES
        if problem in witnesses:
            return witnesses[problem](seed)
        if name == "river":
            return scores.trial("derived", 3, seed)
        if name == "rough":
            return _rough(seed)
        if name in MODELS:
            return stochastic.accuracy(name, "auto", seed)
        return _match(problem, seed)


def _problems() -> list[str]:
    """Every gentle, hard and stochastic problem, and each real ensemble at 50 runs."""
    ensembles = [f"{name}, 50 runs" for name in held_out.ENSEMBLES]
    return [*BENCHMARKS, *HARD, *MODELS, *ensembles]


def _summary(results: pd.DataFrame, problem: str, without: str, score: str) -> str:
    """The median over the seeds, and in brackets the worst."""
    values = results.loc[(results["problem"] == problem) & (results["without"] == without), score]
    worst = values.max() if score in _LESS_IS_BETTER else values.min()
    return f"{values.median():.3g} ({worst:.3g})"


def table(results: pd.DataFrame, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    """For pairs of a mechanism and a problem, the mechanism's score with it and without it."""
    rows = []
    for name, problem in pairs:
        own = results[results["problem"] == problem].dropna(axis="columns", how="all")
        mechanism = MECHANISMS[name]
        shown = [mechanism.score] if problem == mechanism.witness else _SCORES
        rows += [
            {
                "mechanism": name,
                "problem": problem,
                "score": score,
                "with": _summary(results, problem, "", score),
                "without": _summary(results, problem, name, score),
            }
            for score in shown
            if score in own
        ]
    return pd.DataFrame(rows)


@common.command("ablation", replicates=3)
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False))
@click.option("--only", type=click.Choice(list(MECHANISMS)), multiple=True, help="One mechanism.")
@click.option("--all", "everywhere", is_flag=True, help="Every problem, to look for a witness.")
def main(flags: common.Flags, data_dir: str, only: tuple[str, ...], everywhere: bool) -> None:
    """Score each mechanism's witness with it and without; with --quick, the first mechanism's.

    DATA_DIR holds the real ensembles.
    """
    names = list(only or MECHANISMS)[: 1 if flags.quick else None]
    pairs = [
        (name, problem)
        for name in names
        for problem in (_problems() if everywhere else [MECHANISMS[name].witness])
    ]
    # Trials of one problem and seed are neighbours, so that their times can be compared.
    trials = sorted({(problem, without) for name, problem in pairs for without in ("", name)})
    jobs = [
        {"problem": problem, "without": without, "seed": seed, "data": data_dir}
        for seed in flags.seeds
        for problem, without in trials
    ]
    results = flags.map(trial, jobs).drop(columns="data")
    flags.write(results, "ablation.csv")
    print(table(results, pairs).to_string(index=False))


if __name__ == "__main__":
    main()
