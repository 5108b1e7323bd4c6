"""What the runs add to the study file: parameters' earlier values, and which outputs are series."""

import re
from dataclasses import replace

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.definition import Definition
from hmwave.problem.grid import Grid
from hmwave.problem.parameters import Pinned
from hmwave.problem.problem import Problem
from hmwave.problem.run import Readings, Run
from hmwave.problem.series import Series
from hmwave.study.deriving import Derivation, stored_grids
from hmwave.study.store import Store

_ONLY_MISSING = "gave only values that are listed as missing"
# The reasons that such a run is stored with. A release's runs have no other mark of it.
_NO_VALUE = re.compile(
    r"gave no finite number: '.*' is \[?(nan|NaN|None|<NA>|--)\]?"
    rf"|no target output in .*|{_ONLY_MISSING}"
)
_POLLED = 3  # runs, which show whether a derived output is an array
_STAND_INS = 8  # points of a series that choose the runs, in a study with nothing else to emulate


def depends_on_runs(problem: Problem) -> bool:
    return bool(problem.outputs or problem.inputs.fixed)


def changes(problem: Problem, saved: list[Run]) -> bool:
    """Whether these runs may add more to a definition than the others did."""
    fixed = problem.inputs.fixed.items()
    return any(
        not run.series.isdisjoint(problem.outputs)
        or (run.series and not problem.derived.keys().isdisjoint(problem.outputs))
        or any(run.parameters.get(n, v) != v for n, v in fixed)
        for run in saved
    )


def with_earlier_values(problem: Problem, runs: list[Run]) -> list[Run]:
    """The runs, with `previously` for each parameter that was added after them."""
    every = problem.inputs.every
    earlier = {name: p.previously for name, p in every.items() if p.previously is not None}
    if not earlier:
        return runs
    return [
        run
        if earlier.keys() <= run.parameters.keys()
        else replace(run, parameters=run.parameters | earlier | run.parameters)
        for run in runs
    ]


def in_the_light_of(written: Definition, runs: list[Run], store: Store) -> Definition:
    """The definition, with fixed parameters pinned if they once varied, and series set apart."""
    problem = written.problem
    pinned = {}
    for name, value in problem.inputs.fixed.items():
        if type(value) in (int, float):
            given = [v for run in runs if type(v := run.parameters.get(name)) in (int, float)]
            if span := float(np.ptp([value, *given])):
                pinned[name] = Pinned.model_construct(**dict(problem.parameters[name]), span=span)
    examples = _first_arrays(problem, runs, store)
    series = list(examples)
    if not pinned and not series:
        return written
    outputs = [name for name in problem.outputs if name not in examples]
    if not (outputs or problem.targets or problem.field):
        for name, first in examples.items():
            if not isinstance(first, Series):
                raise InputError(
                    f"The study has only the grid '{name}' to emulate, and no target. Give it a "
                    f'target, or list a summary of it too, such as "mean({name})" under [derived]. '
                    "Every run is kept."
                )
            rows = np.linspace(0, len(first.at) - 1, _STAND_INS + 1)[1:].round().astype(int)
            outputs += [f"{name}[{label}]" for label in first.axis[np.unique(rows)].labels()]
    changed = problem.changed(parameters=problem.parameters | pinned, outputs=tuple(outputs))
    return replace(written, problem=changed, listed_series=tuple(series))


def _first_arrays(problem: Problem, runs: list[Run], store: Store) -> dict[str, Grid]:
    """For each of the listed `outputs` that is a series or a grid, the first run's."""
    examples: dict[str, Grid] = {}
    for name in problem.outputs:
        if name in problem.derived:
            first = store.runs([run.id for run in runs if run.status == "done"][:_POLLED])
            found = [Derivation(store, problem, run).result(name) for run in first]
        else:
            ids = [run.id for run in runs if name in run.series][:1]
            found = [grid for _, grid in stored_grids(store, problem, name, ids)]
        for grid in [own for own in found if isinstance(own, Grid)][:1]:
            examples[name] = grid
    return examples


def as_used(problem: Problem, runs: list[Run], store: Store) -> list[Run]:
    """The runs with their readings, and without `missing` values, which the store still holds."""
    runs = _with_readings(problem, runs, store)
    if problem.no_value:
        runs = [_without_missing(problem, run) for run in runs]
    if problem.may_lack_all:
        runs = [with_status(run, "done") if _gave_no_value(run) else run for run in runs]
    return runs


def _gave_no_value(run: Run) -> bool:
    """Whether a run is stored as failed only because it gave its outputs as NaN or the like."""
    return run.status == "failed" and bool(_NO_VALUE.fullmatch(run.reason or ""))


def _without_missing(problem: Problem, run: Run) -> Run:
    outputs = {name: y for name, y in run.outputs.items() if y not in problem.no_value}
    run = replace(run, outputs=outputs)
    wanted = {*problem.required_outputs}
    if run.status == "done" and wanted.isdisjoint([*run.numbers, *run.series]):
        return with_status(run, "failed")
    return run


def with_status(run: Run, status: str) -> Run:
    """The run as "done" or "failed", where the study file makes it other than it is stored."""
    if status == "done":
        return replace(run, status="done", reason=None)
    return replace(run, status="failed", reason=_ONLY_MISSING)


def _with_readings(problem: Problem, runs: list[Run], store: Store) -> list[Run]:
    """The runs, with their derived outputs and their series read at the study's points.

    Any series that are `unsaved` are let go.
    """
    if not problem.derived and not (problem.points and any(run.series for run in runs)):
        return [replace(run, unsaved={}) if run.unsaved else run for run in runs]
    names = [name for wanted in problem.points.values() for name in wanted.names]
    columns = {name: i for i, name in enumerate([*names, *problem.derived])}
    values = np.full((len(runs), len(columns)), np.nan)
    rows = dict(zip((run.id for run in runs), values, strict=True))

    def read(name: str, run_id: int, series: Grid) -> None:
        wanted = problem.points[name]
        rows[run_id][[columns[point] for point in wanted.names]] = wanted.read(series)

    for name in problem.points.keys() - problem.derived.keys():
        ids = [run.id for run in runs if name in run.series]
        for run_id, series in stored_grids(store, problem, name, ids):
            read(name, run_id, series)
    result = []
    for run in runs:
        derivation = Derivation(store, problem, run)
        arrays = run.series.difference(problem.derived)
        for name in problem.derived if run.status != "pending" else ():
            value = derivation.result(name)
            if not isinstance(value, Grid):
                rows[run.id][columns[name]] = value
                continue
            arrays |= {name}
            if name in problem.points:
                read(name, run.id, value)
        outputs = {name: y for name, y in run.outputs.items() if name not in problem.derived}
        readings = Readings(columns, rows[run.id]) if run.series or problem.derived else None
        result.append(replace(run, outputs=outputs, series=arrays, unsaved={}, readings=readings))
    return result
