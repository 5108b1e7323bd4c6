"""Work out what users' tables add to a study. Nothing here changes the study."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hmwave.errors import InputError, suggest
from hmwave.ingest.roster import Roster
from hmwave.ingest.rows import Result, ResultTable, join
from hmwave.problem.parameters import Space
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.tables import MAX_RUNS, ReadOptions, Source, counted, inert, listing, read_table


@dataclass(frozen=True)
class Intake:
    """The runs to store, the number of rows that the study already had, and warnings."""

    runs: list[Run]
    repeated: int
    notes: list[str]


def reconcile(
    sources: Sequence[Source], options: ReadOptions, problem: Problem, runs: Sequence[Run]
) -> Intake:
    """Match the rows of some tables to the study's `runs`, or refuse them all with InputError.

    A run that is completed keeps its id, wave and exact parameters. New runs get the next ids, in
    a new wave. A row with none of the required outputs is a failed run. Different results at the
    same parameters are replicates if the simulator is noisy, and otherwise an error.
    """
    inputs, required, noisy = problem.inputs, problem.required_outputs, problem.emulator.noisy
    parts, wave = _read(sources, options, problem), max((run.wave for run in runs), default=0) + 1
    tables = join(parts, inputs.names)
    for part in parts:
        if part.results and not any(result.columns for result in part.results):
            # Parameters that no outputs have joined: its own may be misspelt.
            part.table.require([name for name in required if suggest(name, part.ignored)])
    roster = Roster(runs, inputs.names, required, sum(map(len, tables)), noisy)
    entered: dict[int, list[Result]] = defaultdict(list)
    repeated = 0
    for results in tables:
        roster.begin(results)
        for result in filter(_has_ended, results):
            run = roster.find(result) or roster.add(_parameters(result, inputs), wave)
            repeated += not roster.enter(result, run)
            entered[run.id].append(result)
            if len(roster.runs) > max(MAX_RUNS, len(runs)):
                raise InputError(
                    f"{result.where}: the study would pass the limit of {MAX_RUNS:,} runs. "
                    "Ingest fewer, preferring those near the targets."
                )
    changed = [run for run in roster.runs.values() if run != roster.before.get(run.id)]
    for run in changed:
        if run.id not in roster.before or roster.before[run.id].status != "done":
            _require_columns(entered[run.id], required)
    new = [run for run in changed if run.id not in roster.before]
    notes = [
        *_ignored(parts),
        *_unfinished([result for results in tables for result in results]),
        *_out_of_range(new, inputs),
        *_unexpected(new, roster, entered),
    ]
    return Intake(changed, repeated, [inert(note) for note in notes])


def _read(sources: Sequence[Source], options: ReadOptions, problem: Problem) -> list[ResultTable]:
    inputs, outputs, required = problem.inputs, problem.output_names, problem.required_outputs
    expected = ["run", *inputs.names, *outputs]
    parts = [
        ResultTable(
            read_table(source, expected, options), inputs, outputs, bool(problem.waves.replicates)
        )
        for source in sources
    ]
    if not parts:
        raise InputError("There is nothing to ingest. Name at least one table of results.")
    for part in parts:
        if not part.outputs and not part.inputs:
            part.table.require(required)
    if not any(part.outputs for part in parts):
        parts[-1].table.require(required)
    if not any(part.results for part in parts if part.outputs):
        empty = next(part for part in parts if part.outputs)
        raise InputError(f"{empty.table.origin} has a header, but no rows of results below it.")
    return parts


def _has_ended(result: Result) -> bool:
    """False for a row that only lists parameters, or that an export marks as pending."""
    return bool(result.outputs or (result.columns and result.status != "pending"))


def _parameters(result: Result, inputs: Space) -> dict[str, float]:
    values = {}
    for name, parameter in zip(inputs.names, inputs.parameters, strict=True):
        reading = result.readings[name]
        if reading.value <= 0 and parameter.scale == "log":
            raise InputError(
                f"{reading.table.where(reading.row, name)}: {reading.value:g} has no place on a "
                "log scale. Print more digits if it was rounded, or remove the row."
            )
        whole = parameter.integer and reading.value.is_integer()
        values[name] = int(reading.value) if whole else reading.value
    return values


def _require_columns(results: list[Result], required: Sequence[str]) -> None:
    """Refuse a run's first result if a target has no column at all, which is likely a slip."""
    given = frozenset[str]().union(*(result.columns for result in results))
    if lacking := [name for name in required if name not in given]:
        try:
            results[0].table.require(lacking)
        except InputError as error:
            advice = (
                "If another file holds it, give both at once; if none does, add a column of NA."
            )
            raise InputError(f"{error} {advice}") from None


def _ignored(parts: Sequence[ResultTable]) -> Iterator[str]:
    origins = defaultdict(list)
    for part in parts:
        origins[tuple(part.ignored)].append(part.table.origin)
    for ignored, files in origins.items():
        if ignored:
            where = files[0] + (f" and {counted(len(files) - 1, 'other file')}" * (len(files) > 1))
            yield f"{where}: ignored {counted(len(ignored), 'column')}: {listing(ignored, 50)}."


def _unfinished(results: Sequence[Result]) -> Iterator[str]:
    alone = Counter(result.table.origin for result in results if not result.columns)
    for origin, count in alone.items():
        yield f"{origin}: left out {counted(count, 'row')} for which no file has outputs."
    if marked := [result for result in results if result.status == "failed" and result.outputs]:
        yield (
            f"{marked[0].where}: kept the outputs of {counted(len(marked), 'row')} with the status "
            "'failed'. A run counts as failed only when its target outputs are empty or NA."
        )


def _out_of_range(new: Sequence[Run], inputs: Space) -> Iterator[str]:
    for name, parameter in zip(inputs.names, inputs.parameters, strict=True):
        low, high = parameter.range
        values = [run.parameters[name] for run in new]
        if outside := [value for value in values if not low <= value <= high]:
            farthest = max(outside, key=lambda value: max(low - value, value - high))
            yield (
                f"'{name}' is outside its range [{low:g}, {high:g}] in "
                f"{counted(len(outside), 'run')}, as far as {farthest:g}. Such runs are kept; "
                "check the units, or widen the range."
            )
        if parameter.integer and (broken := [value for value in values if value % 1]):
            yield f"'{name}' is not a whole number in {counted(len(broken), 'run')}. Kept as is."


def _unexpected(
    new: Sequence[Run], roster: Roster, entered: dict[int, list[Result]]
) -> Iterator[str]:
    """Warnings for new runs that the user may have meant as something else."""
    if moved := [run for run in new if entered[run.id][0].label not in (None, run.id)]:
        result = entered[moved[0].id][0]
        yield (
            f"{result.table.origin} numbers its runs in its own way: its run {result.label} is the "
            f"study's run {moved[0].id}. In later files, give the parameters too, or use the ids "
            "from `hmwave export`."
        )
    if new and (pending := sum(run.status == "pending" for run in roster.runs.values())):
        yield (
            f"Added {counted(len(new), 'new run')} that no proposal fits, with {pending:,} still "
            "pending. To complete a proposal, give its 'run' id, or its parameters to more digits."
        )
