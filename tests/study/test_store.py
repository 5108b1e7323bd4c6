import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import hmwave

FORMAT_1 = Path(__file__).with_name("format1")
STUDY = """
[parameters]
a = [0, 1]
b = [0, 1]
[targets]
y = { value = 0.5, sd = 0.01 }
[simulator]
python = "model.py:simulate"
[waves]
initial = 8
size = 4
"""
MODEL = """
import math, os, pathlib, signal, time
HERE = pathlib.Path(__file__).parent

def simulate(p):
    with open(HERE / "calls", "a") as log:
        print(p, file=log)
    calls = len((HERE / "calls").read_text().splitlines())
    while (HERE / f"wait{calls}").exists():
        time.sleep(0.02)
    return math.sin(3 * p["a"]) * p["b"]
"""


def make(folder):
    folder.mkdir()
    (folder / "study.toml").write_text(STUDY)
    (folder / "model.py").write_text(MODEL)
    return hmwave.Study.open(folder)


def calls(study):
    path = study.folder / "calls"
    return path.read_text().splitlines() if path.exists() else []


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.fixture
def study(tmp_path):
    return hmwave.Study.open(shutil.copytree(FORMAT_1, tmp_path / "study"))


def test_killed_at_any_moment_it_ends_as_an_unbroken_study(tmp_path, cli):
    whole, killed = make(tmp_path / "whole"), make(tmp_path / "killed")
    whole.run(waves=3)
    (killed.folder / "wait4").touch()
    moments = [
        lambda: len(calls(killed)) == 4,  # in a run
        lambda: killed.status()["runs"]["done"] >= 8,  # in a fit
        lambda: len(killed.status()["waves"]) >= 2,  # about a choice
    ]
    for moment in moments:
        command = [sys.executable, "-m", "hmwave", "run", killed.folder, "--waves", "3"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(moment)
                if len(calls(killed)) == 4:
                    assert killed.status()["runs"] == {"done": 3, "failed": 0, "pending": 5}
                    assert "already running" in cli("propose", killed.folder, status=1).stderr
            finally:
                process.kill()
        finished, made = killed.export().query("status == 'done'"), len(calls(killed))
    killed.run(waves=3)
    assert killed.export().equals(whole.export())
    assert not any(repr(a) in call for a in finished.a for call in calls(killed)[made:])
    assert len(calls(killed)) <= 16 + len(moments)


def test_a_kill_inside_a_commit_is_rolled_back(study):
    before = study.export()
    script = (
        "import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1]); "
        "db.execute('PRAGMA cache_size = 1'); db.execute('DELETE FROM runs'); "
        "db.execute('UPDATE fits SET points = zeroblob(999999)'); os.kill(os.getpid(), 9)"
    )
    ended = subprocess.run([sys.executable, "-c", script, study.folder / "study.db"], check=False)
    assert ended.returncode == -signal.SIGKILL
    assert (study.folder / "study.db-journal").exists()
    assert study.export().equals(before)


@pytest.mark.parametrize("damage", ["noise", "empty", "cut", "page", "text"])
def test_a_damaged_store_is_named_and_left_alone(study, cli, damage):
    path = study.folder / "study.db"
    if damage == "text":
        with closing(sqlite3.connect(path)) as db, db:
            db.execute("UPDATE runs SET outputs = '{\"y\": [' WHERE id = 3")
    good = path.read_bytes()
    bad = {
        "noise": b"not a database" * 999,
        "empty": b"",
        "cut": good[:6000],
        "page": good[:4096] + b"\xff" * 4096 + good[8192:],
    }.get(damage, good)
    path.write_bytes(bad)
    for command in ("status", "run", "propose"):
        assert "is damaged" in cli(command, study.folder, status=1).stderr
    assert path.read_bytes() == bad


def test_a_newer_store_is_refused(study, cli):
    with closing(sqlite3.connect(study.folder / "study.db")) as db:
        db.execute("PRAGMA user_version = 99")
    assert "newer version" in cli("run", study.folder, status=1).stderr


def test_a_full_disk_loses_no_stored_run(study, monkeypatch):
    connect, before = sqlite3.connect, study.export()

    def full(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA max_page_count = 1")
        return db

    many = pd.DataFrame({"a": [i / 300 for i in range(300)], "rate": 1.0, "n": 2, "y": 1.0, "z": 1})
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", full)
        with pytest.raises(hmwave.StoreError, match="disk may be full"):
            study.ingest(many, fit=False)
    assert study.export().equals(before)
    assert study.ingest(many, fit=False) == 300


def test_a_read_only_study_can_be_asked_but_not_changed(study):
    path = study.folder / "study.toml"
    path.write_text(path.read_text().replace("sd = 0.05", "sd = 0.1"))
    script = """if True:
        import os, arviz_stats.base, emcee, filelock
        import hmwave.analyse.points, hmwave.study.proposing
        study = hmwave.Study.open(".")
        if os.geteuid() == 0:  # whom no permission stops; all is imported above
            os.seteuid(65534)
        print(len(study.sample(5)))
        try:
            study.propose()
        except hmwave.StoreError as error:
            print(error)
    """
    for folder in study.folder.parents[:4]:
        if folder.stat().st_uid == os.geteuid() and "pytest" in str(folder):
            folder.chmod(folder.stat().st_mode | 0o011)
    for one in (*study.folder.iterdir(), study.folder):
        one.chmod(0o555)
    ended = subprocess.run(
        [sys.executable, "-c", script],
        cwd=study.folder,
        capture_output=True,
        text=True,
        check=False,
    )
    study.folder.chmod(0o755)
    assert ended.stdout.startswith("5\n"), ended.stderr
    assert "read-only" in ended.stdout


def test_only_run_runs_the_studys_code(study, cli, tmp_path):
    (study.folder / "model.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    points = FORMAT_1 / "check.csv"
    for command, *more in (
        ["status"],
        ["diagnose"],
        ["check", points],
        ["predict", points],
        ["export"],
        ["propose"],
        ["fit"],
        ["retry"],
        ["report"],
    ):
        cli(command, study.folder, *more)
    assert not (tmp_path / "ran").exists()
    cli("run", study.folder, status=2)
    assert (tmp_path / "ran").exists()
