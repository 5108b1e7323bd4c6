import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import hmwave
from hmwave.examples import franke

HALF = {"y": {"value": 0.5, "sd": 0.01}}


def plane(p):
    return (p["a"] + p["b"]) / 2


def rewrite(study, old, new):
    path = study.folder / "study.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_ring_through_propose_and_ingest_with_shuffled_rows(new_study):
    study = new_study({"a": (-1, 1), "b": (-1, 1)}, {"r": {"value": 0.7, "sd": 0.01}})
    for wave in range(3):
        runs = study.propose()
        assert study.propose().equals(runs)
        results = pd.DataFrame({"r": np.hypot(runs.a, runs.b), "run": runs.run})
        assert study.ingest(results.sample(frac=1, random_state=wave)) == len(runs)
    points = study.sample(600)
    assert (abs(np.hypot(points.a, points.b) - 0.7) < 0.045).mean() > 0.98
    assert np.histogram(np.arctan2(points.a, points.b), 6)[0].min() > 60
    assert study.check(points)["nroy"].all()
    assert [wave["runs"] for wave in study.status()["waves"]] == [20, 10, 10]


def test_a_study_made_in_pieces_and_moved_equals_an_unbroken_one(new_study, tmp_path):
    whole, pieces = (new_study(["x1", "x2"], {"f": {"value": 0.6, "sd": 0.01}}) for _ in "12")
    whole.run(franke.simulate, waves=3)
    pieces.run(franke.simulate, waves=1)
    pieces = hmwave.Study.open(shutil.move(pieces.folder, tmp_path / "moved"))
    runs = pieces.propose()
    pieces.ingest(runs.assign(f=[franke.simulate(row)["f"] for _, row in runs.iterrows()]))
    pieces.run(franke.simulate, waves=3)
    assert pieces.export().equals(whole.export())
    assert pieces.status()["waves"] == whole.status()["waves"]


def test_scores_agree_with_predictions(new_study):
    study = new_study(["x1", "x2"], {"f": {"value": 0.6, "sd": 0.01}}, emulator={"samples": 1})
    (first,) = study.run(franke.simulate, waves=1)["waves"]
    runs, found = study.export(), study.predict(study.sample(1000))
    assert first["matches"] == (abs(runs.f - 0.6) <= 0.03).sum()
    assert first["max_sd"]["f"] == pytest.approx(found.f_sd.max(), rel=0.15)
    scores = hmwave.mixture_crps(0.6, found[["f_mean"]], found[["f_sd"]])
    assert first["crps"]["f"] == pytest.approx(np.median(scores), rel=0.25)

    before = study.predict(study.propose())
    second = study.run(franke.simulate, waves=2)["waves"][1]
    scores = hmwave.mixture_crps(study.export().f[20:], before[["f_mean"]], before[["f_sd"]])
    assert second["crps_new_runs"]["f"] == pytest.approx(scores.mean())


def test_check_gives_the_formulas_of_the_predictions(new_study):
    targets = {"u": {"value": 0.5, "sd": 0.03, "discrepancy": 0.04}, "v": {"value": 0.2, "sd": 0.1}}
    study = new_study("ab", targets, waves={"focus": False, "initial": 9}, emulator={"samples": 1})
    study.run(lambda p: {"u": np.sin(3 * p["a"]), "v": p["a"] * p["b"] ** 2}, waves=1)
    points = pd.DataFrame(np.random.default_rng(0).random((300, 2)), range(300, 0, -1), ["b", "a"])
    found, checked = study.predict(points), study.check(points)
    arguments = found[["u_mean", "v_mean"]], found[["u_sd", "v_sd"]], [0.5, 0.2], [0.05, 0.1]
    assert checked.index.equals(points.index)
    assert checked.implausibility.tolist() == pytest.approx(hmwave.implausibility(*arguments))
    assert checked.second_implausibility.tolist() == pytest.approx(
        hmwave.implausibility(*arguments, 2)
    )
    assert checked.probability.tolist() == pytest.approx(hmwave.nroy_probability(*arguments))
    assert set(checked.ruled_out_by[checked.nroy]) == {""}
    assert set(checked.ruled_out_by[~checked.nroy]) == {"u", "v"}
    with pytest.warns(hmwave.HmwaveWarning, match="outside"):
        assert study.check({"a": [0.17], "b": [1.1]}).ruled_out_by[0] == "the range of b"


