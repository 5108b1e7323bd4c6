"""Targets that the stored runs cannot give as the study file stands. The runs are kept."""

from collections.abc import Iterator

from hmwave.advice.runs import run_list
from hmwave.errors import InputError, suggest
from hmwave.problem.grid import Grid
from hmwave.problem.run import Run
from hmwave.problem.shortfalls import array_fault
from hmwave.study.deriving import Derivation
from hmwave.study.workspace import Workspace
from hmwave.tables import listing

_TRIED = 3  # runs that must all fail to give a derived output, as one may have ended early


def refuse_unusable(workspace: Workspace) -> None:
    for message in unusable(workspace):
        raise InputError(f"{message} Every run is kept.")


def unusable(workspace: Workspace) -> Iterator[str]:
    """A sentence or two for each grid target and each derived output that is at fault."""
    problem = workspace.written.problem
    if not (problem.grids or problem.derived):
        return
    done = workspace.having("done")
    for name, target in problem.grids.items():
        held = [run.id for run in done if name in run.series and name not in problem.derived]
        for ids in workspace.store.alike(name, held):
            if fault := target.fault(next(workspace.grids(name, ids[:1]))[1]):
                yield f"In {run_list(ids)}, {fault}"
    if problem.derived and done:
        yield from _of_derived(workspace, workspace.store.runs([run.id for run in done[-_TRIED:]]))


def _of_derived(workspace: Workspace, latest: list[Run]) -> Iterator[str]:
    problem = workspace.written.problem
    given = {name for run in latest for name in (*run.outputs, *run.series, *run.parameters)}
    lacking = {
        name: set(own.used) - given - set(problem.derived) for name, own in problem.derived.items()
    }
    if any(lacking.values()):
        given = given.union(*({*run.outputs, *run.series} for run in workspace.store.runs()))
    runs = [Derivation(workspace.store, problem, run) for run in latest]
    for name in problem.derived:
        for source in sorted(lacking[name] - given):
            hint = suggest(source, given) or f" They gave {listing(sorted(given), 8)}."
            yield (
                f"The derived output '{name}' needs '{source}', which no run gave.{hint} Correct "
                "it, or ingest the runs' files again, which adds what it needs."
            )
        faults = (_fault(workspace, name, run) for run in runs)
        if (first := next(faults)) and all(faults):
            yield first


def _fault(workspace: Workspace, name: str, run: Derivation) -> str | None:
    problem = workspace.written.problem
    value = run.result(name)
    if isinstance(value, Grid):
        return array_fault(problem, name, value)
    if value == value and name in (*problem.points, *problem.grids):
        return f"The derived output '{name}' is one number, but its target has many. Correct one."
    return run.faults.get(name)
