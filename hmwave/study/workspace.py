"""A study as it is on disk, read afresh for each piece of work."""

import hashlib
import json
import shlex
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hmwave.errors import HmwaveWarning, InputError
from hmwave.problem.definition import Definition
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import Series, series_among
from hmwave.progress import Progress
from hmwave.study import history, studyfile
from hmwave.study.deriving import Derivation, stored_grids
from hmwave.study.grades import Grade, are_independent, grade
from hmwave.study.store import Proposal, Scored, Store, StoredFit

_GRADED_AT_ONCE = 200  # runs, which bounds the memory


@dataclass
class Memory:
    """By wave, the `fits` that a reader had to make, and the `origin` for which they hold."""

    origin: object = None
    fits: dict[int, StoredFit] = field(default_factory=dict)


class Workspace:
    """The study file, the runs and the fits. Only inside `writing` is anything stored.

    Outside it, new fits go to the `memory`, from which a later reader of the same study takes them.
    In a `light` one, runs lack their outputs: see `grades` and `in_full`.
    A `lenient` one opens an earlier release's study even if a file of observations is now refused.
    """

    def __init__(
        self,
        folder: Path,
        progress: Progress,
        light: bool = False,
        memory: Memory | None = None,
        lenient: bool = False,
    ) -> None:
        self.folder = folder
        self.progress = progress
        self.store = Store(folder)
        self.written = studyfile.load(folder, lambda: lenient and self.store.is_from_a_release)
        self.home = self.store.path.parent  # `folder` is for messages, and may be relative
        self._light = light
        self._memory = memory or Memory()

    @cached_property
    def _state(self) -> tuple[Definition, dict[int, Run]]:
        """Read on first use, so that a writer reads the runs once, under its lock."""
        runs = history.with_earlier_values(
            self.written.problem, self.store.runs(outputs=not self._light)
        )
        kept = [run for run in runs if not run.dropped]
        definition = history.in_the_light_of(self.written, kept, self.store)
        if not self._light:
            runs = history.as_used(definition.problem, runs, self.store)
        elif definition.problem.no_value or definition.problem.may_lack_all:
            # These keys can change whether a run has failed, which its grade says.
            grades = self._graded(definition, kept)
            runs = [
                history.with_status(r, grades[r.id].status)
                if r.id in grades and grades[r.id].status != r.status
                else r
                for r in runs
            ]
        return definition, {run.id: run for run in runs}

    def whole(self) -> "Workspace":
        """One whose runs have their outputs."""
        return Workspace(self.folder, self.progress, lenient=True) if self._light else self

    def in_full(self, runs: Sequence[Run], problem: Problem) -> list[Run]:
        """These runs with their outputs."""
        if not self._light:
            return list(runs)
        stored = history.with_earlier_values(problem, self.store.runs([run.id for run in runs]))
        by_id = {run.id: run for run in history.as_used(problem, stored, self.store)}
        return [by_id[run.id] for run in runs]

    def _graded(self, definition: Definition, runs: list[Run]) -> dict[int, Grade]:
        """The stored grades, with new ones for the runs that have ended and lack one."""
        problem = definition.problem
        stored = self.store.grades(definition.digest)
        ended = [run for run in runs if run.status != "pending"]
        lacking = [run for run in ended if run.id not in stored]
        if not lacking:
            return stored
        fresh = dict[int, Grade]()
        if are_independent(problem):
            for start in range(0, len(lacking), _GRADED_AT_ONCE):
                batch = lacking[start : start + _GRADED_AT_ONCE]
                fresh |= grade(problem, self.in_full(batch, problem))
        else:
            fresh = grade(problem, self.in_full(ended, problem))
        if self.store.has_written:  # they only save time, which is no reason to change a study
            self.store.save_grades(definition.digest, fresh)
        return stored | fresh

    @cached_property
    def grades(self) -> dict[int, Grade]:
        """Of the runs that have ended. New ones are stored along with other changes."""
        return self._graded(self.definition, self.runs)

    @property
    def definition(self) -> Definition:
        """The study file as it is `written`, with what the runs add to it."""
        return self._state[0] if history.depends_on_runs(self.written.problem) else self.written

    @property
    def problem(self) -> Problem:
        return self.definition.problem

    @property
    def _runs(self) -> dict[int, Run]:
        return self._state[1]

    @property
    def every_run(self) -> list[Run]:
        return list(self._runs.values())

    @property
    def runs(self) -> list[Run]:
        """Those that have not been dropped, without the values that mean `missing`."""
        return [run for run in self._runs.values() if not run.dropped]

    def grids(self, name: str, runs: Sequence[int] | None = None) -> Iterator[tuple[int, Grid]]:
        """An output that is a series or a grid, stored or derived; by default, of all `runs`."""
        problem = self.written.problem
        ids = [run.id for run in self.runs if name in run.series] if runs is None else runs
        if name not in problem.derived:
            yield from stored_grids(self.store, problem, name, ids)
            return
        for run in history.with_earlier_values(problem, self.store.runs(ids)):
            if isinstance(value := Derivation(self.store, problem, run).result(name), Grid):
                yield run.id, value

    def series(self, name: str, runs: Sequence[int]) -> Iterator[tuple[int, Series]]:
        return series_among(self.grids)(name, runs)

    @cached_property
    def told(self) -> set[str]:
        """Digests of the remarks that have been made. New ones are stored with other changes."""
        return self.store.told()

    def is_outdated(self) -> bool:
        """Whether the study file, with the tables that it names, has changed in meaning."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HmwaveWarning)  # they were given when it was first read
            both = self.written, studyfile.load(self.home)
        old, new = ((each.digest, each.problem.model_dump(warnings=False)) for each in both)
        return old != new

    def run(self, run_id: int) -> Run:
        if run_id not in self._runs:
            raise InputError(f"The study has no run {run_id}. `hmwave export` lists its runs.")
        return self._runs[run_id]

    def having(self, status: str) -> list[Run]:
        return [run for run in self._runs.values() if run.standing == status]

    @property
    def last_wave(self) -> int:
        """The number of the latest wave, even if all its runs are pending; 0 before the first."""
        return max((run.wave for run in self._runs.values()), default=0)

    @property
    def begun_waves(self) -> list[int]:
        """The waves with a run that has ended."""
        return sorted({run.wave for run in self.runs if run.status != "pending"})

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Become the study's one writer, which starts from what is stored and nothing else."""
        self.written.problem.inputs.refuse_if_empty()
        with self.store.writing():
            self._memory = Memory()
            self._forget("_state", "grades", "_unstored", "told")
            yield
            if self.store.has_written:
                self.store.save_told(self.told)
                with suppress(InputError):  # the study file may not suit the runs yet
                    _ = self.grades

    def _forget(self, *cached: str) -> None:
        for name in cached:
            vars(self).pop(name, None)

    def set_aside(self, runs: Sequence[Run], reason: str | None) -> None:
        self.store.set_aside(runs, reason)
        self._forget("_state", "grades")

    def save(
        self, runs: list[Run], proposal: Proposal | None = None, corrected: Collection[int] = ()
    ) -> None:
        self.store.save_runs(runs, proposal, corrected)
        self._forget("grades")
        self._runs.update((r.id, r) for r in history.as_used(self.problem, runs, self.store))
        if corrected or history.changes(self.problem, runs):
            self._forget("_state")

    def runs_digest(self, wave: int) -> str:
        """Of the runs that have ended, up to a wave. A result may grow, or be corrected."""
        ended = [run for run in self.runs if run.wave <= wave and run.status != "pending"]
        corrections = self.store.corrections()
        text = json.dumps(
            [(run.id, run.status, self._size(run)) for run in ended]
            + [(run.id, corrections[run.id]) for run in ended if run.id in corrections]
        )
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _size(self, run: Run) -> int:
        return self.grades[run.id].size if self._light else len(run.outputs) + len(run.series)

    def _origin(self) -> object:
        """All that a reader's fits follow from."""
        return self.definition.digest, self.runs, self.store.corrections(), self.store.scored()

    @cached_property
    def _unstored(self) -> dict[int, StoredFit]:
        """This reader's own fits, starting with those in the memory if they still hold."""
        memory = self._memory
        return dict(memory.fits) if memory.fits and memory.origin == self._origin() else {}

    def scored(self) -> dict[int, Scored]:
        """By wave, the scores that were made for the study file as it is now."""
        every = self.store.scored(self.definition.digest) | {
            wave: fit.scored for wave, fit in self._unstored.items()
        }
        return {w: s for w, s in every.items() if s.problem_digest == self.definition.digest}

    def stored_fit(self, wave: int) -> StoredFit | None:
        """The wave's fit, if one was made for the study file as it is now."""
        fit = self._unstored.get(wave) or self.store.fit(wave, self.definition.digest)
        return fit if fit and fit.scored.problem_digest == self.definition.digest else None

    def save_fit(self, wave: int, fit: StoredFit) -> None:
        """A writer stores the fit. A reader only remembers it, and says so the first time."""
        if self.store.is_writing:
            self.store.save_fit(wave, fit)
            return
        if not self._unstored:
            self.progress.note(
                "The study has no fit that is up to date, so one was made just for this. "
                f"`hmwave fit {shlex.quote(str(self.folder))}` would store it."
            )
        self._unstored[wave] = fit
        self._memory.origin = self._origin()
        self._memory.fits = self._unstored
