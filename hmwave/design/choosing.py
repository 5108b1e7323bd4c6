"""The next wave's points: a first design, scouting runs, or the criterion's choice."""

import math
from dataclasses import replace

import numpy as np

from hmwave.cores import one_blas_thread
from hmwave.design.criteria import CRITERIA
from hmwave.design.first import at_sites, latin_hypercube
from hmwave.design.maximin import maximin
from hmwave.design.protocol import Batch, Context
from hmwave.design.replicating import each_setting
from hmwave.design.runnable import Runnable
from hmwave.design.seeking import scout
from hmwave.fit.failures import likely_to_run
from hmwave.match.coverage import unexplored
from hmwave.match.explore import explore, most_probable
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition

_SCOUTING = (
    "The emulators expect no match anywhere, but they may be wrong, so these are scouting runs: "
    "the points that should come closest, and others that may."
)
_EXPLORING = (
    "{} runs go to a part of the box that has not been explored, as after a range is widened."
)


def choose(
    definition: Definition, fit: WaveFit | None, runnable: Runnable, wave: int, n: int
) -> tuple[str, Batch]:
    """The name of the method that chose `n` points, and the points. Nothing is stored."""
    each = each_setting(definition.problem, n, first_design=fit is None)
    method, batch = _settings(definition, fit, runnable, wave, math.ceil(n / each))
    if each == 1:
        return method, batch
    # A field study's wave may hold more settings than were asked for.
    points = batch.points.repeat(each, axis=0)
    return method, replace(batch, points=points if definition.field else points[:n])


def _settings(
    definition: Definition, fit: WaveFit | None, runnable: Runnable, wave: int, n: int
) -> tuple[str, Batch]:
    first = _exploring(definition, runnable, wave, n) if fit else ()
    if not len(first):
        return _by_goal(definition, fit, runnable, wave, n)
    note = _EXPLORING.format(f"{len(first)} of these" if len(first) < n else "These")
    if len(first) == n:
        return "exploring", Batch(np.array(first), notes=(note,))
    method, rest = _by_goal(definition, fit, runnable, wave, n - len(first))
    batch = Batch(np.vstack([first, rest.points]), rest.ranking, (note, *rest.notes))
    return method if len(rest.points) > len(first) else "exploring", batch


def _exploring(definition: Definition, runnable: Runnable, wave: int, n: int) -> np.ndarray:
    """Up to `n` of a fresh first design's points: those in the parts that lack runs."""
    space = definition.problem.inputs
    size = runnable.design_size
    slabs = unexplored(space, runnable.tried, size) if definition.goal.has_region else []
    if not slabs:
        return np.empty((0, space.dimension))
    points = _fill(definition, size, runnable, definition.problem.rng(wave, "first"))
    lacking = np.any([slab.holds(points) for slab in slabs], axis=0)
    return maximin(points[lacking], runnable.tried, n)


def _by_goal(
    definition: Definition, fit: WaveFit | None, runnable: Runnable, wave: int, n: int
) -> tuple[str, Batch]:
    goal = definition.goal
    problem = definition.problem
    criterion = CRITERIA[goal.criterion]
    rng = problem.rng(wave, "choose")
    with one_blas_thread():
        usable = fit.regime.emulated[: len(problem.goal_outputs)] if fit else np.zeros(1, bool)
        if fit is None or not (usable.any() if criterion.needs == "region" else usable.all()):
            return "space-filling", Batch(_fill(definition, n, runnable, rng))
        if goal.runs_in_region and len(fit.closest):
            return "scouting", Batch(scout(fit, runnable, n, rng), notes=(_SCOUTING,))
        context = Context(fit, runnable, _candidates(fit, n, runnable, rng), rng)
        if goal.runs_in_region and not len(context.candidates):
            return goal.criterion, Batch(context.candidates)
        return goal.criterion, criterion.choose(context, n)


def _fill(
    definition: Definition, n: int, runnable: Runnable, rng: np.random.Generator
) -> np.ndarray:
    """A Latin hypercube, with any point that cannot be run, or repeats another, replaced."""
    space = definition.problem.inputs
    points = latin_hypercube(n, space.dimension, rng)
    field = definition.field
    if field is not None:
        points = at_sites(points, field.sites)
    points = runnable.nearest(points)
    missing = n - len(points)
    if missing > 0:
        spare = runnable.nearest(np.vstack([points, space.draw(20 * n, rng)]))[len(points) :]
        points = np.vstack([points, maximin(spare, points, missing)])
        if field is not None:  # maximin favours the outer sites; no constraint names a control
            points = at_sites(points, field.sites)
    return points


def _candidates(fit: WaveFit, n: int, runnable: Runnable, rng: np.random.Generator) -> np.ndarray:
    """NROY points that can be run: at least three for each run wanted, if there are so many."""
    points = fit.sample.points
    region = fit.region()
    if not (fit.definition.goal.has_region and fit.sample.found):
        return points[:0]
    if fit.problem.waves.anneal == "probability":
        points = most_probable(region, fit.sample, rng)
    if len(likely_to_run(points, fit.feasible)) < 3 * n:
        count = max(6 * n, 2 * len(fit.sample.points))
        more = explore(region, fit.training.x, count, rng, thorough=True)
        points = np.vstack([points, more.points]) if more.found else points
    points = runnable.nearest(points)
    if fit.problem.simulator.table:  # its nearest rows may lie outside the region
        inside = region.contains(points)
        points = points[inside] if inside.any() else points
    return likely_to_run(points, fit.feasible)
