"""What a study says of itself is checked against the simulator."""

import itertools
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hmwave

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
ONE = {"y": {"value": 1, "sd": 0.02}}
CHEAP = {"samples": 4}


def uniform(names, n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((n, len(names))), columns=list(names))


def edit(study, old, new):
    path = study.folder / "study.toml"
    text = re.sub(old, new, path.read_text(), count=1, flags=re.DOTALL)
    assert text != path.read_text()
    path.write_text(text)


def last(status):
    return status["waves"][-1]


def tent(p):
    return np.minimum(p["a"], 2.4 - p["a"]) + p["b"]


@pytest.mark.parametrize(("low", "high"), [(0, 3), (0.5, 2.2), (1.5, 2.5)])
def test_a_widened_or_moved_range_is_explored_before_any_verdict(new_study, low, high):
    study = new_study("ab", ONE, emulator=CHEAP)
    before = study.run(tent)
    assert (before["verdict"], before["unexplored"]) == ("converged", [])
    edit(study, r"a = \[.*?\]", f"a = [{low}, {high}]")
    status = study.fit()
    assert status["verdict"] == "continue"
    assert status["unexplored"][0]["range"] == pytest.approx([max(low, 1), high], abs=0.05)
    assert "Too few runs have explored 'a'" in status["summary"]
    status = study.run(tent)
    assert status["waves"][len(before["waves"])]["chosen_by"] == "exploring"
    points = uniform("ab", 20_000).assign(a=lambda t: low + (high - low) * t.a)
    assert study.check(points[abs(tent(points) - 1) <= 0.06])["nroy"].mean() > 0.97
    assert status["verdict"] == "converged"


def test_a_narrowed_range_needs_no_exploring(new_study):
    study = new_study("ab", ONE, emulator=CHEAP)
    study.run(tent)
    edit(study, r"a = \[.*?\]", "a = [0.4, 0.5]")
    assert study.fit()["verdict"] == "converged"


def test_an_empty_study_is_not_empty_once_a_range_is_widened(new_study):
    def simulate(p):
        return max(p["a"] - 1.2, 0) + 0.1 * p["a"]

    study = new_study("a", ONE, emulator=CHEAP)
    assert study.run(simulate)["verdict"] == "empty"
    edit(study, r"a = \[.*?\]", "a = [0, 3]")
    assert study.fit()["verdict"] == "continue"
    assert study.run(simulate)["ranges"]["a"] == pytest.approx([2.14 / 1.1, 2.26 / 1.1], abs=0.01)


def only_below_the_diagonal(sign):
    def simulate(p):
        if not p["a"] < p["b"]:
            raise ValueError("a must be below b")
        return p["a"] + sign * p["b"]

    return simulate


def test_the_claim_leaves_out_where_runs_fail(new_study):
    study = new_study("ab", ONE, emulator=CHEAP)
    status, sample = study.run(only_below_the_diagonal(1), waves=3), study.sample(1000)
    runs = (sample.a < sample.b).mean()
    assert last(status)["expected_matches"] == pytest.approx(runs, abs=0.08)
    assert last(status)["expected_failures"] == pytest.approx(1 - runs, abs=0.08)
    assert re.search(r"expected to fail in about \d\d% of the region", status["summary"])


def test_failures_that_strike_at_random_take_nothing_from_the_claim(new_study):
    calls = itertools.count(1)
    status = new_study("ab", ONE, emulator=CHEAP).run(
        lambda p: p["a"] + p["b"] if next(calls) % 5 else np.nan
    )
    assert last(status)["expected_matches"] > 0.97


def test_a_study_stops_if_matches_lie_only_where_runs_fail(new_study):
    study = new_study("ab", {"y": {"value": 0.5, "sd": 0.02}}, emulator=CHEAP)
    status = study.run(only_below_the_diagonal(-1))
    assert (len(status["waves"]), status["verdict"]) == (2, "continue")
    assert last(status)["expected_matches"] < 0.01
    assert "only where runs fail" in status["summary"]
    assert "retry" in status["next"]
    assert len(study.propose(3)) == 3


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.accuracy
def test_the_claim_is_the_chance_of_meeting_all_of_several_vague_targets(new_study, together):
    def simulate(p):
        ripples = [np.sin(997 * p["b"] + (0 if together else 313 * i * p["a"])) for i in range(6)]
        return {f"y{i}": p["a"] + 0.05 * ripple for i, ripple in enumerate(ripples)}

    targets = {f"y{i}": {"value": 0.5, "sd": 0.012} for i in range(6)}
    study = new_study("ab", targets, emulator=CHEAP, waves={"initial": 60, "focus": False})
    status = study.run(simulate, waves=1)
    real = (abs(pd.DataFrame(simulate(study.sample(2000))) - 0.5) <= 0.036).all(axis=1).mean()
    assert last(status)["expected_matches"] == pytest.approx(real, abs=0.07)
    assert (real > 0.2) == together


