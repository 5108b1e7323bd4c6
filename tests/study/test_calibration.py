"""Whole studies: their posteriors against exact ones, and the criteria that learn them."""

import io
import json
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import kstest, norm, truncnorm

import hmwave
from case_studies.benchmarks.problems import BENCHMARKS
from case_studies.posterior_problems import PROBLEMS
from hmwave.cli import main
from hmwave.design.criteria import CRITERIA
from hmwave.report import posterior as report
from hmwave.report.view import View
from hmwave.sampling import posterior as sampling

CHEAP = {"samples": 2, "kernel": "matern52"}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")

SQUARE = {"a": (0, 1), "b": (0, 1)}


def wavy(p):
    return {"u": np.sin(4 * p["a"]) + p["b"] ** 2, "v": np.cos(3 * p["b"]) * p["a"]}


def started(folder, scale=1.0, parameters=SQUARE, **waves):
    targets = {"u": {"value": scale, "sd": 0.05 * scale}, "v": {"min": 0.1, "max": 0.4}}
    waves = {"initial": 10, "focus": False} | waves
    study = hmwave.Study.create(folder, parameters, targets, waves=waves, emulator=CHEAP)
    study.run(lambda p: wavy(p) | {"u": wavy(p)["u"] * scale}, 1)
    return study


@pytest.mark.accuracy
def test_bimodal_after_30_runs(tmp_path):
    case = PROBLEMS["bimodal"]
    study = case.create(tmp_path, waves={"criterion": "eivar"})
    study.run(case.simulate, 2)
    samples = study.calibrate(2000)
    assert len(study.export()) == 30
    assert case.total_variation(samples) < 0.12
    assert json.loads(json.dumps(samples.attrs))["convergence"]["converged"]
    assert samples.attrs["summary"]["t1"]["median"] == pytest.approx(samples["t1"].median())


@pytest.mark.accuracy
def test_himmelblau_after_120_runs_has_all_four_modes(tmp_path):
    case = PROBLEMS["himmelblau"]
    study = case.create(tmp_path, waves={"criterion": "eivar", "size": 50}, emulator={"samples": 2})
    study.run(case.simulate, 3)
    samples = study.calibrate(2000)
    assert case.total_variation(samples) < 0.12
    assert (samples > 0).value_counts(normalize=True).gt(0.1).sum() == 4


def test_priors_integers_and_logged_targets(tmp_path):
    parameters = {
        "a": {"range": (0, 4), "prior": "normal", "mean": 1, "sd": 0.5},
        "k": {"range": (1, 5), "integer": True},
        "r": {"range": (0.1, 10), "scale": "log"},
    }
    targets = {
        "u": {"value": 2, "sd": 0.5},
        "v": {"value": 2.5, "sd": 1},
        "w": {"value": 2, "sd": 0.4, "transform": "log"},
    }
    study = hmwave.Study.create(tmp_path, parameters, targets, emulator=CHEAP)
    study.run(lambda p: {"u": p["a"], "v": p["k"], "w": p["r"]}, 1)
    samples = study.calibrate(3000)
    assert kstest(samples["a"], truncnorm(-4, 7, 1.5, 0.125**0.5).cdf).statistic < 0.04
    chances = norm.pdf(np.arange(1, 6), 2.5)
    assert np.bincount(samples["k"], minlength=6)[1:] / 3000 == pytest.approx(
        chances / chances.sum(), abs=0.035
    )
    r = np.linspace(0.1, 10, 5000)
    assert samples["r"].mean() == pytest.approx(
        np.average(r, weights=norm.pdf(r, 2, 0.4) / r), abs=0.03
    )


def test_focus_levels_find_the_posterior_beside_a_cliff(tmp_path):
    study = hmwave.Study.create(tmp_path, {"a": (0, 1)}, {"y": {"value": 0.3, "sd": 0.01}})
    a = np.linspace(0, 1, 60)
    study.ingest(pd.DataFrame({"a": a, "y": np.where(a > 0.75, 900, a)}))
    samples = study.calibrate(1000)["a"]
    assert kstest(samples, norm(0.3, 0.01).cdf).statistic < 0.07


