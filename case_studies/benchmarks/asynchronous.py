"""How busy 16 workers are kept when run times vary widely, and how well `plan` predicts it."""

import functools
import random
import sys
import tempfile
import time
from pathlib import Path

import click

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import hmwave
from case_studies import common

WORKERS = 16


def sleeper(parameters: dict[str, float], mean: float) -> float:
    """A ring of matches. A run sleeps for an exponential time, which its parameters seed."""
    time.sleep(random.Random(str(parameters)).expovariate(1 / mean))
    return (parameters["a"] - 0.5) ** 2 + (parameters["b"] - 0.5) ** 2


def measure(batch: int, runs: int, mean: float, seed: int) -> common.Rows:
    with tempfile.TemporaryDirectory() as folder:
        study = hmwave.Study.create(
            folder,
            parameters={"a": (0, 1), "b": (0, 1)},
            targets={"y": {"value": 0.1, "sd": 0.01}},
            waves={"initial": WORKERS, "size": batch, "asynchronous": batch < WORKERS},
            seed=seed,
        )
        start = time.perf_counter()
        waves = 1 + (runs - WORKERS) // batch
        study.run(functools.partial(sleeper, mean=mean), waves=waves, workers=WORKERS)
        wall = time.perf_counter() - start
        times = study.timings()
    needed = {batch: len(times.run_seconds)}
    [planned] = hmwave.plan(WORKERS, times.run_seconds, times.choose_seconds, needed).options
    row = {
        "choose_time": sum(times.choose_seconds) / len(times.choose_seconds),
        "wall_time": wall,
        "busy": sum(times.run_seconds) / (WORKERS * wall),
        "planned_busy": 1 - planned.idle_share,
        "planned_over_measured": planned.wall_time / wall,
    }
    return [row]


@common.command("asynchronous", replicates=1)
@click.option("--batch", "batches", type=click.IntRange(1, WORKERS), multiple=True, default=[1, 2])
@click.option(
    "--runs", type=click.IntRange(min=2 * WORKERS), help="[default: 480; 48 with --quick]"
)
@click.option(
    "--mean", type=click.FloatRange(min=0.01), help="Seconds. [default: 40; 1 with --quick]"
)
def main(
    flags: common.Flags, batches: tuple[int, ...], runs: int | None, mean: float | None
) -> None:
    """Time whole studies of sleeping runs. A batch of 16 is the synchronous baseline."""
    runs, mean = runs or (48 if flags.quick else 480), mean or (1 if flags.quick else 40)
    jobs = common.grid(batch=batches, runs=[runs], mean=[mean], seed=flags.seeds)
    results = flags.map(measure, jobs)
    flags.write(results, "asynchronous.csv")
    print(results.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
