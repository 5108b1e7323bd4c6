"""Long series whose emulators are still vague, or whose errors come in bursts."""

import numpy as np
import pytest

import hmwave
from case_studies.benchmarks import error_witnesses, errors
from case_studies.benchmarks.error_witnesses import CATCHMENT, CATCHMENT_BOX, flows
from hmwave.fit.deviance import DevianceEmulator
from hmwave.study.study import current_fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
CHEAP = {"samples": 3}


@pytest.fixture(scope="module")
def storms(tmp_path_factory):
    """A study after one wave, and the rain that drives its simulator."""
    rain, target = error_witnesses.storm_data(107)
    folder = tmp_path_factory.mktemp("storms")
    study = hmwave.Study.create(folder, CATCHMENT_BOX, {"flow": target}, emulator=CHEAP)
    study.run(lambda p: {"flow": flows(p, rain)}, waves=1)
    return study, rain


@pytest.mark.accuracy
def test_the_true_catchment_is_kept_and_its_own_flows_match(storms):
    study, rain = storms
    assert study.status()["misfit"] == []
    assert study.status()["discrepancy"][0]["overdispersion"] > 10
    assert "times less certain" in study.status()["summary"]
    assert "may be none" not in study.status()["summary"]
    assert study.check([CATCHMENT])["nroy"].all()
    training = current_fit(study._workspace()).training
    low, high = training.limits
    own = flows(CATCHMENT, rain)
    assert ((low < own) & (own < high)).all()
    assert training.joint_misfits(own[None]).max() < training.cutoff


@pytest.mark.accuracy
def test_the_region_after_a_restart_is_the_one_that_was_sampled(storms):
    fit = current_fit(hmwave.Study(storms[0].folder)._workspace())
    inside = fit.region().contains(np.random.default_rng(0).random((2000, 4)))
    assert inside.mean() == pytest.approx(fit.sample.fraction, abs=0.05)
    assert fit.region().contains(fit.sample.points).all()
    assert fit.training.deviance_emulators


def test_no_discrepancy_takes_a_flow_below_zero(tmp_path):
    rain, _ = error_witnesses.storm_data(107)
    target = {"at": range(60), "value": flows(CATCHMENT, rain)[:60], "sd": "1%", "discrepancy": 2}
    study = hmwave.Study.create(tmp_path, CATCHMENT_BOX, {"flow": target}, emulator=CHEAP)
    study.run(lambda p: {"flow": flows(p, rain)[:60]}, waves=1)
    band = study.forecast("flow", over="prior", observations=True)
    assert (band["lower"] >= 0).all()
    assert (band["upper"] > 3).all()


@pytest.mark.accuracy
def test_the_deviances_emulator_rules_out_more_and_loses_no_match(monkeypatch):
    (scores,) = error_witnesses.oscillator(101, waves=1)
    monkeypatch.setattr(DevianceEmulator, "learn", lambda *_: None)
    (without,) = error_witnesses.oscillator(101, waves=1)
    assert scores["recall"] > 0.99
    assert scores["share"] < 0.9 * without["share"]


@pytest.mark.accuracy
def test_accurate_emulators_of_the_readings_overrule_that_of_the_deviance(tmp_path, monkeypatch):
    times = np.arange(errors.READINGS)
    values = errors.curve(errors.TRUTH, times) + errors.real_errors("sound", 100)
    target = {"at": times, "value": values, "sd": errors.SD, "discrepancy": 0.01, "length": 5}
    study = hmwave.Study.create(tmp_path, errors.BOX, {"y": target}, emulator=CHEAP)
    study.run(errors.simulate, waves=2)
    asked = []

    def sure_of_a_miss(_, points):
        asked.append(len(points))
        return np.full(len(points), 20.0), np.full(len(points), 0.01)

    monkeypatch.setattr(DevianceEmulator, "predict", sure_of_a_miss)
    assert study.check([errors.TRUTH])["nroy"].all()
    assert asked


@pytest.mark.parametrize("sd", [0.1, 1e-10])
def test_exact_readings_of_two_parameters_that_act_as_one(tmp_path, sd):
    times = np.arange(30)
    target = {"at": times, "value": 0.9 * times, "sd": sd, "discrepancy": "estimate"}
    study = hmwave.Study.create(tmp_path, {"a": [0, 1], "b": [0, 1]}, {"y": target}, emulator=CHEAP)
    status = study.run(lambda p: {"y": (p["a"] + p["b"]) * times}, waves=1)
    assert study.check([{"a": 0.7, "b": 0.2}])["nroy"].all()
    assert sd < 0.1 or "so there may be none" in status["summary"]
