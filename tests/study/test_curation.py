"""Dropping, restoring and correcting runs, and noticing what has changed under a study."""

import errno
import fcntl
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd
import pytest

import hmwave
from hmwave import HmwaveWarning, InputError, SimulatorError, StoreError
from hmwave.study.database import address

TARGET = {"y": {"value": 1, "sd": 0.02}}
SMALL = {"initial": 8, "size": 4}


def runs(n=20, seed=0):
    table = pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=["a", "b"])
    return table.assign(y=table.a + table.b)


@pytest.fixture
def typo(new_study):
    study, table = new_study("ab", TARGET), runs()
    table.loc[6, "y"] *= 10
    with pytest.warns(HmwaveWarning, match="Run 7 looks wrong"):
        study.ingest(table)
    return study


def test_a_typo_is_named_dropped_and_restored(typo, cli, new_study):
    assert [(s["run"], s["outputs"]) for s in typo.diagnose()["suspects"]] == [(7, ["y"])]
    assert "suspect run 7" in typo.status()["summary"]
    before = typo.export()
    cli("drop", typo.folder, 7, "--reason", "a typo")
    assert not typo.status()["fitted"]
    status = typo.fit()
    assert (status["runs"]["done"], status["runs"]["dropped"], status["suspects"]) == (19, 1, [])
    assert status["waves"][0]["nroy_fraction"] == pytest.approx(1 - 0.94**2, rel=0.15)
    assert "Dropped run 7: a typo" in cli("status", typo.folder).output
    assert typo.export().status.tolist() == ["done"] * 6 + ["dropped"] + ["done"] * 13
    with pytest.warns(HmwaveWarning, match="stayed dropped"):
        assert typo.ingest(before[["a", "b", "y"]]) == 0
    (other := new_study("ab", TARGET)).ingest(typo.export(), fit=False)
    assert other.export().equals(typo.export())
    cli("restore", typo.folder, "7")
    assert typo.export().equals(before)


@pytest.mark.parametrize("columns", [["run", "y"], ["a", "b", "y"]])
def test_a_correction_keeps_the_old_value(typo, columns):
    table, wrong = runs().assign(run=range(1, 21))[columns], typo.export().y[6]
    with pytest.raises(InputError, match="--replace"):
        typo.ingest(table)
    assert typo.ingest(table, replace=True) == 1
    assert typo.export().y.tolist() == runs().y.tolist()
    assert typo.export(superseded=True)[["run", "y"]].to_numpy().tolist() == [[7, wrong]]
    assert typo.status()["fitted"]
    assert typo.status()["suspects"] == []


def test_two_corrections_of_one_run_are_refused_and_a_blank_clears_it(typo):
    with pytest.raises(InputError, match="different result"):
        typo.ingest({"run": [7, 7], "y": [1, 2]}, replace=True)
    typo.ingest({"run": [7], "y": [None]}, replace=True, fit=False)
    assert typo.export().status[6] == "failed"


def test_dropped_runs_are_run_again(typo):
    typo.drop([7, 20])
    with pytest.raises(InputError, match="no run 21"):
        typo.drop([1, 21])
    typo.ingest({"run": [20], "y": [runs().y[19] + 1e-3]}, fit=False)
    assert typo.retry([7]) == [7]
    typo.run(lambda p: p["a"] + p["b"], waves=1)
    assert typo.export().y.tolist() == pytest.approx(runs().y.tolist(), abs=2e-3)
    assert typo.export(superseded=True).run.tolist() == [20, 7]


def test_a_corrected_series_stays_on_record(new_study):
    study = new_study("a", {"y": {"at": [1], "value": [1], "sd": 0.1}})
    study.ingest({"run": 1, "a": 0.5, "at": [0, 1, 2], "y": [1, 20, 3]}, fit=False)
    study.ingest({"run": 1, "a": 0.5, "at": [0, 1, 2], "y": [1, 2, 3]}, replace=True, fit=False)
    assert study.export(series=True).y.tolist() == [1, 2, 3]
    assert study.export(series=True, superseded=True).y.tolist() == [1, 20, 3]


