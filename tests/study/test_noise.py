"""Stochastic simulators: seeds, replicates, uneven noise and two modes."""

import functools
import io
import json
import re
import sqlite3
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest, norm

import hmwave
from case_studies.benchmarks.random_models import MODELS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
HALF = {"y": {"value": 0.5, "sd": 0.01}}
NOISY = {"noisy": True, "samples": 3}
GRID = np.linspace(0, 1, 2001)


def line(p, seed):
    return np.random.default_rng(seed).normal(p["a"], 0.2)


def unseeded(p, generator=np.random.default_rng()):  # noqa: B008
    return generator.normal(p["a"], 0.2)


def distance(sample, density):
    """Kolmogorov's, from a density on the grid."""
    return kstest(
        sample, lambda at: np.interp(at, GRID, density.cumsum() / density.sum())
    ).statistic


@pytest.mark.accuracy
def test_noise_is_not_hidden_and_the_posterior_is_the_exact_one(new_study):
    study = new_study("a", HALF, emulator=NOISY, waves={"initial": 200, "size": 100})
    study.run(line, waves=2)
    predicted = study.predict({"a": [0.3]}, quantiles=0.5).iloc[0]
    assert predicted["y_noise_sd"] == pytest.approx(0.2, rel=0.12)
    assert abs(predicted["y_mean"] - 0.3) < 3 * predicted["y_sd"] < 0.1
    assert distance(study.calibrate(2000)["a"], norm.pdf(0.5, GRID, 0.2)) < 0.06
    assert "seed" not in study.export()


@pytest.mark.parametrize("compare", ["run", "mean"])
@pytest.mark.accuracy
def test_uneven_noise_joins_the_spread_of_a_run_and_not_of_the_mean(new_study, compare):
    def sd(a):
        return 0.02 + 0.2 * a

    targets = {"y": {"value": 0.4, "sd": 0.02, "compare": compare}}
    study, rng = new_study("a", targets, emulator=NOISY), np.random.default_rng(0)
    a = np.linspace(0, 1, 40).repeat(rng.integers(20, 130, 40))
    study.ingest({"a": a, "y": rng.normal(a, sd(a))})
    spread = np.hypot(0.02, sd(GRID) * (compare == "run"))
    kept, truth = study.check({"a": GRID})["nroy"], abs(GRID - 0.4) <= 3 * spread
    assert kept[truth].mean() > 0.97
    assert truth[kept].mean() > 0.88
    assert distance(study.calibrate(2000)["a"], norm.pdf(0.4, GRID, spread)) < 0.1
    entry = study.diagnose()["outputs"]["y"]
    assert (entry["verdict"], entry["noise"]["settings"]) == ("good", 40)
    ends = [entry["noise"][end] for end in ("least_sd", "largest_sd")]
    assert ends == pytest.approx([0.025, 0.215], rel=0.2)
    runs = rng.normal(GRID[truth], sd(GRID[truth]), (200, truth.sum()))
    quantiles = study.density("y", over="nroy").attrs["quantiles"]
    assert len(quantiles) > 2
    for row in quantiles:
        if 0.02 < row["probability"] < 0.98:
            assert row["value"] == pytest.approx(np.quantile(runs, row["probability"]), abs=0.05)


def test_a_setting_is_not_ruled_out_by_its_own_loud_draw(new_study):
    rng, a = np.random.default_rng(3), np.linspace(0, 1, 150)
    y = rng.poisson(4 + 77 * a).astype(float)
    y[140] = 4 + 77 * a[140] + 2 * 8.7
    study = new_study("a", {"y": {"value": y[140], "sd": 0.1}}, emulator=NOISY)
    study.ingest({"a": a, "y": y})
    assert study.check({"a": [a[140], 0.3]})["nroy"].tolist() == [True, False]
    assert study.diagnose()["outputs"]["y"]["verdict"] == "good"


def test_draws_repeat_whatever_the_workers_restarts_and_retries(new_study):
    def failing_once(p, seed):
        return np.nan if p["a"] > 0.8 else line(p, seed)

    whole, pieces = (
        new_study("a", HALF, emulator=NOISY, waves={"initial": 12, "size": 6, "replicates": 3})
        for _ in range(2)
    )
    whole.run(line, waves=2, workers=2)
    pieces.run(failing_once, waves=1)
    assert pieces.retry()
    pieces.run(line, waves=2)
    runs = whole.export()
    pd.testing.assert_frame_equal(runs, pieces.export())
    assert runs["seed"].nunique() == 18
    assert runs["a"].value_counts().tolist() == [3] * 6
    assert runs["y"].tolist() == [line(run, run["seed"]) for run in runs.to_dict("records")]


