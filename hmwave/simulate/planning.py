"""How long a study takes for each batch size: Algorithm 1 of Sürer and Wild (2024)."""

import heapq
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from hmwave.errors import InputError

MOST_RUNS = 1_000_000
BUDGET = 400_000  # imagined runs for each batch size, shared among the repeats

RunTimes = Callable[[np.random.Generator, int], np.ndarray]  # draws so many runs' seconds


@dataclass(frozen=True)
class Option:
    """One batch size, with means over repeats of the study.

    `runs` is the number needed, rounded up to whole batches. Nine repeats in ten have a wall time
    within `interval`. `idle_share` is the share of all workers' time spent without a run.
    """

    batch: int
    runs: int
    wall_time: float
    interval: tuple[float, float]
    idle_share: float


@dataclass(frozen=True)
class Plan:
    """The options by rising batch size, and the size that is expected to finish first."""

    options: tuple[Option, ...]
    best_batch: int


def plan(
    workers: int,
    run_time: tuple[float, float] | ArrayLike,
    choose_time: ArrayLike | Callable[[int, int], float],
    needed: Mapping[int, int],
) -> Plan:
    """Predict the wall time and the idle share for each batch size.

    Every worker starts a run at time zero. Whenever b runs have ended and the last choice is
    made, b more are chosen, which takes time, and started. With b = `workers` that is a
    synchronous study. The answer is a seeded Monte Carlo mean, in the unit of the times given.
    It leaves out the last fit, and the choosing that a first design larger than `workers` saves.

    Parameters
    ----------
    workers : int
        How many runs can go at once. Choosing happens on a further core.
    run_time : float, tuple (mean, sd), or list or array of recorded times
        A tuple of two stands for the gamma distribution with that mean and sd.
    choose_time : float, list or array of recorded times, or function
        The time to fit and choose a batch. A function gets the batch size and the runs so far.
    needed : mapping
        For each batch size, the number of runs that it needs, the first `workers` included.

    Returns
    -------
    Plan
        With the `options` by rising batch size, and the `best_batch`.
    """
    _check_count("workers", workers)
    if not needed:
        raise InputError("needed is empty. Give the number of runs for at least one batch size.")
    for batch, runs in needed.items():
        _check_count("A batch size", batch)
        _check_count(f"The number of runs for batch size {batch}", runs)
        if batch > workers:
            raise InputError(
                f"A batch of {batch} cannot start at once on {workers} workers. "
                f"Give batch sizes up to {workers}."
            )
    draw = _run_times(run_time)
    options = tuple(
        _option(int(workers), int(batch), int(needed[batch]), draw, choose_time)
        for batch in sorted(needed)
    )
    best = min(options, key=lambda option: (option.wall_time, option.runs))
    return Plan(options, best.batch)


def wall_time(first: int, batch: int, runs: Sequence[float], choices: Sequence[float]) -> float:
    """When the last run ends, given each run's time and each batch's choosing time."""
    ends = sorted(runs[:first])
    now = 0.0
    for start, choosing in zip(range(first, len(runs), batch), choices, strict=True):
        for _ in range(batch):
            now = max(now, heapq.heappop(ends))
        now += choosing
        for seconds in runs[start : start + batch]:
            heapq.heappush(ends, now + seconds)
    return max(ends)


def _option(
    workers: int,
    batch: int,
    needed: int,
    draw: RunTimes,
    choose_time: ArrayLike | Callable[[int, int], float],
) -> Option:
    first = min(workers, needed)
    stages = range(first, needed, batch)
    total = first + batch * len(stages)
    repeats = min(max(BUDGET // total, 3), 4000)
    rng = np.random.default_rng(0)
    # A row for each run, so that every batch size meets the same luck.
    runs = draw(rng, total * repeats).reshape(total, repeats)
    if callable(choose_time):
        times = [[choose_time(batch, done)] for done in stages]
        choices = np.tile(_times("choose_time", times or 0)[: len(stages), None], repeats)
    else:
        choices = rng.choice(_times("choose_time", choose_time), (len(stages), repeats))
    pairs = zip(runs.T.tolist(), choices.T.tolist(), strict=True)
    walls = np.array([wall_time(first, batch, *pair) for pair in pairs])
    low, high = np.quantile(walls, [0.05, 0.95]).tolist()
    busy = runs.sum() / (workers * walls.sum())
    mean = low if np.ptp(walls) == 0 else float(walls.mean())
    return Option(batch, total, mean, (low, high), max(0.0, float(1 - busy)))


def _run_times(run_time: ArrayLike) -> RunTimes:
    times = _times("run_time", run_time)
    stated = isinstance(run_time, tuple) and len(times) == 2
    if not (times[0] if stated else times.mean()) > 0:
        raise InputError("The mean run time must be above zero.")
    if not stated:
        return lambda rng, size: rng.choice(times, size)
    mean, sd = times.tolist()
    if sd > 10 * mean:
        raise InputError("The run time's sd is over ten times its mean. Give the mean first.")
    if math.isclose(mean, mean + sd):
        return lambda rng, size: np.full(size, mean)
    shape = (mean / sd) ** 2
    return lambda rng, size: rng.gamma(shape, mean / shape, size)


def _times(name: str, given: ArrayLike) -> np.ndarray:
    try:
        times = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        times = np.empty(0)
    if not times.size or not np.all((times >= 0) & (times < 1e100)):
        raise InputError(
            f"{name} needs at least one time, and each must be finite and not negative."
        )
    return times


def _check_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or not 1 <= int(value) <= MOST_RUNS:
        raise InputError(f"{name} must be a whole number from 1 to {MOST_RUNS:,}, not {value!r}.")
