"""Users' tables as results, one for each run, joined where a run is spread over several files."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hmwave.errors import InputError, warn
from hmwave.ingest.arrays import from_arrays
from hmwave.ingest.long import from_rows
from hmwave.ingest.rounding import blur, slack
from hmwave.labelled.members import Members, join_rows, label_of, members_of, refuse_other_orders
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.run import Setting
from hmwave.problem.space import Space
from hmwave.tables import MAX_RUNS, Table, counted, listing, name_key, unfixed_values
from hmwave.tables.limits import too_large
from hmwave.tables.roles import ROW_NAMES

_IDS = ("run", "run_id")
_EXPORTED = ("wave", "status", "reason")
_SHARP = 0.011  # the share of a range that two decimals leave open on [0, 1], with a margin


@dataclass(slots=True)
class Reading:
    """A parameter's value as one row gives it."""

    value: float
    slack: float  # its largest rounding error
    blur: float  # the share of its range that rounds to it
    table: Table
    row: int

    def allows(self, value: float) -> bool:
        return abs(value - self.value) <= self.slack


@dataclass
class Result:
    """What the tables say of one run. `columns` also names the outputs that were left blank.

    `unfixed` has the fixed parameters to which they give another value than the study file does.
    """

    table: Table
    row: int
    label: int | str | None
    readings: dict[str, Reading]
    outputs: dict[str, float]
    columns: frozenset[str]
    status: str
    reason: str
    seed: int | None = None
    series: dict[str, Grid] = field(default_factory=dict)
    unfixed: dict[str, Setting] = field(default_factory=dict)

    @property
    def given(self) -> set[str]:
        """The outputs that it has a number or a series for."""
        return {*self.outputs, *self.series}

    @property
    def where(self) -> str:
        return self.table.where(self.row)

    @property
    def blur(self) -> float:
        """The share of the parameter space that rounds to this row."""
        return math.prod(reading.blur for reading in self.readings.values())

    @property
    def is_sharp(self) -> bool:
        """Whether the parameters have enough digits to stand for one run."""
        rounded = sum(reading.slack > 0 for reading in self.readings.values())
        return self.blur <= _SHARP ** min(rounded, 2)

    def absorb(self, other: "Result") -> None:
        """Take in the same run's row from another table."""
        if not self.columns:
            self.table = other.table
            self.row = other.row
        self.label = other.label if self.label is None else self.label
        self.seed = other.seed if self.seed is None else self.seed
        self.readings = other.readings | self.readings
        self.outputs = self.outputs | other.outputs
        self.series = self.series | other.series
        self.unfixed = other.unfixed | self.unfixed
        self.columns |= other.columns
        self.status = other.status or self.status
        self.reason = other.reason or self.reason


class ResultTable:
    """One table, as results that may each be incomplete."""

    def __init__(self, table: Table, problem: Problem) -> None:
        inputs = problem.inputs
        outputs = problem.given_outputs
        seed = ["seed"] * bool(problem.waves.replicates)
        if table.arrays:
            table, series = from_arrays(table, problem)
        else:
            table, series = from_rows(table.with_row_names(), problem, _IDS, _EXPORTED)
        self.table = table
        if len(table) > MAX_RUNS:
            raise too_large(table.origin, MAX_RUNS, "rows")
        self.inputs = frozenset(filter(table.has, inputs.words))
        scalars = list(filter(table.has, outputs))
        self.outputs = frozenset([*scalars, *series])
        spare = {name_key(name) for name in table.ignored([*inputs.every, *outputs])}
        own = [name for name in (*_IDS, *_EXPORTED, *seed) if name in spare and table.has(name)]
        self.id_column = next((name for name in own if name in _IDS), None)
        self._own = own
        is_export = {"run", "wave", "status"} <= set(own)
        understood = own if is_export else [n for n in own if n in (self.id_column, "seed")]
        where = table.options.where or ()
        self.ignored = [
            *table.ignored([*inputs.every, *outputs, *understood, *where, ROW_NAMES]),
            *table.unread,
        ]
        self._used = [*inputs.every, *outputs, *_EXPORTED, *seed]
        self.results = self._read(inputs, scalars)
        for row, others in unfixed_values(table, inputs.fixed).items():
            self.results[row].unfixed = others
        for row, result in enumerate(self.results):
            result.series = {name: one for name, each in series.items() if (one := each[row])}

    @cached_property
    def members(self) -> list[Members]:
        return members_of(self.table, self._used)

    def _texts(self, name: str | None) -> list[str]:
        return self.table.texts(name) if name and name in self._own else [""] * len(self.table)

    def _read(self, inputs: Space, outputs: list[str]) -> list[Result]:
        readings = self._readings(inputs)
        values = self.table.numbers(outputs, missing_ok=True)
        notes = zip(*map(self._texts, (self.id_column, "status", "reason", "seed")), strict=True)
        return [
            Result(
                self.table,
                row,
                label_of(label),
                readings[row],
                {name: y for name, y in zip(outputs, values[row].tolist(), strict=True) if y == y},
                self.outputs,
                status.lower(),
                reason,
                self._seed(row, seed),
            )
            for row, (label, status, reason, seed) in enumerate(notes)
        ]

    def _seed(self, row: int, text: str) -> int | None:
        if isinstance(seed := label_of(text), str):
            raise InputError(
                f"{self.table.where(row, 'seed')}: a seed must be a whole number of up to 18 "
                "digits. Correct it, or rename the column."
            )
        return seed

    def _readings(self, inputs: Space) -> list[dict[str, Reading]]:
        rows: list[dict[str, Reading]] = [{} for _ in range(len(self.table))]
        for name, parameter in zip(inputs.names, inputs.parameters, strict=True):
            if name in self.inputs:
                values = self.table.settings({name: inputs.words[name]}, bool(self.id_column))[:, 0]
                slacks = slack(values, parameter)
                entries = np.column_stack([values, slacks, blur(values, slacks, parameter)])
                for row, (value, error, share) in enumerate(entries.tolist()):
                    if value == value:
                        rows[row][name] = Reading(value, error, share, self.table, row)
        return rows


