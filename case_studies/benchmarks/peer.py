"""The CPU time of a whole match, against mogp-emulator's on the same runs, on one core.

mogp-emulator fails on NumPy 2, so it needs an environment of its own, whose Python is PEER:

\b
  python3.11 -m venv peer
  peer/bin/pip install mogp-emulator==0.7.2 "numpy<2" "scipy<1.14" pandas click
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np

from case_studies.benchmarks.problems import BENCHMARKS, Benchmark

PROBLEMS = {name: BENCHMARKS[name] for name in ("franke", "borehole", "sirs", "cliff", "goldstein")}
PROBLEMS["sirs"] = replace(PROBLEMS["sirs"], initial=30, size=30)


def match_with_mogp(problem: Benchmark, seed: int) -> None:
    """One GP an output on all runs, at its mode; rejection sampling; maximin among the NROY."""
    import mogp_emulator as mogp
    from mogp_emulator.Priors import GPPriors
    from scipy.spatial.distance import cdist
    from scipy.stats import qmc

    np.random.seed(seed)  # noqa: NPY002  mogp draws its optimiser's starts from the global state
    rng, (low, high) = np.random.default_rng(seed), np.array(list(problem.parameters.values())).T
    value, sd = np.array([(t["value"], t["sd"]) for t in problem.targets.values()]).T
    x = qmc.LatinHypercube(d := len(low), seed=seed).random(problem.initial)
    for wave in range(problem.later + 1):
        outputs = problem.simulate(
            dict(zip(problem.parameters, (low + x * (high - low)).T, strict=True))
        )
        emulators = []
        for name, z, s in zip(problem.targets, value, sd, strict=True):
            y = outputs[name]
            flat = GPPriors(n_corr=d, nugget_type="adaptive") if d > 5 else None
            gp = mogp.fit_GP_MAP(mogp.GaussianProcess(x, (y - y.mean()) / y.std(), priors=flat))
            emulators.append((gp, (z - y.mean()) / y.std(), s / y.std()))
        nroy = np.empty((0, d))
        for _ in range(50):
            points = rng.random((20_000, d))
            for gp, z, s in emulators:
                if len(points):
                    mean, variance, _ = gp.predict(points, deriv=False)
                    points = points[np.abs(mean - z) <= 3 * np.sqrt(variance + s**2)]
            if len(nroy := np.vstack([nroy, points])) >= 1000:
                break
        for _ in range(min(problem.size, len(nroy)) if wave < problem.later else 0):
            x = np.vstack([x, nroy[cdist(nroy, x).min(axis=1).argmax()]])


def match_with_hmwave(problem: Benchmark, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        problem.match(folder, seed)


def cpu_seconds(tool: str, name: str, seed: int) -> float:
    """After a small match that has imported everything."""
    match = match_with_mogp if tool == "mogp" else match_with_hmwave
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(None):
        match(replace(PROBLEMS["franke"], initial=10, later=1, size=2), 0)
        started = time.process_time()
        match(PROBLEMS[name], seed)
    return time.process_time() - started


@click.command(help=__doc__)
@click.argument("peer", type=click.Path(exists=True, dir_okay=False))
@click.option("--replicates", default=3, show_default=True, type=click.IntRange(min=1))
@click.option("--one", hidden=True, type=(str, str, int))
def main(peer: str, replicates: int, one: tuple[str, str, int] | None) -> None:
    if one:
        print(cpu_seconds(*one))
        return
    single = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

    def median(python: str, tool: str, name: str) -> float:
        commands = [
            [python, __file__, peer, "--one", tool, name, str(s)] for s in range(replicates)
        ]
        return float(np.median([float(subprocess.check_output(c, env=single)) for c in commands]))

    for name in PROBLEMS:
        ours, theirs = median(sys.executable, "hmwave", name), median(peer, "mogp", name)
        print(
            f"{name}: hmwave {ours:.2f} s, mogp {theirs:.2f} s, ratio {ours / theirs:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
