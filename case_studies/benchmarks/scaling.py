"""How one wave's cost grows with runs, parameters, outputs and cores; and `check` with points.

Each measurement has a process of its own, so that its peak memory is its own.
"""

import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import hmwave

Row = dict[str, Any]


def simulate(x: np.ndarray, outputs: int) -> np.ndarray:
    """A curve over time, on which later parameters have ever less effect."""
    t, order = np.linspace(0.2, 2, outputs), np.arange(x.shape[1])
    mixed = np.sin(2 * x + order) / (1 + order / 2) @ np.cos(np.outer(order, t) / 2)
    return mixed + x[:, :1] * np.exp(-t * x[:, 1:2]) + np.sin(3 * t * x[:, 2:3]) / 2


def study_of(
    folder: str, runs: int, parameters: int, outputs: int, workers: int = 1
) -> hmwave.Study:
    """A study that holds its runs, and has not been fitted."""
    inputs, names = [f"x{i}" for i in range(parameters)], [f"y{i}" for i in range(outputs)]
    observed = simulate(np.full((1, parameters), 0.4), outputs)[0]
    targets = {name: {"value": z, "sd": 0.03} for name, z in zip(names, observed, strict=True)}
    study = hmwave.Study.create(
        folder, dict.fromkeys(inputs, (0, 1)), targets, simulator={"workers": workers}
    )
    x = np.random.default_rng(0).random((runs, parameters))
    study.ingest(
        pd.DataFrame(np.hstack([x, simulate(x, outputs)]), columns=inputs + names), fit=False
    )
    return study


def timed(work: Callable[[], object]) -> Row:
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"wall s": time.perf_counter() - wall, "CPU s": time.process_time() - cpu, "MiB": peak}


def wave(runs: int, parameters: int, outputs: int, workers: int = 1) -> Row:
    """Fit, sample, score and choose the next runs, after a small study has imported everything."""
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as folder:
        timed(study_of(small, 12, 3, 20).propose)
        return timed(study_of(folder, runs, parameters, outputs, workers).propose)


def gpy(runs: int, parameters: int, outputs: int, limit: float) -> Row:
    """One GPy optimisation for each output, abandoned once `limit` CPU seconds have gone."""
    import GPy

    x = np.random.default_rng(0).random((runs, parameters))
    deadline = time.process_time() + limit

    class Model(GPy.models.GPRegression):
        def parameters_changed(self) -> None:
            if time.process_time() > deadline:
                raise TimeoutError
            super().parameters_changed()

    def optimise() -> None:
        try:
            for y in simulate(x, outputs).T:
                Model(x, y[:, None], GPy.kern.RBF(parameters, ARD=True), normalizer=True).optimize()
                row["optimised"] += 1
        except TimeoutError:
            pass

    row = {"optimised": 0}
    return timed(optimise) | row


def check(points: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        study, path = study_of(folder, 80, 8, 1), Path(folder, "points.csv")
        study.fit()
        with path.open("w") as file:
            print(*(f"x{i}" for i in range(8)), sep=",", file=file)
            for seed in range(points // 10_000):
                np.savetxt(file, np.random.default_rng(seed).random((10_000, 8)), "%.17g", ",")
        from hmwave.cli import main as command

        words = ["check", folder, str(path), "--out", f"{folder}/checked.csv"]
        return timed(lambda: command(words, standalone_mode=False))


def measure(work: Callable[..., Row], **sizes: Any) -> Row:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        row = process.submit(work, **sizes).result()
    numbers = {key: value for key, value in (sizes | row).items() if not isinstance(value, str)}
    if row:
        shown = (f"{key} {value:.4g}" for key, value in numbers.items())
        print(work.__name__, *shown, sep=" | ", flush=True)
    return row


@click.command(help=__doc__)
@click.argument(
    "parts", nargs=-1, type=click.Choice(["growth", "cores", "outputs", "large", "check"])
)
def main(parts: tuple[str, ...]) -> None:
    usual = {"runs": 100, "parameters": 5, "outputs": 3}
    if "growth" in parts or not parts:
        measure(wave, **usual)
        for name, sizes in {
            "runs": (300, 1000),
            "parameters": (10, 20),
            "outputs": (1, 10),
        }.items():
            for size in sizes:
                measure(wave, **usual | {name: size})
    if "cores" in parts or not parts:
        one, two = (measure(wave, runs=300, parameters=8, outputs=10, workers=w) for w in (1, 2))
        print(f"Two cores are {one['wall s'] / two['wall s']:.2f} times faster than one.")
    if "outputs" in parts or not parts:
        few, many = (measure(wave, runs=300, parameters=8, outputs=k) for k in (10, 500))
        print(f"500 outputs take {many['CPU s'] / few['CPU s']:.2f} times as long as 10.")
    if "large" in parts or not parts:
        large = {"runs": 2000, "parameters": 20, "outputs": 5}
        ours = measure(wave, **large)["CPU s"]
        theirs = measure(gpy, **large, limit=1.2 * ours)
        bound = "" if theirs["optimised"] == large["outputs"] else "less than "
        print(f"A wave takes {bound}{ours / theirs['CPU s']:.2f} of GPy's time.")
    if "check" in parts or not parts:
        tenth, whole = (measure(check, points=count) for count in (100_000, 1_000_000))
        print(f"Ten times the points take {whole['CPU s'] / tenth['CPU s']:.1f} times as long.")


if __name__ == "__main__":
    main()
