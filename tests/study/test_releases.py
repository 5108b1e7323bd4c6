"""Studies that earlier releases made open whole, and go on.

The tables beside each study are that release's own answers. Runs must agree exactly. What comes
from emulators need only be close, as the way in which they are combined may improve.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmwave
from hmwave.match import building

HERE = Path(__file__).parent
RUNS = {
    "format1": {"done": 28, "failed": 2, "pending": 4},
    "format2/exact": {"done": 45, "failed": 1, "pending": 3, "dropped": 2},
    "format2/noisy": {"done": 43, "failed": 0, "pending": 3, "dropped": 2},
}
FORMAT_2 = ["format2/exact", "format2/noisy"]

# Older versions of pandas need that argument to read every digit.
pytestmark = pytest.mark.filterwarnings("ignore:The 'float_precision' argument is deprecated")


@pytest.fixture
def study(name, tmp_path):
    return hmwave.Study.open(shutil.copytree(HERE / name, tmp_path / "study"))


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(building, "compute", lambda *_, **__: pytest.fail("it was fitted again"))


def released(name, table):
    return pd.read_csv(HERE / name / f"{table}.csv", float_precision="round_trip")


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("name", RUNS)
def test_every_run_is_there(name, study):
    status = study.status()
    assert status["runs"] == RUNS[name]
    assert status["fitted"]
    assert all("no flow" in failure["reason"] for failure in status["failures"])
    assert_same(study.export(), released(name, "export"))


@pytest.mark.parametrize("name", FORMAT_2)
def test_drops_corrections_and_scores_are_there(name, study):
    status = study.status()
    then = json.loads((HERE / name / "status.json").read_text())
    for key in ("dropped", "verdict", "ranges", "choices"):
        assert status[key] == then[key]
    for key in ("nroy_fraction", "chosen_by", "matches"):
        assert [wave[key] for wave in status["waves"]] == [wave[key] for wave in then["waves"]]
    assert [run["run"] for run in status["best_runs"]] == [run["run"] for run in then["best_runs"]]
    assert released(name, "superseded").run.tolist() == [6]
    assert_same(study.export(superseded=True), released(name, "superseded"))


@pytest.mark.parametrize("name", ["format2/exact"])
def test_every_series_is_there(name, study):
    assert_same(study.export(series=True), released(name, "series"))
    assert_same(study.export(series=True, superseded=True), released(name, "superseded_series"))


@pytest.mark.parametrize("name", RUNS)
def test_the_stored_fit_rules_out_what_it_did(name, study, no_fitting):
    then = released(name, "check")
    now = study.check(then)
    assert now.nroy.tolist() == then.nroy.tolist()
    # Far out, the implausibility is mostly a matter of how the emulator's sd is calibrated.
    assert np.minimum(now.implausibility, 5).tolist() == pytest.approx(
        np.minimum(then.implausibility, 5), rel=0.15, abs=0.1
    )


@pytest.mark.parametrize("name", FORMAT_2)
def test_the_stored_fit_predicts_what_it_did(name, study, no_fitting):
    then = released(name, "predict")
    now = study.predict(then)
    for column in then.filter(like="_mean"):
        assert now[column].tolist() == pytest.approx(then[column], rel=0.01)
    for column in then.filter(like="_sd"):
        ratios = now[column] / then[column]
        assert ratios.between(1 / 3, 3).all()


@pytest.mark.parametrize("name", ["format2/exact"])
def test_the_stored_fit_forecasts_what_it_did(name, study, no_fitting):
    then = released(name, "forecast")
    assert study.forecast("level")["median"].tolist() == pytest.approx(then["median"], rel=0.1)


@pytest.mark.parametrize("name", RUNS)
def test_it_goes_on_for_another_wave(name, study):
    before = released(name, "export")
    status = study.run(waves=4)
    after = study.export()
    assert status["fitted"]
    assert after.wave.max() == 4
    assert status["runs"]["pending"] == 0
    ended = before.status != "pending"
    assert_same(after[: len(before)][ended], before[ended])
    settings = before.columns.intersection(["a", "b", "rate", "n", "soil", "seed"])
    assert_same(after[: len(before)][settings], before[settings])
