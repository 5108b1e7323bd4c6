"""Outputs that some settings do not have, such as a latency with no spike."""

import numpy as np
import pandas as pd
import pytest

import hmwave

BOX = {"I": (0, 2), "g": (0, 2)}
CHEAP = {"samples": 4}
MISS = {"undefined": "miss"}


def cell(p):
    return {"latency": 5 + p["g"] if p["I"] > 1 else None, "gain": 2 * p["g"]}


def cell_study(new_study, **keys):
    """Both targets are met where 0.7 < g < 1.3, and there is a latency in half of that."""
    targets = {"latency": {"value": 6, "sd": 0.1} | keys, "gain": {"value": 2, "sd": 0.2}}
    study = new_study(BOX, targets, emulator=CHEAP, waves={"initial": 40, "size": 20})
    study.run(cell, waves=3)
    return study


def test_without_the_key_they_are_kept_but_not_claimed(new_study):
    study = cell_study(new_study)
    status = study.status()
    wave = status["waves"][-1]
    assert wave["nroy_fraction"] == pytest.approx(0.3, rel=0.1)
    assert wave["expected_matches"] == pytest.approx(0.5, abs=0.06)
    assert wave["undefined"]["outputs"] == ["latency"]
    assert 'undefined = "miss"' in status["summary"]
    assert (study.sample(50, likely=True)["I"] > 1).all()
    assert (study.calibrate(400)["I"] > 0.9).mean() > 0.98


def test_with_the_key_they_are_ruled_out(new_study):
    study = cell_study(new_study, **MISS)
    status = study.status()
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(0.15, rel=0.15)
    assert "undefined" not in status["summary"]
    checked = study.check({"I": [0.5, 1.02, 1.5], "g": [1, 1, 1]})
    assert checked["ruled_out_by"].tolist() == ["latency", "", ""]


def test_a_forecast_does_not_go_where_the_output_is_only_extrapolated(new_study):
    def simulate(p):
        above = p["I"] - p["theta"]
        return {"latency": 10 / (1 + above) if above > 0 else np.nan, "sum": p["I"] + p["theta"]}

    targets = {"latency": {"value": 9.5, "sd": 1} | MISS, "sum": {"value": 2, "sd": 0.1}}
    study = new_study({"I": (0, 2), "theta": (0, 2)}, targets, emulator=CHEAP)
    status = study.run(simulate, waves=5)
    # The region is 0 < I − θ < 7/13 and |I + θ − 2| < 0.3, and these axes double an area.
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(7 / 13 * 0.6 / 2 / 4, rel=0.15)
    assert 9.6 < study.forecast("latency")["upper"].item() < 10.1  # 10, and the emulator's error


@pytest.mark.parametrize("how", ["run", "ingest", "missing"])
def test_a_run_that_lacks_its_only_target_is_evidence_once_the_key_is_added(new_study, how):
    target = {"value": 6, "sd": 0.1}
    settings = {"emulator": CHEAP, "missing": [-999] if how == "missing" else []}
    study = new_study(BOX, {"latency": target}, waves={"initial": 40}, **settings)
    if how == "run":
        study.run(lambda p: {"latency": cell(p)["latency"]}, waves=1)
    else:
        runs = study.propose()
        none = -999 if how == "missing" else np.nan
        study.ingest(runs.assign(latency=(5 + runs["g"]).where(runs["I"] > 1, none)))
    assert study.status()["runs"]["failed"] == 20

    declared = {"latency": target | MISS}
    study = hmwave.Study.create(study.folder, BOX, declared, exist_ok=True, **settings)
    assert study.fit()["runs"] == study.status()["runs"] == {"done": 40, "failed": 0, "pending": 0}
    assert study.check({"I": [0.3, 1.5], "g": [1, 1]})["nroy"].tolist() == [False, True]

    study = hmwave.Study.create(study.folder, BOX, {"latency": target}, exist_ok=True, **settings)
    assert study.status()["runs"]["failed"] == 20


def test_a_crash_is_never_evidence(new_study):
    study = new_study(BOX, {"latency": {"value": 6, "sd": 0.1} | MISS}, emulator=CHEAP)
    status = study.run(lambda p: 5 + p["g"] if p["I"] > 1 else 1 / 0, waves=1)
    assert status["runs"]["failed"] == 10
    assert study.check({"I": [0.3], "g": [1]})["nroy"].item()


def test_gaps_in_the_records_take_nothing_from_the_claim(new_study):
    targets = {"u": {"value": 1, "sd": 0.1}, "v": {"value": 1, "sd": 0.1}}
    study = new_study(BOX, targets, emulator=CHEAP)
    runs = study.propose(40)
    study.ingest(runs.assign(u=runs["I"], v=runs["g"].where(runs["run"] % 3 > 0)))
    wave = study.status()["waves"][-1]
    assert wave["expected_matches"] > 0.97
    assert "undefined" not in wave


def test_a_stated_nth_forgives_a_missing_value_as_any_other_miss(new_study):
    targets = {"latency": {"value": 6, "sd": 0.1} | MISS, "gain": {"value": 2, "sd": 0.2}}
    study = new_study(BOX, targets, emulator=CHEAP, waves={"nth": 2})
    study.run(cell, waves=1)
    assert study.check({"I": [0.3], "g": [1]})["nroy"].item()


def test_a_whole_number_setting_that_had_no_value_is_out(new_study):
    box = {name: {"range": (0, 4), "integer": True} for name in BOX}
    targets = {"latency": {"value": 6, "sd": 0.1} | MISS, "gain": {"value": 2, "sd": 0.2}}
    study = new_study(box, targets, emulator=CHEAP)
    grid = pd.DataFrame([{"I": i, "g": g} for i in range(5) for g in range(5)])
    study.ingest(grid.join(pd.DataFrame([cell(row) for row in grid.to_dict("records")])))
    assert sorted(study.sample(20, likely=True)["I"]) == [2, 3, 4]


def test_the_key_can_be_a_column_of_a_table_of_targets(tmp_path):
    rows = "name,value,sd,undefined,transform\nlatency,6,0.1,Miss,none\ngain,2,0.2,,\n"
    (tmp_path / "targets.csv").write_text(rows)
    study = hmwave.Study.create(tmp_path, BOX, "targets.csv")
    read = [(t.undefined, t.transform) for t in study._workspace().problem.targets.values()]
    assert read == [("miss", "none"), ("unknown", "auto")]
