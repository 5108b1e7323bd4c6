"""The study's runs while results are entered: which run each result belongs to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hmwave.errors import InputError, suggest
from hmwave.ingest.rounding import same_result
from hmwave.ingest.rows import Result
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader
from hmwave.problem.space import Space
from hmwave.tables import inert


def as_numbers(run: Run, inputs: Space) -> dict[str, float]:
    """A run's parameters, with each choice as its place among the choices."""
    return {
        n: inputs.every[n].number(v) if n in inputs.every else v for n, v in run.parameters.items()
    }


class Roster:
    """A working copy of the runs. `room` is the most that can be added.

    Their parameters are all numbers. `stored` gives a run's series from the store. A finished run
    takes another result if it is dropped, or if results may `replace`; it is then `corrected`.
    With `as_run`, a row's id alone says which run it is.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        problem: Problem,
        room: int,
        stored: GridReader,
        replace: bool,
        as_run: bool,
    ) -> None:
        names = list(problem.inputs.words)
        self._stored = stored
        self._no_value = problem.no_value
        self._replace = replace
        self._as_run = as_run
        self.corrected: set[int] = set()
        self._entered: set[int] = set()
        self.before = {run.id: run for run in runs}
        self.runs = dict(self.before)
        self.next_id = max(self.before, default=0) + 1
        self._names = names
        self._required = {*problem.required_outputs, *problem.required_series}
        self._noisy = problem.emulator.noisy
        self._ids = list(self.runs)
        self._points = np.full((len(names), len(runs) + room), np.nan)
        for position, run in enumerate(runs):
            self._points[:, position] = [run.parameters.get(name, np.nan) for name in names]
        self._own_from = len(runs)  # where the runs that the present table added begin
        self._claimed: set[int] = set()
        self._knows_ids = self._only_our_ids = False
        self._max_blur = 0.0

    def begin(self, results: Sequence[Result]) -> None:
        """Start on a table. Its ids are the study's own if one fits its run's parameters."""
        self._own_from = len(self._ids)
        self._claimed = set()
        self._knows_ids = any(
            (run := self._named(result)) and not _disagreement(result, run) for result in results
        )
        self._only_our_ids = all(map(self._named, results))
        self._max_blur = self._largest_blur(results)

    def succeeded(self, result: Result) -> bool:
        return not self._required.isdisjoint(result.given)

    def find(self, result: Result) -> Run | None:
        """The run that a result belongs to; None for a new one."""
        named = self._named(result)
        fault = _disagreement(result, named) if named and not self._as_run else None
        fits = named and not fault and not self._conflict(result, named)
        # Replicates share their parameters, so another numbering can fit a failed run by chance.
        if named and fits and (named.status != "failed" or self._only_our_ids):
            return named
        if named and not fault and self._may_correct(named) and self._only_our_ids:
            return named
        complete = len(result.readings) == len(self._names)
        near = self._near(result) if complete else []
        if twin := next((run for run in near if self._repeats(result, run)), None):
            return twin
        if fits:
            return named
        if named and not fault:
            return self._to_correct(result, named)
        if named and fault and (named.status == "pending" or self._knows_ids or not complete):
            raise _disagrees(result, named, fault)
        if not complete:
            raise _unidentified(result, self._names)
        return self._among(result, near)

    def _named(self, result: Result) -> Run | None:
        known = isinstance(result.label, int) and result.label in self.before
        run = self.runs[int(result.label or 0)] if known else None
        # With its own parameters and another seed, it is a further run in the user's own numbering.
        further = run and run.status == "done" and _reseeded(result, run)
        return None if further and len(result.readings) == len(self._names) else run

    def _fitting(self, result: Result) -> tuple[np.ndarray, bool]:
        """The places of the runs whose parameters round to the result's, and if they are exact."""
        readings = [result.readings[name] for name in self._names]
        values = np.array([reading.value for reading in readings])
        slacks = np.array([reading.slack for reading in readings]) * result.is_sharp
        first = self._points[0, : len(self._ids)]
        with np.errstate(over="ignore"):
            places = np.flatnonzero(np.abs(first - values[0]) <= slacks[0])
            gaps = np.abs(self._points[:, places].T - values)
        if (exact := ~gaps.any(axis=1)).any():
            return places[exact], True
        return places[(gaps <= slacks).all(axis=1) & (places < self._own_from)], False

    def _largest_blur(self, results: Sequence[Result]) -> float:
        """How rounded a row may be, and still be taken for a run that it does not equal.

        In a table of round numbers, such as a grid, a few rows fit runs by chance. So either most
        of the rows must fit, or the chance that any does must be small.
        """
        rows = [result for result in results if len(result.readings) == len(self._names)]
        fits = [(self._fitting(result), result.blur) for result in rows]
        inexact = [(len(places) > 0, blur) for (places, exact), blur in fits if not exact]
        fitted, covered = np.sum(inexact, axis=0) if inexact else (0, 0)
        if 2 * fitted > len(inexact) and covered < 0.2:
            return 1.0
        return 0.01 / max(1, len(inexact) * len(self._ids))

    def _near(self, result: Result) -> list[Run]:
        """The runs at the result's parameters, or at ones that round to them."""
        places, exact = self._fitting(result)
        if not exact and result.blur > self._max_blur:
            return []
        ids = (self._ids[position] for position in places.tolist())
        # Equal rows in one table are replicates if the simulator is noisy, and copies if not.
        runs = [self.runs[i] for i in ids]
        if same := [run for run in runs if result.seed is not None and run.seed == result.seed]:
            return same
        return [
            run
            for run in runs
            if not (self._noisy and run.id in self._claimed)
            if run.status == "pending" or not _reseeded(result, run)
        ]

    def _repeats(self, result: Result, run: Run) -> bool:
        if run.status != "done":
            return run.status == "failed" and not self.succeeded(result)
        return not result.given.isdisjoint({*run.outputs, *run.series}) and not self._conflict(
            result, run
        )

    def _among(self, result: Result, near: list[Run]) -> Run | None:
        waiting = [run for run in near if run.status == "pending"]
        if other := next((run for run in waiting if run.parameters != waiting[0].parameters), None):
            raise InputError(
                f"{result.where}: the parameters are so rounded that they fit both run "
                f"{waiting[0].id} and run {other.id}. Add the 'run' column, or print more digits."
            )
        failed = [run for run in near if run.status == "failed"]
        lacking = [run for run in near if run.status == "done" and not self._conflict(result, run)]
        if fitting := waiting + failed + lacking:
            return fitting[0]
        seeded = near and result.seed is not None and result.seed == near[0].seed
        if near and (not self._noisy or (seeded and self._may_correct(near[0]))):
            return self._to_correct(result, near[0])
        return None

    def _may_correct(self, run: Run) -> bool:
        """Only once, as two rows that differ leave it open which is right."""
        return bool(self._replace or run.dropped) and run.id not in self._entered

    def _to_correct(self, result: Result, run: Run) -> Run:
        if not self._may_correct(run):
            raise self._second_result(result, run)
        return run

    def _second_result(self, result: Result, run: Run) -> InputError:
        name = self._conflict(result, run) or ""
        earlier = (
            f"run {run.id}" if run.id in self.before else "an earlier row with these parameters"
        )
        remedy = (
            "To add it as a replicate, give it with its parameters and without the 'run' column."
            if self._noisy
            else "Otherwise remove the row, or set noisy = true in [emulator] if runs are random."
        )
        if run.id not in self._entered:
            remedy = f"To correct the run, give --replace. {remedy}"
        if name in result.series:
            remedy += " An earlier release may have read the same file along another index."
        where = result.table.where(result.row, name if result.table.has(name) else None)
        how = (
            "in some of its values"
            if name in result.series
            else f"= {run.outputs[name]!r} and not {result.outputs[name]!r}"
        )
        return InputError(
            f"{where}: {earlier} already has a different result, {inert(name)} {how}. {remedy}"
        )

    def _conflict(self, result: Result, run: Run) -> str | None:
        """An output for which a finished run has another value."""
        if run.status != "done":
            return None
        for name, held in self._held(result, run):
            if not result.series[name].agrees(held):
                return name
        known = self._real(run.outputs)
        given = self._real(result.outputs).items()
        return next((name for name, y in given if not same_result(y, known.get(name, y))), None)

    def _held(self, result: Result, run: Run) -> Iterator[tuple[str, Grid]]:
        """The run's own series and grids, of those that the result has too."""
        for name in run.series.intersection(result.series):
            yield name, run.unsaved.get(name) or dict(self._stored(name, [run.id]))[run.id]

    def _refines(self, result: Result, run: Run) -> bool:
        """Whether a result that may `replace` the run's says more, as by marking gaps."""
        return self._replace and any(
            result.series[name].refines(held) for name, held in self._held(result, run)
        )

    def _real(self, outputs: dict[str, float]) -> dict[str, float]:
        if not self._no_value:
            return outputs
        return {name: y for name, y in outputs.items() if y not in self._no_value}

    def _cleared(self, result: Result, run: Run) -> Run:
        """The run without what the result corrects. A dropped run keeps nothing."""
        if not self._may_correct(run):
            return run
        had = {*self._real(run.outputs), *run.series}
        blanked = self._replace and had & result.columns - {
            *self._real(result.outputs),
            *result.series,
        }
        anew = run.dropped and run.status != "done" and self.succeeded(result)
        if not (blanked or anew or self._conflict(result, run) or self._refines(result, run)):
            return run
        if run.status != "pending":  # a withdrawn run has no earlier result to put on record
            self.corrected.add(run.id)
        if run.dropped:
            return Run(run.id, run.wave, run.parameters, seed=run.seed)
        outputs = {name: y for name, y in run.outputs.items() if name not in result.columns}
        series = run.series - result.columns
        status = "pending" if self._required.isdisjoint([*outputs, *series]) else run.status
        return replace(run, status=status, outputs=outputs, series=series)

    def add(self, parameters: dict[str, float], wave: int) -> Run:
        """A new run, as yet without its result."""
        run = self.runs[self.next_id] = Run(self.next_id, wave, parameters)
        self._points[:, len(self._ids)] = [parameters[name] for name in self._names]
        self._ids.append(run.id)
        self.next_id += 1
        return run

    def enter(self, result: Result, run: Run) -> bool:
        """Give a run its result, and say whether that changed it."""
        was = run
        run = self._cleared(result, run)
        if run.status == "done":
            outputs = (
                result.outputs | run.outputs | self._real(result.outputs) | self._real(run.outputs)
            )
            entered = replace(run, outputs=outputs)
            if any(outputs[name] != y for name, y in run.outputs.items()):  # a fill value gave way
                self.corrected.add(run.id)
        elif self.succeeded(result):
            kept = {} if run == self.before.get(run.id) else run.outputs
            entered = replace(run, status="done", outputs=kept | result.outputs, reason=None)
        elif run.status == "pending":
            reason = result.reason or f"no target output in {result.where}"
            entered = replace(
                run, status="failed", outputs=run.outputs | result.outputs, reason=reason
            )
        else:
            entered = run
        known = run.series if run.status == "done" else frozenset()
        if new := {name: series for name, series in result.series.items() if name not in known}:
            entered = replace(entered, series=run.series.union(new), unsaved={**run.unsaved, **new})
        if result.seed is not None and run.status != "done":
            entered = replace(entered, seed=result.seed)
        if result.given or run.status != "done":
            self._claimed.add(run.id)
        if result.status == "dropped" and run.id not in self.before:
            entered = replace(entered, dropped=f"marked as dropped in {result.table.origin}")
        self._entered.add(run.id)
        self.runs[run.id] = entered
        return entered != was or run is not was


