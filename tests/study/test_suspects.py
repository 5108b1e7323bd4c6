"""Bad runs are named, and sound ones are not."""

import numpy as np
import pandas as pd
import pytest

from case_studies.benchmarks.suspects import trial
from hmwave.screen.outliers import find_outliers, wild_runs
from hmwave.screen.verdict import contradicted

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")


@pytest.fixture
def examined(new_study):
    def examine(spoil, outputs="y", seed=0):
        table = pd.DataFrame(np.random.default_rng(seed).random((60, 3)), columns=list("abc"))
        a, b, c = table.to_numpy().T
        every = {"y": 2 + np.sin(3 * a) + b * c, "z": 1 + np.exp(a - b) + c, "w": 3 + a * b - c**2}
        table = table.assign(**{name: every[name] for name in outputs})
        spoil(table)
        study = new_study("abc", outputs=list(outputs))
        study.ingest(table)
        return study

    return examine


def named(study):
    return {(each["run"], each["kind"]) for each in study.status()["suspects"]}


@pytest.mark.parametrize(("rows", "factor"), [([11], 10), ([11], -1), ([3, 30, 41], 0.1)])
def test_wild_results(examined, rows, factor):
    def spoil(table):
        table.loc[rows, "y"] *= factor

    assert named(examined(spoil)) == {(row + 1, "outlier") for row in rows}


@pytest.mark.accuracy
def test_a_degraded_group(examined):
    def spoil(table):
        table.loc[40:47, ["y", "z", "w"]] *= 0.93

    study = examined(spoil, "yzw")
    assert named(study) == {(run, "degraded") for run in range(41, 49)}
    assert "Suspect runs" in study.report().read_text()


@pytest.mark.parametrize("shift", [1, -1])
def test_misaligned_rows(examined, shift):
    def spoil(table):
        table.loc[25:, "y"] = np.roll(table.y[25:], shift)

    status = examined(spoil).status()
    assert min(each["run"] for each in status["suspects"]) == pytest.approx(26, abs=2)
    assert f"1 row {'below' if shift > 0 else 'above'}" in status["warnings"][0]


@pytest.mark.parametrize("edge", [1.5, 2.1, 2.3])
def test_a_cliff_is_no_bad_run(examined, edge):
    def jump(table):
        over = table.a + table.b + table.c > edge
        assert over.sum() > 1
        table.loc[over, ["y", "z"]] += 20

    assert not named(examined(jump, "yz"))


@pytest.mark.parametrize(("problem", "seed"), [("cliff", 6), ("borehole", 16), ("franke", 5)])
def test_a_typo_is_found_though_a_cliff_a_log_scale_or_a_corner_could_hide_it(problem, seed):
    (row,) = trial("typo", problem, 60, seed)
    assert (row["found"], row["false"]) == (1, 0)


def test_a_bad_run_is_named_among_many_runs_and_beside_missing_or_constant_outputs():
    x = np.random.default_rng(0).random((700, 2))
    y = np.column_stack([np.sin(3 * x[:, 0]) + x[:, 1], np.ones(700), np.full(700, np.nan)])
    y[::7, 0] = np.nan
    y[40, 0] = 30
    found = find_outliers(x, y, np.full(y.shape, np.nan))
    assert [(each.row, each.columns) for each in found] == [(40, [0])]


X = np.random.default_rng(0).random((30, 2))
DAYS = np.arange(13)


def decay():
    return (1 + 4 * X[:, :1]) * np.exp(-0.5 * X[:, 1:] * DAYS)


def epidemic():
    beta = 0.2 + 2.8 * X[:, 0]
    gamma = 0.05 + 0.85 * X[:, 1]
    susceptible = np.full(len(X), 9995.0)
    infected = np.full(len(X), 5.0)
    cases = []
    for _ in range(60):
        cases.append(-susceptible * np.expm1(-beta * infected / 1e4))
        susceptible = susceptible - cases[-1]
        infected = infected * np.exp(-gamma) + cases[-1]
    return np.transpose(cases)


def counts():
    return np.random.default_rng(1).poisson(decay()).astype(float)


@pytest.mark.parametrize("series", [decay, epidemic, counts])
@pytest.mark.parametrize("value", [1e9, -1e300])
def test_a_series_that_blows_up_is_wild(series, value):
    y = series()
    y[7, 9:] = value
    y[3, 5:] = np.nan
    assert wild_runs(X, y) == [7]
    assert wild_runs(X, y[:, 10:11]) == [7]


@pytest.mark.parametrize(
    "y",
    [
        epidemic(),
        counts(),
        np.exp(20 * X[:, :1] * DAYS),
        np.exp(20 * X[:, :1] * DAYS) - 5,
        decay() + 1e4 * (X.sum(axis=1, keepdims=True) > 1.5),
        np.eye(30, 1),
        np.full((30, 2), np.nan),
    ],
    ids=["epidemic", "counts", "growth", "growth from below 0", "cliff", "rare event", "missing"],
)
def test_sound_series_are_not_wild(y):
    assert wild_runs(X, y) == []


@pytest.mark.parametrize(("size", "searched", "is_named"), [(10, 1, 1), (10, 999, 0), (20, 999, 1)])
def test_the_oddest_of_many_outputs_must_be_odder(size, searched, is_named):
    rng = np.random.default_rng(0)
    y = rng.choice([-1.0, 1.0], 60)
    y[7] = size
    assert contradicted(rng.random((60, 3)), y, np.array([7]), searched).any() == is_named


@pytest.mark.parametrize(("on_ring", "seed"), [(10, 0), (300, 1)])
def test_a_run_near_the_zero_of_a_sum_of_squares_is_sound(on_ring, seed):
    """Later runs lie on a ring of matches, where the logarithm is as smooth as the output."""
    rng = np.random.default_rng(seed)
    x = rng.random((16, 2))
    x[0] = 0.5 + rng.normal(0, 0.04, 2)
    angle, radius = rng.uniform(0, 2 * np.pi, on_ring), rng.uniform(0.27, 0.36, (on_ring, 1))
    x = np.vstack([x, 0.5 + radius * np.column_stack([np.cos(angle), np.sin(angle)])])
    y = ((x - 0.5) ** 2).sum(axis=1)
    assert not contradicted(x, y, np.arange(4)).any()
