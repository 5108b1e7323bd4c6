"""The output-weighted criteria, as a study without targets uses them."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import hmwave
from hmwave.design import weighted
from hmwave.design.criteria import CRITERIA
from hmwave.study.snapshot import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")

NAMES = ["us", "us-lw", "ivr", "ivr-iw", "ivr-lw"]
SQUARE = {"a": (0, 1), "b": (0, 1)}
NORMAL = {"range": (-6, 6), "prior": "normal", "mean": 0, "sd": 1}


def wavy(p):
    return {"y": np.sin(5 * p["a"]) * np.cos(3 * p["b"]) + p["a"]}


def started(folder, simulate=wavy, parameters=SQUARE, outputs=("y",), emulator=None, **waves):
    emulator = {"samples": 3} | (emulator or {})
    study = hmwave.Study.create(
        folder, parameters, outputs=outputs, emulator=emulator, waves={"initial": 12} | waves
    )
    study.run(simulate, waves=1)
    return study


def proposed(study, n):
    return study.propose(n).drop(columns="run").to_numpy(dtype=float)


def test_auto_means_ivr_lw(tmp_path):
    auto, named = (proposed(started(tmp_path / c, criterion=c), 3) for c in ("auto", "ivr-lw"))
    np.testing.assert_array_equal(auto, named)
    assert {CRITERIA[name].needs for name in NAMES} == {"nothing"}


@pytest.mark.parametrize("kernel", ["squared-exponential", "matern52"])
@pytest.mark.parametrize(
    ("criterion", "gaussians"),
    [*((name, "bic") for name in NAMES), ("us-lw", "raw"), ("ivr-lw", 2)],
)
def test_a_batch_is_full_and_spread_out(tmp_path, criterion, gaussians, kernel):
    study = started(tmp_path, emulator={"kernel": kernel}, criterion=criterion, gaussians=gaussians)
    points = proposed(study, 5)
    assert points.shape == (5, 2)
    assert pdist(points).min() > 0.05


@pytest.mark.parametrize("kernel", ["squared-exponential", "matern52"])
def test_us_finds_the_largest_predicted_sd(tmp_path, kernel):
    study = started(tmp_path, emulator={"kernel": kernel, "samples": 1}, criterion="us")
    grid = pd.DataFrame(np.mgrid[0:1:41j, 0:1:41j].reshape(2, -1).T, columns=["a", "b"])
    assert study.predict(study.propose(1))["y_sd"][0] >= 0.999 * study.predict(grid)["y_sd"].max()


def test_weights_lead_to_likely_inputs_or_to_unusual_outputs(tmp_path):
    def simulate(p):
        return {"y": p["a"] + 0.3 * np.sin(2 * p["a"]) + 0.05 * np.sin(p["b"])}

    reach = {}
    for name in ("ivr", "ivr-iw", "ivr-lw", "us-lw"):
        study = started(tmp_path / name, simulate, {"a": NORMAL, "b": NORMAL}, criterion=name)
        reach[name] = np.abs(proposed(study, 8)).mean(axis=0)
    assert (reach["ivr-iw"] < 2).all()
    assert (reach["ivr"] > 2.4).all()
    for a, b in (reach["ivr-lw"], reach["us-lw"]):
        assert a > 2.2 > b


def test_pending_runs_are_believed(tmp_path):
    study = started(tmp_path, criterion="ivr", size=4)
    pending, (_, batch) = proposed(study, 4), Snapshot(study).next_batch()
    assert cdist(batch.points, pending).min() > 0.1


@pytest.mark.parametrize(("count", "basis"), [(2, "none"), (5, "pca")])
def test_units_change_nothing(tmp_path, count, basis):
    def choices(unit):
        def simulate(p):
            values = np.sin(3 * p["a"] + np.arange(count) * p["b"])
            return {f"y{i}": value * unit**i for i, value in enumerate(values)}

        names = [f"y{i}" for i in range(count)]
        study = started(tmp_path / str(unit), simulate, outputs=names, emulator={"basis": basis})
        return proposed(study, 3)

    np.testing.assert_allclose(choices(1), choices(1024), atol=1e-3)


@pytest.mark.parametrize("criterion", ["us", "ivr-lw"])
def test_whole_numbers_are_never_run_twice_and_can_run_out(tmp_path, criterion):
    parameters = {name: {"range": (1, 4), "integer": True} for name in "ab"}
    study = started(tmp_path, parameters=parameters, criterion=criterion, size=3)
    assert [wave["runs"] for wave in study.run(wavy, waves=5)["waves"]] == [12, 3, 1]
    assert not study.export().duplicated(["a", "b"]).any()


@pytest.mark.parametrize("criterion", ["us", "ivr", "ivr-lw"])
def test_runs_keep_away_from_failures(tmp_path, criterion):
    def simulate(p):
        return wavy(p) if p["a"] < 0.6 else {}

    study = started(tmp_path, simulate, criterion=criterion, initial=30)
    assert proposed(study, 6)[:, 0].max() < 0.65


def test_a_constant_output_changes_nothing_and_alone_gets_an_even_design(tmp_path):
    without, beside, alone = (
        proposed(started(tmp_path / str(i), lambda p: wavy(p) | {"flat": 7.0}, outputs=names), 4)
        for i, names in enumerate([["y"], ["y", "flat"], ["flat"]])
    )
    np.testing.assert_allclose(beside, without, atol=1e-3)
    assert pdist(alone).min() > 0.1


def test_a_noisy_simulator_gets_a_full_batch(tmp_path):
    rng = np.random.default_rng(0)

    def simulate(p):
        return {"y": p["a"] + rng.normal(0, 0.2)}

    study = started(tmp_path, simulate, emulator={"noisy": True}, criterion="us")
    assert len(proposed(study, 12)) == 12


def test_a_huge_batch_is_topped_up(tmp_path, monkeypatch):
    monkeypatch.setattr(weighted, "_MOST_BELIEVED", 4)
    assert len(proposed(started(tmp_path), 700)) == 700


def test_a_table_of_runs_gives_full_waves(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a", "b"])
    table.assign(**wavy(table)).to_csv(tmp_path / "runs.csv", index=False)
    settings = {"simulator": {"table": "runs.csv"}, "waves": {"initial": 10, "size": 15}}
    study = hmwave.Study.create(tmp_path, SQUARE, outputs=["y"], **settings)
    assert study.run(waves=2)["runs"]["done"] == 25
