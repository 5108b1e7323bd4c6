"""The runs that meet every target, and how much of the region they span."""

import numpy as np

from hmwave.fit.training import unit_inputs
from hmwave.problem.parameters import Parameter, spelt
from hmwave.problem.run import Run
from hmwave.schema import Matches, Ranges
from hmwave.study.workspace import Workspace


def is_match(workspace: Workspace, run: Run) -> bool:
    return workspace.grades[run.id].met == len(workspace.problem.targets) > 0


def matches(workspace: Workspace, left: Ranges) -> Matches:
    """Those that the study file still allows, the best first, beside the ranges that are `left`."""
    space = workspace.problem.inputs
    runs = [run for run in workspace.having("done") if is_match(workspace, run)]
    allowed = space.admits(unit_inputs(workspace.problem, runs))
    runs = [run for run, is_allowed in zip(runs, allowed, strict=True) if is_allowed]
    runs.sort(key=lambda run: workspace.grades[run.id].misfit or 0.0)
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
