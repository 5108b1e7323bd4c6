"""Constraints, fixed parameters, choices, and errors that are shares or lopsided."""

import json
import math
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import kstest

import hmwave
from hmwave.sampling import anneal
from hmwave.study import parallel

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
CHEAP = {"samples": 3}
UNIT = {"range": (0, 1)}
ONE = {"y": {"value": 1, "sd": 0.02}}
SOILS = {"clay": 0.0, "sand": 5.0, "loam": 0.6}


def uniform(names, n):
    return pd.DataFrame(np.random.default_rng(0).random((n, len(names))), columns=list(names))


def rewrite(study, parameters, targets=ONE, **settings):
    (study.folder / "study.toml").unlink()
    text = hmwave.study.studyfile.compose(
        {"parameters": parameters, "targets": targets, **settings}
    )
    (study.folder / "study.toml").write_text(text)


def allowed(t):
    return (t.a < t.b) & (t.a + t.b + t.c <= 1.5)


def test_nothing_breaks_a_constraint_and_the_volume_is_of_the_whole_box(new_study):
    def simulate(p):
        return p["a"] + p["b"] ** 2 + 0.5 * p["c"]

    study = new_study("abc", ONE, constraints=["a < b", "a + b + c <= 1.5"], emulator=CHEAP)
    status, box = study.run(simulate, waves=2), uniform("abc", 200_000)
    for table in (study.export(), study.propose(), study.sample(500), study.calibrate(500)):
        assert allowed(table).all()
    truth = allowed(box) & (abs(simulate(box) - 1) <= 0.06)
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(truth.mean(), rel=0.12)
    assert not status["unexplored"]
    checked = study.check({"a": [0.7, 0.3, 0.2], "b": [0.4, 0.5, 0.8], "c": [0.3, 0.9, 0.3]})
    assert checked["ruled_out_by"].tolist() == [
        "the constraint a < b",
        "the constraint a + b + c <= 1.5",
        "",
    ]
    prior = study.forecast("y", over="prior", level=0.8).iloc[0, 1:].tolist()
    assert prior == pytest.approx(
        np.quantile(simulate(box[allowed(box)]), [0.1, 0.5, 0.9]), abs=0.03
    )


def test_a_tiny_allowed_part_gets_a_spread_out_design_and_its_volume(new_study):
    study = new_study(
        "abcd", {"y": {"max": 9}}, constraints=["a + b + c + d <= 0.22"], emulator=CHEAP
    )
    status, runs = study.run(lambda p: p["a"], waves=1), study.export()[list("abcd")]
    assert (len(runs), runs.sum(axis=1).max() <= 0.22) == (40, True)
    assert pdist(runs).min() > 0.035  # of 40 random points, it is about 0.012
    assert status["waves"][0]["nroy_fraction"] == pytest.approx(0.22**4 / 24, rel=0.12)


def test_constraints_that_leave_no_point_are_refused_by_name(new_study):
    with pytest.raises(hmwave.InputError, match=r"meets 'a < b' together with 'b < a - 0.1'\. "):
        new_study("abc", ONE, constraints=["a < b", "c < 0.5", "b < a - 0.1"])
    with pytest.raises(hmwave.InputError, match=r"meets 'c > 2'\. "):
        new_study("abc", ONE, constraints=["a < b", "c > 2"])


