import io
import json
import os
import pty
import re
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

import hmwave
from hmwave import examples
from hmwave.cli import main


def table(result):
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_demo_ends_with_a_summary_and_a_report(cli, tmp_path):
    result = cli("demo")
    assert "2 separate parts" in result.stdout
    assert "Wave 4: 10 runs" in result.stderr
    assert "<html" in (tmp_path / "hmwave-demo/report.html").read_text()
    status = json.loads(cli("status", "hmwave-demo", "--json").stdout)
    assert status["runs"] == {"done": 50, "failed": 0, "pending": 0}
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(0.044, rel=0.2)
    assert status["waves"][0].keys() >= {
        "wave",
        "runs",
        "matches",
        "nroy_interval",
        "max_sd",
        "crps",
    }
    cli("init", "mine")
    assert "already exists" in cli("demo", "mine", status=2).stderr


@pytest.mark.parametrize("example", examples.NAMES)
def test_every_example_is_a_valid_study(cli, example):
    cli("init", "s", "--example", example)
    assert len(table(cli("propose", "s", "-n", 3))) == 3


def test_the_command_in_a_remedy_adds_a_wave(cli, tmp_path):
    cli("init", "s")
    cli("propose", "s", "-n", 4)
    cli("run", "s", "--waves", 1)
    remedy = hmwave.Study.open("s").diagnose()["outputs"]["flow"]["remedy"]
    assert "Wave 2:" in cli(*re.search("`hmwave (.*)`", remedy)[1].split()).stderr


def test_every_command_of_a_session(cli, tmp_path):
    assert "hmwave run s" in cli("init", "s").stdout
    assert "No wave" in cli("status", "s").stdout
    assert "Next:" in cli("run", "s", "--waves", 1).stdout
    proposed = table(cli("propose", "s", "-n", 4))
    assert list(proposed) == ["run", "x1", "rate"]
    proposed.assign(flow=[None] * 4).to_csv("results.csv")
    assert "4 failed" in cli("ingest", "s", "results.csv", "--no-fit").stderr
    assert "No run of wave 2 succeeded" in cli("fit", "s").stderr
    assert "failed runs" in cli("status", "s").stdout
    cli("retry", "s", 21)
    assert table(cli("export", "s")).status.value_counts().to_dict() == {
        "done": 20,
        "failed": 3,
        "pending": 1,
    }
    cli("sample", "s", "-n", 7, "--out", "points.csv")
    checked = cli("check", "s", "points.csv")
    assert table(checked).nroy.tolist() == [True] * 7
    assert table(checked).second_implausibility.isna().all()
    assert ",true," in checked.stdout
    assert table(cli("predict", "s", "points.csv")).flow_mean.between(0.9, 1.5).all()
    assert "flow" in cli("diagnose", "s").stdout
    assert json.loads(cli("diagnose", "s", "--json").stdout)["outputs"]["flow"]["coverage"] > 0.7
    assert "part of a study" in cli("export", "s", "--out", "s/study.db", status=2).stderr
    assert "no folder" in cli("export", "s", "--out", "nowhere/runs.csv", status=2).stderr


def test_an_empty_region_exits_3(cli, tmp_path):
    cli("init", "s")
    path = tmp_path / "s/study.toml"
    path.write_text(path.read_text().replace("value = 1.2", "value = 9"))
    for command in ("run", "propose", "sample"):
        assert "'flow'" in cli(command, "s", status=3).stderr
    assert json.loads(cli("status", "s", "--json").stdout)["verdict"] == "empty"


def test_commands_that_need_targets_say_so(cli, new_study):
    study = new_study("a", outputs=["y"])
    study.run(lambda p: p["a"] ** 2, waves=1)
    study.export().to_csv("points.csv")
    for words in (["sample"], ["calibrate"], ["check", "points.csv"]):
        assert "targets" in cli(words[0], study.folder, *words[1:], status=2).stderr
    assert "density" in cli("status", study.folder).stdout


def test_failure_messages_cannot_steer_the_terminal(cli, tmp_path):
    cli("init", "s")
    (tmp_path / "s/model.py").write_text("def simulate(p): raise ValueError('\\x1b[2J[red]x[/b]')")
    for result in (cli("run", "s", status=1), cli("status", "s")):
        assert "\\x1b[2J[red]x[/b]" in result.output


def test_a_terminal_gets_a_live_bar(cli):
    cli("init", "s")
    ours, theirs = pty.openpty()
    command, shown = [sys.executable, "-m", "hmwave", "run", "s", "--waves", "1"], b""
    with subprocess.Popen(
        command, stderr=theirs, stdout=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        while b"Next:" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert "━".encode() in shown
    assert b"Wave 1: 20 runs" in shown


def test_a_missing_study_and_debug(cli):
    assert "hmwave init" in cli("status", "nowhere", status=2).stderr
    for words in (["--debug", "status", "nowhere"], ["status", "nowhere", "--debug"]):
        assert type(cli(*words, status=1).exception).__name__ == "InputError"


@pytest.mark.parametrize("command", main.commands)
def test_every_help_has_an_example(cli, command):
    assert f"hmwave {command}" in cli(command, "--help").stdout.partition("Example")[2]


def test_version_and_completion(cli):
    assert hmwave.__version__ in cli("--version").stdout
    asked = {"_HMWAVE_COMPLETE": "bash_complete", "COMP_WORDS": "hmwave di", "COMP_CWORD": "1"}
    assert "diagnose" in CliRunner().invoke(main, env=asked, prog_name="hmwave").stdout


@pytest.mark.parametrize("words", [["--help"], ["status", "s"]])
def test_help_and_status_import_nothing_heavy(cli, words):
    cli("init", "s")
    cli("run", "s", "--waves", 1)
    command = [sys.executable, "-X", "importtime", "-m", "hmwave", *words]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.split("|")[-1].strip().split(".")[0] for line in lines}
    assert "click" in imported
    assert not imported & {"GPy", "sklearn", "scipy", "matplotlib", "pandas"}
