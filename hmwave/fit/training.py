"""Runs as arrays: inputs in the unit cube, and outputs on the emulated scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.arrays import ArrayTarget, Screen
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.targets import Bands, Target

if TYPE_CHECKING:  # these need SciPy, which `status` does without
    from hmwave.fit.deviance import DevianceEmulator
    from hmwave.fit.grids import Components
    from hmwave.observe.joint import JointTest
    from hmwave.observe.model import ErrorModel

ELSEWHERE = 9.0  # along every axis, for a run that has no place in the cube
_ALL_MEET = 100.0  # times the furthest run's miss: a band that no setting's output leaves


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


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The runs that are done, as arrays, and those that `failed`.

    Runs with a choice that the study no longer has are left out. `floored` says of each output
    whether some values lay past the end of its transform's scale.

    Attributes
    ----------
    screens : the bands of the targets that have an error model; a later one overrides an earlier
    set_aside : the columns of bad readings, or of targets left out, which every output meets
    errors, tests : the arrays' error models and joint tests, which arrays.py adds
    deviance_emulators : those of some of the tests, by the series' name
    components : those of any grids, which are among the runs' outputs
    """

    runs: list[Run]
    failed: list[Run]
    x: np.ndarray
    y: np.ndarray
    floored: np.ndarray
    targets: Sequence[Target]
    cutoff: float
    noisy: bool
    screens: Sequence[Screen] = ()
    set_aside: tuple[int, ...] = ()
    errors: Sequence["ErrorModel"] = ()
    tests: Sequence["JointTest"] = ()
    deviance_emulators: Mapping[str, "DevianceEmulator"] = field(default_factory=dict)
    components: "Components | None" = None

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
        screens = []
        if any(target.has_error_model for target in targets):
            screens = [Screen.as_stated(a, cutoff) for a in problem.arrays if a.has_error_model]
        y = problem.scales.forward(np.clip(raw_outputs(problem.output_names, done), -1e100, 1e100))
        floored = np.isinf(y).any(axis=0)
        for j in np.flatnonzero(floored):
            ends = targets[j].scale.forward(np.array([*targets[j].band(cutoff), *targets[j].ends]))
            finite = np.ma.masked_invalid([*y[:, j], *ends])
            y[:, j] = np.clip(y[:, j], finite.min() - np.log(2), finite.max() + np.log(2))
        return cls(done, failed, x, y, floored, targets, cutoff, problem.emulator.noisy, screens)

    @property
    def has_weather(self) -> bool:
        return bool(self.components and self.components.has_weather)

    def is_noisy(self, array: ArrayTarget) -> bool:
        """Whether a simulator's noise joins an array's test. A grid's is in its errors already."""
        return self.noisy and not array.is_of_grids

    @cached_property
    def row_of(self) -> dict[int, int]:
        """Each run's row, by its id."""
        return {run.id: row for row, run in enumerate(self.runs)}

    @property
    def _dispersed_screens(self) -> list[Screen]:
        """The screens, widened as their joint tests are, which they would otherwise overrule."""
        factors = {own.array.name: np.sqrt(own.overdispersion) for own in self.errors}
        return [replace(s, reaches=s.reaches * factors.get(s.array.name, 1)) for s in self.screens]

    @cached_property
    def bands(self) -> Bands:
        return self.bands_at(self.cutoff)

    def bands_at(self, cutoff: float) -> Bands:
        """The targets' bands for another cutoff."""
        bands = Bands.of(self.targets, self.y, cutoff)
        for screen in self._dispersed_screens:
            screen.write(bands)
        for column in self.set_aside:
            furthest = np.nanmax(np.abs(bands.beyond(self.y[:, : len(bands)])[:, column]))
            bands.spread[column] += _ALL_MEET * (furthest + bands.unit[column])
        return bands

    @cached_property
    def limits(self) -> np.ndarray:
        """The least and the largest output (2, targets) that meets each, in the user's units."""
        limits = np.array([target.band(self.cutoff) for target in self.targets]).reshape(-1, 2).T
        for screen in self._dispersed_screens:
            limits[:, screen.array.columns] = screen.limits(self.cutoff)
        limits[:, list(self.set_aside)] = [[-np.inf], [np.inf]]
        return limits

    def joint_misfits(self, y: np.ndarray) -> np.ndarray:
        """For outputs `y`, each array's implausibility in all of its columns; otherwise 0.

        A noisy simulator's runs are judged by their readings alone, as the test is of its mean.
        """
        result = np.zeros((len(y), len(self.targets)))
        for test in (test for test in self.tests if not self.is_noisy(test.array)):
            own = test.implausibility(test.deviance(y), test.least)
            result[:, test.array.columns] = np.nan_to_num(own)[:, None]
        return result

    @cached_property
    def misfits(self) -> np.ndarray:
        """Shape (runs, targets): at most the cutoff where a target is met, and NaN if it lacks."""
        return np.maximum(self.bands.misfit(self.y[:, : len(self.bands)]), self._joint_misfits)

    @cached_property
    def _joint_misfits(self) -> np.ndarray:
        return self.joint_misfits(self.y)

    @cached_property
    def misfit(self) -> np.ndarray:
        """Each run's largest misfit. An output that it lacks counts as met.

        The largest counts whatever nth is, as one wild output is enough to spoil an emulator.
        """
        return np.nan_to_num(self.misfits).max(axis=1, initial=0.0)

    def meeting(self, problem: Problem) -> np.ndarray:
        """Whether each run meets each target, shape (runs, targets)."""
        values = raw_outputs(list(problem.targets), self.runs)
        low, high = self.limits
        return (values >= low) & (values <= high) & (self._joint_misfits <= self.cutoff)

    def met(self, problem: Problem) -> np.ndarray:
        """How many targets each run meets, out of `Problem.target_count`."""
        meeting = self.meeting(problem)
        of_grids = meeting[:, problem.component_columns]
        return (
            meeting.sum(axis=1) - of_grids.sum(axis=1) + len(problem.grids) * of_grids.all(axis=1)
        )

    def varies(self, column: int) -> bool:
        """Whether the runs gave more than one value of an output."""
        return len(np.unique(self.y[np.isfinite(self.y[:, column]), column])) > 1
