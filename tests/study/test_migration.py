"""A store of an earlier format becomes one of today's format, whole or not at all."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import hmwave
from hmwave.study.migration import FORMAT
from hmwave.study.store import Store

KILLED_AT_A_STATEMENT = """
import os, pathlib, sqlite3, sys
from hmwave.study.store import Store

def watched(*arguments, connect=sqlite3.connect, **options):
    db = connect(*arguments, **options)
    db.execute("PRAGMA cache_size = 1")  # so that changed pages reach the file before the commit
    db.set_trace_callback(lambda sql: sys.argv[2] in sql and os.kill(os.getpid(), 9))
    return db

store = Store(pathlib.Path(sys.argv[1]))
runs = store.runs()
with store.writing():
    sqlite3.connect = watched
    store.save_runs(runs[:1])
"""


FORMATS = {"format1": 1, "format2/exact": 2, "format2/noisy": 2}
OF_FORMAT_1 = ["dropped TEXT", "superseded"]
OF_BOTH = [
    "fits_by_wave",
    "INSERT INTO fits",
    "DROP TABLE",
    "user_version =",
    "REPLACE INTO runs",
    "COMMIT",
]


@pytest.fixture
def fixture():
    return "format1"


@pytest.fixture
def folder(tmp_path, fixture):
    return shutil.copytree(Path(__file__).parent / fixture, tmp_path / "study")


def ask(folder, query):
    with closing(sqlite3.connect(folder / "study.db")) as db:
        return db.execute(query).fetchall()


def layout(folder):
    tables = [name for (name,) in ask(folder, "SELECT name FROM sqlite_master ORDER BY name")]
    columns = {name: ask(folder, f"PRAGMA table_info({name})") for name in tables}
    return ask(folder, "PRAGMA user_version")[0][0], columns


def contents(folder):
    store = Store(folder)
    fits = [store.fit(wave) for wave in store.scored()]
    names = sorted({name for run in store.runs() for name in run.series})
    ids = [run.id for run in store.runs()]
    series = [(i, own.values.tobytes()) for name in names for i, own in store.series(name, ids)]
    return store.runs(), store.proposals(), fits, series


def save_again(folder, run):
    store = Store(folder)
    with store.writing():
        store.save_runs([run])


@pytest.mark.parametrize("fixture", FORMATS)
def test_the_first_write_migrates_and_keeps_everything(folder, fixture, tmp_path):
    before, status = contents(folder), hmwave.Study.open(folder).status()
    assert layout(folder)[0] == FORMATS[fixture]
    save_again(folder, before[0][0])
    save_again(tmp_path, before[0][0])
    assert layout(folder) == layout(tmp_path)
    assert layout(folder)[0] == FORMAT
    assert contents(folder) == before
    assert hmwave.Study.open(folder).status() == status


@pytest.mark.parametrize(
    ("fixture", "statement"),
    [("format1", own) for own in OF_FORMAT_1 + OF_BOTH]
    + [("format2/exact", own) for own in OF_BOTH],
)
def test_a_kill_during_the_migration_loses_nothing(folder, statement):
    before, tables = contents(folder), layout(folder)
    command = [sys.executable, "-c", KILLED_AT_A_STATEMENT, folder, statement]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert (contents(folder), layout(folder)) == (before, tables)
    save_again(folder, before[0][0])
    assert (contents(folder), layout(folder)[0]) == (before, FORMAT)


def test_a_run_keeps_its_seed_simulator_and_reason_for_dropping(folder):
    store = Store(folder)
    run = replace(store.runs()[0], seed=2**63 - 1, simulator="5f0c", dropped="a typo")
    with store.writing():
        store.save_runs([run])
    assert store.runs()[0] == run
