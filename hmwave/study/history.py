"""What the runs add to the study file: parameters' earlier values, and which outputs are series."""

import re
from dataclasses import replace

import numpy as np

from hmwave.problem.definition import Definition
from hmwave.problem.parameters import Pinned
from hmwave.problem.problem import Problem
from hmwave.problem.run import Readings, Run
from hmwave.study.reindexing import stored_series
from hmwave.study.store import Store

_ONLY_MISSING = "gave only values that are listed as missing"
# The reasons that such a run is stored with. A release's runs have no other mark of it.
_NO_VALUE = re.compile(
    r"gave no finite number: '.*' is \[?(nan|NaN|None|<NA>|--)\]?"
    rf"|no target output in .*|{_ONLY_MISSING}"
)
_STAND_INS = 8  # points of a series that choose the runs, in a study with nothing else to emulate


def depends_on_runs(problem: Problem) -> bool:
    return bool(problem.outputs or problem.inputs.fixed)


def changes(problem: Problem, saved: list[Run]) -> bool:
    """Whether these runs may add more to a definition than the others did."""
    fixed = problem.inputs.fixed.items()
    return any(
        not run.series.isdisjoint(problem.outputs)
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
    stored = set().union(*(run.series for run in runs))
    series = [name for name in problem.outputs if name in stored]
    if not pinned and not series:
        return written
    outputs = [name for name in problem.outputs if name not in stored]
    if not (outputs or problem.targets or problem.field):
        for name in series:
            _, first = next(stored_series(store, problem, name, [run.id for run in runs]))
            rows = np.linspace(0, len(first.at) - 1, _STAND_INS + 1)[1:].round().astype(int)
            outputs += [f"{name}[{label}]" for label in first.axis[np.unique(rows)].labels()]
    changed = problem.changed(parameters=problem.parameters | pinned, outputs=tuple(outputs))
    return replace(written, problem=changed, listed_series=tuple(series))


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
    """The runs, with their series read at the study's points. Any that are `unsaved` are let go."""
    if not problem.points or not any(run.series for run in runs):
        return [replace(run, unsaved={}) if run.unsaved else run for run in runs]
    names = [name for wanted in problem.points.values() for name in wanted.names]
    columns = {name: i for i, name in enumerate(names)}
    rows = {run.id: i for i, run in enumerate(runs)}
    values = np.full((len(runs), len(names)), np.nan)
    for name, wanted in problem.points.items():
        start = columns[wanted.names[0]]
        ids = [run.id for run in runs if name in run.series]
        for run_id, series in stored_series(store, problem, name, ids):
            read = wanted.read(problem.no_value.blanked(series))
            values[rows[run_id], start : start + len(wanted.names)] = read
    return [
        replace(run, unsaved={}, readings=Readings(columns, row)) if run.series else run
        for run, row in zip(runs, values, strict=True)
    ]