def join(parts: Sequence[ResultTable], names: Sequence[str]) -> list[list[Result]]:
    """The results of each table, once those that lack parameters have joined those that have them.

    Tables with the same columns form a stack. Two stacks are joined file by file, in the order
    given: by run id where both have one, else by other labels, and failing those row by row.
    """
    stacks = defaultdict(list)
    for part in parts:
        stacks[part.inputs, part.outputs, bool(part.id_column)].append(part)
    bases: list[list[ResultTable]] = []
    for stack in sorted(stacks.values(), key=lambda s: (-len(s[0].inputs), len(s[0].outputs))):
        part = stack[0]
        for base in bases if len(part.inputs) < len(names) else ():
            if part.id_column and base[0].id_column:
                _join_by_id(base, stack)
            elif any(p.results for p in stack) and _complete_each_other(base[0], stack[0]):
                _join_by_label(base, stack)
        if part.inputs:
            bases.append(stack)
    return [part.results for part in parts]


def _complete_each_other(first: ResultTable, second: ResultTable) -> bool:
    return bool(first.results) and not (
        first.inputs & second.inputs or first.outputs & second.outputs
    )


def _join_by_label(base: list[ResultTable], stack: list[ResultTable]) -> None:
    """File by file, or all with a single one. Tables with no labels must be of one length."""
    hosts = base * len(stack) if len(base) == 1 else base
    pairs = list(zip(hosts, stack, strict=True)) if len(hosts) == len(stack) else []
    # A run id may be that of a run which the study has, so it need not be in the other file.
    may_stand_alone = bool(stack[0].id_column)
    found = [join_rows(host.members, part.members, may_stand_alone) for host, part in pairs]
    sizes = [[len(part.results) for part in own] for own in (base, stack)]
    if (not found or None in found) and sizes[0] != sizes[1]:
        if may_stand_alone:
            return
        lengths = ", ".join(f"{p.table.origin} has {len(p.table)}" for p in [*base, *stack][:12])
        raise InputError(
            "Files with no run id are joined row by row, but their numbers of rows differ: "
            f"{lengths}. Add a 'run' column to each, or write NA for the outputs of a run that "
            "failed."
        )
    for (host, part), joined in zip(pairs, found, strict=True):
        if not joined:
            refuse_other_orders(host.table, part.table, set(host.ignored) & set(part.ignored))
        rows = joined.rows if joined else range(len(part.results))
        rest = []
        for result, row in zip(part.results, rows, strict=True):
            if row is not None:
                rest += _attach(result, [host.results[row]])
            elif may_stand_alone:
                rest.append(result)
        part.results = rest
        if joined:
            host.ignored = [name for name in host.ignored if name != joined.host.column]
            part.ignored = [name for name in part.ignored if name != joined.guest.column]
            if (alone := joined.alone) and not may_stand_alone:
                warn(
                    f"{part.table.origin}: left out {counted(len(alone), 'row')} that "
                    f"{host.table.origin} has no parameters for: {listing(alone, 4)}."
                )


def _join_by_id(base: list[ResultTable], stack: list[ResultTable]) -> None:
    hosts: dict[int | str | None, list[Result]] = defaultdict(list)
    for host in base:
        for result in host.results:
            if result.label is not None:
                hosts[result.label].append(result)
    for position, part in enumerate(stack):
        partner = set(map(id, base[position].results)) if len(base) == len(stack) else set()
        rest = []
        for result in part.results:
            namesakes = hosts.get(result.label, [])
            rest += _attach(
                result, [host for host in namesakes if id(host) in partner] or namesakes
            )
        part.results = rest


def _attach(result: Result, hosts: list[Result]) -> list[Result]:
    """Join a row to the one that has its id. Returns the row if it must stand alone."""
    if not hosts:
        return [result]
    host = hosts[0]
    for other in [*hosts[1:], result]:
        for name in host.readings.keys() & other.readings.keys():
            ours = host.readings[name]
            theirs = other.readings[name]
            if not (ours.allows(theirs.value) or theirs.allows(ours.value)):
                raise InputError(
                    f"{theirs.table.where(theirs.row, name)}: run {result.label} has "
                    f"{theirs.value!r} here, but {ours.value!r} in {ours.table.where(ours.row)}. "
                    "Correct the id or the value."
                )
    if host.columns & result.columns:  # a second result, which is judged on its own
        return [replace(result, readings=result.readings | host.readings)]
    host.absorb(result)
    return []
