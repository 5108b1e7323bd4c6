import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hmwave
from case_studies.benchmarks.sampler import PROBLEMS
from hmwave.sampling.ensemble import POOR_MIXING, Laplace, sample_modes
from hmwave.sampling.metropolis import gelman_rubin
from hmwave.sampling.moves import Population, jump_move, slice_move


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.accuracy
def test_tiny_regions_in_several_parts(name):
    problem = PROBLEMS[name]
    found = [hmwave.sample_region(problem.excess, problem.bounds, rng=seed) for seed in range(3)]
    for one in found:
        assert len(np.unique(one.points, axis=0)) == 2000
        assert problem.excess(one.points).max() <= 0
        assert problem.shares(one.points) == pytest.approx(problem.true_shares, abs=0.06)
    assert np.median([one.fraction for one in found]) == pytest.approx(problem.volume, rel=0.1)
    assert sum(one.interval[0] <= problem.volume <= one.interval[1] for one in found) >= 2


def two_boxes(points, limits=None):
    """Zero on [0, 0.2] × [0, 1] and [0.5, 0.9] × [0.4, 0.6]: areas 0.2 and 0.08."""
    x, y = points.T
    return 1.0 - ((x <= 0.2) | ((abs(x - 0.7) <= 0.2) & (abs(y - 0.5) <= 0.1)))


@pytest.mark.parametrize("move", [slice_move, jump_move])
def test_each_move_keeps_a_uniform_population_uniform(move):
    rng = np.random.default_rng(0)
    start = rng.random((20000, 2))
    start = start[two_boxes(start) == 0]
    population = Population(start.copy(), np.zeros(len(start)))
    for _ in range(40):
        move(two_boxes, population, np.inf, rng)
    assert (population.points != start).any(axis=1).mean() > 0.95
    counts = np.histogram2d(*population.points.T, bins=10, range=[(0, 1)] * 2)[0]
    centres = np.stack(np.meshgrid(*[np.arange(0.05, 1, 0.1)] * 2, indexing="ij"), axis=-1)
    inside = two_boxes(centres.reshape(-1, 2)).reshape(10, 10) == 0
    assert counts[~inside].sum() == 0
    assert stats.chisquare(counts[inside]).pvalue > 0.001


@pytest.mark.parametrize("move", [slice_move, jump_move])
def test_each_move_reaches_the_tempered_density(move):
    rng = np.random.default_rng(1)
    points = rng.random((3000, 2))
    population = Population(points, points[:, 0].copy())
    for _ in range(60):
        move(lambda x, limits: x[:, 0].copy(), population, 5.0, rng)
    assert stats.kstest(population.points[:, 0], stats.truncexpon(5, scale=0.2).cdf).pvalue > 0.001
    assert stats.kstest(population.points[:, 1], "uniform").pvalue > 0.001


@settings(max_examples=12)
@given(st.integers(1, 5), st.floats(0.01, 0.9), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_volume_of_any_ball(d, radius, centre, seed):
    def excess(x):
        return np.linalg.norm(x - centre, axis=1) - radius

    found = hmwave.sample_region(excess, [(centre - 1, centre + 1)] * d, n=500, rng=seed)
    volume = (math.sqrt(math.pi) * radius / 2) ** d / math.gamma(d / 2 + 1)
    assert found.fraction == pytest.approx(volume, rel=0.6)
    assert excess(found.points).max() <= 0
    assert np.array_equal(found.levels[-1], found.points)


@pytest.mark.parametrize("slope", [1, 0])
def test_empty_region_gives_no_points_and_the_closest_one(slope):
    found = hmwave.sample_region(lambda x: 1 + slope * abs(x - 0.3).sum(1), [(0, 1)] * 3, rng=0)
    assert (found.points.shape, found.fraction) == ((0, 3), 0)
    assert found.closest_excess == pytest.approx(1, abs=0.01)


def test_whole_box_and_undefined_excess():
    whole = hmwave.sample_region(lambda x: -np.ones(len(x)), [(2, 3)], n=1, rng=0)
    assert (whole.points.shape, whole.fraction, whole.interval[1]) == ((1, 1), 1, 1)
    half = hmwave.sample_region(lambda x: np.where(x[:, 0] > 0.3, np.nan, 0), [(0, 1)], rng=0)
    assert half.fraction == pytest.approx(0.3, rel=0.15)
    assert half.points.max() <= 0.3


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((lambda x: x[:, 0], [(1, 0)]), "bounds"),
        ((lambda x: x, [(0, 1), (0, 1)]), "one number a point"),
        ((lambda x: x[:, 0], [(0, 1)], 0), "n must"),
    ],
)
def test_bad_arguments(arguments, named):
    with pytest.raises(hmwave.InputError, match=named):
        hmwave.sample_region(*arguments)


def test_ensemble_corrects_wrong_approximations_of_two_modes():
    def log_density(x):
        return np.log(0.8 * stats.norm.pdf(x[:, 0], -4, 1) + 0.2 * stats.norm.pdf(x[:, 0], 4, 0.5))

    modes = [
        Laplace(np.array([-3.5]), np.array([[2.0]])),
        Laplace(np.array([4.0]), np.array([[0.5]])),
    ]
    draws = sample_modes(log_density, modes, 3000, np.random.default_rng(0), 21)[0][:, 0]
    assert (draws < 0).mean() == pytest.approx(0.8, abs=0.07)  # from 0.5
    assert stats.kstest(draws[draws < 0], stats.norm(-4, 1).cdf).statistic < 0.04


@pytest.mark.parametrize(
    ("sds", "poor"), [([1, 1, 1], False), ([1, 1, 1e-12], True)], ids=["right", "too wide"]
)
def test_chains_are_lengthened_and_reported_only_if_their_walkers_are_stuck(sds, poor):
    calls = []

    def log_density(x):
        calls.append(x)
        return -((x / sds) ** 2).sum(axis=1) / 2

    modes = [Laplace(np.zeros(3), np.eye(3))]
    _, r_hat = sample_modes(log_density, modes, 16, np.random.default_rng(0), 20)
    assert (r_hat > POOR_MIXING) == poor
    assert (len(calls) > 60) == poor


def test_r_hat_is_gelman_and_rubins_for_the_worst_coordinate():
    chain = np.random.default_rng(0).normal(size=(50, 16, 3))
    chain[:, :, 1] += np.arange(16)
    within = chain[:, :, 1].var(axis=0, ddof=1).mean()
    between = chain[:, :, 1].mean(axis=0).var(ddof=1)
    assert gelman_rubin(chain) == pytest.approx(np.sqrt(49 / 50 + between / within))
