"""Bad runs are named, and sound ones are not."""

import numpy as np
import pandas as pd
import pytest

from case_studies.benchmarks.suspects import typo
from hmwave.screen.left_out import Residuals
from hmwave.study.study import current_fit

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


def test_a_degraded_group(examined):
    def spoil(table):
        table.loc[40:47, ["y", "z", "w"]] *= 0.93

    study = examined(spoil, "yzw")
    assert named(study) == {(run, "degraded") for run in range(41, 49)}
    assert "Suspect runs" in study.report().read_text()


@pytest.mark.parametrize("shift", [1, -1])
def test_rows_that_slipped(examined, shift):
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


def test_giving_up_runs_removes_their_influence(examined):
    fit = current_fit(examined(lambda table: None)._workspace())
    guarded, y = fit.focus.models[0], fit.training.y.copy()
    own = Residuals(guarded, y)
    y[[4, 9]] *= 1.05  # runs that are given up have no say
    spoilt = Residuals(guarded, y)
    for each in (own, spoilt):
        each.give_up(4)
        each.give_up(9)
    assert spoilt.sizes() == pytest.approx(own.sizes(), rel=0.02, abs=0.02)


@pytest.mark.parametrize(("problem", "seed"), [("cliff", 6), ("borehole", 16), ("franke", 5)])
def test_a_typo_is_found_though_a_cliff_a_log_scale_or_a_corner_could_hide_it(problem, seed):
    assert typo(problem, seed) == [{"first": True, "others": 0}]