def test_an_explicit_nth_gives_both_shares(new_study):
    targets = {name: {"value": 0.5, "sd": 0.05} for name in "uv"}
    study = new_study("ab", targets, waves={"nth": 2}, emulator=CHEAP)
    status = study.run(lambda p: {"u": p["a"], "v": p["b"]})
    assert last(status)["expected_matches"] == pytest.approx(0.09 / 0.51, abs=0.04)
    assert last(status)["expected_within_nth"] > 0.99
    assert re.search(
        r"About \d\d% of that should really match, meeting every target; over 99% should miss at "
        "most 1 target, by any amount, which nth = 2 forgives",
        status["summary"],
    )


def test_runs_that_contradict_the_claim_are_told_and_stop_convergence(new_study):
    study = new_study("ab", ONE, emulator=CHEAP)
    assert study.run(tent)["verdict"] == "converged"
    points = study.sample(12)
    study.ingest(points.assign(y=tent(points) + 0.15))
    status = study.status()
    counts = last(status)["contradiction"]
    assert (counts["runs"], counts["passed"], round(counts["expected"])) == (12, 0, 12)
    assert "only 0 of 12" in status["summary"]
    assert status["verdict"] == "continue"


def test_conflicting_targets_are_named_while_the_emulators_are_vague(new_study):
    def simulate(p):
        y1, y2 = 0.04 * np.sin(40 * p["b"]), 0.3 + 0.04 * np.sin(37 * p["c"])
        return {"y1": p["a"] + y1, "y2": p["a"] + y2, "fine": p["b"]}

    values = {"y1": (0.6, 0.01), "y2": (0.7, 0.01), "fine": (0.5, 0.2)}
    targets = {name: {"value": z, "sd": sd} for name, (z, sd) in values.items()}
    study = new_study("abc", targets, emulator=CHEAP)
    status = study.run(simulate, waves=1)
    assert last(status)["nroy_fraction"] > 0
    assert sorted(status["conflict"]["together"]) == ["y1", "y2"]
    assert re.search("A match looks unlikely.*discrepancy of", status["summary"])
    assert status["next"].startswith("check the targets")
    outputs, needed = simulate(uniform("abc", 100_000)), status["conflict"]["discrepancy"]
    met = [abs(outputs[k] - values[k][0]) <= 3 * np.hypot(0.01, d) for k, d in needed.items()]
    assert np.all(met, axis=0).any()


def test_vague_emulators_of_targets_that_agree_are_no_conflict(new_study):
    targets = {name: {"value": 0.5, "sd": 1e-4} for name in ("u", "v")}
    status = new_study("ab", targets, emulator=CHEAP).run(
        lambda p: {
            "u": p["a"] + 0.04 * np.sin(90 * p["b"]),
            "v": p["b"] + 0.04 * np.sin(80 * p["a"]),
        },
        waves=1,
    )
    assert last(status)["expected_matches"] < 0.01
    assert status["conflict"] is None


@pytest.mark.parametrize("noisy", [False, True])
def test_a_valid_but_vague_emulator_is_not_called_good(new_study, noisy):
    study = new_study("ab", {"y": {"value": 0.5, "sd": 0.01}}, emulator=CHEAP | {"noisy": noisy})
    runs = uniform("ab", 60)
    study.ingest(runs.assign(y=runs.a + 0.4 * np.sin(997 * runs.b)))
    entry = study.diagnose()["outputs"]["y"]
    assert entry["verdict"] == "caution"
    assert "valid but vague" in entry["remedy"]