@pytest.mark.accuracy
def test_finer_levels_invent_no_modes_and_an_unsure_emulator_is_a_warning(tmp_path):
    case = BENCHMARKS["goldstein"]
    waves = {"initial": 20, "size": 50}
    study = hmwave.Study.create(
        tmp_path, case.parameters, case.targets, waves=waves, emulator={"samples": 4}
    )
    study.run(case.simulate, 1)
    with pytest.warns(hmwave.HmwaveWarning, match="sharpen it"):
        study.calibrate(100)
    study.run(case.simulate, 3)
    samples = study.calibrate(500)
    outputs = case.simulate(samples)["f"]
    assert not samples.attrs["warnings"]
    assert (np.abs(outputs - 60) < 4 * 15).mean() > 0.93


@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_that_is_emulated_on_a_fitted_log_scale(tmp_path, sign):
    def simulate(p):
        return {"y": 40 + sign * np.exp(6 * p["a"] * p["b"] + np.sin(5 * p["b"] + 3 * p["a"]) + 2)}

    study = hmwave.Study.create(
        tmp_path, SQUARE, {"y": {"value": 40 + 20 * sign, "sd": 3}}, waves={"initial": 28}
    )
    study.run(simulate, 1)
    assert View(study).fit.regime.models[0].scale
    grid = simulate(
        pd.DataFrame(np.random.default_rng(0).random((200_000, 2)), columns=list(SQUARE))
    )["y"]
    exact = np.average(grid, weights=norm.pdf(grid, 40 + 20 * sign, 3))
    outputs = simulate(study.calibrate(1000))["y"]
    assert outputs.mean() == pytest.approx(exact, abs=0.5)
    assert outputs.std() == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("basis", ["none", "pca"])
@pytest.mark.accuracy
def test_emulators_that_err_together_call_for_a_basis(tmp_path, basis):
    def simulate(p):
        return {f"y{i}": wavy(p)["u"] + i * p["a"] / 50 for i in range(8)}

    targets = {name: {"value": z, "sd": 0.01} for name, z in simulate({"a": 0.5, "b": 0.5}).items()}
    study = hmwave.Study.create(
        tmp_path, SQUARE, targets, waves={"initial": 10}, emulator=CHEAP | {"basis": basis}
    )
    study.run(simulate, 1)
    warnings = study.calibrate(100).attrs["warnings"]
    assert any("err together" in text for text in warnings) == (basis == "none")


def line_study(folder, errors, sd, observed, x):
    names = [f"y{i}" for i in range(len(x))]
    targets = {name: {"value": z, "sd": sd} for name, z in zip(names, observed, strict=True)}
    study = hmwave.Study.create(folder, SQUARE, targets, errors=errors, emulator=CHEAP)
    study.run(lambda p: dict(zip(names, p["a"] + p["b"] * x, strict=True)), 1)
    return study


def test_correlated_errors_on_a_basis_give_generalised_least_squares(tmp_path):
    x = np.linspace(-1, 1, 30)
    covariance = 0.03**2 * np.exp(-np.abs(x[:, None] - x))
    np.savetxt(tmp_path / "errors.csv", covariance, delimiter=",")
    study = line_study(tmp_path, {"covariance": "errors.csv"}, 1, 0.4 + 0.6 * x, x)
    samples, design = study.calibrate(2000), np.column_stack([x**0, x])
    exact = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
    assert samples.mean().to_numpy() == pytest.approx([0.4, 0.6], abs=0.003)
    assert samples.std().to_numpy() == pytest.approx(np.sqrt(exact.diagonal()), rel=0.08)


@pytest.mark.parametrize("stated", [0.001, 1.0])
@pytest.mark.accuracy
def test_unknown_noise_is_estimated_from_a_poor_guess(tmp_path, stated):
    x = np.linspace(-1, 1, 40)
    observed = np.random.default_rng(1).normal(0.4 + 0.6 * x, 0.05)
    samples = line_study(tmp_path, {"estimate": "noise"}, stated, observed, x).calibrate(1000)
    sd = (np.polyfit(x, observed, 1, full=True)[1][0] / 38) ** 0.5
    assert stated * samples.attrs["errors"]["noise"] == pytest.approx(sd, rel=0.05)
    assert samples["a"].std() == pytest.approx(sd / 40**0.5, rel=0.15)


