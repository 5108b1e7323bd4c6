"""`Study.density` and `hmwave density`, on simulators whose distributions are known."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmwave
from hmwave.study.scorebook import Scorebook

NORMAL = {"range": (-6, 6), "prior": "normal", "mean": 0, "sd": 1}
SQUARE = {"a": (0, 1), "b": (0, 1)}


def study_of(folder, simulate, parameters, runs=20, emulator=None, **settings):
    emulator = {"samples": 4} | (emulator or {})
    study = hmwave.Study.create(
        folder, parameters, waves={"initial": runs}, emulator=emulator, **settings
    )
    study.run(simulate, waves=1)
    return study


def area(table):
    return np.trapezoid(table["density"], table["value"])


def quantiles(table):
    return pd.DataFrame(table.attrs["quantiles"]).set_index("probability")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    def simulate(p):
        return {"y": 10 + 3 * p["a"] + 4 * p["b"], "flat": 2.5, "zero": 0.0}

    folder, outputs = tmp_path_factory.mktemp("plain"), ["y", "flat", "zero", "absent"]
    with pytest.warns(hmwave.HmwaveWarning, match="absent"):
        return study_of(folder, simulate, {"a": NORMAL, "b": NORMAL}, outputs=outputs)


@pytest.fixture(scope="module")
def matched(tmp_path_factory):
    def simulate(p):
        return {"seen": p["a"], "later": 2 * p["a"], "other": p["b"]}

    parameters = {"a": (0, 1), "b": NORMAL}
    settings = {"targets": {"seen": {"value": 0.5, "sd": 0.02}}, "outputs": ["later", "other"]}
    return study_of(tmp_path_factory.mktemp("matched"), simulate, parameters, **settings)


def test_a_normal_output_out_to_its_far_tails(plain):
    truth = stats.norm(10, 5)
    table = plain.density("y", above=[truth.isf(1e-4), 1e6])
    body = table[table["value"].between(*truth.ppf([1e-4, 1 - 1e-4]))]
    np.testing.assert_allclose(body["density"], truth.pdf(body["value"]), rtol=0.1)
    assert area(table) == pytest.approx(1)
    found = quantiles(table)
    np.testing.assert_allclose(found["value"], truth.ppf(found.index), atol=0.1)
    assert [one["probability"] for one in table.attrs["exceedances"]] == pytest.approx(
        [1e-4, 0], rel=0.05
    )
    assert json.loads(json.dumps(table.attrs)) == table.attrs


def test_the_band_holds_the_truth_and_narrows_with_runs(tmp_path):
    def simulate(p):
        return {"y": np.sin(4 * p["a"]) + np.cos(5 * p["b"]) * p["a"]}

    values = simulate(dict(zip("ab", np.random.default_rng(0).random((2, 10**5)), strict=True)))
    widths = []
    for runs in (10, 25):
        table = study_of(tmp_path / str(runs), simulate, SQUARE, runs, outputs=["y"]).density("y")
        assert table["density"].between(table["lower"], table["upper"]).all()
        found = quantiles(table).loc[0.05:0.95]
        truth = np.quantile(values["y"], found.index)
        assert ((found["lower"] - 0.01 < truth) & (truth < found["upper"] + 0.01)).all()
        widths.append((found["upper"] - found["lower"]).mean())
    assert widths[1] < widths[0] / 3


def test_a_logged_output_with_a_heavy_tail_comes_in_its_own_units(tmp_path):
    targets = {"y": {"value": 1, "sd": 0.1, "transform": "log"}}
    study = study_of(tmp_path, lambda p: {"y": np.exp(2 * p["a"])}, {"a": NORMAL}, targets=targets)
    table, truth = study.density("y", above=500), stats.lognorm(2)
    at = truth.ppf([1e-4, 0.5, 1 - 1e-4])
    np.testing.assert_allclose(np.interp(at, table["value"], table["density"]), truth.pdf(at), 0.1)
    assert table.attrs["exceedances"][0]["probability"] == pytest.approx(truth.sf(500), rel=0.03)
    assert area(table) == pytest.approx(1)


def test_a_warp_that_the_study_finds_is_undone(tmp_path):
    def simulate(p):
        return {"y": 50 - np.exp(4.5 + 3 * np.sin(2.5 * (p["a"] - p["b"])))}

    study = study_of(tmp_path, simulate, SQUARE, targets={"y": {"value": 20, "sd": 0.01}})
    assert Scorebook(study._workspace()).current().regime.models[0].scale.width < 0
    assert quantiles(study.density("y"))["value"][0.5] == pytest.approx(50 - np.exp(4.5), abs=1)


def test_an_output_of_a_basis_with_a_whole_number_parameter(tmp_path):
    def simulate(p):
        return {f"y{i}": i * p["n"] + p["a"] for i in range(4)}

    parameters = {"a": (0, 1), "n": {"range": (0, 3), "integer": True}}
    outputs, emulator = [f"y{i}" for i in range(4)], {"basis": "pca"}
    study = study_of(tmp_path, simulate, parameters, emulator=emulator, outputs=outputs)
    table = study.density("y3", above=[2, 9.5])
    chances = [one["probability"] for one in table.attrs["exceedances"]]
    assert chances == pytest.approx([0.75, 0.125], abs=0.005)
    found = np.interp([2, 3.5], table["value"], table["density"])
    assert found == pytest.approx([0, 0.25], abs=0.03)


@pytest.mark.parametrize(("name", "value"), [("flat", 2.5), ("zero", 0)])
def test_a_constant_output_is_a_spike(plain, name, value):
    with pytest.warns(hmwave.HmwaveWarning, match="Every run gave the same"):
        table = plain.density(name, above=[value - 1, value])
    assert area(table) == pytest.approx(1)
    np.testing.assert_allclose(table["value"], value, atol=1e-5)
    assert [one["probability"] for one in table.attrs["exceedances"]] == pytest.approx([1, 0])


def test_a_forecast_over_the_region_keeps_the_priors(matched):
    later = quantiles(matched.density("later", over="nroy"))["value"]
    np.testing.assert_allclose(later, stats.uniform(0.88, 0.24).ppf(later.index), atol=0.01)
    other = quantiles(matched.density("other", over="nroy"))["value"].loc[0.05:0.95]
    np.testing.assert_allclose(other, stats.norm.ppf(other.index), atol=0.1)


def test_a_forecast_over_the_posterior(matched):
    later = quantiles(matched.density("later", over="posterior"))["value"]
    assert 1e-4 not in later.index  # the sample is too small for it
    later = later.loc[0.05:0.95]
    np.testing.assert_allclose(later, stats.norm(1, 0.04).ppf(later.index), atol=0.006)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"output": "flta"}, "Did you mean 'flat'"),
        ({"output": "absent"}, "Too few runs gave 'absent'"),
        ({"output": "y", "over": "nroy"}, "needs targets"),
        ({"output": "y", "over": "posterior"}, "needs targets"),
        ({"output": "y", "over": "all"}, "prior, nroy, posterior"),
        ({"output": "y", "above": [np.nan]}, "not a finite number"),
        ({"output": "y", "above": "12"}, "not a finite number"),
    ],
)
def test_bad_requests_are_refused(plain, arguments, message):
    with pytest.raises(hmwave.InputError, match=message):
        plain.density(**arguments)


def test_the_command_writes_the_same_table_and_summarises_it(plain, cli):
    result = cli("density", plain.folder, "y", "--above", "10")
    table = pd.read_csv(io.StringIO(result.stdout))
    pd.testing.assert_frame_equal(table, plain.density("y"))
    assert "P(y > 10) = 0.5" in result.stderr or "P(y > 10) = 0.49" in result.stderr
    assert "0.9999" in result.stderr


@pytest.mark.parametrize(
    "words",
    [["sample"], ["check", "points.csv"], ["calibrate"], ["density", "y", "--over", "nroy"]],
)
def test_commands_that_need_targets_say_so(plain, cli, words):
    assert "needs targets" in cli(words[0], plain.folder, *words[1:], status=2).stderr


@pytest.mark.parametrize("constraints", [[], ["p0 + p1 < 19"]])
@pytest.mark.accuracy
def test_narrow_priors_in_a_wide_region_keep_their_distribution(tmp_path, constraints):
    narrow = {"range": (0, 10), "prior": "normal", "mean": 6, "sd": 0.25}
    study = study_of(
        tmp_path,
        lambda p: sum(p.values()),
        {f"p{i}": narrow for i in range(6)},
        runs=45,
        targets={"y": {"min": 5, "max": 58}},
        constraints=constraints,
    )
    truth = stats.norm(36, 0.25 * 6**0.5)
    for over, rarest in {"prior": 1e-4, "nroy": 1e-3}.items():
        band = study.forecast("y", over=over)[["lower", "upper"]].iloc[0]
        assert band.tolist() == pytest.approx(truth.interval(0.95), abs=0.08)
        table = study.density("y", over=over, above=37)
        assert table.attrs["exceedances"][0]["probability"] == pytest.approx(0.051, abs=0.007)
        found = quantiles(table)["value"]
        assert found.index[0] == rarest
        assert found.iloc[0] == pytest.approx(truth.ppf(rarest), abs=0.2)


def test_a_region_far_in_the_priors_tail_claims_no_rare_quantile(tmp_path):
    targets = {"y": {"min": 4}}
    study = study_of(tmp_path, lambda p: p["a"], {"a": NORMAL, "b": NORMAL}, targets=targets)
    found = quantiles(study.density("y", over="nroy"))["value"]
    assert found.index[0] == 0.01
    assert stats.truncnorm(4, 6).cdf(found) == pytest.approx(found.index, abs=0.04)
