"""Work out what users' tables add to a study. Nothing here changes the study."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hmwave.errors import InputError, suggest
from hmwave.ingest import notices
from hmwave.ingest.roster import Roster, as_numbers
from hmwave.ingest.rounding import same_result
from hmwave.ingest.rows import Result, ResultTable, join
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run, Setting
from hmwave.problem.series import GridReader
from hmwave.problem.space import Space
from hmwave.tables import (
    MAX_RUNS,
    ReadOptions,
    Source,
    Table,
    inert,
    listing,
    read_table,
    without_summaries,
)
from hmwave.tables.limits import MAX_GRID_VALUES, MAX_LONG_ROWS
from hmwave.tables.roles import SERIES_HINTS
from hmwave.tables.where import selected_if_present

_LISTED = 200  # targets that are looked for among misspelt columns


@dataclass(frozen=True)
class Intake:
    """The runs to store, the number of rows that the study already had, and warnings.

    What the study holds of the runs that are `corrected` must be put on record.
    """

    runs: list[Run]
    repeated: int
    notes: list[str]
    corrected: set[int]


def reconcile(
    sources: Sequence[Source],
    options: Sequence[ReadOptions],
    problem: Problem,
    runs: Sequence[Run],
    stored: GridReader,
    correcting: bool = False,
    as_run: bool = False,
) -> Intake:
    """Match the rows of some tables to the study's `runs`, or refuse them all with InputError.

    A run that is completed keeps its id, wave and exact parameters. New runs get the next ids, in
    a new wave. A row with none of the required outputs is a failed run. Different results at the
    same parameters are replicates if the simulator is noisy, and otherwise an error.
    `options` has one element, or one for each table that lacks a header. `stored` reads series.
    `correcting` and `as_run` are `Study.ingest`'s `replace` and `as_run`.
    """
    current = problem.inputs
    problem = _with_former_choices(problem, runs)
    inputs = problem.inputs
    required = problem.required_outputs
    parts = _read(sources, options, problem)
    wave = max((run.wave for run in runs), default=0) + 1
    names = list(inputs.words)
    tables = join(parts, names)
    for part in parts:
        if part.results and not any(result.columns for result in part.results):
            # Parameters that no outputs have joined: its own may be misspelt.
            part.table.require([name for name in required[:_LISTED] if suggest(name, part.ignored)])
    settings = {run.id: run.parameters for run in runs}
    roster = Roster(
        [replace(run, parameters=as_numbers(run, inputs)) for run in runs]
        if any(inputs.kinds)
        else runs,
        problem,
        sum(map(len, tables)),
        stored,
        correcting,
        as_run,
    )
    entered: dict[int, list[Result]] = defaultdict(list)
    repeated = 0
    for results in tables:
        roster.begin(results)
        for result in filter(_has_ended, results):
            run = roster.find(result) or roster.add(_parameters(result, current), wave)
            if run.id not in settings:
                settings[run.id] = (
                    inputs.setting([run.parameters[name] for name in names]) | result.unfixed
                )
                settings[run.id] |= {n: v for n, v in run.parameters.items() if not inputs.words[n]}
            if as_run and result.label == run.id and (own := _as_run(result, run, inputs)):
                settings[run.id] = settings[run.id] | own
                roster.corrected.add(run.id)
            _check_fixed(result, run.id, settings[run.id])
            repeated += not roster.enter(result, run)
            entered[run.id].append(result)
            if len(roster.runs) > max(MAX_RUNS, len(runs)):
                raise InputError(
                    f"{result.where}: the study would pass the limit of {MAX_RUNS:,} runs. "
                    "Ingest fewer, preferring those near the targets."
                )
    corrected = roster.corrected & roster.before.keys()
    changed = [r for r in roster.runs.values() if r != roster.before.get(r.id) or r.id in corrected]
    for run in changed:
        if run.id not in roster.before or roster.before[run.id].status != "done":
            _require_columns(entered[run.id], problem)
    changed = [replace(run, parameters=settings[run.id]) for run in changed]
    new = [run for run in changed if run.id not in roster.before]
    notes = [
        *notices.ignored(parts),
        *notices.unfinished([result for results in tables for result in results]),
        *notices.out_of_range(new, inputs),
        *notices.unusable(changed, problem),
        *notices.unexpected(new, roster, entered),
        *notices.coarsely_rounded(changed, entered, inputs),
        *notices.dropped(roster, entered),
    ]
    return Intake(changed, repeated, [inert(note) for note in notes], corrected)


def _with_former_choices(problem: Problem, runs: Sequence[Run]) -> Problem:
    """With any choices that only the runs still have put last, so that rows can name those runs."""
    parameters = dict(problem.parameters)
    for name, parameter in parameters.items():
        if parameter.choices:
            had = [run.parameters[name] for run in runs if name in run.parameters]
            choices = tuple(dict.fromkeys([*parameter.choices, *had]))
            parameters[name] = parameter.model_copy(update={"choices": choices})
    return problem.changed(parameters=parameters)


def _read(
    sources: Sequence[Source], options: Sequence[ReadOptions], problem: Problem
) -> list[ResultTable]:
    series = [name for name in problem.points if name not in problem.derived]
    expected = ["run", *problem.inputs.every, *dict.fromkeys([*problem.given_outputs, *series])]
    expected += ["seed"] * bool(problem.waves.replicates)
    most = MAX_LONG_ROWS if series or problem.possible_arrays else MAX_RUNS
    where = options[0].where or {}
    picked = set[str]()
    parts = []
    cells = 0
    unused = list(options)
    for source in sources:
        own = unused[0] if unused else replace(options[0], names=None)
        table = read_table(
            source,
            expected,
            _as_for_the_simulator(own, problem),
            max_rows=most,
            hints=SERIES_HINTS * bool(problem.required_series or series),
        )
        unused = unused[table.was_named :]
        cells += sum(own.values.size for own in table.arrays.values() if own.coordinates[1:])
        if cells > MAX_GRID_VALUES:
            raise InputError(
                f"With {table.origin}, the grids pass the limit of {MAX_GRID_VALUES:,} values for "
                "one ingest. Give the files in several."
            )
        picked |= set(filter(table.has, where))
        table = selected_if_present(table, table.options.where or {})
        parts.append(ResultTable(without_summaries(table, expected[1:]), problem))
    if parts and (unknown := [name for name in where if name not in picked]):
        raise InputError(f"--where: no table has a column {listing(unknown)}. Correct the name.")
    if unused and unused[0].names:
        raise InputError(
            "--names is given more often than there are tables without a header. Give it once for "
            "each of those, in their order."
        )
    if not parts:
        raise InputError("There is nothing to ingest. Name at least one table of results.")
    required = _by_series(problem.required_outputs, problem, parts[-1].table)
    for part in parts:
        if not part.outputs and not part.inputs:
            part.table.require(required)
    if not any(part.outputs for part in parts):
        parts[-1].table.require(required)
    if not any(part.results for part in parts if part.outputs):
        empty = next(part for part in parts if part.outputs)
        raise InputError(f"{empty.table.origin} has a header, but no rows of results below it.")
    return parts


def _as_for_the_simulator(options: ReadOptions, problem: Problem) -> ReadOptions:
    """With what [simulator] says of its results, where the user has said nothing else."""
    unsaid = {k: v for k, v in problem.reading.items() if getattr(options, k) is None}
    return replace(options, **unsaid)


def _by_series(names: list[str], problem: Problem, table: Table) -> list[str]:
    """Output names, with the points of a series as that series, unless the table has points."""
    whole = {
        p: series
        for series, own in problem.points.items()
        if len(own.names) > 1 and not any(map(table.has, own.names))
        for p in own.names
    }
    return list(dict.fromkeys(whole.get(name, name) for name in names))


def _check_fixed(result: Result, run_id: int, setting: dict[str, Setting]) -> None:
    for name, value in result.unfixed.items():
        had = setting.get(name)
        if had != value and (isinstance(had, str | None) or not same_result(value, had)):
            raise InputError(
                f"{result.where}: '{name}' is {value!r}, but run {run_id} has {had!r}. Correct the "
                "value or, if it is meant to vary, give it a range in study.toml."
            )


def _has_ended(result: Result) -> bool:
    """False for a row that only lists parameters, or that an export marks as pending."""
    return bool(result.given or (result.columns and result.status not in ("pending", "dropped")))


def _parameters(result: Result, inputs: Space) -> dict[str, float]:
    values = {}
    for name in filter(result.readings.__contains__, inputs.words):
        parameter = inputs.every[name]
        reading = result.readings[name]
        if reading.value <= 0 and parameter.scale == "log":
            raise InputError(
                f"{reading.table.where(reading.row, name)}: {reading.value:g} has no place on a "
                "log scale. Print more digits if it was rounded, or remove the row."
            )
        if parameter.choices and reading.value >= len(parameter.choices):
            raise InputError(
                f"{reading.table.where(reading.row, name)}: this is no longer one of the choices. "
                "Put it back in study.toml, or remove the row."
            )
        whole = parameter.integer and reading.value.is_integer()
        values[name] = int(reading.value) if whole else reading.value
    return values


def _as_run(result: Result, run: Run, inputs: Space) -> dict[str, Setting]:
    """The row's parameters that are not the run's."""
    given = _parameters(result, inputs)
    return {
        name: inputs.every[name].setting(int(value)) if inputs.words[name] else value
        for name, value in given.items()
        if not same_result(value, run.parameters.get(name, value))
    }


def _require_columns(results: list[Result], problem: Problem) -> None:
    """Refuse a run's first result if a target has no column at all, which is likely a slip."""
    given = frozenset[str]().union(*(result.columns for result in results))
    whole = {
        point for name in given.intersection(problem.points) for point in problem.points[name].names
    }
    if lacking := [
        name for name in problem.required_outputs if name not in given and name not in whole
    ]:
        try:
            results[0].table.require(_by_series(lacking, problem, results[0].table))
        except InputError as error:
            advice = (
                "If another file holds it, give both at once; if none does, add a column of NA."
            )
            raise InputError(f"{error} {advice}") from None