def test_log_and_integer_parameters_with_a_logged_target(new_study):
    parameters = {
        "rate": {"range": (1e-4, 1), "scale": "log"},
        "n": {"range": (1, 5), "integer": True},
    }
    study = new_study(parameters, {"y": {"value": 0.02, "sd": 0.001, "transform": "log"}})
    status = study.run(lambda p: p["rate"] * len(range(p["n"])), waves=2)
    points = study.sample(500)
    assert (points.n.dtype.kind, sorted(set(points.n))) == ("i", [1, 2, 3, 4, 5])
    assert (points.rate * points.n).between(0.0168, 0.0232).all()
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(
        np.log(23 / 17) / np.log(1e4), rel=0.15
    )
    assert study.predict({"rate": [0.1], "n": [3]}).y_mean[0] == pytest.approx(0.3, rel=0.01)


def test_a_small_whole_number_space_is_never_run_twice(new_study):
    study = new_study({"n": {"range": (1, 14), "integer": True}}, {"y": {"value": 8, "sd": 1}})
    study.run(lambda p: p["n"], waves=5)
    assert study.export().n.is_unique
    assert set(range(5, 12)) <= set(study.export().n)


def test_proposals_are_limited_to_a_tables_rows(new_study, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((500, 2)), columns=["a", "b"])
    table.assign(y=plane).to_csv(tmp_path / "table.csv", index=False)
    study = new_study("ab", HALF, simulator={"table": tmp_path / "table.csv"})
    study.run(waves=2)
    runs = study.export()
    assert len(runs.merge(table).drop_duplicates(["a", "b"])) == 30
    assert (abs(runs.y[20:] - 0.5) < 0.031).all()


def test_run_stops_when_converged_but_not_when_asked_for_more(new_study):
    study = new_study("ab", HALF)
    status = study.run(plane)
    assert (status["verdict"], len(status["waves"])) == ("converged", 2)
    assert len(study.run(plane, waves=3)["waves"]) == 3
    assert study.run(lambda p: 1 / 0, waves=2)["runs"] == {"done": 40, "failed": 0, "pending": 0}


def test_failed_runs_are_recorded_and_can_be_retried(new_study):
    def fragile(p):
        if p["a"] < 0.1:
            raise ValueError("too small")
        return np.nan if p["a"] > 0.9 else plane(p)

    study = new_study("ab", HALF)
    status = study.run(fragile, waves=1)
    runs = study.export()
    assert runs.status.eq("failed").equals(~runs.a.between(0.1, 0.9))
    assert sum("too small" in one["reason"] for one in status["failures"]) == 2
    assert study.check({"a": [0.02], "b": [0.98]}).nroy[0]
    with pytest.raises(hmwave.InputError, match="Only failed"):
        study.retry(runs.run[runs.status == "done"].tolist())
    assert len(study.retry()) == 4
    assert study.run(plane, waves=1)["runs"] == {"done": 20, "failed": 0, "pending": 0}


def test_a_simulator_that_always_fails_stops_early(new_study):
    study = new_study("ab", HALF)
    with pytest.raises(hmwave.SimulatorError, match="KeyError"):
        study.run(lambda p: p["c"])
    assert study.status()["runs"] == {"done": 0, "failed": 6, "pending": 14}
    assert study.run(plane)["verdict"] == "converged"


def test_a_run_that_lacks_one_output_serves_the_other(new_study):
    study = new_study("ab", HALF | {"z": {"max": 2}})
    study.run(lambda p: {"y": plane(p)} | ({"z": p["b"]} if p["a"] < 0.5 else {}), waves=1)
    outputs = study.diagnose()["outputs"]
    assert (outputs["y"]["runs"], outputs["z"]["runs"]) == (20, 10)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("value = 0.5", "value = 0.2", 0.06),
        ("sd = 0.01", "sd = 0.03\ndiscrepancy = 0.04", 0.3),
        ("    1,\n]\nb", "    0.5,\n]\nb", 0.06),
        ("[targets.y]", "[targets.spare]", 0.06),
    ],
)
def test_editing_the_study_file_keeps_runs_and_rebuilds_the_rest(new_study, old, new, expected):
    study = new_study("ab", HALF)
    study.run(lambda p: {"y": p["a"], "spare": p["b"]}, waves=2)
    runs = study.export()
    rewrite(study, old, new)
    stale = study.status()
    assert (stale["fitted"], stale["verdict"], stale["waves"][1]["nroy_fraction"]) == (
        False,
        "continue",
        None,
    )
    assert study.check(study.sample(50)).nroy.all()
    assert study.status() == stale
    fractions = [wave["nroy_fraction"] for wave in study.fit()["waves"]]
    assert fractions == pytest.approx([expected] * 2, rel=0.15)
    assert study.export()[runs.columns].equals(runs)