def test_an_emulator_that_is_close_but_not_close_enough_is_vague(new_study):
    study = new_study("ab", {"y": {"value": 0.5, "sd": 1e-4}}, emulator=CHEAP)
    study.run(lambda p: p["a"] + 0.01 * np.sin(997 * p["b"]), waves=1)
    entry = study.diagnose()["outputs"]["y"]
    assert entry["explained"] > 0.99
    assert entry["vagueness"] == pytest.approx(70, rel=0.7)
    assert "valid but vague" in entry["remedy"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("focus", [True, False])
@pytest.mark.accuracy
def test_predictions_of_a_logged_output_that_collapses_stay_sane(new_study, seed, focus):
    def simulate(p):
        return (1 + p["a"]) * 10 ** (-7 / (1 + np.exp(-40 * (p["a"] + p["b"] - 1.45))))

    targets = {"y": {"value": 1.5, "sd": 0.02, "transform": "log"}}
    emulator = CHEAP | {"kernel": "auto" if focus else "squared-exponential"}
    study = new_study("ab", targets, seed=seed, emulator=emulator, waves={"focus": focus})
    study.run(simulate, waves=1)
    points = uniform("ab", 2000)
    table = study.predict(points, quantiles=[0.025, 0.5, 0.975])
    assert table["y_mean"].max() < 10 * study.export()["y"].max()
    assert (table["y_q0.025"] > 0).all()
    assert simulate(points).between(table["y_q0.025"], table["y_q0.975"]).mean() > 0.7
    assert study.diagnose()["outputs"]["y"]["verdict"] != "good"


def test_quantiles_are_gaussian_without_a_scale_and_give_the_noise(new_study, cli, tmp_path):
    study = new_study("a", ONE, emulator=CHEAP | {"noisy": True}, waves={"focus": False})
    a = np.linspace(0, 1, 80)
    study.ingest({"a": a, "y": np.random.default_rng(0).normal(2 * a, 0.1)})
    (points := tmp_path / "points.csv").write_text("a\n0.2\n0.7\n")
    cli("predict", study.folder, points, "--quantiles", "0.1,0.5", "--out", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["a", "y_mean", "y_sd", "y_q0.1", "y_q0.5", "y_noise_sd"]
    assert table["y_q0.1"].to_numpy() == pytest.approx(norm.ppf(0.1, table.y_mean, table.y_sd))
    assert table["y_noise_sd"].to_numpy() == pytest.approx(0.1, rel=0.2)
    assert list(study.predict(points)) == ["a", "y_mean", "y_sd"]
    for bad, remedy in (("95", "between 0 and 1"), ("low", "with commas")):
        assert remedy in cli("predict", study.folder, points, "--quantiles", bad, status=2).output


def field_study(folder, sites, **settings):
    pd.DataFrame({"c": sites, "y": 0.5 + sites}).to_csv(folder / "field.csv", index=False)
    field = {"table": "field.csv", "output": "y", "sd": 0.001, "discrepancy": 0.1}
    return hmwave.Study.create(
        folder, {"t": (0, 1)}, controls={"c": (0, 1)}, field=field, emulator=CHEAP, **settings
    )


def test_repeated_measurements_do_not_shrink_the_discrepancy(tmp_path):
    study = field_study(tmp_path, np.repeat([0.2, 0.8], 25))
    study.run(lambda p: p["t"] + p["c"], waves=1)
    assert study.calibrate(2000)["t"].std() == pytest.approx(0.1 / 2**0.5, rel=0.06)


@pytest.mark.parametrize("criterion", ["ivr", "us", "ivr-lw", "ivr-iw", "imse", "random"])
def test_every_criterion_keeps_a_field_study_at_its_sites(tmp_path, criterion):
    waves = {"criterion": criterion, "initial": 9, "size": 4}
    study = field_study(tmp_path, np.array([0.21, 0.4, 0.83]), waves=waves)
    study.run(lambda p: np.sin(3 * p["t"] + 4 * p["c"]), waves=2)
    assert study.export()["c"].isin([0.21, 0.4, 0.83]).tolist() == [True] * 13


@pytest.mark.parametrize("correlation", [0, 0.3])
def test_nth_forgives_an_outlier_under_a_covariance_too(new_study, correlation):
    targets = {k: {"value": z, "sd": 0.05} for k, z in {"u": 0.5, "v": 0.5, "wild": 9}.items()}
    study = new_study("ab", targets, waves={"nth": 2}, emulator=CHEAP)
    np.savetxt(study.folder / "errors.txt", 0.05**2 * np.where(np.eye(3), 1, correlation))
    with (study.folder / "study.toml").open("a") as file:
        file.write('\n[errors]\ncovariance = "errors.txt"\n')
    status = study.run(lambda p: {"u": p["a"], "v": p["b"], "wild": p["a"] + p["b"]})
    points = uniform("ab", 5000)
    u, v = (points.a - 0.5) / 0.05, (points.b - 0.5) / 0.05
    truth = (abs(u) <= 3) & (abs(v) <= 3)
    if correlation:
        truth &= (u**2 - 2 * correlation * u * v + v**2) / (1 - correlation**2) <= 11.829
    assert status["verdict"] == "converged"
    assert (study.check(points)["nroy"] != truth).sum() <= 3
    assert any("counts every target" in text for text in study.calibrate(100).attrs["warnings"])


def test_the_verdict_follows_the_study_file_without_new_emulators(new_study):
    study = new_study("a", {"y": {"value": 5, "sd": 0.01}}, emulator=CHEAP)
    assert study.run(lambda p: p["a"])["verdict"] == "empty"
    before = (path := study.folder / "study.toml").read_text()
    path.write_text(before + '\n[errors]\nestimate = "noise"\n')
    assert (study.status()["fitted"], study.fit()["verdict"]) == (False, "continue")
    path.write_text(before)
    assert study.fit()["verdict"] == "empty"


WHOLE = {name: {"range": (1, 3), "integer": True} for name in "ij"}


@pytest.mark.parametrize(("value", "verdict"), [(1, "converged"), (1.5, "empty")])
def test_once_every_setting_is_run_the_runs_are_the_answer(new_study, value, verdict):
    def simulate(p):
        return (7 * p["i"] + 3 * p["j"] * p["i"] ** 2) % 5

    study = new_study(WHOLE, {"y": {"value": value, "sd": 0.01}}, emulator=CHEAP)
    status, runs = study.run(simulate), study.export()
    matches = runs[runs.y == value]
    assert (len(runs), status["verdict"]) == (9, verdict)
    assert "Every setting has been run" in status["summary"]
    assert ", ".join(map(str, matches.run)) in status["summary"]
    assert study.check(runs)["nroy"].tolist() == (runs.y == value).tolist()
    if len(matches):
        assert last(status)["expected_matches"] == 1
        assert (simulate(study.sample(200)) == value).all()


def test_a_table_with_no_rows_left_is_not_advised_another_wave(new_study, tmp_path):
    rows = uniform("ab", 12)
    rows.assign(y=rows.a + np.sin(9 * rows.b)).to_csv(tmp_path / "runs.csv", index=False)
    simulator = {"table": str(tmp_path / "runs.csv")}
    status = new_study("ab", ONE, simulator=simulator, emulator=CHEAP).run()
    assert "Every row of the table has been run" in status["summary"]
    assert status["next"].startswith("no run is left")


def test_a_criterion_that_scores_nothing_says_that_it_fell_back(new_study):
    notes = []
    study = new_study("ab", ONE, waves={"criterion": "entropy"}, emulator=CHEAP)
    study.run(lambda p: p["a"] + p["b"], waves=1)
    study.progress.note = notes.append
    assert len(study.propose(5)) == 5
    assert "maximin" in notes[0]


def test_a_posterior_with_few_runs_points_to_eivar(new_study):
    def simulate(p):
        return {"u": np.sin(4 * p["a"]) + p["b"] ** 2, "v": np.cos(3 * p["b"]) * p["a"]}

    targets = {k: {"value": z, "sd": 0.01} for k, z in simulate({"a": 0.3, "b": 0.4}).items()}
    study = new_study("ab", targets, emulator=CHEAP, waves={"criterion": "eivar"})
    study.run(simulate, waves=1)
    assert re.search(
        "holds only [012] run.*eivar", " ".join(study.calibrate(200).attrs["warnings"])
    )
    study.run(simulate, waves=3)
    attrs, runs = study.calibrate(500).attrs, study.export()
    squares = sum(((runs[k] - t["value"]) / 0.01) ** 2 for k, t in targets.items())
    assert attrs["runs_inside"] == pytest.approx((squares <= 9.2).sum(), abs=3)
    assert not attrs["warnings"]


def test_an_earlier_releases_share_is_not_repeated_until_it_is_scored_again(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "study")
    study = hmwave.Study.open(folder)
    before = study.status()
    assert "should really match" not in before["summary"]
    after = json.loads(json.dumps(study.fit()))
    assert "should really match" in after["summary"]
    assert last(after)["nroy_fraction"] == last(before)["nroy_fraction"]