@pytest.mark.accuracy
def test_a_smooth_bias_is_put_down_to_discrepancy(tmp_path):
    x = np.linspace(-1, 1, 40)
    observed = np.random.default_rng(1).normal(0.4 + 0.6 * x + 0.2 * np.cos(5 * x), 0.01)
    study = line_study(tmp_path, {"estimate": "noise+discrepancy"}, 0.02, observed, x)
    samples = study.calibrate(500)
    errors = samples.attrs["errors"]
    assert 0.1 < 0.02 * errors["discrepancy"] < 0.5
    assert errors["noise"] < errors["discrepancy"] / 5
    assert samples["a"].quantile(0.05) < 0.4 < samples["a"].quantile(0.95)


@pytest.mark.parametrize(
    ("criterion", "batch"),
    [
        ("eivar", "believer"),
        ("eivar", "maximin"),
        ("maxvar", "liar"),
        ("maxexp", "believer"),
        ("imse", "believer"),
        ("ei", "believer"),
    ],
)
def test_batches_are_spread_out_and_ignore_units(tmp_path, criterion, batch):
    plain, scaled = (
        started(tmp_path / str(scale), scale, criterion=criterion, batch=batch).propose(4)
        for scale in (1.0, 2.0**40)
    )
    assert len(plain.drop_duplicates(["a", "b"])) == 4
    assert scaled.to_numpy() == pytest.approx(plain.to_numpy(), abs=1e-4)


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    """What a criterion is given after a first wave."""
    study, seen = started(tmp_path_factory.mktemp("study"), criterion="random"), []
    with pytest.MonkeyPatch.context() as patch:
        choose = CRITERIA["random"].choose
        patch.setattr(CRITERIA["random"], "choose", lambda c, n: seen.append(c) or choose(c, n))
        study.propose(1)
    return seen[0]


def chosen(name, context, n, pending=None, feasible=None):
    fit, runnable = copy(context.fit), copy(context.runnable)
    fit.feasible = feasible or fit.feasible
    runnable.pending = runnable.pending if pending is None else pending
    changed = replace(context, fit=fit, runnable=runnable, rng=np.random.default_rng(0))
    return CRITERIA[name].choose(changed, n).points


@pytest.mark.parametrize("name", ["eivar", "maxvar", "maxexp", "imse"])
def test_a_pending_run_counts_as_one_of_the_batch(context, name):
    first, second = chosen(name, context, 2)
    assert chosen(name, context, 1, pending=first[None])[0] == pytest.approx(second)


@pytest.mark.parametrize("name", ["eivar", "maxvar", "maxexp", "imse", "ei", "random"])
def test_runs_avoid_where_the_simulator_fails(context, name):
    points = chosen(name, context, 3, feasible=lambda points: points[:, 1] > 0.6)
    assert len(points) == 3
    assert (points[:, 1] > 0.6).all()


def test_a_batch_too_large_to_choose_one_by_one_is_still_full(context):
    assert len(np.unique(chosen("maxexp", context, 300), axis=0)) == 300


def test_random_draws_from_the_prior(tmp_path):
    parameters = SQUARE | {"a": {"range": (0, 1), "prior": "normal", "mean": 0.7, "sd": 0.05}}
    runs = started(tmp_path, parameters=parameters, criterion="random").propose(300)
    assert kstest(runs["a"], norm(0.7, 0.05).cdf).pvalue > 0.01


@pytest.mark.accuracy
def test_eivar_beats_random(tmp_path):
    case, errors = PROBLEMS["unimodal"], {}
    for name in ("eivar", "random"):
        waves = {"criterion": name, "initial": 10, "size": 5, "focus": False}
        emulator = {"kernel": "separable-matern32", "samples": 2}
        study = case.create(tmp_path / name, waves=waves, emulator=emulator)
        study.run(case.simulate, 4)
        errors[name] = case.mad(study)
    assert errors["eivar"] < errors["random"] / 2


SITES = np.array([0.15, 0.45, 0.45, 0.7, 0.95])


def decay(p):
    return np.exp(-p["k"] * p["x"]) * np.cos(3 * p["x"])


