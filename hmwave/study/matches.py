"""The runs that meet every target, and how much of the region they span."""

import numpy as np

from hmwave.fit.training import unit_inputs
from hmwave.problem.parameters import Parameter, spelt
from hmwave.schema import Matches, Ranges, Scores
from hmwave.study.workspace import Workspace


class Standings:
    """How the runs that are done stand against the targets, given the latest wave's `scores`.

    A run's stored grade knows only each target's band. A series is also judged as a whole, which
    takes a fit, so the runs that the scores have `ranked` come first and have their figures.
    """

    def __init__(self, workspace: Workspace, scores: Scores) -> None:
        problem = workspace.problem
        stored = workspace.grades
        done = {run.id: run for run in workspace.having("done")}
        judged = {
            run_id: stored[run_id]._replace(met=met, misfit=misfit)
            for run_id, met, misfit in scores.get("ranked", [])
            if run_id in done
        }
        rest = [
            run_id for run_id in done.keys() - judged.keys() if stored[run_id].misfit is not None
        ]
        rest.sort(key=lambda run_id: (stored[run_id].lacking, stored[run_id].misfit, run_id))
        self.grades = stored | judged
        self.best_first = [done[run_id] for run_id in (*judged, *rest)]
        needs_a_fit = problem.grids or len(set(problem.tested_as)) < len(problem.targets)
        self.matching = {
            run_id
            for run_id in (*judged, *(() if needs_a_fit else rest))
            if self.grades[run_id].met == problem.target_count > 0
        }


def matches(workspace: Workspace, standings: Standings, left: Ranges) -> Matches:
    """Those that the study file still allows, the best first, beside the ranges that are `left`."""
    space = workspace.problem.inputs
    runs = [run for run in standings.best_first if run.id in standings.matching]
    allowed = space.admits(unit_inputs(workspace.problem, runs))
    runs = [run for run, is_allowed in zip(runs, allowed, strict=True) if is_allowed]
    varied = {space.names[axis]: space.parameters[axis] for axis in space.varied} if runs else {}
    ranges = {name: _range(own, [r.parameters[name] for r in runs]) for name, own in varied.items()}
    spans = [_span(varied[name], ranges[name], left[name]) for name in ranges if name in left]
    return Matches(
        runs=[run.id for run in runs],
        ranges=ranges,
        span=float(np.median(spans)) if spans else None,
    )


def _range(parameter: Parameter, values: list) -> list:
    """The least and the largest of the values, or the choices that are among them."""
    if not parameter.choices:
        return [min(values), max(values)]
    given = set(map(spelt, values))
    return [spelt(choice) for choice in parameter.choices if spelt(choice) in given]


def _span(parameter: Parameter, reached: list, left: list) -> float:
    """The share of what is `left` of a parameter that runs have `reached`, on its own scale."""
    if parameter.choices:
        return min(len(reached) / len(left), 1.0)
    whole_cells = np.array([-0.5, 0.5]) * parameter.integer
    part, whole = (np.ptp(parameter.to_unit(own + whole_cells)) for own in (reached, left))
    return float(part / whole) if part < whole else 1.0