def test_new_seeds_suit_any_program_and_stored_ones_stay(new_study):
    study = new_study("a", HALF, waves={"replicates": 2})
    first = study.propose(200)
    assert first["seed"].between(1, 900_000_000).all()
    with closing(sqlite3.connect(study.folder / "study.db")) as db, db:
        db.execute("UPDATE runs SET seed = 2000000000 WHERE id = 1")
    assert study.propose()["seed"].tolist() == [2_000_000_000, *first["seed"][1:]]


def test_only_a_noisy_study_passes_a_seed_and_only_to_an_argument_of_that_name(new_study):
    def keyword(p, *, seed=None):
        return {"y": p["a"], "given": seed or 0}

    for emulator, distinct in ((NOISY, 10), ({}, 1)):
        (study := new_study("a", HALF, emulator=emulator)).run(functools.partial(keyword), waves=1)
        assert study.export()["given"].nunique() == distinct
    assert new_study("a", HALF, emulator=NOISY).run(lambda seed: seed["a"], 1)["runs"]["done"] == 10


def test_a_function_without_a_seed_is_warned_of_in_other_processes(new_study):
    study = new_study("a", HALF, emulator=NOISY, waves={"initial": 4})
    with ProcessPoolExecutor(2) as pool, pytest.warns(hmwave.HmwaveWarning, match="named seed"):
        study.run(unseeded, waves=1, executor=pool)


def test_a_command_gets_its_seed_in_three_ways(new_study):
    simulator = {"command": ["sh", "model.sh", "{seed}"], "templates": ["model.sh"]}
    study = new_study("a", HALF, simulator=simulator, waves={"initial": 4, "replicates": 2})
    script = """echo '{"y": {{ a }}, "filled": {{ seed }}, "argument": '$1'}' > results.json"""
    (study.folder / "model.sh").write_text(script)
    study.run(waves=1)
    for run in study.export().to_dict("records"):
        written = json.loads((study.folder / f"runs/{run['run']}/parameters.json").read_text())
        assert run["seed"] == run["filled"] == run["argument"] == written["seed"]
    plain = new_study("a", HALF, simulator={"command": ["echo", "{seed}"]}, emulator=NOISY)
    with pytest.raises(hmwave.InputError, match="Set replicates"):
        plain.run()


def test_replicates_with_equal_results_are_told_apart_by_their_seeds(new_study, cli):
    study = new_study("a", HALF, waves={"initial": 7, "replicates": 3}, emulator={"samples": 2})
    runs = pd.read_csv(io.StringIO(cli("propose", study.folder).stdout))
    assert list(runs) == ["run", "a", "seed"]
    assert runs["a"].value_counts().tolist() == [3, 3, 1]
    results = runs.drop(columns="run").assign(y=0.0)
    assert [study.ingest(results[i::2], fit=False) for i in (1, 0, 1)] == [3, 4, 0]
    assert study.ingest(results[:2].assign(seed=[1, 2]), fit=False) == 2
    assert study.export()["seed"].tolist() == [*runs["seed"], 1, 2]
    with pytest.raises(hmwave.InputError, match="whole number"):
        study.ingest(results.assign(seed=0.5))


def test_identical_replicates_are_pointed_out(new_study):
    study = new_study("a", HALF, waves={"initial": 16, "replicates": 2}, emulator={"samples": 2})
    status = study.run(lambda p: p["a"], waves=1)
    assert status["ranges"]["a"] == pytest.approx([0.47, 0.53], abs=0.03)
    assert "Every replicate gave the same" in study.diagnose()["outputs"]["y"]["remedy"]


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"waves": {"replicates": 2}, "emulator": {"noisy": False}}, "remove noisy = false"),
        ({"waves": {"replicates": 0}}, "replicates"),
        ({"waves": {"replicates": 2}, "outputs": ["seed"]}, "rename it"),
    ],
)
def test_replicates_that_make_no_sense_are_refused(new_study, settings, remedy):
    with pytest.raises(hmwave.InputError, match=remedy):
        new_study("a", HALF, **settings)