def _reseeded(result: Result, run: Run) -> bool:
    """Whether both have a seed, and they differ. Equal outputs are then no sign of a copy."""
    return None not in (result.seed, run.seed) and result.seed != run.seed


def _disagreement(result: Result, run: Run) -> str | None:
    """A parameter that is not the run's, allowing for rounding."""
    for name, reading in result.readings.items():
        value = run.parameters.get(name, reading.value)
        # One or two short numbers do not show that a table was rounded so coarsely.
        doubtful = len(reading.table) < 3 and not result.is_sharp
        if not reading.allows(value) or (doubtful and value != reading.value):
            return name
    return None


def _disagrees(result: Result, run: Run, name: str) -> InputError:
    reading = result.readings[name]
    return InputError(
        f"{reading.table.where(reading.row, name)}: {reading.value!r} disagrees with run {run.id}, "
        f"which has {run.parameters[name]!r}. Correct the id or the value, or give --as-run if "
        "that is what was run. If these are runs of "
        "your own, with their own numbers, rename or remove the 'run' column."
    )


def _unidentified(result: Result, names: Sequence[str]) -> InputError:
    table = result.table
    lacking = [name for name in names if name not in result.readings]
    if table.has(lacking[0]):
        where = table.where(result.row, lacking[0])
        fault = "the parameter has no value"
    else:
        where = result.where
        fault = f"there is no column '{lacking[0]}'"
    if result.label is None:
        cause = "no id in a 'run' column says which run this is"
    else:
        cause = f"the study has no run {result.label}"
    advice = suggest(lacking[0], table.ignored([*names, *result.columns]))
    return InputError(
        inert(f"{where}: {fault}, and {cause}.{advice} ")
        + "Give the id from `hmwave propose`, or every parameter, here or in a second file."
    )
