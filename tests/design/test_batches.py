from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from case_studies.benchmarks.problems import BENCHMARKS, truth
from hmwave.design.first import at_sites, latin_hypercube
from hmwave.design.maximin import best_then_maximin, maximin
from hmwave.design.protocol import Context
from hmwave.emulate.coding import Coding
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.lookahead import Lookahead
from hmwave.fit.failures import Failures
from hmwave.problem.problem import Problem

CANDIDATES, RUNS = np.split(np.random.default_rng(0).random((212, 2)), [200])


@given(st.integers(1, 40), st.integers(1, 6), st.integers(0, 99))
def test_first_design_is_latin(n, d, seed):
    points = latin_hypercube(n, d, np.random.default_rng(seed))
    assert np.array_equal(
        np.sort((points * n).astype(int), axis=0), np.tile(np.arange(n), (d, 1)).T
    )


@pytest.mark.parametrize(("n", "d"), [(20, 2), (80, 8)])
def test_first_design_fills_space_better_than_any_of_100_plain_ones(n, d):
    plain = max(pdist(qmc.LatinHypercube(d, rng=seed).random(n)).min() for seed in range(100))
    assert pdist(latin_hypercube(n, d, np.random.default_rng(0))).min() > plain


def test_first_design_uses_the_sites_equally():
    moved = at_sites(RUNS, np.array([[0.1], [0.5], [0.5], [0.7]]))
    assert np.array_equal(moved[:, 0], RUNS[:, 0])
    assert np.unique(moved[:, 1], return_counts=True)[1].tolist() == [4, 4, 4]


def test_maximin_equals_brute_force():
    chosen = maximin(CANDIDATES, RUNS, 6)
    for i, point in enumerate(chosen):
        gaps = cdist(CANDIDATES, np.vstack([RUNS, chosen[:i]])).min(axis=1)
        assert np.array_equal(point, CANDIDATES[gaps.argmax()])


@pytest.mark.parametrize(("power", "lowered"), [(1, False), (200, True)])
def test_cutoff_keeps_half_the_best_score_or_says_that_it_did_not(power, lowered):
    problem = Problem(parameters={"a": (0, 1), "b": (0, 1)}, outputs=["y"])
    context = Context(
        SimpleNamespace(problem=problem), SimpleNamespace(tried=RUNS), CANDIDATES, None
    )
    batch = best_then_maximin(context, CANDIDATES[:, 0] ** power, 8)
    assert batch.points[0, 0] == CANDIDATES[:, 0].max()
    assert len(np.unique(batch.points, axis=0)) == 8
    assert batch.points[:, 0].min() >= (0.85 if lowered else 0.49)
    assert any("keep was lowered" in note for note in batch.notes) == lowered


def test_variance_gains_equal_refits():
    drawn = Hyperparameters(KERNELS["matern52"], np.array([[-1.0, -0.7, -8]]))
    candidates, points, weights = CANDIDATES[:8], CANDIDATES[8:], np.linspace(1, 3, 192)

    def left(added):
        x = np.vstack([RUNS, candidates[added]])
        refit = GaussianProcess(x, np.sin(4 * x).sum(axis=1), drawn)
        return weights @ refit.predict(points).variances[0] / refit.signal[0]

    emulator = GaussianProcess(RUNS, np.sin(4 * RUNS).sum(axis=1), drawn)
    ahead = Lookahead(Emulator(emulator), points, candidates)
    ahead.believe(0)
    ahead.believe(1)
    expected = [left([0, 1]) - left([0, 1, i]) for i in range(2, 8)]
    assert ahead.total_explained(weights)[2:] / emulator.signal[0] == pytest.approx(
        expected, rel=0.01
    )


def test_failures_are_avoided_where_they_cluster_but_not_when_random():
    x, corner = CANDIDATES[:80], CANDIDATES[:80, 0] > 0.8
    safe = Failures(x[~corner], x[corner], Coding()).safe(CANDIDATES)
    assert not safe[CANDIDATES[:, 0] > 0.85].any()
    assert safe[CANDIDATES[:, 0] < 0.65].all()
    assert Failures(x[12:], x[:12], Coding()).safe(CANDIDATES).mean() > 0.9


@pytest.mark.parametrize("criterion", ["variance", "eci", "risk", "entropy", "maximin"])
@pytest.mark.accuracy
def test_franke_has_both_parts_under_each_criterion(criterion, tmp_path):
    franke_truth = truth("franke")
    study = BENCHMARKS["franke"].match(tmp_path, 0, criterion=criterion)
    assert franke_truth.score(study)["recall"] > 0.9
    matches = franke_truth.points[franke_truth.matches]
    assert study.check(matches).groupby(matches.x1 > 0.58)["nroy"].mean().min() > 0.3


@pytest.mark.parametrize("criterion", ["variance", "eci", "risk", "entropy"])
def test_no_choice_depends_on_an_outputs_units(criterion, new_study):
    a, b = RUNS.T
    chosen = []
    for scale in (1, 2.0**-30):
        targets = {"u": {"value": 0.6 * scale, "sd": 0.05 * scale}, "v": {"max": 0.5}}
        study = new_study("ab", targets, waves={"criterion": criterion})
        study.ingest({"a": a, "b": b, "u": scale * np.sin(4 * a * b), "v": np.cos(3 * a + b)})
        chosen.append(study.propose(5).to_numpy())
    assert chosen[0] == pytest.approx(chosen[1])
