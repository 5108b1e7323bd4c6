"""The defaults give right answers on awkward problems."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hmwave
from case_studies import orchidee
from case_studies.benchmarks import problems
from hmwave.fit.training import TrainingSet
from hmwave.match.building import fitter_for
from hmwave.match.predictive import Predictive
from hmwave.match.regime import Regime
from hmwave.match.region import Region

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HALF = {"y": {"value": 0.5, "sd": 0.01}}


def uniform(names, n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((n, len(names))), columns=list(names))


def agreement(study, points, truth):
    """Recall and overlap."""
    kept = study.check(points)["nroy"]
    return (kept & truth).sum() / truth.sum(), (kept & truth).sum() / (kept | truth).sum()


def fraction(study):
    return study.status()["waves"][-1]["nroy_fraction"]


@pytest.mark.parametrize("name", ["cliff", "goldstein"])
@pytest.mark.accuracy
def test_cliffs_and_wide_ranges_need_no_tuning(name, tmp_path):
    score = problems.truth(name).score(problems.BENCHMARKS[name].match(tmp_path, seed=0))
    assert score["recall"] > 0.93
    assert score["overlap"] > 0.7


def test_thin_diagonal(new_study):
    study = new_study("ab", {"y": {"value": 0, "sd": 1e-4}})
    status = study.run(lambda p: p["a"] - p["b"], waves=3)
    assert fraction(study) == pytest.approx(6e-4, rel=0.3)
    points = study.sample(500)
    assert (points.a - points.b).abs().max() < 4e-4
    assert np.histogram(points.a, 5, (0, 1))[0].min() > 60
    assert len(status["parts"]) == 1


@pytest.mark.parametrize("shift", [0, 1e-13, 1e-7])
def test_duplicate_and_nearly_duplicate_runs(new_study, shift):
    study, runs = new_study("ab", HALF), uniform("ab", 25)
    runs = pd.concat([runs, runs[:10] + shift])
    study.ingest(runs.assign(y=runs.a**2 + 0.2 * runs.b))
    points = uniform("ab", 4000, 1)
    recall, overlap = agreement(study, points, abs(points.a**2 + 0.2 * points.b - 0.5) <= 0.03)
    assert recall > 0.98
    assert overlap > 0.95


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_output_that_never_varies(new_study, level):
    met = new_study("a", HALF | {"flat": {"value": level + 0.1, "sd": 0.1}})
    met.run(lambda p: {"y": p["a"], "flat": level}, waves=2)
    assert fraction(met) == pytest.approx(0.06, rel=0.15)
    assert met.diagnose()["outputs"]["flat"]["verdict"] == "good"

    missed = new_study("a", HALF | {"flat": {"value": level + 1, "sd": 0.1}})
    status = missed.run(lambda p: {"y": p["a"], "flat": level}, waves=4)
    assert (status["verdict"], status["empty"]["alone"]) == ("empty", ["flat"])


def test_parameter_with_no_effect_keeps_its_range(new_study):
    study = new_study("ab", HALF)
    ranges = study.run(lambda p: p["a"], waves=2)["ranges"]
    assert ranges["b"] == pytest.approx([0, 1], abs=0.01)
    assert ranges["a"] == pytest.approx([0.47, 0.53], abs=0.002)
    assert study.diagnose()["outputs"]["y"]["important"] == ["a"]


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
@pytest.mark.parametrize("runs", [3, 6])
@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_fewer_runs_than_parameters(new_study, runs, mean):
    names = list("abcdefghij")
    study = new_study(names, {"y": {"value": 5, "sd": 0.1}}, emulator={"mean": mean})
    study.ingest(uniform(names, runs).assign(y=lambda t: t.sum(axis=1)))
    points = uniform(names, 2000, 1)
    assert agreement(study, points, abs(points.sum(axis=1) - 5) <= 0.3)[0] > 0.99
    assert len(study.propose(5)) == 5


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e12, -3e13), (-1, 1e4), (1e60, 0)])
def test_units_and_offsets_change_no_verdict(new_study, scale, offset):
    runs, points = uniform("ab", 40), uniform("ab", 3000, 1)
    runs["y"] = np.exp(4 * runs.a * runs.b) + np.sin(5 * runs.a)
    plain = new_study("ab", {"y": {"value": 4, "sd": 0.1}})
    plain.ingest(runs)
    ends = sorted([offset, offset + scale])
    moved = new_study(
        {"a": ends, "b": (0, 1)}, {"y": {"value": offset + 4 * scale, "sd": abs(scale) / 10}}
    )

    def convert(table):
        return table.assign(a=ends[0] + abs(scale) * table.a)

    moved.ingest(convert(runs).assign(y=offset + scale * runs.y))
    before, after = plain.check(points), moved.check(convert(points))
    assert (before.nroy != after.nroy).sum() <= 1
    assert after.implausibility.to_numpy() == pytest.approx(
        before.implausibility, rel=0.02, abs=0.01
    )
    assert len(moved.propose(5)) == 5


@pytest.mark.parametrize("count", [30, 100])
@pytest.mark.accuracy
def test_true_match_survives_many_noisy_targets(new_study, count):
    rng = np.random.default_rng(count)
    slopes, phases = rng.normal(0, 2, (3, count)), rng.uniform(0, 6, count)
    names, runs = [f"y{i}" for i in range(count)], uniform("abc", 20)

    def outputs(x):
        return np.sin(np.asarray(x) @ slopes + phases)

    # Observation error and emulator error together, at many true settings, for one set of fits.
    study = new_study("abc", {n: {"value": 0, "sd": 0.05} for n in names}, emulator={"samples": 4})
    study.ingest(runs.join(pd.DataFrame(outputs(runs), columns=names)), fit=False)
    state = study._workspace()
    problem, data = state.problem, TrainingSet.of(state.problem, state.runs)
    models = fitter_for(problem, data, 1).fit(data.y)
    kept = []
    for truth in rng.random((60, 3)):
        observed = outputs(truth) + rng.normal(0, 0.05, count)
        bands = replace(data.bands, lower=observed, upper=observed)
        regime = Regime(models, bands, count, problem.nth)
        region = Region(Predictive([regime], [regime]), problem.waves, problem.inputs)
        kept.append(region.contains(truth[None])[0])
    assert np.mean(kept) >= 0.95
    assert study.status()["nth"] == {30: 2, 100: 3}[count]


def test_interval_and_one_sided_targets(new_study):
    study = new_study("ab", {"u": {"min": 0.3, "max": 0.6}, "v": {"max": 0.5}, "w": {"min": 0.1}})
    status = study.run(lambda p: {"u": p["a"], "v": p["b"], "w": p["b"]}, waves=2)
    assert fraction(study) == pytest.approx(0.3 * 0.4, rel=0.12)
    assert status["ranges"]["b"] == pytest.approx([0.1, 0.5], abs=0.005)
    assert status["verdict"] == "converged"


def test_noise_joins_the_spread_and_replicates_are_welcome(new_study):
    study = new_study("a", HALF, emulator={"noisy": True})
    a = np.repeat(np.linspace(0, 1, 30), 4)
    study.ingest({"a": a, "y": a + np.random.default_rng(0).normal(0, 0.04, len(a))})
    assert study.status()["runs"]["done"] == 120
    assert fraction(study) == pytest.approx(6 * np.hypot(0.04, 0.01), rel=0.25)


def test_emulator_that_fails_rules_nothing_out(new_study):
    study = new_study("ab", HALF | {"junk": {"value": 3, "sd": 0.01}})
    runs = uniform("ab", 30)
    junk = np.where(np.arange(30) == 7, 3.0, np.random.default_rng(1).normal(0, 0.01, 30))
    with pytest.warns(hmwave.HmwaveWarning, match="'junk' failed its leave-one-out"):
        study.ingest(runs.assign(y=runs.a, junk=junk))
    assert fraction(study) == pytest.approx(0.06, rel=0.15)
    outputs = study.diagnose()["outputs"]
    assert (outputs["junk"]["verdict"], outputs["y"]["verdict"]) == ("failed", "good")


def test_unreachable_target_is_scouted_then_explained(new_study):
    study = new_study("a", {"y": {"value": 5, "sd": 0.01}})
    assert study.run(lambda p: p["a"], waves=1)["verdict"] == "continue"
    status = study.run(lambda p: p["a"], waves=3)
    assert status["verdict"] == "empty"
    assert status["waves"][1]["chosen_by"] == "scouting"
    assert "'y'" in status["summary"]
    assert status["empty"]["discrepancy"]["y"] == pytest.approx(4 / 3, rel=0.01)
    for refused in (study.propose, study.sample):
        with pytest.raises(hmwave.EmptyRegionError, match="'y'"):
            refused()


def test_targets_that_conflict_are_named_together(new_study):
    targets = {"u": {"value": 0.2, "sd": 0.01}, "v": {"value": 0.8, "sd": 0.01}}
    study = new_study("ab", targets | {"fine": {"value": 0.5, "sd": 1}})
    status = study.run(lambda p: {"u": p["a"], "v": p["a"], "fine": p["b"]}, waves=4)
    assert status["verdict"] == "empty"
    assert (status["empty"]["alone"], sorted(status["empty"]["together"])) == ([], ["u", "v"])


@pytest.mark.accuracy
def test_scouting_finds_a_peak_that_the_first_design_missed(new_study):
    def peak(p):
        return p["a"] + 3 * np.exp(-((p["a"] - 1) ** 2 + (p["b"] - 0.5) ** 2) / 0.02)

    study, runs = new_study("ab", {"y": {"value": 2.5, "sd": 0.05}}), uniform("ab", 20)
    runs["a"] *= 0.5
    study.ingest(runs.assign(y=peak(runs)))
    assert (fraction(study), study.status()["verdict"]) == (0, "continue")
    assert study.run(peak, waves=4)["verdict"] != "empty"
    assert fraction(study) > 0


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
@pytest.mark.accuracy
def test_trench_is_not_declared_empty(new_study, data, tmp_path, monkeypatch):
    monkeypatch.setattr("hmwave.match.explore._MEASURING_DRAWS", (0, 0))  # no volume is needed
    monkeypatch.setattr("hmwave.match.building.POINTS", 200)
    ranges = pd.read_csv(data / "trench/ranges.csv", index_col="name")
    parameters = {name: tuple(ends) for name, ends in ranges.iterrows()}
    targets = pd.read_csv(data / "trench/targets.csv", index_col=0)
    # The three that stand in each other's way: all nineteen take a minute.
    targets.loc[["output5", "output13", "output18"]].to_csv(file := tmp_path / "targets.csv")
    study = new_study(parameters, file, emulator={"samples": 2, "kernel": "matern52"})
    study.ingest(data / "trench/runs.csv")
    assert study.status()["verdict"] == "continue"
    assert len(study.propose(20)) == 20


@pytest.mark.parametrize(("ensemble", "waves"), [("fluxes", 2), ("snow", 3)])
@pytest.mark.accuracy
def test_orchidee_keeps_the_later_matches(data, ensemble, waves):
    last = orchidee.compare(data / "orchidee" / ensemble, waves=waves).iloc[-1]
    assert last.kept >= 0.95 * last.later_matches > 0
    assert 0.5 <= last.ratio <= 2.5
