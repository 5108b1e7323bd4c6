"""Questions and refused changes leave a study as it was, byte for byte."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import hmwave
from hmwave.cli import main
from hmwave.match import building
from hmwave.report import page
from hmwave.study.migration import FORMAT

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
HERE = Path(__file__).parent
WRITERS = {"demo", "init", "run", "propose", "ingest", "fit", "drop", "restore", "retry"}
QUESTIONS = {
    "status": [],
    "check": [HERE / "format1/check.csv"],
    "predict": [HERE / "format1/check.csv"],
    "sample": ["-n", 5],
    "diagnose": [],
    "calibrate": ["-n", 20],
    "density": ["y"],
    "forecast": ["y"],
    "explain": [],
    "what-if": ["--scale", 2],
    "worth": ["y", "--measure", "z=0.1"],
    "explore": [],
    "report": [],
    "export": [],
    "plan": ["--choose-time", 1],
}


class Listener(hmwave.Progress):
    def __init__(self):
        self.notes = []

    def note(self, text):
        self.notes.append(text)


def edit(study, old, new):
    path = study.folder / "study.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def change(study, statement):
    with closing(sqlite3.connect(study.folder / "study.db")) as db, db:
        db.execute(statement)


def make_cheap(study):
    """Edit a study, and leave it so few runs that a fit takes little time."""
    change(study, "DELETE FROM runs WHERE id BETWEEN 9 AND 26")
    edit(study, "sd = 0.05", "sd = 5")
    edit(study, "samples = 4", 'samples = 1\nkernel = "matern52"')
    edit(study, "size = 10", "size = 10\nfocus = false")


def stored(study):
    return (study.folder / "study.db").read_bytes()


def store_format(study):
    with closing(sqlite3.connect(study.folder / "study.db")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def copied(source, folder):
    return hmwave.Study.open(shutil.copytree(source, folder), progress=Listener())


@pytest.fixture
def old(tmp_path):
    return copied(HERE / "format1", tmp_path / "old")


@pytest.fixture
def fits(monkeypatch):
    """Grows by one with each fit that is made."""
    made = []
    compute = building.compute
    monkeypatch.setattr(building, "compute", lambda *a, **k: made.append(1) or compute(*a, **k))
    return made


def test_every_command_is_a_writer_or_a_question():
    assert set(main.commands) == WRITERS | set(QUESTIONS)


@pytest.mark.parametrize("state", ["edited", "never fitted"])
@pytest.mark.parametrize("version", [1, FORMAT])
def test_no_question_changes_the_store(old, cli, monkeypatch, version, state):
    if version == FORMAT:
        old.drop(34)
    make_cheap(old)
    if state == "never fitted":
        change(old, "DELETE FROM fits")
    before = stored(old)
    # To save time, all the commands share one object's fit, and the report has one section.
    monkeypatch.setattr(hmwave.Study, "open", lambda *_, **__: old)
    monkeypatch.setattr(page, "SECTIONS", page.SECTIONS[:1])
    for command, words in QUESTIONS.items():
        cli(command, old.folder, *words)
        assert stored(old) == before, command
    plt.close(hmwave.plots.waves(old))
    assert "<" in old._repr_html_()
    assert stored(old) == before
    assert store_format(old) == version
    assert not old.status()["fitted"]
    assert sum("hmwave fit" in note for note in old.progress.notes) == 1


@pytest.mark.parametrize(
    "refused",
    [
        lambda study: study.drop([3, 999]),
        lambda study: study.restore(3),
        lambda study: study.retry([3]),
        lambda study: study.ingest({"run": [3], "y": [-5.0], "z": [1.0]}),
        lambda study: study.run(workers=0),
        lambda study: (study.folder / "model.py").unlink() or study.run(),
    ],
)
def test_a_refused_change_does_not_migrate(old, refused):
    before = stored(old)
    with pytest.raises(hmwave.InputError):
        refused(old)
    assert stored(old) == before


def test_a_writer_with_nothing_to_write_does_not_migrate(old):
    before = stored(old)
    assert len(old.propose()) == 4
    assert old.ingest(old.export(), fit=False) == 0
    assert old.drop([]) == []
    assert stored(old) == before


def test_a_refused_proposal_stores_no_fit(old):
    old.drop(old.propose().run)
    make_cheap(old)
    before = stored(old)
    with pytest.raises(hmwave.InputError, match="limit"):
        old.propose(500_000)
    assert stored(old) == before


def test_an_edit_that_is_checked_and_undone_leaves_no_trace(new_study, tmp_path):
    waves = {"initial": 12, "size": 4}
    study = new_study("ab", {"y": {"value": 0.8, "sd": 0.05}}, waves=waves, emulator={"samples": 2})
    status = study.run(lambda p: p["a"] + p["b"] ** 2, waves=3)
    assert status["verdict"] == "converged"
    untouched = copied(study.folder, tmp_path / "untouched")
    edit(study, "value = 0.8", "value = 1.2")
    assert study.check({"a": [0.95], "b": [0.5]}).nroy.all()
    edit(study, "value = 1.2", "value = 0.8")
    assert not study.check({"a": [0.95], "b": [0.5]}).nroy.any()
    assert study.status() == status
    assert study.fit() == status
    assert study.propose().equals(untouched.propose())


def test_a_readers_fit_is_reused_until_the_study_changes_and_never_by_a_writer(old, fits, tmp_path):
    make_cheap(old)
    unasked = copied(old.folder, tmp_path / "unasked")
    first = old.sample(5)
    pd.testing.assert_frame_equal(old.sample(5), first)
    assert len(fits) == 1
    assert old.fit()["waves"] == unasked.fit()["waves"]
    assert stored(old) == stored(unasked)

    fits.clear()
    point = {"a": [0.3], "rate": [1.0], "n": [2]}
    old.ingest(point | {"y": [1.5], "z": [0.3]}, fit=False)
    uncorrected = old.predict(point).y_mean[0]
    old.ingest({"run": [35], "y": [1.56]}, replace=True, fit=False)
    assert old.predict(point).y_mean[0] > uncorrected + 0.005
    assert len(fits) == 2
