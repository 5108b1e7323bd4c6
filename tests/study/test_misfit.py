"""Models that do not fit: what is said of them, and what an estimated discrepancy does."""

import json
import re
import shutil
import sqlite3

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import hmwave
from case_studies.benchmarks.errors import BOX, TRUTH, curve, real_errors, simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
CHEAP = {"samples": 3}
TIMES = np.arange(60)
EXACT = curve(TRUTH, TIMES)
SOUND = EXACT + real_errors("sound", 100)
SINE = np.sin(2 * np.pi * TIMES / 31)


def observing(folder, values, waves=None, **keys):
    """The study in a folder, with these observations. Any runs that it has are kept."""
    targets = {"y": {"at": TIMES, "value": values, "sd": 0.1} | keys}
    settings = {"emulator": CHEAP, "waves": waves, "exist_ok": True}
    return hmwave.Study.create(folder, BOX, targets, **settings)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    study = observing(tmp_path_factory.mktemp("sound"), SOUND)
    study.run(simulate, waves=2)
    return study


@pytest.fixture
def folder(sound, tmp_path):
    return shutil.copytree(sound.folder, tmp_path / "study")


def best_fit(values, rows=TIMES):
    """The least-squares setting and its standardised residuals, from the simulator itself."""

    def residuals(x):
        return (values - curve(dict(zip(BOX, x, strict=True)), TIMES))[rows] / 0.1

    found = least_squares(residuals, list(TRUTH.values()))
    return found.x, found.fun


def keeps_the_truth(study):
    return study.check([TRUTH])["nroy"].iloc[0]


def test_sound_errors_are_not_flagged(sound):
    status = sound.status()
    assert (status["verdict"], status["misfit"]) == ("converged", [])
    (residuals,) = status["closest_fit"]["residuals"]
    assert residuals["chi_squared"] == pytest.approx(np.sum(best_fit(SOUND)[1] ** 2), rel=0.01)
    assert residuals["freedom"] == 57


def test_correlated_errors_are_reported_and_stop_the_waves(folder, cli):
    values = EXACT + real_errors("correlated", 100)
    status = observing(folder, values).run(simulate)
    residuals = best_fit(values)[1]
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    (entry,) = json.loads(cli("status", folder, "--json").stdout)["misfit"]
    assert list(entry) == ["output", "size", "correlation", "outliers", "discrepancy", "length"]
    assert entry["correlation"] == pytest.approx(correlation, abs=0.01)
    assert (status["verdict"], len(status["waves"])) == ("continue", 2)
    assert status["summary"].startswith("The model does not fit.")
    assert f"correlation of {entry['correlation']:.2f}" in status["summary"]
    assert "Give 'y' discrepancy = \"estimate\"" in status["summary"]
    study = hmwave.Study.open(folder)
    with pytest.warns(hmwave.HmwaveWarning, match="this band is too narrow"):
        study.forecast("y[30]")


def test_an_added_sine_is_measured_located_and_drawn(folder):
    values = SOUND + 0.15 * SINE
    study = observing(folder, values)
    status = study.fit()
    setting, residuals = best_fit(values)
    closest = status["closest_fit"]
    assert list(closest["parameters"].values()) == pytest.approx(setting, rel=0.005)
    (said,) = closest["residuals"]
    assert said["chi_squared"] == pytest.approx(residuals @ residuals, rel=0.01)
    assert f"chi-squared is {said['chi_squared']:.0f} on 57 degrees of freedom" in status["summary"]
    for sign, stretches in ((1, said["too_low"]), (-1, said["too_high"])):
        assert stretches
        for first, last in ([int(name[2:-1]) for name in ends] for ends in stretches):
            assert (sign * residuals[first : last + 1] > -0.05).all()
    above, below = hmwave.plots.residuals(study).axes
    assert above.lines[0].get_ydata() == pytest.approx(values)
    assert above.lines[-1].get_ydata() == pytest.approx(values - 0.1 * residuals, abs=0.003)
    assert below.lines[0].get_ydata() == pytest.approx(0.1 * residuals, abs=0.003)


@pytest.mark.accuracy
def test_an_empty_region_gets_one_discrepancy_for_the_series_and_no_suspect(folder):
    study = observing(folder, SOUND + 0.4 * SINE)
    status = study.run(simulate)
    assert (status["verdict"], status["empty"]["discrepancy"]) == ("empty", {})
    assert status["misfit"][0]["discrepancy"] == pytest.approx(0.3, rel=0.4)
    assert not status["suspects"]
    runs = study.export().set_index("run")
    squares = ((runs.filter(like="y[") - SOUND - 0.4 * SINE) ** 2).sum(axis=1)
    assert squares[status["best_runs"][0]["run"]] < 1.05 * squares.min()
    page = study.report().read_text()
    assert "Does the model fit?" in page
    assert "the closest fit and the observations" in page


@pytest.mark.accuracy
def test_a_discrepancy_for_each_bad_reading_is_no_remedy(folder):
    values = SOUND + 0.4 * SINE
    needed = np.abs(best_fit(values)[1]) / 2.8
    status = observing(folder, values, discrepancy=0.1 * np.sqrt((needed**2 - 1).clip(0))).fit()
    assert status["waves"][-1]["nroy_fraction"] > 0
    assert status["verdict"] == "continue"
    assert "in place of what it has" in status["summary"]


