"""`what-if`, against known volumes and against studies whose files really were edited."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import hmwave
from hmwave.match.nested import SCALES

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
TIMES = np.arange(8.0)


def volume(study):
    return study.status()["waves"][-1]["nroy_fraction"]


@pytest.fixture(scope="module")
def slabs(tmp_path_factory):
    """Its region is a box: a within 0.15 of a half, b within 0.06, and c below 0.8."""
    targets = {"y": {"value": 0.5, "sd": 0.03, "discrepancy": 0.04}}
    targets |= {"z.1": {"value": 0.5, "sd": "4%"}, "w": {"max": 0.8}}
    study = hmwave.Study.create(tmp_path_factory.mktemp("s"), dict.fromkeys("abc", (0, 1)), targets)

    def simulate(p):
        return {"y": p["a"], "z.1": p["b"], "w": p["c"], "peak": 10 * p["a"], "s": p["b"] * TIMES}

    study.run(simulate, waves=1)
    return study


@pytest.mark.parametrize(
    ("words", "right"),
    [
        ("", 0.3 * 0.12 * 0.8),
        ("--scale 2", 0.6 * 0.24 * 0.8),
        ("--scale .5", 0.15 * 0.06 * 0.8),
        ("--without y", 0.12 * 0.8),
        ("--without y --without w --scale 2", 0.24),
        ("--without y --without w --without z.1", 1),
        ("--set z.1.sd=10%", 0.3 * 0.3 * 0.8),
        ("--set y.discrepancy=0 --set y.value=0.05 --set w.max=.4", 0.14 * 0.12 * 0.4),
        ("--set z.1.sd=[0.02,0.06] --scale 2 --without w", 0.6 * 0.48),
    ],
)
def test_volumes_are_those_of_the_new_box(slabs, cli, words, right):
    found = json.loads(cli("what-if", slabs.folder, "--json", *words.split()).stdout)
    assert found["nroy_fraction"] == pytest.approx(right, rel=0.12)
    assert found["today"]["nroy_fraction"] == volume(slabs)
    assert found["today"]["ranges"] == slabs.status()["ranges"]
    assert found["expected_matches"] > 0.95


def test_ranges_and_forecasts_are_beside_today_s_and_nothing_changes(slabs, cli):
    before = {path: path.read_bytes() for path in slabs.folder.iterdir() if path.is_file()}
    found = slabs.what_if(scale=2, targets={"z.1": {"sd": 0.01}}, forecast=["peak", "s"])
    assert found["ranges"]["a"] == pytest.approx([0.2, 0.8], abs=0.01)
    assert found["forecasts"]["peak"] == pytest.approx(
        {"lower": 2.15, "median": 5, "upper": 7.85}, abs=0.2
    )
    today = slabs.forecast("peak").iloc[0]
    assert found["today"]["forecasts"]["peak"] == today.drop("at").to_dict()
    assert found["forecasts"]["s"]["at"] == TIMES.tolist()
    assert found["forecasts"]["s"]["upper"] == pytest.approx(0.557 * TIMES, abs=0.05)
    assert found["notes"] == ["The scale leaves 'w' alone: an interval has no spread."]
    assert found["warnings"] == []
    text = cli("what-if", slabs.folder, "--scale", 2, "--forecast", "peak").stdout
    assert "times today's" in " ".join(text.split())
    assert "peak, 95% band" in text
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("--scale 0", "a factor above 0"),
        ("--scale nan", "a factor above 0"),
        ("--without z", "no target 'z'"),
        ("--without peak", "Its targets are 'y', 'z.1', 'w'"),
        ("--set y=1", "TARGET.KEY=VALUE"),
        ("--set y.sdd=1", "'sd'"),
        ("--set y.file=x.csv", "cannot change a target's 'file'"),
        ("--set y.sd=-1", "With that change, targets.y.sd"),
        ("--set y.sd=big", "must be a number"),
        ("--set w.sd=1", "an interval takes no sd"),
        ("--set y.sd=1 --without y", "both changed and left out"),
        ("--forecast pek", "'peak'"),
        ("--out x.csv", "figure"),
        ("--out x.png --scale 2", "takes only --forecast"),
    ],
)
def test_bad_questions_name_the_cause(slabs, cli, words, says):
    assert says in " ".join(cli("what-if", slabs.folder, *words.split(), status=2).output.split())


@pytest.mark.parametrize("given", [{"without": 3}, {"targets": {"y": 1}}, {"scale": "2"}])
def test_bad_arguments_are_input_errors(slabs, given):
    with pytest.raises(hmwave.InputError, match=next(iter(given))):
        slabs.what_if(**given)


def test_the_sweep_follows_the_volume_and_the_band(slabs, cli, tmp_path):
    volumes, band = hmwave.plots.tolerance(slabs, "peak").axes
    scales, percentages = volumes.lines[0].get_data()
    assert scales.tolist() == list(SCALES)
    assert percentages == pytest.approx(100 * 0.0288 * scales**2, rel=0.25)
    assert band.dataLim.y1 == pytest.approx(5 + 0.95 * 4.5, abs=0.3)
    cli("what-if", slabs.folder, "--forecast", "s", "--out", tmp_path / "sweep.svg")
    assert (tmp_path / "sweep.svg").exists()


def test_an_empty_region_comes_back_and_a_full_one_can_go(new_study):
    targets = {"y": {"value": 0.3, "sd": 0.02}, "z": {"value": 0.5, "sd": 0.02}}
    study = new_study("ab", targets)
    assert study.run(lambda p: {"y": p["a"], "z": p["a"]}, waves=4)["verdict"] == "empty"
    found = study.what_if(scale=2, forecast="y")
    assert found["nroy_fraction"] == pytest.approx(0.04, rel=0.15)
    assert found["summary"].endswith("Today nothing is.")
    assert found["today"]["forecasts"] == found["today"]["ranges"] == {}
    assert found["forecasts"]["y"]["median"] == pytest.approx(0.4, abs=0.01)
    assert study.what_if(scale=1.2)["summary"].startswith("Nothing would be left.")
    assert hmwave.plots.tolerance(study).axes[0].lines[0].get_xdata().tolist() == [2, 3]


def test_it_says_when_the_answer_lies_where_the_emulators_are_poor(new_study):
    """The second output is smooth where the first is met, and rough elsewhere."""

    def simulate(p):
        return {"y": p["a"], "z": p["b"] + max(p["a"] - 0.3, 0) * np.sin(40 * p["a"] * p["b"])}

    targets = {"y": {"value": 0.1, "sd": 0.02}, "z": {"value": 0.5, "sd": 0.02}}
    study = new_study("ab", targets)
    study.run(simulate, waves=3)
    assert study.what_if(scale=1.5)["warnings"] == []
    found = study.what_if(without="y")
    assert "The emulators are poor there" in found["warnings"][0]
    a, b = np.random.default_rng(0).random((2, 100_000))
    right = np.mean(np.abs(b + (a - 0.3).clip(0) * np.sin(40 * a * b) - 0.5) < 0.06)
    assert found["nroy_fraction"] > 1.25 * right


def line(p):
    return {"s": p["a"] + p["b"] * TIMES / 7, "y": p["a"] - p["b"]}


def series_study(new_study, **keys):
    seen = {"at": TIMES.tolist(), "value": (0.5 + TIMES / 14).tolist(), "sd": 0.02} | keys
    study = new_study("ab", {"s": seen, "y": {"value": 0, "sd": 0.02}})
    study.run(line, waves=2)
    return study


@pytest.mark.accuracy
def test_a_joint_test_changes_as_it_would_in_the_file(new_study):
    study = series_study(new_study, discrepancy=0.03, length=3)
    questions = [
        (
            {"scale": 2, "targets": {"y": {"sd": 0.01}}},
            {"sd": 0.04, "discrepancy": 0.06, "length": 3},
        ),
        ({"targets": {"s": {"length": 20}}}, {"discrepancy": 0.03, "length": 20}),
        ({"without": ["s[0]", "s[1]"]}, {"discrepancy": 0.03, "length": 3}),
    ]
    questions[2][1]["value"] = [np.nan, np.nan, *(0.5 + TIMES[2:] / 14).tolist()]
    for change, keys in questions:
        right = volume(series_study(new_study, **keys))
        assert study.what_if(**change)["nroy_fraction"] == pytest.approx(right, rel=0.15), change
    assert study.what_if(without="s")["nroy_fraction"] == pytest.approx(0.1164, rel=0.1)


def test_counts_are_scaled_through_their_deviance(new_study):
    targets = {"n": {"value": 400, "distribution": "poisson"}}
    study = new_study({"mean": (100, 900)}, targets)
    study.run(lambda p: p["mean"], waves=1)
    means = np.linspace(100, 900, 10_000)
    deviances = 2 * (means - 400 + 400 * np.log(400 / means))
    assert study.what_if(scale=2)["nroy_fraction"] == pytest.approx(
        np.mean(deviances < 36), rel=0.1
    )


@pytest.mark.accuracy
def test_one_grid_of_two_can_be_changed_or_left_out(tmp_path):
    ones = xr.DataArray(np.ones((3, 3)), {"y": [1, 2, 3], "x": [1, 2, 3]}, ["y", "x"])
    xr.Dataset({"A": ones / 2, "B": ones / 2}).to_netcdf(tmp_path / "seen.nc")

    def made(name, **sds):
        (tmp_path / name).mkdir()
        shutil.copy(tmp_path / "seen.nc", tmp_path / name)
        targets = {grid: {"file": "seen.nc", "sd": sd} for grid, sd in sds.items()}
        study = hmwave.Study.create(tmp_path / name, dict.fromkeys("ab", (0, 1)), targets)
        study.run(lambda p: {"A": p["a"] * ones, "B": p["b"] * ones}, waves=1)
        return study

    study = made("today", A=0.06, B=0.06)
    assert list(study.explain()["targets"]) == ["A + B"]
    assert study.explain("A")["importance"]["A"]["a"] > 0.9
    for change, sds in [
        ({"without": "B"}, {"A": 0.06}),
        ({"targets": {"B": {"sd": 0.2}}}, {"A": 0.06, "B": 0.2}),
        ({"scale": 2}, {"A": 0.12, "B": 0.12}),
    ]:
        right = volume(made(next(iter(change)), **sds))
        assert study.what_if(**change)["nroy_fraction"] == pytest.approx(right, rel=0.15), change
    found = study.what_if(without=["A", "B"], forecast="A")
    assert found["nroy_fraction"] == 1
    assert found["forecasts"]["A"]["upper"] == pytest.approx([0.975] * 9, abs=0.03)
    cells = study.worth("a", {"A": 0.0, "B": 0.0})
    assert cells["measurement"][0].startswith("A[y=")
    assert cells["variance_removed"].tolist() == pytest.approx([1] * 9 + [0] * 9, abs=0.03)
    assert study.worth("B", {"b": 0.0})["variance_removed"][0] > 0.97
    with pytest.raises(hmwave.InputError, match="'A' is a grid, and the page has no maps"):
        study.explore(outputs="A")
