"""Each criterion picks what its formula prefers, judged by a brute force of that formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm, spearmanr

import hmwave
from hmwave.design.criteria import CRITERIA
from hmwave.design.protocol import Context
from hmwave.study.proposing import runnable_settings
from hmwave.study.snapshot import Snapshot

VALUE, SD = 0.4, 0.05
GRID = np.linspace(0, 1, 201)[:, None]


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    """One parameter, and a gap in the runs where the output crosses its target."""
    study = hmwave.Study.create(
        tmp_path_factory.mktemp("ranking"),
        {"a": (0, 1)},
        {"y": {"value": VALUE, "sd": SD}},
        emulator={"samples": 1, "kernel": "matern52"},
        waves={"focus": False},
    )
    a = np.array([0, 0.08, 0.16, 0.24, 0.32, 0.7, 0.8, 0.9, 1])
    study.ingest({"a": a, "y": np.sin(5 * a) + 0.1 * np.sin(17 * a)})
    fit, runnable = Snapshot(study).fit, runnable_settings(study._workspace())
    return Context(fit, runnable, runnable.nearest(fit.sample.points[:300]), None)


def choose(name, context, n=1):
    return CRITERIA[name].choose(replace(context, rng=np.random.default_rng(0)), n)


def predicted(context, points):
    prediction = context.fit.regime.predict(points).mixture
    return prediction.mean, np.sqrt(prediction.variance)


def picks(name, context):
    """The run that is chosen, and the best-ranked candidate, which may have been refined to it."""
    batch = choose(name, context)
    return np.vstack([batch.points, batch.ranking.candidates[batch.ranking.scores.argmax()]])


def by_quadrature(name, mean, sd):
    """The expectations that define the three criteria, in units of the target's sd."""
    z = np.linspace(-8, 8, 8001)
    miss, sd = (mean - VALUE + sd * z) / SD, sd / SD
    gain = {
        "eci": np.maximum(9 * (sd**2 + 1) - miss**2, 0),
        "risk": np.maximum(-np.sign(mean - VALUE) * miss, 0),
        "entropy": (abs(miss) < 3 * sd) * (np.log(sd) - norm.logpdf(z)),
    }[name]
    return np.maximum(np.trapezoid(gain * norm.pdf(z), z), 0)


@pytest.mark.parametrize("name", ["eci", "risk", "entropy"])
def test_a_contour_criterion_starts_at_its_best_point_and_keeps_half_that_score(name, context):
    batch = choose(name, context, 12)
    every, chosen = (
        by_quadrature(name, *predicted(context, points))
        for points in (context.candidates, batch.points)
    )
    assert batch.ranking.scores == pytest.approx(every, abs=0.01 * every.max())
    assert chosen[0] == pytest.approx(every.max(), rel=0.005)
    assert every.min() < 0.3 * every.max()
    assert 0.49 < chosen.min() / every.max() < 0.56  # maximin goes out to the cutoff


def test_maximin_takes_the_candidate_furthest_from_the_runs(context):
    gaps = cdist(context.candidates, context.fit.training.x).min(axis=1)
    assert choose("maximin", context).points[0] == context.candidates[gaps.argmax()]


def variance_removed(context, runs, references):
    """By a refit for each run, with the signal variance held fixed."""
    (emulator,) = context.fit.regime.models[0].model.emulators
    after = [emulator.condition(run[None], np.zeros(1)).predict(references) for run in runs]
    return emulator.predict(references).variance.mean() - [one.variance.mean() for one in after]


@pytest.mark.parametrize("name", ["variance", "imse", "ivr", "ivr-iw", "ivr-lw", "eivar"])
def test_an_integrating_criterion_removes_much_of_the_variance(name, context):
    references = context.fit.sample.points if name in ("variance", "eivar") else GRID
    best = variance_removed(context, GRID[::4], references).max()
    assert variance_removed(context, picks(name, context), references).min() > 0.8 * best


@pytest.mark.parametrize("name", ["us", "us-lw"])
def test_an_uncertainty_criterion_goes_where_the_sd_is_large(name, context):
    chosen = predicted(context, picks(name, context))[1].min()
    assert chosen > 0.8 * predicted(context, GRID)[1].max()


@pytest.mark.parametrize("name", ["maxvar", "maxexp"])
def test_a_pointwise_criterion_ranks_by_the_likelihoods_moments(name, context):
    batch = choose(name, context)
    candidates, z = batch.ranking.candidates, norm.ppf((np.arange(4000) + 0.5) / 4000)
    mean, sd = predicted(context, candidates)
    likelihood = norm.pdf(VALUE, mean + sd * z, SD)
    gaps = cdist(candidates, context.fit.training.x).min(axis=1)
    expected = likelihood.var(axis=1) if name == "maxvar" else likelihood.mean(axis=1) * gaps
    assert spearmanr(batch.ranking.scores, expected).statistic > 0.98
    assert expected[(candidates == batch.points).argmax()] > 0.98 * expected.max()


def test_expected_improvement_avoids_the_runs_and_the_hopeless(context):
    batch = choose("ei", context)
    scores, gaps = batch.ranking.scores, cdist(batch.ranking.candidates, context.fit.training.x)
    assert batch.points[0] == batch.ranking.candidates[scores.argmax()]
    assert scores[(gaps.min(axis=1) < 0.005) & (batch.ranking.candidates[:, 0] > 0.65)].max() < 0.01
    assert batch.points[0, 0] < 0.65


def test_residual_improvement_goes_to_the_setting_that_fits_the_field(tmp_path):
    (tmp_path / "field.csv").write_text("c,y\n0.2,0.76\n0.8,0.94\n")
    field = {"table": "field.csv", "output": "y", "sd": 0.02}
    study = hmwave.Study.create(
        tmp_path, {"a": (0, 1)}, controls={"c": (0, 1)}, field=field, waves={"initial": 12}
    )
    study.run(lambda p: p["a"] + 0.3 * p["c"], waves=1)
    assert study.propose(2)["a"].tolist() == pytest.approx([0.7, 0.7], abs=0.01)
