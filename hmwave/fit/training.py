"""Runs as arrays: inputs in the unit cube, and outputs on the emulated scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.targets import Bands, Target

ELSEWHERE = 9.0  # along every axis, for a run that has no place in the cube


def check_parameters(problem: Problem, runs: Sequence[Run]) -> None:
    """Refuse runs that lack one of the study file's parameters, or have another."""
    names = problem.inputs.every.keys()
    for run in (run for run in runs if run.parameters.keys() != names):
        changed = ", ".join(map(repr, sorted(names ^ run.parameters.keys())))
        remedy = (
            "Give an added parameter the value that the earlier runs had, as in previously = 2."
            if names - run.parameters.keys()
            else "Put the parameter back. To stop varying it, fix it, as in { value = 2 }."
        )
        raise InputError(
            f"study.toml and run {run.id} do not have the same parameters: {changed} is in only "
            f"one. {remedy}"
        )


def unit_inputs(problem: Problem, runs: Sequence[Run]) -> np.ndarray:
    """The runs in the unit cube. One with a choice that the study no longer has is far outside."""
    space = problem.inputs
    check_parameters(problem, runs)
    axes = list(zip(space.names, space.parameters, strict=True))
    values = np.array([[p.number(run.parameters[name]) for name, p in axes] for run in runs])
    with np.errstate(all="ignore"):
        unit = space.to_unit(values)
    if any(space.kinds) or space.fixed or np.isnan(values).any():
        unit[[not space.holds(run.parameters) for run in runs]] = ELSEWHERE
    for row, axis in np.argwhere(~np.isfinite(unit))[:1]:
        raise InputError(
            f"parameters.{space.names[axis]}: run {runs[row].id} has the value "
            f"{values[row, axis]:g}, which has no logarithm. Use the linear scale."
        )
    return unit


def raw_outputs(names: Sequence[str], runs: Sequence[Run]) -> np.ndarray:
    """Shape (runs, names), in the user's units, with NaN where a run lacks an output."""
    result = np.full((len(runs), len(names)), np.nan)
    read = {row: run.readings for row, run in enumerate(runs) if run.readings}
    if read:
        columns = next(iter(read.values())).columns
        places = [place for place, name in enumerate(names) if name in columns]
        taken = np.array([columns[names[place]] for place in places], dtype=int)
        result[np.ix_(list(read), places)] = [readings.values[taken] for readings in read.values()]
    given = set().union(*(run.outputs for run in runs))
    for place, name in enumerate(names):
        if name in given:
            known = zip(runs, result[:, place].tolist(), strict=True)
            result[:, place] = [run.outputs.get(name, point) for run, point in known]
    return result


def matching(problem: Problem, runs: Sequence[Run]) -> np.ndarray:
    """Whether each run meets each target, shape (runs, targets)."""
    values = raw_outputs(list(problem.targets), runs)
    bands = [target.band(problem.waves.cutoff) for target in problem.targets.values()]
    low, high = np.array(bands).reshape(-1, 2).T
    return (values >= low) & (values <= high)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The runs that are done, as arrays, and those that `failed`.

    Runs with a choice that the study no longer has are left out. `floored` says of each output
    whether some values lay past the end of its transform's scale.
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
        ended = [run for run in runs if run.status != "pending"]
        x = unit_inputs(problem, ended)
        placed = (x != ELSEWHERE).any(axis=1)
        ran = np.array([r.status == "done" for r in ended], bool)
        done, failed = ([ended[row] for row in np.flatnonzero(placed & own)] for own in (ran, ~ran))
        x = x[placed & ran]
        targets = list(problem.targets.values())
        cutoff = problem.waves.cutoff
        y = problem.scales.forward(np.clip(raw_outputs(problem.output_names, done), -1e100, 1e100))
        floored = np.isinf(y).any(axis=0)
        for j in np.flatnonzero(floored):
            ends = targets[j].scale.forward(np.array([*targets[j].band(cutoff), *targets[j].ends]))
            finite = np.ma.masked_invalid([*y[:, j], *ends])
            y[:, j] = np.clip(y[:, j], finite.min() - np.log(2), finite.max() + np.log(2))
        bands = Bands.of(targets, y, cutoff)
        return cls(done, failed, x, y, bands, floored, targets)

    @cached_property
    def row_of(self) -> dict[int, int]:
        """Each run's row, by its id."""
        return {run.id: row for row, run in enumerate(self.runs)}

    @cached_property
    def misfit(self) -> np.ndarray:
        """Each run's largest misfit. An output that it lacks counts as met.

        The largest counts whatever nth is, as one wild output is enough to spoil an emulator.
        """
        misfits = self.bands.misfit(self.y[:, : len(self.bands)])
        return np.nan_to_num(misfits).max(axis=1, initial=0.0)

    def bands_at(self, cutoff: float) -> Bands:
        """The targets' bands for another cutoff."""
        return Bands.of(self.targets, self.y, cutoff)

    def varies(self, column: int) -> bool:
        """Whether the runs gave more than one value of an output."""
        return len(np.unique(self.y[np.isfinite(self.y[:, column]), column])) > 1
