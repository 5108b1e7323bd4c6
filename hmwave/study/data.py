"""Runs as arrays: inputs in the unit cube, and outputs on the emulated scale."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.problem import Problem
from hmwave.problem.targets import Bands
from hmwave.study.records import Run

_PURPOSES = (
    "first",
    "fit",
    "region",
    "failures",
    "choose",
    "sample",
    "diagnose",
    "calibrate",
    "density",
)


def stream(problem: Problem, wave: int, purpose: str) -> tuple[int, int, int]:
    """The seed of one piece of work, which is the same however often a study was restarted."""
    return problem.seed, wave, _PURPOSES.index(purpose)


def generator(problem: Problem, wave: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng(stream(problem, wave, purpose))


def runs_key(runs: Sequence[Run], wave: int) -> str:
    """A digest of the runs that have ended, up to a wave. A result never changes, but may grow."""
    ended = [
        (r.id, r.status, len(r.outputs)) for r in runs if r.wave <= wave and r.status != "pending"
    ]
    return hashlib.sha256(json.dumps(ended).encode()).hexdigest()[:16]


def unit_inputs(problem: Problem, runs: Sequence[Run]) -> np.ndarray:
    space = problem.inputs
    names = set(space.names)
    for run in runs:
        if changed := sorted(names.symmetric_difference(run.parameters)):
            raise InputError(
                f"study.toml and run {run.id} do not have the same parameters: "
                f"{', '.join(map(repr, changed))} is in only one. Put the parameters back, or "
                "`hmwave export` the runs, edit the columns and ingest them into a new study."
            )
    values = np.array([[run.parameters[name] for name in space.names] for run in runs])
    with np.errstate(all="ignore"):
        unit = space.to_unit(values)
    for row, axis in np.argwhere(~np.isfinite(unit))[:1]:
        raise InputError(
            f"parameters.{space.names[axis]}: run {runs[row].id} has the value "
            f"{values[row, axis]:g}, which has no logarithm. Use the linear scale."
        )
    return unit


def raw_outputs(names: Sequence[str], runs: Sequence[Run]) -> np.ndarray:
    """Shape (runs, names), in the user's units, with NaN where a run lacks an output."""
    rows = [[run.outputs.get(name, np.nan) for name in names] for run in runs]
    return np.array(rows, dtype=float).reshape(len(runs), len(names))


def logged_columns(problem: Problem) -> list[int]:
    return [j for j, target in enumerate(problem.targets.values()) if target.transform == "log"]


def matching(problem: Problem, runs: Sequence[Run]) -> np.ndarray:
    """Whether each run meets each target, shape (runs, targets)."""
    values = raw_outputs(list(problem.targets), runs)
    bands = [target.band(problem.waves.cutoff) for target in problem.targets.values()]
    low, high = np.array(bands).reshape(-1, 2).T
    return (values >= low) & (values <= high)


@dataclass(frozen=True, eq=False)
class Data:
    """The runs that are done. `floored` names the logged outputs that were not always positive."""

    runs: list[Run]
    x: np.ndarray
    y: np.ndarray
    bands: Bands
    floored: list[str]

    @classmethod
    def of(cls, problem: Problem, runs: Sequence[Run]) -> Self:
        done = [run for run in runs if run.status == "done"]
        targets, cutoff = list(problem.targets.values()), problem.waves.cutoff
        y, floored = np.clip(raw_outputs(problem.output_names, done), -1e100, 1e100), []
        for j in logged_columns(problem):
            values = np.append(y[:, j], [*targets[j].band(cutoff), *targets[j].ends])
            if (y[:, j] <= 0).any():
                floored.append(problem.output_names[j])
            y[:, j] = np.log(np.maximum(y[:, j], values[values > 0].min() / 2))
        return cls(done, unit_inputs(problem, done), y, Bands.of(targets, y, cutoff), floored)
