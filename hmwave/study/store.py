"""The study's SQLite file. docs/store.md describes the format."""

import json
import os
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hmwave.errors import StoreError
from hmwave.problem.run import Run
from hmwave.problem.series import Series
from hmwave.schema import Scores
from hmwave.study.migration import FORMAT, migrate

FILE = "study.db"
_APPLICATION = int.from_bytes(b"hmwv")
_NUMBER, _SETTING = {int, float}, {int, float, str, bool}
_SERIES_AT_ONCE = 50  # so that reading holds neither much memory nor the file


@dataclass(frozen=True)
class Choice:
    """How and for how many workers a wave was chosen, and the seconds that took with the fit."""

    wave: int
    method: str
    seconds: float
    workers: int | None = None


@dataclass(frozen=True)
class Scored:
    """A wave's scores, with digests of the study file and of the runs that they came from."""

    problem_digest: str
    runs_digest: str
    scores: Scores


@dataclass(frozen=True)
class StoredFit:
    """A wave's scores, and its emulators and sample as `WaveFit.encode` gives them."""

    scored: Scored
    emulators: dict[str, Any]
    points: bytes


class Store:
    """Each method is one transaction. Reading a study that has no file yet finds nothing.

    An older format is read as it is, and migrated when the study is first written to.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE
        self.is_writing = False

    def runs(self) -> list[Run]:
        if not self.path.exists():
            return []
        with self._transaction() as db:
            db.execute("BEGIN")  # so that both reads see the same runs
            rows, series = db.execute("SELECT * FROM runs ORDER BY id").fetchall(), defaultdict(set)
            for run_id, name in (
                db.execute("SELECT run, output FROM series") if _has_series(db) else ()
            ):
                series[run_id].add(name)
        with self._explained():
            runs = [
                Run(id_, wave, _named(given, _SETTING), status, _named(outputs, _NUMBER), *rest)
                for id_, wave, given, status, outputs, *rest in rows
            ]
        return [replace(r, series=frozenset(series[r.id])) if r.id in series else r for r in runs]

    def series(
        self, output: str, runs: Sequence[int] | None = None
    ) -> Iterator[tuple[int, Series]]:
        """Each run's id and its series of this name, for all runs that have one or for these."""
        ids = (
            [i for (i,) in self._read("SELECT run FROM series WHERE output = ?", output)]
            if runs is None
            else runs
        )
        query = "SELECT run, dated, at, value FROM series WHERE output = ? AND run IN ({})"
        for start in range(0, len(ids), _SERIES_AT_ONCE):
            some = ids[start : start + _SERIES_AT_ONCE]
            for run_id, *stored in self._read(
                query.format(",".join("?" * len(some))), output, *some
            ):
                with self._explained():
                    yield run_id, _series(*stored)

    def choices(self) -> list[Choice]:
        return [Choice(*r) for r in self._read("SELECT * FROM batches ORDER BY 1")]

    def scored(self) -> dict[int, Scored]:
        with self._explained():
            rows = self._read("SELECT wave, problem_key, runs_key, scores FROM fits")
            return {wave: Scored(a, b, json.loads(scores)) for wave, a, b, scores in rows}

    def fit(self, wave: int) -> StoredFit | None:
        query = "SELECT * FROM fits WHERE wave = ?"
        with self._explained():
            for _, a, b, scores, emulators, points in self._read(query, wave):
                return StoredFit(Scored(a, b, json.loads(scores)), json.loads(emulators), points)
        return None

    def save_runs(self, runs: Sequence[Run], choice: Choice | None = None) -> None:
        rows = [_row(run) for run in runs]
        again = [(name, r.id) for r in runs if r.status == "pending" for name in r.series]
        series = ((r.id, name, *_blobs(own)) for r in runs for name, own in r.unsaved.items())
        with self._transaction() as db:
            db.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
            db.executemany("DELETE FROM series WHERE output = ? AND run = ?", again)
            db.executemany("REPLACE INTO series VALUES (?, ?, ?, ?, ?)", series)
            if choice:
                db.execute("REPLACE INTO batches VALUES (?, ?, ?, ?)", astuple(choice))

    def save_fit(self, wave: int, fit: StoredFit) -> None:
        problem_digest, runs_digest, scores = vars(fit.scored).values()
        texts = json.dumps(scores), json.dumps(fit.emulators)
        with self._transaction() as db:
            row = (wave, problem_digest, runs_digest, *texts, fit.points)
            db.execute("REPLACE INTO fits VALUES (?, ?, ?, ?, ?, ?)", row)

    @contextmanager
    def writing(self, wait: float = 2.0) -> Iterator[None]:
        """Hold the writer's lock, which the system frees if the process dies."""
        from filelock import FileLock, Timeout

        if self.is_writing:
            raise StoreError(f"{self.path.parent} is already being changed by this process.")
        lock = FileLock(self.path.with_name(".lock"))
        with self._explained():
            try:
                lock.acquire(timeout=wait)
            except Timeout:
                raise StoreError(
                    f"Another hmwave process is already running on {self.path.parent} and holds "
                    "its lock. Wait for it or stop it; `hmwave status` works meanwhile."
                ) from None
        self.is_writing = True
        try:
            self._prepare()
            yield
        finally:
            self.is_writing = False
            lock.release()

    def _prepare(self) -> None:
        """Create or migrate the file, whole or not at all, and never write to a damaged one."""
        if self.path.exists():
            if (fault := self._read("PRAGMA quick_check(1)")[0][0]) != "ok":
                raise self._damaged(fault)
            with self._transaction() as db:
                migrate(db)
            return
        draft = self.path.with_name(f".{FILE}.new")
        with self._explained():
            draft.unlink(missing_ok=True)
            with closing(sqlite3.connect(draft)) as db, db:
                db.executescript(
                    f"PRAGMA journal_mode = MEMORY; PRAGMA application_id = {_APPLICATION}"
                )
                migrate(db)
            os.replace(draft, self.path)

    def _read(self, query: str, *values: Any) -> list[Any]:
        if not self.path.exists():
            return []
        with self._transaction() as db:
            return db.execute(query, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        # Readers open it writable too where they may, so as to roll back a killed writer's journal.
        address = f"{self.path.resolve().as_uri()}?mode=rw"
        with self._explained(), closing(sqlite3.connect(address, uri=True, timeout=60)) as db, db:
            db.execute("PRAGMA trusted_schema = OFF")
            if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise self._damaged("it is not an hmwave store")
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
                raise StoreError(
                    f"{self.path} has store format {version}, from a newer version of hmwave; "
                    f"this one reads format {FORMAT}. Upgrade hmwave. Nothing was changed."
                )
            yield db

    def _damaged(self, detail: object) -> StoreError:
        return StoreError(
            f"{self.path} is damaged ({' '.join(str(detail).split())[:200]}), and was left as it "
            "is. Restore it from a copy, or save its runs: `hmwave export` works if they are "
            "intact, and the sqlite3 shell's `.recover` if not."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorname", "OS")
            if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                remedy = "Close the other program that has it open"
            elif code.startswith(
                (
                    "OS",
                    "SQLITE_FULL",
                    "SQLITE_IOERR",
                    "SQLITE_READONLY",
                    "SQLITE_CANTOPEN",
                    "SQLITE_PERM",
                )
            ):
                remedy = (
                    "The disk may be full, or the folder read-only. Free some space, or copy the "
                    "study to a folder that you can write to"
                )
            else:
                raise self._damaged(error) from error
            raise StoreError(
                f"Cannot use {self.path}: {error}. {remedy}, and give the command again. "
                "Every run stored so far is safe."
            ) from error
        except (ValueError, TypeError) as error:
            raise self._damaged(error) from error


def _named(text: str, kinds: set[type]) -> dict[str, Any]:
    values = json.loads(text)
    if not isinstance(values, dict) or not set(map(type, values.values())) <= kinds:
        raise ValueError("a run holds something other than numbers")
    return values


def _row(run: Run) -> tuple[Any, ...]:
    """A run's fields, in the order of the table's columns."""
    reason = run.reason and run.reason.encode(errors="backslashreplace").decode()
    given, outputs = json.dumps(run.parameters), json.dumps(run.outputs)
    record = reason, run.log, run.seconds, run.seed, run.simulator, run.dropped
    return run.id, run.wave, given, run.status, outputs, *record


def _has_series(db: sqlite3.Connection) -> bool:
    return db.execute("PRAGMA user_version").fetchone()[0] >= 2


def _blobs(series: Series) -> tuple[bool, bytes, bytes]:
    """An index that is exactly even is kept as its two ends."""
    at = series.at
    even = np.array_equal(at, np.linspace(at[0], at[-1], len(at))) and len(at) > 2
    at = at[[0, -1]] if even else at
    return series.dated, at.astype("<f8").tobytes(), series.values.astype("<f8").tobytes()


def _series(dated: int, at_bytes: bytes, value_bytes: bytes) -> Series:
    at, values = np.frombuffer(at_bytes, "<f8"), np.frombuffer(value_bytes, "<f8")
    if len(at) != len(values):
        first, last = at
        at = np.linspace(first, last, len(values))
    return Series(at, values, bool(dated))
