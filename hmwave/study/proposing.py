"""Choosing a study's next runs."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from hmwave.design.criteria import CRITERIA, criterion_name, may_end_empty, needs_region
from hmwave.design.failures import likely_to_run
from hmwave.design.first import at_sites, latin_hypercube
from hmwave.design.maximin import maximin, scout
from hmwave.design.protocol import Batch, Context
from hmwave.errors import EmptyRegionError, InputError
from hmwave.match.explore import explore, most_probable
from hmwave.match.implausibility import nth_largest
from hmwave.simulate.folder import forget
from hmwave.study.data import generator, unit_inputs
from hmwave.study.fit import Fit
from hmwave.study.records import Run
from hmwave.study.runnable import Runnable
from hmwave.study.state import State
from hmwave.study.store import Choice
from hmwave.tables import MAX_RUNS

_SCOUTING = (
    "The emulators expect no match anywhere, but they may be wrong, so these are scouting runs: "
    "the least implausible points, spread out."
)


def propose(
    state: State, fit: Fit | None, n: int | None, started: float, workers: int | None = None
) -> list[Run]:
    """Store the next wave as pending runs. It is empty if every useful setting has been run."""
    wave, runnable = state.last_wave + 1, Runnable(state)
    n = n or state.problem.wave_size(wave)
    if len(state.runs) + n > MAX_RUNS:
        raise InputError(f"{n:,} more runs would pass the limit of {MAX_RUNS:,}. Ask for fewer.")
    if fit and fit.scores["verdict"] == "empty" and may_end_empty(state.problem):
        raise EmptyRegionError(f"The region is empty. {fit.scores['empty']['message']}")
    state.progress.step(f"Wave {wave}: choosing {n} runs")
    method, batch = choose(state, fit, n, runnable)
    for note in batch.notes:
        state.progress.note(note)
    first = max((run.id for run in state.runs), default=0) + 1
    points = runnable.nearest(batch.points)
    runs = [Run(first + i, wave, setting) for i, setting in enumerate(runnable.settings(points))]
    if len(runs) < min(n, len(batch.points)) or not runs:
        state.progress.note(f"Only {len(runs)} useful settings are left that have not been run.")
    for run in runs:
        forget(state.folder, run.id)  # a folder left by an earlier store is not this run's
    if runs:
        state.save(runs, Choice(wave, method, time.perf_counter() - started, workers))
    return runs


def choose(state: State, fit: Fit | None, n: int, runnable: Runnable) -> tuple[str, Batch]:
    """The next wave's points, and the name of the method that chose them. Nothing is stored."""
    problem, name = state.problem, criterion_name(state.problem)
    rng = generator(problem, state.last_wave + 1, "choose")
    with threadpool_limits(1):
        usable = fit.focus.emulated[: len(problem.required_outputs)] if fit else np.zeros(1, bool)
        if fit is None or not (usable.any() if CRITERIA[name].needs == "region" else usable.all()):
            return "space-filling", Batch(_fill(state, n, runnable, rng))
        if needs_region(problem) and (places := _worth_scouting(fit)) is not None:
            points = likely_to_run(runnable.nearest(places), fit.feasible)
            tried = unit_inputs(problem, state.runs)
            return "scouting", Batch(scout(points, tried, n), notes=(_SCOUTING,))
        context = _context(state, fit, n, runnable, rng)
        if needs_region(problem) and not len(context.candidates):
            return name, Batch(context.candidates)
        return name, CRITERIA[name].choose(context, n)


def _worth_scouting(fit: Fit) -> np.ndarray | None:
    """Points from the least implausible on, if the emulators expect a match nowhere.

    Then nothing is left, or only what they predict to miss but are too unsure to rule out.
    """
    if not fit.sample.found:
        return fit.sample.points
    if fit.scores["expected_matches"] > 1e-3:
        return None
    region = fit.region()
    least = nth_largest(region.assess(fit.sample.points).by_target, region.nth)
    return fit.sample.points[least.argsort()] if least.min() > region.bands.cutoff / 2 else None


def _fill(state: State, n: int, runnable: Runnable, rng: np.random.Generator) -> np.ndarray:
    """A Latin hypercube, with any point that repeats another replaced."""
    d, field = state.problem.inputs.dimension, state.definition.field
    points = latin_hypercube(n, d, rng)
    if field is not None:
        return at_sites(points, field.sites)
    points = runnable.nearest(points)
    if (missing := n - len(points)) > 0:
        spare = runnable.nearest(np.vstack([points, rng.random((20 * n, d))]))[len(points) :]
        points = np.vstack([points, maximin(spare, points, missing)])
    return points


def _context(
    state: State, fit: Fit, n: int, runnable: Runnable, rng: np.random.Generator
) -> Context:
    problem, sample = state.problem, fit.sample
    nroy = candidates = sample.points[
        : len(sample.points) if problem.targets and sample.found else 0
    ]
    if len(nroy):
        region = fit.region()
        if problem.waves.anneal == "probability":
            candidates = most_probable(region, sample, rng)
        if len(likely_to_run(candidates, fit.feasible)) < 3 * n:
            more = explore(region, fit.data.x, max(6 * n, 2 * len(nroy)), rng, thorough=True)
            candidates = np.vstack([candidates, more.points]) if more.found else candidates
        candidates = runnable.nearest(candidates)
        if problem.simulator.table and (inside := region.contains(candidates)).any():
            candidates = candidates[inside]
        candidates = likely_to_run(candidates, fit.feasible)
    pending, failed = (unit_inputs(problem, state.having(s)) for s in ("pending", "failed"))
    return Context(
        problem,
        fit.focus,
        fit.data.x,
        fit.data.y,
        pending,
        failed,
        nroy,
        candidates,
        fit.feasible,
        runnable.nearest,
        state.definition.covariance,
        state.definition.field,
        rng,
    )
