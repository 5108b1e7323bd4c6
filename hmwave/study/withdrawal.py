"""Runs that were proposed under an earlier study file, and that the present one forbids.

A withdrawn run is a pending one that is dropped, so a result that still arrives brings it back.
"""

import numpy as np

from hmwave.advice.runs import run_list
from hmwave.problem.run import Run
from hmwave.study.workspace import Workspace

WITHDRAWN = "withdrawn, as study.toml no longer allows its setting"


def forbidden(workspace: Workspace, runs: list[Run]) -> list[Run]:
    """Those of the runs that break a constraint, or give a parameter a value that it cannot have.

    Runs with other parameters than the study file's are left to `check_parameters`.
    """
    space = workspace.written.problem.inputs
    runs = [run for run in runs if run.parameters.keys() == space.every.keys()]
    numbers = [[space.every[n].number(run.parameters[n]) for n in space.names] for run in runs]
    with np.errstate(all="ignore"):  # a log scale gives NaN for what is not positive
        unit = space.to_unit(np.array(numbers))
        is_whole = np.isclose(space.snap(unit), unit, rtol=0).all(axis=1)
        allowed = space.admits(unit) & is_whole
    return [
        run
        for run, is_allowed in zip(runs, allowed, strict=True)
        if not (is_allowed and space.fixed.items() <= run.parameters.items())
    ]


def withdraw(workspace: Workspace) -> list[Run]:
    """Set aside the pending runs that are forbidden, and give them."""
    runs = forbidden(workspace, workspace.having("pending"))
    if runs:
        workspace.set_aside(runs, WITHDRAWN)
        workspace.progress.note(
            f"Withdrew pending {run_list(run.id for run in runs)}, which study.toml no longer "
            "allows. Results that still arrive are kept."
        )
    return runs