def test_a_correction_that_only_adds_a_gap_is_taken(new_study):
    study = new_study("a", {"y": {"at": [0, 1], "value": [1, 2], "sd": 0.1}})
    with_gap = pd.DataFrame({"run": 1, "a": 0.5, "at": [0, 1, 2], "y": [1, None, 3]})
    study.ingest(with_gap.dropna(), fit=False)
    assert study.ingest(with_gap, fit=False) == 0
    assert study.export()["y[1]"].item() == 2
    assert study.ingest(with_gap, replace=True, fit=False) == 1
    assert np.isnan(study.export()["y[1]"].item())
    assert study.export(series=True, superseded=True).y.tolist() == [1, 3]
    # Neither the same again, nor a table that says less, corrects anything.
    assert study.ingest(with_gap, replace=True, fit=False) == 0
    assert study.ingest(with_gap.dropna(), replace=True, fit=False) == 0


def test_a_correction_that_only_adds_a_time_zone_is_taken(new_study):
    study = new_study("a", {"y": {"at": ["2021-03-01T12:00Z"], "value": [1], "sd": 0.1}})
    times = pd.date_range("2021-03-01 06:00", periods=3, freq="6h", tz="UTC")
    rows = pd.DataFrame({"run": 1, "a": 0.5, "time": times, "y": [1, 2, 3]})
    study.ingest(rows, fit=False)
    local = rows.assign(time=times.tz_convert("Asia/Tokyo"))
    assert study.ingest(local, replace=True, fit=False) == 1
    ((_, stored),) = study._workspace().grids("y")
    assert stored.axis.offsets.tolist() == [9 * 3600] * 3


@pytest.mark.parametrize("fill", [-9999, 1e20, float(np.float32(9.96921e36))])
def test_fill_values_are_named_and_then_missing(new_study, fill):
    study, table = new_study("ab", {"y": {"max": 0.5}}), runs()
    table.loc[[2, 9], "y"] = fill
    with pytest.warns(HmwaveWarning, match=r"runs 3, 10, 'y' .* missing = \["):
        study.ingest(table)
    assert {s["run"] for s in study.status()["suspects"]} == {3, 10}
    text = (path := study.folder / "study.toml").read_text()
    path.write_text(f"missing = [{fill:.6g}]\n{text}")
    status = study.fit()
    assert (status["runs"]["failed"], status["suspects"]) == (2, [])
    assert status["waves"][0]["nroy_fraction"] == pytest.approx(0.125, rel=0.15)
    assert study.ingest(table) == 0
    assert study.ingest(runs()[2:3], fit=False) == 1  # a real result takes the marker's place
    path.write_text(text)
    assert study.export().y[[2, 9]].tolist() == [runs().y[2], fill]


def test_coarse_rounding_is_mentioned_and_can_be_kept(new_study):
    study = new_study({"a": (1000, 1030)}, TARGET)
    proposed = study.propose(8)
    table = proposed.assign(a=proposed.a.round(-1), y=1.0)
    with pytest.warns(HmwaveWarning, match="% of the range.*--as-run"):
        study.ingest(table, fit=False)
    assert study.export().a.equals(proposed.a)
    study.ingest(table, as_run=True, fit=False)
    assert study.export().a.equals(table.a)
    assert study.export(superseded=True).a.equals(proposed.a)


@pytest.mark.parametrize(
    ("simulator", "edited"),
    [
        ({"python": "model.py:simulate"}, "model.py"),
        ({"python": "model.py:simulate"}, "helper.py"),
        ({"command": ["sh", "run.sh", "{a}"], "templates": ["deck"]}, "inner.sh"),
        ({"command": ["sh", "run.sh", "{a}"], "templates": ["deck"]}, "deck"),
    ],
)
def test_a_changed_simulator_is_noticed(new_study, simulator, edited):
    study = new_study(
        "a", {"y": {"value": 0.5, "sd": 0.1}}, simulator=simulator, waves={"initial": 4, "size": 1}
    )
    files = {
        "model.py": "import helper\ndef simulate(p): return p['a']\n",
        "helper.py": "k = 1\n",
        "plots.py": "",
        "run.sh": "sh ../../inner.sh $1\n",
        "inner.sh": "printf %f $1 > results.json\n",
        "deck": "{{ a }}\n",
    }
    for name, text in files.items():
        (study.folder / name).write_text(text)
    study.run(waves=1)
    (study.folder / "plots.py").write_text("k = 2\n")
    (study.folder / "helper.py").write_text("k = 1  # a comment\n")
    assert not any("changed" in warning for warning in study.run(waves=2)["warnings"])
    (study.folder / edited).write_text(files[edited] + "k=2\n")
    with pytest.warns(HmwaveWarning, match=f"since runs 1-5, in {edited}.*hmwave drop .* 1-5"):
        status = study.run(waves=3)
    assert status["runs"]["done"] == 6
    assert edited in status["warnings"][-1]


