"""Warnings on what an ingest did with its tables, where the user may have meant otherwise."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hmwave.ingest.roster import Roster, as_numbers
from hmwave.ingest.rows import Result, ResultTable
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.shortfalls import series_faults
from hmwave.problem.space import Space
from hmwave.tables import counted, listing

_COARSE = 0.01  # of a parameter's range: rounding that an emulator would notice


def unusable(changed: Sequence[Run], problem: Problem) -> Iterator[str]:
    """Warnings on series that do not give what the targets need."""
    faults = [
        (name, run, fault)
        for run in changed
        for name, fault in series_faults(problem, run, {}).items()
    ]
    for name, count in Counter(name for name, _, _ in faults).items():
        _, run, fault = next(each for each in faults if each[0] == name)
        yield f"Run {run.id}" + f" and {counted(count - 1, 'other')}" * (count > 1) + f": {fault}"


def ignored(parts: Sequence[ResultTable]) -> Iterator[str]:
    origins = defaultdict(list)
    for part in parts:
        origins[tuple(part.ignored)].append(part.table.origin)
    for columns, files in origins.items():
        if columns:
            where = files[0] + (f" and {counted(len(files) - 1, 'other file')}" * (len(files) > 1))
            yield f"{where}: ignored {counted(len(columns), 'column')}: {listing(columns, 50)}."


def unfinished(results: Sequence[Result]) -> Iterator[str]:
    alone = Counter(result.table.origin for result in results if not result.columns)
    for origin, count in alone.items():
        yield f"{origin}: left out {counted(count, 'row')} for which no file has outputs."
    if marked := [result for result in results if result.status == "failed" and result.outputs]:
        yield (
            f"{marked[0].where}: kept the outputs of {counted(len(marked), 'row')} with the status "
            "'failed'. A run counts as failed only when its target outputs are empty or NA."
        )


def out_of_range(new: Sequence[Run], inputs: Space) -> Iterator[str]:
    if inputs.allowed and new:
        broken = inputs.allowed.broken(
            inputs.to_unit(
                np.array([[as_numbers(r, inputs)[n] for n in inputs.names] for r in new])
            )
        )
        for constraint, count in zip(inputs.allowed.constraints, broken.sum(axis=0), strict=True):
            if count:
                yield f"{constraint.text} is broken by {counted(count, 'run')}. Such runs are kept."
    for name, parameter in inputs.every.items():
        if name in inputs.fixed and (
            others := sum(run.parameters[name] != parameter.value for run in new)
        ):
            yield f"'{name}' is not its fixed value in {counted(others, 'run')}. They are kept."
        if name in inputs.fixed or parameter.choices:
            continue
        low, high = parameter.range
        values = [run.parameters[name] for run in new]
        if outside := [value for value in values if not low <= value <= high]:
            farthest = max(outside, key=lambda value: max(low - value, value - high))
            yield (
                f"'{name}' is outside its range [{low:g}, {high:g}] in "
                f"{counted(len(outside), 'run')}, as far as {farthest:g}. Such runs are kept; "
                "check the units, or widen the range."
            )
        if parameter.integer and (odd := [value for value in values if value % 1]):
            yield f"'{name}' is not a whole number in {counted(len(odd), 'run')}. Kept as is."


def unexpected(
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


def coarsely_rounded(
    changed: Sequence[Run], entered: dict[int, list[Result]], inputs: Space
) -> Iterator[str]:
    """Warnings where a run keeps a parameter that its row gives quite differently."""
    for name in (name for name, words in inputs.words.items() if not words):
        pairs = [
            (run, result.readings[name])
            for run in changed
            for result in entered[run.id]
            if name in result.readings and name in run.parameters
        ]
        values = np.array([(run.parameters[name], own.value) for run, own in pairs]).reshape(-1, 2)
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(np.ptp(inputs.every[name].to_unit(values), axis=1), posinf=1.0)
        if count := int((gaps > _COARSE).sum()):
            run, own = pairs[int(gaps.argmax())]
            yield (
                f"{own.table.where(own.row, name)}: {own.value:g} was taken for run {run.id}'s "
                f"{run.parameters[name]:.8g}, rounded by {gaps.max():.1%} of the range; "
                f"{counted(count, 'run')} had over 1%. The exact values were kept. If the rounded "
                "ones are what was run, ingest again with --as-run and the 'run' column."
            )


def dropped(roster: Roster, entered: dict[int, list[Result]]) -> Iterator[str]:
    given = [run for run in roster.before.values() if run.dropped and run.id in entered]
    unmarked = [run for run in given if entered[run.id][0].status != "dropped"]
    if still := [run.id for run in unmarked if roster.runs[run.id].dropped]:
        yield (
            f"{counted(len(still), 'dropped run')}, such as run {still[0]}, had no new result and "
            "stayed dropped. `hmwave restore` brings runs back."
        )
