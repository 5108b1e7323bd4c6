"""Finding matches, and losing none: the margin, seeking, near misses, scouting and plateaus."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import t as student

import hmwave
from case_studies.benchmarks.hard import integrate
from case_studies.benchmarks.problems import HARD, true_region
from case_studies.random_functions import RandomFunction
from hmwave.emulate.protocol import chance_below

CHEAP = {"samples": 2}


def uniform(names, count):
    return pd.DataFrame(np.random.default_rng(1).random((count, len(names))), columns=list(names))


def skill(p):
    """A score with a peak that no run of a first design comes near, and a rough flank."""
    squares = sum((p[name] - 0.3) ** 2 for name in "abcdef")
    return 1 - np.sqrt(squares + 0.002) - 0.3 * squares**2


@pytest.fixture(scope="module")
def peak(tmp_path_factory):
    """Its studies' statuses and recalls after one, two and four waves, and the study."""
    box = dict.fromkeys("abcdef", (0, 1))
    folder = tmp_path_factory.mktemp("peak")
    study = hmwave.Study.create(folder, box, {"skill": {"min": 0.88}}, emulator=CHEAP)
    near = 0.3 + 0.24 * (uniform("abcdef", 5000) - 0.5)
    matches = near[skill(near) >= 0.88]
    waves = [(study.run(skill, waves=w), study.check(matches)["nroy"].mean()) for w in (1, 2, 4)]
    return waves, study


@pytest.mark.accuracy
def test_a_target_beyond_every_run_is_neither_ruled_out_nor_loosened(peak):
    (first, recall), *later = peak[0]
    assert recall == 1
    assert first["waves"][0]["widened"]
    assert first["waves"][0]["nroy_fraction"] < 0.7
    assert "discrepancy" not in first["summary"]
    assert "check the targets" not in first["next"]
    assert min(recall for _, recall in later) > 0.97


def test_the_matching_runs_are_counted_ranked_and_spanned(peak, cli):
    study = peak[1]
    status = study.status()
    runs = study.export().set_index("run")
    runs = runs[skill(runs) >= 0.88]
    found = status["matches"]
    assert len(runs) >= 3
    assert sorted(found["runs"]) == runs.index.tolist()
    assert found["runs"][0] in skill(runs).nlargest(3).index  # misfits tie at 0, far inside
    spans = [np.ptp(runs[name]) / np.ptp(left) for name, left in status["ranges"].items()]
    assert found["span"] == pytest.approx(np.median(spans))
    assert f"{len(runs)} runs match, and the best is run {found['runs'][0]}." in status["summary"]
    assert "matching runs" in cli("status", study.folder).output


def test_likely_points_match_more_often_and_as_often_as_they_say(peak, cli, tmp_path):
    study = peak[1]
    cli("sample", study.folder, "--likely", "-n", 500, "--out", tmp_path / "likely.csv")
    likely = pd.read_csv(tmp_path / "likely.csv")
    assert list(likely) == [*"abcdef", "chance"]
    assert len(likely.drop_duplicates()) == 500
    assert likely["chance"].is_monotonic_decreasing
    assert study.check(likely)["nroy"].all()
    share = (skill(likely) >= 0.88).mean()
    assert share > max(0.8, (skill(study.sample(500)) >= 0.88).mean())
    assert likely["chance"].mean() == pytest.approx(share, abs=0.15)


def test_likely_points_come_from_every_part(new_study):
    """The part at a = 0.8 is rough, so the emulator is never as sure of it."""

    def simulate(p):
        return np.abs(p["a"] - 0.5) + 0.03 * (p["a"] > 0.5) * np.sin(40 * p["b"])

    study = new_study("ab", {"y": {"value": 0.3, "sd": 0.004}}, emulator=CHEAP)
    study.run(simulate, waves=2)
    assert 0.25 < (study.sample(100, likely=True)["a"] > 0.5).mean() < 0.75


@pytest.mark.accuracy
def test_seeking_finds_more_matches_than_sharpening_alone(tmp_path):
    def matches(**waves):
        study = HARD["resonance"].create(tmp_path / str(len(waves)), seed=103, **waves)
        study.run(HARD["resonance"].simulate, waves=1)
        outputs = HARD["resonance"].simulate(study.propose(60))
        targets = HARD["resonance"].targets.items()
        return np.all([abs(outputs[k] - t["value"]) <= 3 * t["sd"] for k, t in targets], 0).sum()

    assert matches() >= 5 + matches(criterion="variance")


@pytest.mark.accuracy
def test_a_plateau_does_not_make_the_emulator_sure_of_its_edge(tmp_path):
    study = HARD["bucket"].create(tmp_path, seed=101)
    study.run(HARD["bucket"].simulate, waves=1)
    matches = pd.DataFrame(true_region("bucket")[0], columns=list(HARD["bucket"].parameters))
    assert study.check(matches)["nroy"].mean() > 0.97