def test_auto_replicates_where_noise_rules_and_explores_where_the_emulator_does(new_study):
    def new_settings(sd):
        waves = {"initial": 20, "size": 30, "replicates": "auto"}
        study = new_study("ab", HALF, emulator=NOISY, waves=waves)
        study.run(
            lambda p, seed: np.random.default_rng(seed).normal(p["a"] * np.sin(17 * p["b"]), sd), 2
        )
        runs = study.export()
        assert len(runs) == 50
        return len(runs.drop_duplicates(["a", "b"])) - 20

    assert new_settings(2) < new_settings(0.002) - 5


@pytest.fixture(scope="module")
def outbreak(tmp_path_factory):
    model = MODELS["outbreak"]
    targets = {name: {"value": z, "sd": 1} for name, z in model.observed.items()}
    waves = {"initial": 450, "replicates": 3}
    folder = tmp_path_factory.mktemp("outbreak")
    study = hmwave.Study.create(folder, model.parameters, targets, waves=waves, emulator=NOISY)
    study.run(model.simulate, waves=1)
    return model, study


@pytest.mark.accuracy
def test_outbreaks_that_die_out_are_found_and_told(outbreak):
    model, study = outbreak
    points = study.sample(1000).to_dict("records")
    died = np.mean([model.simulate(p, seed)["size"] < 40 for seed, p in enumerate(points)])
    said = re.search(r"about (\d+)% of runs die out here", study.status()["summary"])
    assert int(said[1]) / 100 == pytest.approx(died, abs=0.05)
    truth = model.matches(box := model.draw(6000, np.random.default_rng(0)))
    kept = study.check(box)["nroy"]
    assert kept[truth].mean() > 0.95
    assert truth[kept].mean() > 0.5


@pytest.mark.accuracy
def test_predictions_posteriors_and_forecasts_know_both_modes(outbreak):
    model, study = outbreak
    points = study.sample(20).to_dict("records")
    sizes = np.array([[model.simulate(p, seed)["size"] for seed in range(200)] for p in points])
    predicted = study.predict(points, quantiles=0.5)
    assert np.median(abs(predicted["size_mean"] / sizes.mean(axis=1) - 1)) < 0.12
    assert np.median(abs(predicted["size_noise_sd"] / sizes.std(axis=1) - 1)) < 0.25
    assert model.matches(study.calibrate(100)).mean() > 0.9
    assert study.density("size", "nroy", above=40).attrs["exceedances"][0]["probability"] > 0.85
    assert [ax.get_xlabel() for ax in hmwave.plots.noise(study).axes] == ["learned sd"] * 2


def test_a_point_stays_if_either_mode_matches_with_a_real_chance(new_study):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.random((120, 2)).repeat(5, axis=0), columns=["a", "b"])
    upper = rng.random(600) < np.where(runs.b < 0.5, 0, 0.5)
    study = new_study("ab", {"y": {"value": 0.7, "sd": 0.01}}, emulator=NOISY)
    study.ingest(runs.assign(y=rng.normal(runs.a + 0.5 * upper, 0.02)))
    points = {"a": [0.7, 0.7, 0.2, 0.2, 0.45], "b": [0.1, 0.8, 0.8, 0.1, 0.8]}
    assert study.check(points)["nroy"].tolist() == [True, True, True, False, False]
    assert (study.calibrate(1000)["a"] < 0.45).mean() == pytest.approx(0.25, abs=0.07)


def test_a_deterministic_study_is_told_when_its_runs_look_noisy(new_study):
    rng = np.random.default_rng(0)
    for sd in (0.0, 0.05):
        study = new_study("ab", HALF, waves={"initial": 40}, emulator={"samples": 3})
        status = study.run(lambda p, sd=sd: rng.normal(np.sin(3 * p["a"]) * p["b"], sd), waves=1)
        assert any("look noisy" in warning for warning in status["warnings"]) == bool(sd)


def test_a_field_studys_posterior_weighs_each_site_by_its_own_noise(tmp_path):
    (tmp_path / "field.csv").write_text("c,y\n0,0.5\n1,0.8\n")
    field = {"table": "field.csv", "output": "y", "sd": 0.001}
    study = hmwave.Study.create(
        tmp_path, {"t": (0, 1)}, controls={"c": (0, 1)}, field=field, emulator=NOISY
    )
    t, c = np.meshgrid(np.linspace(0, 1, 20).repeat(20), [0, 1])
    y = np.random.default_rng(0).normal(t, 0.03 + 0.27 * c)
    study.ingest({"t": t.ravel(), "c": c.ravel(), "y": y.ravel()})
    exact = norm.pdf(0.5, GRID, 0.03) * norm.pdf(0.8, GRID, 0.3)
    assert distance(study.calibrate(1000)["t"], exact) < 0.1