def test_a_new_parameter_is_refused_but_the_runs_can_be_exported(new_study):
    study = new_study("ab", HALF)
    study.run(plane, waves=1)
    rewrite(study, "[parameters]", "[parameters]\nc = [0, 1]")
    with pytest.raises(hmwave.InputError, match="'c' is in only one"):
        study.propose()
    assert study.export()[["a", "b", "y"]].notna().all(axis=None)


def test_outside_runs_join_at_any_wave_once(new_study):
    study = new_study("ab", HALF)
    study.run(plane, waves=1)
    outside = pd.DataFrame({"a": [0.5, 0.1], "b": [0.5, 0.2]}).assign(y=plane)
    with pytest.raises(hmwave.InputError):
        study.ingest(outside, outside.assign(y=["0.1", "x"]))
    assert (study.ingest(outside), study.ingest(outside)) == (2, 0)
    waves = study.run(plane, waves=3)["waves"]
    assert [(wave["runs"], wave["chosen_by"]) for wave in waves] == [
        (20, "space-filling"),
        (2, None),
        (10, "seek"),
    ]
    assert waves[1]["matches"] == 1


def test_correlated_errors_rule_out_what_single_targets_allow(new_study, tmp_path):
    (tmp_path / "cov.csv").write_text("v,u\n0.01,0.0099\n0.0099,0.01\n")
    targets = {"u": {"value": 0.5}, "v": {"value": 0.5}}
    study = new_study("ab", targets, errors={"covariance": tmp_path / "cov.csv"})
    study.run(lambda p: {"u": p["a"], "v": p["b"]}, waves=1)
    checked = study.check({"a": [0.7, 0.6], "b": [0.7, 0.4]})
    assert checked.ruled_out_by.tolist() == ["", "the targets jointly"]
    assert checked.multivariate_implausibility[1] == pytest.approx(
        3 * (200 / 11.829) ** 0.5, rel=0.01
    )


def test_create_never_replaces_a_study_and_keeps_the_order_of_names(new_study):
    study = new_study({"z": {"range": (1, 2), "scale": "log"}, "a": np.array([0, 1])}, HALF)
    assert list(study.propose(3).columns) == ["run", "z", "a"]
    with pytest.raises(hmwave.InputError, match="already exists"):
        hmwave.Study.create(study.folder, {"a": (0, 1)}, HALF)
    with pytest.raises(hmwave.InputError, match="too few"):
        study.sample()


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
@pytest.mark.parametrize("done", [0, 1, 2, 3])
def test_a_first_wave_that_mostly_fails_rules_nothing_out(new_study, done):
    study = new_study("ab", HALF)
    runs = study.propose(6)
    study.ingest(runs.assign(y=plane(runs)[:done]))
    status = study.status()
    assert (status["waves"][0]["nroy_fraction"], status["verdict"]) == (1, "continue")
    assert study.run(plane, waves=3)["waves"][-1]["nroy_fraction"] == pytest.approx(0.116, rel=0.15)


def test_overlapping_waves_make_each_run_once(new_study):
    waves = {"initial": 8, "size": 2, "asynchronous": True, "focus": False}
    emulator = {"samples": 1, "kernel": "matern52"}
    study = new_study("ab", HALF, waves=waves, emulator=emulator, simulator={"local_cores": 1})
    given = []
    with ThreadPoolExecutor(4) as threads:
        study.run(lambda p: given.append(p["a"]) or p["a"], waves=3, executor=threads)
    runs = study.export()
    assert runs.status.tolist() == ["done"] * 12
    assert sorted(given) == sorted(runs.a)
