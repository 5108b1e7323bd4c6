"""The SQLite file under a store: its locks, its transactions, and what its errors mean."""

import errno
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path, PurePath
from typing import Any

from hmwave.errors import StoreError
from hmwave.problem.definition import FILE as STUDY_FILE
from hmwave.study.migration import FORMAT, format_of, migrate

FILE = "study.db"
_APPLICATION = int.from_bytes(b"hmwv")
_PATIENCE = 2.0  # seconds that a writer waits for another, which may be about to end
_FOR_EVER = -1  # as filelock's timeout
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_UNWRITABLE = tuple(f"SQLITE_{kind}" for kind in ("FULL", "IOERR", "READONLY", "CANTOPEN", "PERM"))


def address(path: PurePath) -> str:
    """SQLite's URI for an absolute path. It takes a network folder's server as part of the path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


class Database:
    """An older format is read as it is, and migrated together with the first change to it.

    Attributes
    ----------
    is_writing : whether this object holds the writer's lock
    has_written : whether it has changed the file since it took that lock
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder.absolute() / FILE  # a simulator may change the working directory
        self.is_writing = self.has_written = self._has_locks = False

    def in_turn(self) -> AbstractContextManager:
        """Wait for other processes that do brief work in turn, however many they are."""
        return self._lock(".turn", _FOR_EVER)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the writer's lock. A damaged file is refused, so that it is never written to."""
        if self.is_writing:
            raise StoreError(f"{self.path.parent} is already being changed by this process.")
        with self._lock(".lock", _PATIENCE):
            for (fault,) in self._read("PRAGMA quick_check(1)"):
                if fault != "ok":
                    raise self._damaged(fault)
            self.is_writing = True
            try:
                yield
            finally:
                self.is_writing = self.has_written = False

    def _lock(self, name: str, seconds: float) -> AbstractContextManager:
        """Take a lock that the `with` block releases, as the system does if the process dies."""
        from filelock import FileLock, Timeout

        with self._explained():
            self._check_locks()
            try:
                return FileLock(self.path.with_name(name)).acquire(timeout=seconds)
            except Timeout:
                raise StoreError(
                    f"Another hmwave process is already running on {self.path.parent} and holds "
                    "its lock. Wait for it or stop it; `hmwave status` works meanwhile."
                ) from None

    @contextmanager
    def _changing(self) -> Iterator[sqlite3.Connection]:
        """A transaction in today's format. If it changes no row, the file stays as it was."""
        assert self.is_writing
        if not self.path.exists():
            self._create()
        with self._transaction() as db:
            db.execute("BEGIN IMMEDIATE")  # sqlite3 would commit each step of a migration by itself
            migrate(db)
            by_migration = db.total_changes
            yield db
            if db.total_changes == by_migration:
                db.rollback()
                return
        self.has_written = True

    def _create(self) -> None:
        """Make an empty store, whole or not at all."""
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
        uri = f"{address(self.path.resolve())}?mode=rw"
        with self._explained(), closing(sqlite3.connect(uri, uri=True, timeout=60)) as db, db:
            self._check_locks()
            db.execute("PRAGMA trusted_schema = OFF")
            if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise self._damaged("it is not an hmwave store")
            if (version := format_of(db)) > FORMAT:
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
            if getattr(error, "errno", None) in _NO_LOCKS or code.endswith("LOCK"):
                remedy = (
                    "Its file system has no working locks, which keep the runs safe. Move the "
                    "study to a local disk or your home folder, or have locks turned on (on "
                    "Lustre, the mount option flock)"
                )
            elif code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                remedy = "Close the other program that has it open"
            elif code.startswith(("OS", *_UNWRITABLE)):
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

    def _check_locks(self) -> None:
        """Raise OSError on a file system without locks, where SQLite would only seem busy."""
        study_file = self.path.with_name(STUDY_FILE)
        if sys.platform == "win32" or self._has_locks or not study_file.exists():
            return
        import fcntl

        # Not on the store itself, as closing a file gives up all of the process's locks on it.
        with study_file.open("rb") as file:
            for lock in (fcntl.lockf, fcntl.flock):
                try:
                    lock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except OSError as error:
                    if error.errno in _NO_LOCKS:
                        raise
        self._has_locks = True
