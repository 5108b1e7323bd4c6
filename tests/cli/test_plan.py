import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import hmwave
from hmwave.cli import main

STATED = "--workers 4 --run-time 10,0 --choose-time 2 --needed 1:6,4:12"


def plan(words, *more):
    return CliRunner().invoke(main, ["plan", *words.split(), *map(str, more)])


def test_stated_times():
    found = json.loads(plan(STATED, "--json").stdout)
    assert [(one["batch"], one["wall_time"]) for one in found["options"]] == [(1, 24), (4, 34)]
    assert found["best_batch"] == 1
    text = plan(STATED).stdout
    assert all(part in text for part in ("24 s", "34 s", "size = 1 and asynchronous = true"))


def test_a_study_gives_what_is_left_out(tmp_path):
    targets = {"y": {"value": 0.5, "sd": 0.05}}
    study = hmwave.Study.create(tmp_path, {"x": (0, 1)}, targets, simulator={"workers": 3})
    assert "--run-time" in plan("", tmp_path).stderr
    study.run(lambda parameters: parameters["x"], waves=2, workers=1)
    timings = study.timings()
    result = plan("--workers 3 --json", tmp_path)
    assert "Assuming 30 runs" in result.stderr
    assert [one["batch"] for one in json.loads(result.stdout)["options"]] == [1, 2, 3]
    result = plan("--workers 1 --run-time 100 --needed 1:3 --json", tmp_path)
    [option] = json.loads(result.stdout)["options"]
    assert option["wall_time"] == pytest.approx(300 + 2 * timings.choose_seconds[0])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--workers 4", "--choose-time and --needed and --run-time"),
        (f"{STATED} --needed 1-6", "as in 1:60,4:80"),
        (f"{STATED} --needed 1:6,1:7", "each batch size once"),
        (f"{STATED} --needed 8:16", "up to 4"),
        (f"{STATED} --run-time long", "as in 600,120"),
        (f"{STATED} --run-time 10,-1", "not negative"),
    ],
)
def test_bad_usage(words, message):
    result = plan(words)
    assert result.exit_code == 2
    assert message in " ".join(result.stderr.split())


@pytest.mark.accuracy
def test_the_case_study_finds_the_papers_best_batches(tmp_path):
    script = Path(__file__).parents[2] / "case_studies/batch_size.py"
    subprocess.run([sys.executable, script, "--quick", "--jobs=1", "--out", tmp_path], check=True)
    best = pd.read_csv(tmp_path / "best.csv").query("spread == 1 and choose == 4")
    assert dict(zip(best["mean"], best["batch"], strict=True)) == {2: 128, 64: 16}
    assert (tmp_path / "figure3.png").exists()