@pytest.mark.accuracy
def test_a_region_that_should_hardly_match_is_measured_roughly_but_honestly(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("hmwave.match.explore.importance_sample")
        patch.delattr("hmwave.analyse.ranges.outermost")
        study = HARD["kinetics"].create(tmp_path, seed=103)
        status = study.run(HARD["kinetics"].simulate, waves=1)
    low, high = np.transpose(list(HARD["kinetics"].parameters.values()))
    points = low + (high - low) * uniform(HARD["kinetics"].parameters, 30_000)
    kept = points[study.check(points)["nroy"]]
    least, most = status["waves"][0]["nroy_interval"]
    assert 0.8 * least < len(kept) / len(points) < 1.2 * most
    for name, ends in status["ranges"].items():
        assert kept[name].between(*ends).mean() > 0.99


@pytest.mark.parametrize(("dimensions", "drawn", "seed", "waves"), [(10, 101, 1, 2), (5, 0, 2, 5)])
@pytest.mark.accuracy
def test_a_rough_function_keeps_its_other_peaks_after_runs_have_found_one(
    new_study, dimensions, drawn, seed, waves
):
    function = RandomFunction(dimensions, drawn)
    points = uniform(function.parameters, 40_000)
    matches = points[np.abs(function(points.to_numpy()) - function.targets["y"]["value"]) <= 0.3]
    study = new_study(function.parameters, function.targets, seed=seed)
    assert len(study.run(function.simulate, waves=waves)["matches"]["runs"]) >= 3
    assert study.check(matches)["nroy"].mean() > 0.9


def valleys(p):
    """Two valleys. The second one reaches the target only in a narrow dip at a = 0.8."""
    a = p["a"]
    lift = 0.2 * (a - 0.2) * -np.expm1(-(((a - 0.8) / 0.035) ** 2))
    return np.cos(np.pi * (a - 0.5) / 0.6) ** 2 + 0.003 * np.sin(130 * a) + lift


@pytest.mark.parametrize("criterion", ["auto", "variance"])
def test_a_study_does_not_converge_while_a_near_miss_is_untested(new_study, criterion):
    target = {"y": {"value": 0.05, "sd": 0.01}}
    study = new_study("a", target, waves={"criterion": criterion}, emulator=CHEAP)
    grid = np.linspace(0, 1, 51)
    for a in (grid[np.abs(grid - 0.8) > 0.07], np.linspace(0.125, 0.255, 12)):
        study.ingest(pd.DataFrame({"a": a, "y": valleys({"a": a})}))
    points = uniform("a", 2000)
    matches = points[np.abs(valleys(points) - 0.05) <= 0.03]
    status = study.status()
    assert study.check(matches)["nroy"].mean() < 0.8
    assert status["waves"][-1]["expected_matches"] > 0.95
    assert (status["verdict"], status["waves"][-1]["near_misses"]) == ("continue", 1)
    assert "1 place outside the region" in status["summary"]
    if criterion == "auto":
        assert study.run(valleys)["verdict"] == "converged"
        assert study.check(matches)["nroy"].mean() > 0.97
    else:
        assert 'criterion = "auto"' in status["next"]


FLU = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])


def influenza(p):
    """SIR in the boarding school of 1978 (British Medical Journal, 4 March), which it misfits."""

    def slope(_, state):
        infections = p["beta"] * state[0] * state[1] / 763
        return np.array([-infections, infections - p["gamma"] * state[1]])

    start = np.array([763 - p["start"], p["start"]])
    return {"ill": [state[1] for _, state in integrate(slope, start, range(14), 0.25)]}


@pytest.mark.accuracy
def test_scouting_runs_differ_and_approach_the_data(new_study):
    box = {"beta": (0.5, 4), "gamma": (0.1, 1), "start": (0.1, 5)}
    ill = {"at": list(range(14)), "value": FLU.tolist(), "sd": "8%", "discrepancy": "5%"}
    study = new_study(box, {"ill": ill}, emulator=CHEAP)
    study.run(influenza, waves=1)
    runs = study.propose()
    assert len(runs) == 15
    unit = runs[list(box)].to_numpy() / np.ptp(list(box.values()), axis=1)
    assert np.median(pdist(unit)) > 0.2
    assert pdist(unit).min() > 0.02
    errors = np.abs(np.transpose(influenza(runs)["ill"]) - FLU).mean(axis=1)
    assert np.median(errors) < 0.5 * FLU.mean()


def test_a_target_that_cannot_be_met_still_ends_empty_with_advice(new_study):
    def simulate(p):
        return np.sin(7 * p["a"]) * np.cos(5 * p["b"])

    study = new_study("ab", {"y": {"value": 1.5, "sd": 0.02}}, emulator=CHEAP)
    assert not re.search("discrepancy of", study.run(simulate, waves=1)["summary"])
    status = study.run(simulate)
    assert status["verdict"] == "empty"
    assert status["empty"]["discrepancy"]["y"] > 0.49 / 3  # which the highest peak, of 1, needs


@pytest.mark.parametrize(("keys", "scale"), [({}, "log"), ({"transform": "none"}, "none")])
def test_transform_none_keeps_the_outputs_own_scale(new_study, keys, scale):
    study = new_study("ab", {"y": {"value": 20, "sd": 1} | keys}, emulator=CHEAP)
    study.run(lambda p: np.exp(9 * p["a"] * p["b"]), waves=1)
    assert study.diagnose()["outputs"]["y"]["scale"] == scale


@given(st.floats(-1e12, 1e12))
def test_the_tails_that_guide_seeking_are_students(t):
    assert chance_below(np.array(t)) == pytest.approx(student.cdf(t, 4), rel=1e-9, abs=0)
