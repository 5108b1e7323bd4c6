"""The study's SQLite file. docs/store.md describes the format."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from hmwave.errors import StoreError
from hmwave.study.records import Run

FORMAT = 1
FILE = "study.db"
_APPLICATION = int.from_bytes(b"hmwv")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
BEGIN;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, wave INTEGER NOT NULL, parameters TEXT NOT NULL,
    status TEXT NOT NULL CHECK (status IN ('pending', 'done', 'failed')),
    outputs TEXT NOT NULL, reason TEXT, log TEXT, seconds REAL
);
CREATE TABLE batches (
    wave INTEGER PRIMARY KEY, method TEXT NOT NULL, seconds REAL NOT NULL, workers INTEGER
);
CREATE TABLE fits (
    wave INTEGER PRIMARY KEY, problem_key TEXT NOT NULL, runs_key TEXT NOT NULL,
    scores TEXT NOT NULL, emulators TEXT NOT NULL, points BLOB NOT NULL
);
COMMIT;
"""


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

    problem_key: str
    runs_key: str
    scores: dict[str, Any]


class Store:
    """Each method is one transaction. Reading a study that has no file yet finds nothing."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE
        self._writing = False

    def runs(self) -> list[Run]:
        with self._explained():
            return [
                Run(id_, wave, _numbers(given), status, _numbers(outputs), *rest)
                for id_, wave, given, status, outputs, *rest in self._read(
                    "SELECT id, wave, parameters, status, outputs, reason, log, seconds "
                    "FROM runs ORDER BY id"
                )
            ]

    def choices(self) -> list[Choice]:
        return [Choice(*r) for r in self._read("SELECT * FROM batches ORDER BY 1")]

    def scored(self) -> dict[int, Scored]:
        with self._explained():
            rows = self._read("SELECT wave, problem_key, runs_key, scores FROM fits")
            return {wave: Scored(a, b, json.loads(scores)) for wave, a, b, scores in rows}

    def fit(self, wave: int) -> tuple[Scored, dict[str, Any], bytes] | None:
        """A wave's scores, emulators and sample."""
        query = "SELECT problem_key, runs_key, scores, emulators, points FROM fits WHERE wave = ?"
        with self._explained():
            for problem_key, runs_key, scores, emulators, points in self._read(query, wave):
                return (
                    Scored(problem_key, runs_key, json.loads(scores)),
                    json.loads(emulators),
                    points,
                )
        return None

    def save_runs(self, runs: Iterable[Run], choice: Choice | None = None) -> None:
        rows = [_row(run) for run in runs]
        with self._transaction() as db:
            db.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
            if choice:
                db.execute("REPLACE INTO batches VALUES (?, ?, ?, ?)", astuple(choice))

    def save_fit(self, wave: int, scored: Scored, emulators: dict[str, Any], points: bytes) -> None:
        texts = json.dumps(scored.scores), json.dumps(emulators)
        with self._transaction() as db:
            row = (wave, scored.problem_key, scored.runs_key, *texts, points)
            db.execute("REPLACE INTO fits VALUES (?, ?, ?, ?, ?, ?)", row)

    @contextmanager
    def writing(self, wait: float = 2.0) -> Iterator[None]:
        """Hold the writer's lock, which the system frees if the process dies."""
        from filelock import FileLock, Timeout

        if self._writing:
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
        self._writing = True
        try:
            self._prepare()
            yield
        finally:
            self._writing = False
            lock.release()

    @property
    def is_writing(self) -> bool:
        return self._writing

    def _prepare(self) -> None:
        """Create the file whole or not at all, and never write to a damaged one."""
        if self.path.exists():
            if (found := self._read("PRAGMA quick_check(1)")[0][0]) != "ok":
                raise self._damaged(found)
            return
        draft = self.path.with_name(f".{FILE}.new")
        with self._explained():
            draft.unlink(missing_ok=True)
            with closing(sqlite3.connect(draft)) as db:
                db.executescript("PRAGMA journal_mode = MEMORY;" + _SCHEMA)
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


def _numbers(text: str) -> dict[str, float]:
    found = json.loads(text)
    if not isinstance(found, dict) or not {type(v) for v in found.values()} <= {int, float}:
        raise ValueError("a run holds something other than numbers")
    return found


def _row(run: Run) -> tuple[Any, ...]:
    reason = run.reason and run.reason.encode(errors="backslashreplace").decode()
    parameters, outputs = json.dumps(run.parameters), json.dumps(run.outputs)
    return run.id, run.wave, parameters, run.status, outputs, reason, run.log, run.seconds
