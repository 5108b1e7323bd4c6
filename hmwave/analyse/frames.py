"""Runs and points as DataFrames."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hmwave.match.training import raw_outputs
from hmwave.problem.parameters import Space
from hmwave.problem.problem import RESERVED_NAMES, Problem
from hmwave.problem.run import Run


def points_frame(space: Space, unit: np.ndarray) -> pd.DataFrame:
    """Points of the unit cube, in the user's units."""
    whole = [name for name, p in zip(space.names, space.parameters, strict=True) if p.integer]
    return pd.DataFrame(space.from_unit(unit), columns=space.names).astype(
        dict.fromkeys(whole, int)
    )


def proposals_frame(problem: Problem, runs: Sequence[Run]) -> pd.DataFrame:
    """Each run's id and parameters: those that it has, even if the study file has changed."""
    names = dict.fromkeys(
        [*problem.inputs.names, *(name for run in runs for name in run.parameters)]
    )
    frame = pd.DataFrame(
        [{"run": run.id} | run.parameters for run in runs], columns=["run", *names]
    )
    if problem.waves.replicates:
        seeds = [run.seed for run in runs]
        frame["seed"] = pd.array(seeds, dtype="Int64" if None in seeds else "int64")
    return frame


def runs_frame(problem: Problem, runs: Sequence[Run]) -> pd.DataFrame:
    """All that the runs gave, outputs that the study file does not mention included."""
    frame = proposals_frame(problem, runs)
    frame.insert(1, "wave", [run.wave for run in runs])
    frame.insert(2, "status", [run.status for run in runs])
    given = dict.fromkeys([*problem.output_names, *(name for run in runs for name in run.outputs)])
    names = [name for name in given if name not in {*RESERVED_NAMES, *frame.columns}]
    return pd.concat([frame, pd.DataFrame(raw_outputs(names, runs), columns=names)], axis=1)
