"""The store's tables, as the steps that lead to each format. docs/store.md describes them.

A new store takes every step, and an old one those that it lacks, so both end up alike. A released
step is never edited.
"""

import sqlite3

_STEPS = (
    """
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
    )
    """,
    """
    ALTER TABLE runs ADD COLUMN seed INTEGER;
    ALTER TABLE runs ADD COLUMN simulator TEXT;
    ALTER TABLE runs ADD COLUMN dropped TEXT;
    CREATE TABLE series (
        run INTEGER NOT NULL, output TEXT NOT NULL, dated INTEGER NOT NULL,
        at BLOB NOT NULL, value BLOB NOT NULL, PRIMARY KEY (output, run)
    );
    CREATE TABLE superseded (
        id INTEGER PRIMARY KEY, run INTEGER NOT NULL, record TEXT NOT NULL
    );
    CREATE TABLE grades (
        run INTEGER PRIMARY KEY, problem_key TEXT NOT NULL, status TEXT NOT NULL,
        size INTEGER NOT NULL, met INTEGER NOT NULL, lacking INTEGER NOT NULL, misfit REAL
    )
    """,
    """
    CREATE TABLE axes (
        run INTEGER NOT NULL, output TEXT NOT NULL, axis TEXT NOT NULL, PRIMARY KEY (output, run)
    );
    CREATE TABLE told (digest TEXT PRIMARY KEY);
    ALTER TABLE fits RENAME TO fits_by_wave;
    CREATE TABLE fits (
        wave INTEGER NOT NULL, problem_key TEXT NOT NULL, runs_key TEXT NOT NULL,
        scores TEXT NOT NULL, emulators TEXT NOT NULL, points BLOB NOT NULL,
        PRIMARY KEY (wave, problem_key)
    );
    INSERT INTO fits SELECT * FROM fits_by_wave;
    DROP TABLE fits_by_wave
    """,
)
FORMAT = len(_STEPS)


def format_of(db: sqlite3.Connection) -> int:
    return db.execute("PRAGMA user_version").fetchone()[0]


def migrate(db: sqlite3.Connection) -> None:
    """Bring a store up to `FORMAT`, in a transaction that the caller begins and ends."""
    version = format_of(db)
    if version == FORMAT:
        return
    for statement in ";".join(_STEPS[version:]).split(";"):
        db.execute(statement)
    db.execute(f"PRAGMA user_version = {FORMAT}")
