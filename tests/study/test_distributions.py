"""Error models that the study file states: in the region, the posterior and a band for readings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmwave

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
CHEAP = {"samples": 3}
LEVELS = [0.025, 0.5, 0.975]
GRID = np.linspace(0.5, 15, 3000)
TIMES = np.arange(60)
GAPS = np.abs(np.subtract.outer(TIMES, TIMES))


def level_study(new_study, keys, at=TIMES, waves=1):
    study = new_study({"m": (0.5, 15)}, {"y": {"at": at} | keys}, emulator=CHEAP)
    study.run(lambda p: {"y": np.full(60, p["m"])}, waves=waves)
    return study


def laws(rng):
    """For each case: the keys, the law of 60 readings about m, and their draws."""
    covariance = 0.04 * np.eye(60) + np.exp(-GAPS / 6)
    return {
        "lognormal": ({"sd": "20%"}, lambda m: stats.lognorm(0.2, scale=m), 10),
        "poisson": ({}, stats.poisson, 3),
        "negative-binomial": ({"dispersion": 2}, lambda m: stats.nbinom(2, 2 / (2 + m)), 3),
        "normal": (
            {"sd": 0.2, "discrepancy": 1, "length": 6},
            lambda m: stats.norm(m, 1.04**0.5),
            7 + rng.multivariate_normal(np.zeros(60), covariance),
        ),
    }, covariance


@pytest.mark.parametrize("name", ["lognormal", "poisson", "negative-binomial", "normal"])
@pytest.mark.accuracy
def test_the_region_the_posterior_and_readings_agree_with_quadrature(new_study, name):
    rng = np.random.default_rng(1)
    cases, covariance = laws(rng)
    keys, law, truth = cases[name]
    if name == "normal":
        values = truth
        logs = stats.multivariate_normal(values, covariance).logpdf(np.outer(GRID, np.ones(60)))
    else:
        values = law(truth).rvs(60, random_state=rng)
        density = law(GRID).logpdf if name == "lognormal" else law(GRID).logpmf
        logs = density(values[:, None]).sum(axis=0)
    study = level_study(new_study, {"value": values, "distribution": name} | keys, waves=2)
    status = study.status()
    assert (status["verdict"], status["misfit"]) == ("converged", [])

    kept = GRID[logs > logs.max() - 4.5]
    assert status["ranges"]["m"] == pytest.approx(kept[[0, -1]], abs=0.04 * np.ptp(kept))
    runs = study.export()
    assert set(status["matches"]["runs"]) >= set(runs["run"][runs["m"].between(*kept[[1, -2]])])
    assert set(status["matches"]["runs"]) <= set(
        runs["run"][runs["m"].between(*kept[[0, -1]] + [-0.01, 0.01])]
    )

    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    exact = np.interp(LEVELS, np.cumsum(weights), GRID)
    found = study.calibrate(2000)["m"].quantile(LEVELS)
    assert found.tolist() == pytest.approx(exact, abs=0.05 * np.ptp(exact))

    readings = law(rng.choice(kept, 100_000)).rvs(random_state=rng)
    exact = np.quantile(readings, LEVELS)
    band = study.forecast("y[7]", observations=True).iloc[0, 1:].tolist()
    assert band == pytest.approx(exact, abs=0.05 * np.ptp(exact) + (values.dtype.kind == "i"))


@pytest.mark.parametrize("name", ["lognormal", "poisson"])
def test_sds_that_follow_the_readings_get_a_pointer_to_distribution(new_study, name):
    rng = np.random.default_rng(1)
    counts = rng.poisson(3, 60).clip(1)
    keys = {"value": counts, "sd": counts**0.5}
    if name == "lognormal":
        keys = {"value": rng.normal(10, 2, 60), "sd": "20%"}
    status = level_study(new_study, keys, waves=2).status()
    assert status["verdict"] == "continue"
    assert f'distribution = "{name}"' in status["summary"]


@pytest.mark.parametrize("name", ["lognormal", "poisson"])
def test_repeated_readings_all_count(new_study, name):
    values = np.array([2, 5, 3, 1, 4, 6, 2, 3])
    keys = {"value": values, "distribution": name} | ({"sd": "50%"} if name == "lognormal" else {})
    study = level_study(new_study, keys, at=[0, 0, 0, 1, 1, 1, 1, 2], waves=2)
    logs = stats.poisson.logpmf(values[:, None], GRID).sum(axis=0)
    if name == "lognormal":
        logs = stats.lognorm.logpdf(values[:, None], 0.5, scale=GRID).sum(axis=0)
    kept = GRID[logs > logs.max() - 4.5]
    assert study.status()["ranges"]["m"] == pytest.approx(kept[[0, -1]], rel=0.02)


def test_a_single_count_of_zero_is_a_target(new_study):
    study = new_study({"m": (0, 9)}, {"y": {"value": 0, "distribution": "poisson"}}, emulator=CHEAP)
    status = study.run(lambda p: p["m"], waves=2)
    assert status["ranges"]["m"] == pytest.approx([0, -np.log(stats.norm.cdf(-3))], rel=0.06)
    assert study.calibrate(1000)["m"].mean() == pytest.approx(1, abs=0.12)


@pytest.mark.accuracy
def test_a_stochastic_series_noise_is_correlated_across_its_points(new_study):
    def simulate(p, seed):
        rng = np.random.default_rng(seed)
        return {"y": p["m"] + 0.1 * TIMES[:12] + rng.normal(0, 0.4) + rng.normal(0, 0.1, 12)}

    values = simulate({"m": 2}, 5)["y"]
    targets = {"y": {"at": TIMES[:12], "value": values, "sd": 0.01}}
    waves = {"initial": 200, "replicates": 10}
    study = new_study({"m": (-1, 5)}, targets, waves=waves, emulator=CHEAP)
    assert study.run(simulate, waves=1)["misfit"] == []
    draws = study.calibrate(500)["m"]
    assert draws.std() == pytest.approx(0.4, rel=0.2)
    assert draws.mean() == pytest.approx(np.mean(values - 0.1 * TIMES[:12]), abs=0.2)
    # A zigzag is within each reading's own noise, and far beyond what is not shared.
    targets["y"]["value"] = values + 0.6 * (-1) ** TIMES[:12]
    study = hmwave.Study.create(
        study.folder, {"m": (-1, 5)}, targets, waves=waves, emulator=CHEAP, exist_ok=True
    )
    status = study.fit()
    assert status["empty"]
    assert status["misfit"][0]["size"] > 2


def test_a_length_is_in_days_for_dates_in_any_order(new_study):
    def region(index, length):
        values = np.array([5.3, 5.1, 4.6, 4.9, 5.4, 5.0])
        target = {"at": index[::-1], "value": values, "sd": 0.1, "discrepancy": 0.3}
        study = new_study({"m": (3, 7)}, {"y": target | {"length": length}}, emulator=CHEAP)
        study.run(lambda p: {"y": pd.Series(p["m"], index)}, waves=1)
        return study.status()["ranges"]["m"]

    days = np.array([0, 1, 2, 5, 9, 10])
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D")
    assert region(dates, 4) == pytest.approx(region(10 * days, 40), abs=0.01)


def test_a_band_for_readings_follows_a_share_of_the_output(new_study):
    at = [1, 2, 3]
    targets = {"y": {"at": at, "value": 5 * np.exp(at), "sd": "6%", "discrepancy": "8%"}}
    study = new_study({"m": (4.999, 5.001)}, targets | {"z": {"max": 9}}, emulator=CHEAP)
    study.run(lambda p: {"y": p["m"] * np.exp(TIMES[:7]), "z": p["m"]}, waves=1)
    band = study.forecast("y", observations=True)
    shares = band[["lower", "upper"]].to_numpy() / (5 * np.exp(TIMES[:7, None]))
    assert shares == pytest.approx(np.tile([0.804, 1.196], (7, 1)), abs=0.02)
    with pytest.raises(hmwave.InputError, match="'z' has no observed value"):
        study.forecast("z", observations=True)


def test_errors_of_monthly_means_are_not_lent_to_days(new_study):
    days = pd.date_range("2021-01-01", "2021-02-28")
    targets = {"y": {"at": ["2021-01", "2021-02"], "value": 0.5, "sd": 0.1, "period": "mean"}}
    study = new_study("m", targets, emulator=CHEAP)
    study.run(lambda p: {"y": pd.Series(p["m"], days)}, waves=1)
    with pytest.raises(hmwave.InputError, match=r"means over periods.*y\[2021-01\]"):
        study.forecast("y", observations=True)
    assert study.forecast("y[2021-02]", observations=True)["upper"].iloc[0] > 0.85


SERIES = {"at": [1, 2, 3, 4, 5], "value": [3, 0, 2, 5, 1]}


@pytest.mark.parametrize(
    ("target", "said"),
    [
        ({"value": 1, "sd": 1, "discrepancy": "estimate"}, "single number.*shows the trade"),
        ({"at": [1, 2], "value": 1, "discrepancy": "estimate"}, "under 5 values"),
        ({"value": 1, "discrepancy": 1, "length": 2}, "`length` is for a series"),
        (SERIES | {"sd": 1, "length": 2}, "`length` is that of the discrepancy"),
        (SERIES | {"discrepancy": "estimate", "length": 2}, "learns the length too"),
        (SERIES | {"discrepancy": "estimated"}, 'it may be "estimate"'),
        (SERIES | {"discrepancy": 1, "length": 0}, "length: must be greater than 0"),
        (SERIES | {"sd": "20%"}, 'distribution = "poisson" in place of an sd'),
        (SERIES | {"sd": 1, "distribution": "lognormal"}, "needs a value above 0"),
        (SERIES | {"sd": 1, "distribution": "poisson"}, "sets the sd itself"),
        (SERIES | {"distribution": "poison"}, "Did you mean 'poisson'"),
        (SERIES | {"distribution": "negative-binomial"}, "needs `dispersion`"),
        (SERIES | {"distribution": "poisson", "dispersion": 2}, "`dispersion` needs"),
        ({"value": 2.5, "distribution": "poisson"}, "whole number from 0"),
        ({"min": 2, "distribution": "poisson"}, "Remove it from an interval"),
        (SERIES | {"sd": [1, 2], "discrepancy": "estimate"}, "differ below and above"),
    ],
)
def test_an_error_model_that_cannot_hold_is_refused_with_the_remedy(new_study, target, said):
    with pytest.raises(hmwave.InputError, match=said):
        new_study("a", {"y": target})


def test_a_files_discrepancies_do_not_silently_replace_an_estimate(tmp_path):
    (tmp_path / "y.csv").write_text("t,y,discrepancy\n" + "".join(f"{t},2,1\n" for t in range(6)))
    target = {"file": "y.csv", "discrepancy": "estimate"}
    with pytest.raises(hmwave.InputError, match="states one"):
        hmwave.Study.create(tmp_path, {"a": (0, 1)}, {"y": target})
    target["columns"] = {"discrepancy": ""}
    assert hmwave.Study.create(tmp_path, {"a": (0, 1)}, {"y": target}).status()["targets"] == 6


def test_a_series_has_one_error_model(new_study):
    with pytest.raises(hmwave.InputError, match=r"Remove that, or \[errors\]"):
        new_study("a", {"y": SERIES | {"discrepancy": "estimate"}}, errors={"estimate": "noise"})
    points = {"y[1]": {"value": 1, "distribution": "poisson"}, "y[2]": {"value": 1, "sd": 1}}
    with pytest.raises(hmwave.InputError, match="points differ in `distribution`"):
        new_study("a", points)


def test_a_study_with_an_estimated_discrepancy_resumes_as_an_unbroken_one(new_study):
    def runs(*stops):
        values = [5.3, 4.1, 2.6, 2.9, 1.4, 1.0]
        targets = {"y": {"at": range(6), "value": values, "sd": 0.1, "discrepancy": "estimate"}}
        study = new_study({"m": (1, 9)}, targets, emulator=CHEAP)
        for waves in stops:
            hmwave.Study.open(study.folder).run(lambda p: p["m"] * 0.75 ** TIMES[:6], waves=waves)
        return study.export()

    pd.testing.assert_frame_equal(runs(3), runs(1, 2, 3), check_exact=True)