def test_a_contradiction_is_refused_when_a_point_is_needed_and_not_on_loading(new_study):
    study = new_study("ab", ONE, constraints=["a < b", "b < a + 0.1"])
    path = study.folder / "study.toml"
    path.write_text(path.read_text().replace("a + 0.1", "a - 0.1"))
    script = (
        "import sys, hmwave\n"
        "hmwave.Study.open(sys.argv[1]).status()\n"
        "assert not {'scipy', 'hmwave.sampling'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, study.folder], check=True)
    row = {"a": [0.1], "b": [0.2], "y": [1.0]}
    for command in (study.propose, lambda: study.ingest(row), lambda: study.run(sum)):
        with pytest.raises(hmwave.InputError, match=r"'a < b' together with 'b < a - 0.1'"):
            command()
    assert study.export().empty


def test_many_constraints_that_contradict_each_other_take_few_searches(new_study, monkeypatch):
    searches = Mock(wraps=anneal.anneal)
    monkeypatch.setattr(anneal, "anneal", searches)
    ring = [f"p{i} + 0.1 < p{(i + 1) % 8}" for i in range(8)]
    with pytest.raises(hmwave.InputError) as refusal:
        new_study([*(f"p{i}" for i in range(8)), "q"], ONE, constraints=[*ring, "q < 0.5"])
    assert str(refusal.value).split("'")[1::2] == ring
    assert searches.call_count == 2


def soil(p):
    return (
        pd.Series(p["soil"]).map(SOILS).to_numpy().squeeze()
        + p["a"]
        + p["b"] * (p["soil"] == "loam")
    )


@pytest.mark.parametrize("order", [["clay", "sand", "loam"], ["loam", "clay", "sand"]])
def test_a_choice_that_cannot_match_is_ruled_out_in_any_order(new_study, order, cli):
    targets = {"y": {"value": 0.9, "sd": 0.02}}
    study = new_study({"a": UNIT, "soil": {"choices": order}, "b": UNIT}, targets, emulator=CHEAP)
    status = study.run(soil, waves=3)
    exact = {"clay": 0.12 / 0.156, "loam": 0.036 / 0.156, "sand": 0}
    assert status["choices"]["soil"] == pytest.approx(exact, abs=0.06)
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(0.156 / 3, rel=0.15)
    assert set(status["ranges"]["soil"]) == {"clay", "loam"}
    assert len(status["parts"]) == 2
    assert (abs(soil(study.sample(200)) - 0.9) < 0.07).mean() > 0.97
    assert study.calibrate(1000).attrs["choices"]["soil"] == pytest.approx(exact, abs=0.07)
    assert "clay 7" in cli("status", study.folder).output
    assert study.check({"a": [0.9], "b": [0.5], "soil": ["Clay"]}).iloc[0][
        ["soil", "nroy"]
    ].tolist() == ["clay", True]
    ticks = hmwave.plots.probability(study, ["soil", "a"]).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == order


def test_choices_and_fixed_values_pass_through_tables_and_templates(new_study):
    parameters = {"a": UNIT, "soil": {"choices": ["clay", "sandy loam", 3]}, "k": {"value": 0.4}}
    simulator = {"command": ["sh", "model.sh"], "templates": ["model.sh"]}
    study = new_study(parameters, ONE, simulator=simulator, waves={"initial": 3}, emulator=CHEAP)
    (study.folder / "model.sh").write_text(
        "echo '{\"y\": {{ a }}}' > results.json # {{ soil }}/{{ k }}"
    )
    study.run(waves=1)
    for run in study.export().to_dict("records"):
        folder = study.folder / f"runs/{run['run']}"
        assert (folder / "model.sh").read_text().endswith(f"# {run['soil']}/0.4")
        assert json.loads((folder / "parameters.json").read_text())["soil"] == run["soil"]
    proposed = study.propose(4)
    assert list(proposed) == ["run", "a", "soil", "k"]
    proposed.drop(columns=["run", "k"]).assign(y=1.0).to_csv(path := study.folder / "new.csv")
    assert study.ingest(path, fit=False) == 4
    assert study.status()["runs"] == {"done": 7, "failed": 0, "pending": 0}
    assert study.ingest(study.export(), fit=False) == 0
    with pytest.raises(hmwave.InputError, match=r"row 1, column 'soil': 'cley'.*mean 'clay'"):
        study.ingest({"a": [0.5], "soil": ["cley"], "y": [1]})
    with pytest.raises(hmwave.InputError, match=r"'k' is 0\.9, but run 1 has 0\.4"):
        study.ingest(study.export().assign(k=0.9))


def test_a_parameter_is_added_fixed_and_freed_with_every_run_kept(new_study):
    def simulate(p):
        return p["a"] + p.get("k", 0.2) ** 2

    study = new_study({"a": UNIT}, ONE, emulator=CHEAP)
    study.run(simulate, waves=1)
    study.propose(3)
    rewrite(study, {"a": UNIT, "k": UNIT}, emulator=CHEAP)
    with pytest.raises(hmwave.InputError, match="previously"):
        study.run(simulate)
    rewrite(study, {"a": UNIT, "k": UNIT | {"previously": 0.2}}, emulator=CHEAP)
    assert study.run(simulate)["ranges"]["a"] == pytest.approx([0, 1], abs=0.02)
    runs = study.export()
    assert (runs["k"][:13] == 0.2).all()

    rewrite(study, {"a": UNIT, "k": {"value": 0.7, "previously": 0.2}}, emulator=CHEAP)
    status = study.fit()
    assert status["ranges"] == {"a": pytest.approx([0.45, 0.57], abs=0.005)}
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(0.12, rel=0.12)
    assert (study.sample(20)["k"] == 0.7).all()
    checked = study.check({"a": [0.5, 0.75], "k": [0.7, 0.5]})
    assert checked["ruled_out_by"].tolist() == ["", "the fixed value of k"]
    study.run(simulate, waves=len(status["waves"]) + 1)
    assert (study.export()["k"][len(runs) :] == 0.7).all()

    rewrite(study, {"a": UNIT, "k": UNIT | {"previously": 0.2}}, emulator=CHEAP)
    assert study.check({"a": [0.75], "k": [0.5]})["nroy"].all()
    pd.testing.assert_frame_equal(study.export()[: len(runs)], runs)


def test_a_choice_that_is_added_is_explored_and_one_that_goes_keeps_its_runs(new_study):
    def with_choices(*choices):
        return {"a": UNIT, "b": UNIT, "soil": {"choices": choices}}

    study = new_study(with_choices("clay", "sand"), ONE, emulator=CHEAP)
    done = study.run(soil, waves=1)["runs"]["done"]
    rewrite(study, with_choices("loam", "clay"), emulator=CHEAP)
    status = study.fit()
    assert (status["runs"]["done"], status["unexplored"]) == (
        done,
        [{"parameter": "soil", "range": ["loam"]}],
    )
    assert study.run(soil, waves=3)["choices"]["soil"]["loam"] == pytest.approx(
        0.048 / 0.108, abs=0.07
    )


def test_errors_may_be_shares_and_may_differ_below_and_above(new_study):
    targets = {
        "u": {"value": -2, "sd": "3%", "discrepancy": "4%"},
        "v": {"value": 0.4, "sd": [0.02, 0.1]},
    }
    study = new_study("ab", targets, emulator=CHEAP)
    ranges = study.run(lambda p: {"u": -4 * p["a"], "v": p["b"]}, waves=2)["ranges"]
    assert ranges == {
        "a": pytest.approx([0.425, 0.575], abs=0.003),
        "b": pytest.approx([0.34, 0.7], abs=0.003),
    }
    checked = study.check({"a": [0.5, 0.5], "b": [0.37, 0.65]})
    assert checked["implausibility"].tolist() == pytest.approx([1.5, 2.5], abs=0.02)
    grid = np.linspace(0, 1, 2001)
    density = np.exp(-(((grid - 0.4) / np.where(grid < 0.4, 0.02, 0.1)) ** 2) / 2).cumsum()
    posterior = study.calibrate(2000)["b"]
    assert kstest(posterior, lambda at: np.interp(at, grid, density / density[-1])).statistic < 0.05


@pytest.mark.parametrize(
    ("parameter", "target", "said"),
    [
        ({"value": 1, "range": (0, 1)}, {}, "exclude each other"),
        ({"choices": ["a", "a"]}, {}, "listed twice"),
        ({"choices": ["a"]}, {}, "from 2 to"),
        ({"range": (1, 1)}, {}, "To fix the parameter"),
        (UNIT, {"sd": "2"}, 'a share such as "2%"'),
        (UNIT, {"sd": [1, 2, 3]}, "below, above"),
        (UNIT, {"value": 0, "sd": "2%"}, "A share of zero"),
        (UNIT, {"value": [1, 2]}, "needs `at`"),
        (UNIT, {"at": [1, 2, 3], "value": [1, 2]}, "has 2 entries, where at has 3"),
        (UNIT, {"at": [1, 1], "value": [1, "two"]}, "must be a number"),
        (UNIT, {"at": [1, "2020-01-01"]}, "mixes numbers and dates"),
        (UNIT, {"at": ["1/2/2020"]}, "may be 2020-02-01 or 2020-01-02"),
        (UNIT, {"at": [1], "value": [math.nan]}, "every observation is a gap"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(new_study, parameter, target, said):
    with pytest.raises(hmwave.InputError, match=said):
        new_study({"a": UNIT, "b": parameter}, {"y": ONE["y"] | target})


def test_a_constrained_field_study_gets_its_whole_first_design(tmp_path):
    (tmp_path / "field.csv").write_text("T,r\n1,50.3\n4,51.4\n9,53.1\n")
    study = hmwave.Study.create(
        tmp_path,
        {"u": (0, 1), "v": (0, 1)},
        controls={"T": (0, 10)},
        field={"table": "field.csv", "output": "r", "sd": 0.05},
        constraints=["u + v < 0.6"],
    )
    runs = study.propose(24)
    assert (runs.u + runs.v < 0.6).sum() == len(runs) == 24
    assert runs["T"].value_counts().to_dict() == {1: 8, 4: 8, 9: 8}


@pytest.mark.parametrize(
    ("simulator", "cores"),
    [
        ({}, 32),
        ({"cluster": {"type": "slurm", "memory": "1GB"}}, 1),
        ({"scheduler": "tcp://127.0.0.1:8786"}, 1),
        ({"scheduler": "tcp://127.0.0.1:8786", "local_cores": 4}, 4),
        ({"local_cores": 1}, 1),
    ],
)
def test_runs_at_once_and_local_cores_are_separate(new_study, monkeypatch, simulator, cores):
    asked = []
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    team = parallel._Team
    monkeypatch.setattr(parallel, "_Team", lambda helpers: asked.append(helpers + 1) or team(0))
    study = new_study("ab", {"y": {"value": 1, "sd": 0.1}}, simulator=simulator | {"workers": 32})
    study.propose(4)
    study.fit()
    assert asked == [cores, cores]
