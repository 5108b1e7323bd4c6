"""Runs as arrays: inputs in the unit cube, and outputs on the emulated scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.targets import Bands, Target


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


def matching(problem: Problem, runs: Sequence[Run]) -> np.ndarray:
    """Whether each run meets each target, shape (runs, targets)."""
    values = raw_outputs(list(problem.targets), runs)
    bands = [target.band(problem.waves.cutoff) for target in problem.targets.values()]
    low, high = np.array(bands).reshape(-1, 2).T
    return (values >= low) & (values <= high)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The runs that are done, as arrays, and those that `failed`.

    `floored` says of each output whether some values lay past the end of its transform's scale.
    """

    runs: list[Run]
    failed: list[Run]
    x: np.ndarray
    y: np.ndarray
    bands: Bands
    floored: np.ndarray
    targets: Sequence[Target]

    @classmethod
    def of(cls, problem: Problem, runs: Sequence[Run]) -> Self:
        done, failed = ([run for run in runs if run.status == s] for s in ("done", "failed"))
        targets, cutoff = list(problem.targets.values()), problem.waves.cutoff
        y = problem.scales.forward(np.clip(raw_outputs(problem.output_names, done), -1e100, 1e100))
        floored = np.isinf(y).any(axis=0)
        for j in np.flatnonzero(floored):
            ends = targets[j].scale.forward(np.array([*targets[j].band(cutoff), *targets[j].ends]))
            finite = np.ma.masked_invalid([*y[:, j], *ends])
            y[:, j] = np.clip(y[:, j], finite.min() - np.log(2), finite.max() + np.log(2))
        bands = Bands.of(targets, y, cutoff)
        return cls(done, failed, unit_inputs(problem, done), y, bands, floored, targets)

    def bands_at(self, cutoff: float) -> Bands:
        """The targets' bands for another cutoff."""
        return Bands.of(self.targets, self.y, cutoff)

    def varies(self, column: int) -> bool:
        """Whether the runs gave more than one value of an output."""
        return len(np.unique(self.y[np.isfinite(self.y[:, column]), column])) > 1