def test_an_edit_during_a_run_is_taken_up(new_study):
    study = new_study("ab", TARGET, waves=SMALL)
    path = study.folder / "study.toml"

    def simulate(p):
        path.write_text(path.read_text().replace("value = 1\n", "value = 0.5\n"))
        return p["a"] + p["b"]

    with pytest.warns(HmwaveWarning, match="edited during the run"):
        study.run(simulate, waves=2)
    assert study.export().y[8:].tolist() == pytest.approx([0.5] * 4, abs=0.1)


def test_a_parameter_added_to_pending_runs_is_refused_first(new_study):
    study, calls = new_study("ab", TARGET), []
    study.propose()
    path = study.folder / "study.toml"
    path.write_text(path.read_text().replace("[parameters]", "[parameters]\nc = [0, 1]"))
    with pytest.raises(InputError, match="previously"):
        study.run(calls.append)
    assert not calls


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("more", "cause"),
    [({"mas": 1}, "no 'mass'. Is it 'mas'"), ({"mass": "heavy"}, "'heavy', which is not a number")],
)
def test_no_budget_is_spent_on_a_target_that_cannot_be_read(new_study, more, cause):
    study = new_study("ab", TARGET | {"mass": {"value": 1, "sd": 1}})
    with pytest.raises(SimulatorError, match=cause):
        study.run(lambda p: {"y": p["a"]} | more)
    assert study.status()["runs"]["done"] == 6


def test_a_target_that_never_has_a_value_stops_after_a_wave(new_study):
    study = new_study("ab", TARGET | {"mass": {"value": 1, "sd": 1}}, waves=SMALL)
    with pytest.warns(HmwaveWarning) as caught:
        assert study.run(lambda p: {"y": p["a"], "mass": np.nan})["runs"]["done"] == 8
    assert any("No run has given 'mass'" in str(each.message) for each in caught)


def test_a_simulator_may_change_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    study = hmwave.Study.create("s", {"a": (0, 1), "b": (0, 1)}, TARGET, waves=SMALL)
    status = study.run(lambda p: os.chdir(tmp_path / "elsewhere") or p["a"] + p["b"], waves=2)
    assert status["runs"]["done"] == 12
    assert not list((tmp_path / "elsewhere").iterdir())


def test_ingests_take_turns(new_study, monkeypatch):
    study = new_study("ab", TARGET)
    monkeypatch.setattr("hmwave.study.database._PATIENCE", 0)
    with ThreadPoolExecutor(8) as threads:
        counts = threads.map(lambda seed: study.ingest(runs(100, seed), fit=False), range(8))
        assert list(counts) == [100] * 8
    assert study.export().run.tolist() == list(range(1, 801))


def test_odd_names(new_study):
    name = "dET_[0.  2.5]"
    study = new_study(["β"], {name: {"value": 0.5, "sd": 0.1}})
    study.ingest({"β": np.linspace(0, 1, 6), name: np.linspace(0, 1, 6)})
    command = [sys.executable, "-m", "hmwave", "status", study.folder]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert b"u03b2" in printed
    assert name.encode() in printed


@pytest.mark.parametrize(
    ("targets", "text"),
    [
        ("obs.csv", "name,value,sd\ny,1,1\nz,1,0"),
        ({"y": {"file": "obs.csv"}}, "at,value,sd\n1,1,1\n2,1,0"),
    ],
)
def test_a_bad_observation_is_blamed_on_its_line(tmp_path, targets, text):
    (tmp_path / "obs.csv").write_text(text)
    with pytest.raises(InputError, match=r"obs\.csv, line 3"):
        hmwave.Study.create(tmp_path, {"a": (0, 1)}, targets)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_a_file_system_without_locks_is_named(new_study, monkeypatch, code, call):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    study = new_study("ab", TARGET)
    monkeypatch.setattr(fcntl, call, refuse)
    with pytest.raises(StoreError, match="no working locks"):
        study.propose()


def test_a_windows_network_folder():
    assert (
        address(PureWindowsPath(r"\\server\share\my study")) == "file:////server/share/my%20study"
    )
    assert address(PureWindowsPath(r"C:\s")) == "file:///C:/s"