@pytest.mark.parametrize(("time", "error"), [(2, 0.5), (20, 0.5), (50, 0.5), (9, -400)])
@pytest.mark.accuracy
def test_one_bad_reading_is_named_and_loses_nothing(folder, time, error):
    values = np.where(time == TIMES, EXACT + error, SOUND)
    study = observing(folder, values)
    status = study.fit()
    assert status["misfit"][0]["outliers"] == [f"y[{time}]"]
    assert f"'y[{time}]' is" in status["summary"]
    assert status["verdict"] == "continue"
    assert keeps_the_truth(study)
    if error < 0:
        draws = study.calibrate(300)
        setting = best_fit(values, np.delete(TIMES, time))[0]
        assert (np.abs(draws.mean() - setting) < 0.3 * draws.std()).all()


def test_a_stated_nth_names_a_bad_reading_and_still_counts_it(folder):
    study = observing(folder, np.where(TIMES == 20, EXACT + 0.5, SOUND), waves={"nth": 1})
    assert study.fit()["misfit"][0]["outliers"] == ["y[20]"]
    assert not keeps_the_truth(study)


@pytest.mark.accuracy
def test_an_estimated_discrepancy_keeps_the_truth_and_gives_an_honest_band(folder, cli):
    study = observing(folder, SOUND + 0.4 * SINE, discrepancy="estimate")
    status = study.run(simulate, waves=3)
    (learned,) = status["discrepancy"]
    low, high = learned["discrepancy_interval"]
    assert low < 0.4 / 2**0.5 < high
    assert "The discrepancy of 'y' is estimated at" in status["summary"]
    assert (status["verdict"], status["misfit"], status["nth"]) == ("converged", [], 1)
    assert keeps_the_truth(study)
    far = study.check([TRUTH | {"floor": 2.0, "rate": 0.02}]).iloc[0]
    assert (far["nroy"], far["ruled_out_by"]) == (False, "y")
    assert study.check(study.export().set_index("run").loc[status["matches"]["runs"]])["nroy"].all()

    later = np.arange(90)
    real = curve(TRUTH, later) + 0.4 * np.sin(2 * np.pi * later / 31)
    readings = real + np.random.default_rng(0).normal(0, 0.1, 90)
    band = study.forecast("y", observations=True)
    assert pd.Series(readings).between(band["lower"], band["upper"]).mean() > 0.95
    assert (band["upper"] - band["lower"]).median() < 2.5
    alone = study.forecast("y[70]", observations=True)
    assert alone.iloc[0].tolist() == pytest.approx(band.iloc[70].tolist())
    for kind, start in (("png", b"\x89PNG"), ("svg", b"<?xml")):
        cli("forecast", folder, "y[30]", "--observations", "--out", folder / f"f.{kind}")
        assert (folder / f"f.{kind}").read_bytes().startswith(start)


def test_a_study_that_an_earlier_release_scored_is_checked_by_its_next_fit(folder):
    study = observing(folder, EXACT + real_errors("correlated", 100))
    study.fit()
    with sqlite3.connect(folder / "study.db") as store:
        new = ["misfit", "does_not_fit", "needs_edit", "closest_fit", "discrepancy", "ranked"]
        paths = ", ".join(f"'$.{key}'" for key in new)
        store.execute(
            f"UPDATE fits SET emulators = json_remove(emulators, '$.arrays'), "
            f"scores = json_set(json_remove(scores, {paths}), '$.verdict', 'converged')"
        )
    status = study.status()
    assert (status["fitted"], status["verdict"]) == (True, "converged")
    assert "did not check whether the stated errors" in status["warnings"][0]
    assert len(study.sample(5)) == 5
    status = study.fit()
    assert (status["verdict"], status["warnings"], len(status["misfit"])) == ("continue", [], 1)


def test_an_estimate_has_the_units_of_its_readings_and_dates(new_study):
    days = pd.date_range("2021", periods=20)
    target = {"at": days, "value": 1 + SINE[:20], "sd": 0.1, "discrepancy": "estimate"}
    study = new_study({"a": (0, 3)}, {"y": target | {"units": "l/s"}}, emulator=CHEAP)
    summary = study.run(lambda p: pd.Series(p["a"], days), waves=1)["summary"]
    assert re.search(r"estimated at [\d.]+ l/s .* a length of [\d.]+ days", summary)


def test_no_study_converges_without_a_run_that_passes(new_study):
    study = new_study("a", {"y": {"value": 0.5, "sd": 0.001}}, emulator=CHEAP)
    for wave in (np.linspace(0, 1, 12), np.array([0.48, 0.49, 0.51, 0.52])):
        study.ingest({"a": wave, "y": wave})
    assert study.status()["waves"][-1]["expected_matches"] > 0.95
    assert study.status()["verdict"] == "continue"
    study.ingest({"a": [0.5], "y": [0.5]})
    assert study.status()["verdict"] == "converged"


@pytest.mark.parametrize(("b", "verdict"), [(3.1, "continue"), (4.0, "empty")])
def test_single_values_that_conflict_show_their_trade(new_study, b, verdict):
    targets = {"a": {"value": 1, "sd": 0.1}, "b": {"value": b, "sd": 0.2}}
    study = new_study({"x": (0, 3)}, targets, emulator=CHEAP)
    status = study.run(lambda p: {"a": p["x"], "b": 2 * p["x"]})
    # Each is missed least when the other is one sd out.
    misses = {"a": (b - 0.2) / 2 - 1, "b": b - 2 * 1.1}
    said = {entry["output"]: entry["discrepancy"] for entry in status["misfit"]}
    assert status["verdict"] == verdict
    assert (said or status["empty"]["trade"]) == pytest.approx(misses, rel=0.02)
    assert "A discrepancy cannot be learned from single numbers" in status["summary"]
