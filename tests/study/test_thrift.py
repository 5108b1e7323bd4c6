"""Work that is saved: each short cut gives what the long way gives."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import hmwave
from hmwave.fit.tasks import FitTask
from hmwave.match import building, likely
from hmwave.study.study import current_fit

TARGETS = {"u": {"value": 0.8, "sd": 0.02}, "v": {"value": 0.3, "sd": 0.01}}
WAVES = {"initial": 20, "size": 6}


def simulate(p):
    return {"u": np.sin(3 * p["a"]) + p["b"] ** 2, "v": p["b"] * np.exp(-p["c"])}


class Listener(hmwave.Progress):
    def __init__(self):
        self.steps = []
        self.waves = []
        self.notes = []

    def wave(self, scores):
        self.waves.append(scores["wave"])

    def note(self, text):
        self.notes.append(text)

    def step(self, text, done=0, total=None):
        self.steps.append((text, done, total))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    study = hmwave.Study.create(
        tmp_path_factory.mktemp("s"), dict.fromkeys("abc", (0, 1)), TARGETS, waves=WAVES
    )
    study.progress = Listener()
    study.run(simulate, waves=3)
    return study


@pytest.fixture
def study(made, tmp_path):
    return hmwave.Study.open(shutil.copytree(made.folder, tmp_path / "s"))


def test_one_draw_decides_only_where_the_whole_mixture_would_agree(study):
    fit, rng = current_fit(study._workspace()), np.random.default_rng(0)
    near = fit.sample.points + 0.03 * rng.normal(size=fit.sample.points.shape)
    points = np.vstack([near.clip(0, 1), rng.random((2000, 3))])
    whole = fit.region().assess(points).nroy
    assert 200 < whole.sum() < 900
    assert (fit.region().contains(points) == whole).all()


def test_after_an_edit_only_the_last_wave_is_fitted_until_fit_is_asked_for(study, monkeypatch):
    file = study.folder / "study.toml"
    file.write_text(file.read_text().replace("sd = 0.02", "sd = 0.025"))
    fitted, learned, compute, learn = [], [], building.compute, FitTask.run
    monkeypatch.setattr(building, "compute", lambda *a: fitted.append(a[2]) or compute(*a))
    monkeypatch.setattr(FitTask, "run", lambda job: learned.append(job) or learn(job))
    study.propose()
    assert fitted == [3]
    assert all(len(job.x) < 32 for job in learned)  # the emulators of all runs are kept
    assert [w["nroy_fraction"] is None for w in study.status()["waves"]] == [True, True, False]
    assert all(w["nroy_fraction"] for w in study.fit()["waves"])
    assert fitted == [3, 1, 2]


def test_after_an_edit_run_tells_of_each_wave_once_and_in_order(study):
    file = study.folder / "study.toml"
    file.write_text(file.read_text().replace("sd = 0.02", "sd = 0.025"))
    study.progress = Listener()
    study.run(simulate, waves=3)
    assert study.progress.waves == [2, 3]


def test_a_run_that_has_nothing_to_do_says_what_would_add_a_wave(study):
    study.progress = Listener()
    assert study.run(simulate)["verdict"] == "converged"
    study.run(simulate, waves=2)
    converged, counted = study.progress.notes
    assert converged.startswith("No runs were made, as the study has converged.")
    assert "the study has 3" in counted
    assert converged.endswith("--waves 4.")
    assert counted.endswith("--waves 4.")


def test_a_sharp_emulators_likeliest_draw_gives_the_mixtures_verdicts(study):
    fit = current_fit(study._workspace())
    assert fit.regime.sharp
    near = fit.sample.points + 0.02 * np.random.default_rng(0).normal(size=fit.sample.points.shape)
    rough, whole = (fit.region().assess(near.clip(0, 1), draws).nroy for draws in (2, None))
    assert 0.2 < whole.mean() < 0.8
    assert (rough == whole).mean() > 0.99


def test_likely_points_from_a_rich_sample_are_as_likely_as_annealed_ones(study, monkeypatch):
    fit, rng = current_fit(study._workspace()), np.random.default_rng(0)
    energy = likely.match_energy(fit)
    drawn = likely.likely_points(fit, energy, 60, rng)
    assert len(np.unique(drawn, axis=0)) == 60
    monkeypatch.setattr(likely, "_RICH", np.inf)
    annealed = likely.likely_points(fit, energy, 60, rng)
    assert np.exp(-energy(drawn)).mean() == pytest.approx(
        np.exp(-energy(annealed)).mean(), abs=0.02
    )
    assert drawn.std(axis=0) == pytest.approx(annealed.std(axis=0), rel=0.25)


def test_a_fit_that_starts_from_the_last_is_the_same_after_a_restart(made, new_study):
    broken = new_study("abc", TARGETS, waves=WAVES)
    for waves in (1, 2, 3):
        hmwave.Study.open(broken.folder).run(simulate, waves=waves)
    assert broken.export().equals(made.export())
    assert broken.sample(50).equals(made.sample(50))


def test_two_workers_give_the_same_scores(made, new_study):
    shared = new_study("abc", TARGETS, waves=WAVES).run(simulate, waves=3, workers=2)
    for key in ("waves", "ranges", "parts", "suspects"):
        assert shared[key] == made.status()[key]


def test_a_wave_whose_emulator_had_no_shape_can_be_followed(new_study):
    study = new_study("ab", {"y": {"value": 1, "sd": 0.05}}, waves={"initial": 6, "size": 14})
    status = study.run(lambda p: p["a"] + p["b"], waves=2)
    assert status["waves"][-1]["nroy_fraction"] == pytest.approx(1 - 0.85**2, rel=0.15)


def test_the_long_steps_of_a_wave_count_their_progress(made):
    counted = {text for text, done, total in made.progress.steps if total and done}
    for step in ("simulating", "fitting emulators"):
        assert any(step in text for text in counted)
    assert all(done <= total for _, done, total in made.progress.steps if total)


def test_status_reads_the_outputs_of_the_best_runs_alone(study):
    before = study.status()
    best = ", ".join(str(run["run"]) for run in before["best_runs"])
    with closing(sqlite3.connect(study.folder / "study.db")) as db, db:
        db.execute(f"UPDATE runs SET outputs = 'unreadable' WHERE id NOT IN ({best})")
    assert study.status() == before