def field_study(folder, **waves):
    observed = decay({"k": 1.2, "x": SITES})
    pd.DataFrame({"x": SITES, "y": observed}).to_csv(folder / "field.csv", index=False)
    return hmwave.Study.create(
        folder,
        {"k": (0, 3)},
        controls={"x": (0, 1)},
        field={"table": "field.csv", "output": "y", "sd": 0.02},
        waves={"initial": 8, "size": 4} | waves,
        emulator=CHEAP,
    )


@pytest.mark.parametrize("sites", ["all", "variance", "sensitivity"])
@pytest.mark.accuracy
def test_field_studies_reach_the_exact_posterior(tmp_path, sites):
    study = field_study(tmp_path, sites=sites)
    study.run(decay, 3)
    proposed = study.propose()
    study.ingest(proposed.assign(y=decay(proposed)))
    runs, samples = study.export(), study.calibrate(1000)
    assert len(runs.drop_duplicates(["k", "x"])) == 20
    assert set(runs["x"]) == set(SITES)
    assert (runs["k"][8:].nunique() == 3) == (sites == "all")
    k = np.linspace(0, 3, 3001)
    outputs = decay({"k": k[:, None], "x": SITES})
    exact = norm.pdf(outputs, outputs[1200], 0.02).prod(axis=1).cumsum()
    assert list(samples) == ["k"]
    assert kstest(samples["k"], lambda at: np.interp(at, k, exact / exact[-1])).statistic < 0.1


def test_the_command_writes_samples_and_a_summary(tmp_path):
    study = started(tmp_path)
    result = CliRunner().invoke(main, ["calibrate", str(tmp_path), "-n", "50"])
    written = pd.read_csv(io.StringIO(result.stdout))
    pd.testing.assert_frame_equal(written, study.calibrate(50))
    assert "97.5%" in result.stderr
    assert "R-hat" in result.stderr


def test_poor_convergence_is_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_STEPS", 2)
    monkeypatch.setattr(sampling, "_STAGES", (2,))
    with pytest.warns(hmwave.HmwaveWarning) as warned:
        samples = started(tmp_path).calibrate(100)
    assert any("converged poorly" in str(one.message) for one in warned)
    assert not samples.attrs["convergence"]["converged"]


def test_targets_that_cannot_be_met_or_were_never_given_are_warnings(tmp_path):
    targets = {"y": {"value": 5, "sd": 0.1}, "absent": {"value": 0, "sd": 1}}
    study = hmwave.Study.create(tmp_path, {"a": (0, 1)}, targets)
    with pytest.warns(hmwave.HmwaveWarning):
        study.run(lambda p: {"y": p["a"], "absent": np.nan}, 1)
    with pytest.warns(hmwave.HmwaveWarning, match="ignores it|least bad") as warned:
        samples = study.calibrate(200)
    assert len(warned) == 2
    assert samples["a"].mean() == pytest.approx(1 - 0.01 / 4, abs=0.001)


def test_there_is_no_posterior_without_targets_or_runs(tmp_path):
    with pytest.raises(hmwave.InputError, match="needs targets"):
        hmwave.Study.create(tmp_path / "a", SQUARE, outputs=["u"]).calibrate(10)
    with pytest.raises(hmwave.InputError, match="too few"):
        field_study(tmp_path).calibrate(10)


@pytest.mark.parametrize("kind", ["few", "many", "field"])
def test_the_report_shows_the_posterior_and_its_predictions(tmp_path, kind):
    x = np.linspace(-1, 1, 24)
    if kind == "field":
        (study := field_study(tmp_path, initial=20)).run(decay, 1)
    else:
        study = (
            started(tmp_path) if kind == "few" else line_study(tmp_path, {}, 0.1, 0.5 + x / 2, x)
        )
    section, count = report.section(View(study)), {"few": 2, "many": 24, "field": 5}[kind]
    corner, predictive = section.figures
    assert [row[0] for row in section.tables[0].rows] == (["k"] if kind == "field" else ["a", "b"])
    assert len(corner.figure.axes) == (1 if kind == "field" else 3)
    assert f"reach {count} of {count} observations" in predictive.caption
    predictive.figure.savefig(tmp_path / "predictive.png")
