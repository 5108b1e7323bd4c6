"""No run is made at a setting that the study file has stopped allowing, and no result is lost."""

import numpy as np
import pytest

import hmwave
from hmwave.simulate import folder
from hmwave.simulate.job import Job, Outcome

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hmwave.HmwaveWarning")
PARAMETERS = {
    "lo": {"range": (-1, 3)},
    "hi": {"range": (-1, 3)},
    "soil": {"choices": ["clay", "sand", "silt"]},
    "depth": {"value": 2},
    "solver": {"value": "rk4"},
}
SETTINGS = {
    "targets": {"y": {"value": 2, "sd": 0.3}},
    "waves": {"initial": 20, "size": 6, "focus": False},
    "emulator": {"samples": 1, "kernel": "matern52"},
}
# Each edit, as changed parameters and constraints, with a test of the settings that it allows.
EDITS = {
    "constraint": ({}, ["lo < hi"], lambda p: p["lo"] < p["hi"]),
    "range": ({"lo": {"range": (0, 2)}}, [], lambda p: 0 <= p["lo"] <= 2),
    "whole": ({"lo": {"range": (-1, 3), "integer": True}}, [], lambda p: p["lo"] % 1 == 0),
    "choice": ({"soil": {"choices": ["silt", "sand"]}}, [], lambda p: p["soil"] != "clay"),
    "fixed choice": ({"soil": {"value": "sand"}}, [], lambda p: p["soil"] == "sand"),
    "fixed": ({"lo": {"value": 1}}, [], lambda p: p["lo"] == 1),
    "number": ({"depth": {"value": 3}}, [], lambda p: p["depth"] == 3),
    "text": ({"solver": {"value": "euler"}}, [], lambda p: p["solver"] == "euler"),
    "log": ({"lo": {"range": (0.1, 3), "scale": "log"}}, [], lambda p: p["lo"] >= 0.1),
}


class Listener(hmwave.Progress):
    def __init__(self):
        self.notes = []

    def note(self, text):
        self.notes.append(text)


def simulate(p):
    return p["lo"] + p["hi"]


@pytest.fixture
def study(tmp_path):
    return hmwave.Study.create(tmp_path, PARAMETERS, progress=Listener(), **SETTINGS)


def edit(study, kind):
    parameters, constraints, allows = EDITS[kind]
    given = SETTINGS | {"constraints": constraints}
    hmwave.Study.create(study.folder, PARAMETERS | parameters, exist_ok=True, **given)
    return allows


@pytest.mark.parametrize("kind", EDITS)
def test_forbidden_proposals_are_withdrawn_and_replaced(study, kind):
    first = study.propose()
    allows = edit(study, kind)
    still = first.apply(allows, axis=1)
    assert "no longer allows pending" in study.status()["warnings"][-1]
    second = study.propose()
    assert len(second) == 20
    assert second.apply(allows, axis=1).all()
    assert second.run[: still.sum()].tolist() == first.run[still].tolist()
    assert [run["run"] for run in study.status()["dropped"]] == first.run[~still].tolist()
    assert study.propose().equals(second)
    assert sum("Withdrew" in note for note in study.progress.notes) == 1


@pytest.mark.parametrize("columns", [["run"], list(PARAMETERS), ["run", *PARAMETERS]], ids=len)
@pytest.mark.parametrize("kind", [kind for kind in EDITS if kind != "log"])
def test_a_result_that_still_arrives_is_kept(study, kind, columns):
    first = study.propose()
    edit(study, kind)
    study.propose()
    results = first[columns].assign(y=simulate(first))
    assert study.ingest(results, fit=False) == 20
    assert study.ingest(results, fit=False) == 0
    done = study.export().query("status == 'done'")
    assert done[first.columns].values.tolist() == first.values.tolist()
    assert done.y.tolist() == results.y.tolist()
    assert study.export(superseded=True).empty


def test_a_new_run_with_a_removed_choice_is_still_refused(study):
    study.propose()
    edit(study, "choice")
    with pytest.raises(hmwave.InputError, match="no longer one of the choices"):
        study.ingest({"lo": [0.123456], "hi": [0.654321], "soil": ["clay"], "y": [1.0]})


@pytest.mark.parametrize("wave", [1, 2])
def test_the_simulator_gets_no_forbidden_setting(study, wave):
    if wave == 2:
        study.run(simulate, waves=1)
    proposed = study.propose(20)
    allows = edit(study, "constraint")
    assert not proposed.apply(allows, axis=1).all()
    given = []
    status = study.run(lambda p: given.append(p) or simulate(p), waves=wave)
    assert len(given) == 20
    assert all(map(allows, given))
    assert [entry["runs"] for entry in status["waves"]] == [20] * wave


def test_a_withdrawn_run_that_outlived_its_manager_is_kept_and_not_made_again(study):
    proposed = study.propose()
    begun = proposed.query("lo >= hi").to_dict("records")[0]
    job = Job(study.folder, begun.pop("run"), begun, ("y",))
    folder.begin(job)
    folder.save(job, Outcome({"y": simulate(begun)}))
    allows = edit(study, "constraint")
    given = []
    study.run(lambda p: given.append(p) or simulate(p), waves=1)
    assert len(given) == 19
    assert all(map(allows, given))
    kept = study.export().set_index("run").loc[job.id]
    assert (kept.status, kept.y) == ("done", simulate(begun))


def test_only_runs_that_are_still_allowed_are_retried(study):
    proposed = study.propose()
    study.ingest(proposed.assign(y=np.nan), fit=False)
    still = proposed.apply(edit(study, "constraint"), axis=1)
    with pytest.raises(hmwave.InputError, match="no longer allows"):
        study.retry(proposed.run.tolist())
    assert study.retry() == proposed.run[still].tolist()
    assert study.status()["runs"]["failed"] == (~still).sum()
