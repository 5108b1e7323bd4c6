"""Pairs of features in hard cases, which the gentle simulator of test_pairs.py does not reach."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import hmwave

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")

PEOPLE = 10_000


def epidemic(p):
    """The daily cases of an SIR model, in which five people are infectious at first."""
    susceptible = PEOPLE - 5.0
    infectious = 5.0
    cases = []
    for _ in range(61):
        cases.append(susceptible * -np.expm1(-p["beta"] * infectious / PEOPLE))
        susceptible = susceptible - cases[-1]
        infectious = infectious + cases[-1] - p["gamma"] * infectious
    return {"cases": np.array(cases)}


def uniform(ranges, count):
    rng = np.random.default_rng(0)
    return {name: rng.uniform(*ends, count) for name, ends in ranges.items()}


def band(table, at):
    return table.set_index("at").loc[at, ["lower", "upper"]].to_numpy(float)


def test_a_series_that_spans_decades_is_forecast_as_well_as_its_observed_point(new_study):
    ranges = {"beta": (0.2, 3), "gamma": (0.05, 0.9)}
    value = epidemic({"beta": 0.7, "gamma": 0.25})["cases"][5]
    every = epidemic(uniform(ranges, 200_000))["cases"]
    matching = every[:, np.abs(every[5] / value - 1) <= 0.3]
    right = np.quantile(matching, [0.025, 0.975], axis=1)

    study = new_study(ranges, {"cases": {"at": [5], "value": [value], "sd": "10%"}})
    for waves in (1, 2):
        study.run(epidemic, waves=waves)
        found = study.forecast("cases")
        assert band(found, 5) == pytest.approx(right[:, 5], rel=0.02)
        assert band(found, 5) == pytest.approx(band(study.forecast("cases[5]"), 5))
        assert found["lower"].min() >= 0
        assert found["upper"].max() < PEOPLE
    inside = (found["lower"].values <= matching.T) & (found["upper"].values >= matching.T)
    assert inside.mean() > 0.9
    assert band(found, 20) == pytest.approx(right[:, 20], rel=0.3)


def test_one_wild_run_neither_spoils_a_series_nor_goes_unnamed(new_study):
    ranges = {"A": (1, 3), "k": (0.05, 0.5)}
    times = np.arange(13)

    def decay(p):
        return np.exp(-np.multiply.outer(times, p["k"])) * p["A"]

    observed = decay({"A": 2.0, "k": 0.14})[[1, 4]]
    every = decay(uniform(ranges, 200_000))
    matching = (np.abs(every[[1, 4]].T / observed - 1) <= 0.15).all(axis=1)
    right = np.quantile(every[11, matching], [0.025, 0.975])

    targets = {"y": {"at": [1, 4], "value": observed.tolist(), "sd": "5%"}}
    study = new_study(ranges, targets, waves={"initial": 30})
    wild = study.propose().sort_values("k").iloc[-1]

    def simulate(p):
        return {"y": np.where((times >= 9) & (p["k"] == wild["k"]), 1e9, decay(p))}

    study.run(simulate, waves=1)
    with pytest.warns(
        hmwave.HmwaveWarning, match=rf"contradict the 'y' of run {wild['run']:.0f}\b"
    ):
        found = study.forecast("y")
    assert band(found, 11) == pytest.approx(right, rel=0.05)


@pytest.mark.accuracy
def test_a_forecast_of_counts_is_whole_and_never_negative(new_study):
    times = np.arange(15)

    def counts(p, seed):
        return {"n": np.random.default_rng(seed).poisson(p["a"] * np.exp(-0.4 * times))}

    targets = {"n": {"at": [0], "value": [100], "sd": 1}}
    study = new_study({"a": (50, 150)}, targets, waves={"initial": 200, "replicates": 10})
    study.run(counts, waves=1)
    found = study.forecast("n")
    means = np.outer(study.sample(500)["a"], np.exp(-0.4 * times))
    runs = poisson.rvs(np.repeat(means, 100, axis=0), random_state=0)
    right = np.quantile(runs, [0.025, 0.975], axis=0)
    assert found["lower"].min() == 0
    assert band(found, 13) == pytest.approx(right[:, 13], abs=1)
    assert band(found, 3) == pytest.approx(right[:, 3], rel=0.15)


@pytest.mark.parametrize("count", [19, 22])
def test_other_outputs_leave_a_field_calibration_as_it_is(tmp_path, count):
    temperatures = np.array([1, 4, 9])
    pd.DataFrame({"T": temperatures, "r": 50 + 0.35 * temperatures}).to_csv(
        tmp_path / "field.csv", index=False
    )
    others = [f"m{j}" for j in range(count)]

    def simulate(p):
        r = 50 + p["u"] * p["T"]
        return {"r": r} | {name: (j + 2) * r for j, name in enumerate(others)}

    study = hmwave.Study.create(
        tmp_path,
        {"u": (0, 1)},
        controls={"T": (0, 10)},
        field={"table": "field.csv", "output": "r", "sd": 0.05},
        outputs=others,
    )
    study.run(simulate, waves=1)
    found = study.calibrate(500)["u"]
    assert found.mean() == pytest.approx(0.35, abs=0.001)
    assert found.std() == pytest.approx(0.05 / np.linalg.norm(temperatures), rel=0.15)
