"""The algebra of an array's errors, against dense matrices and SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from case_studies.benchmarks import errors as curves
from hmwave.observe.checks import ResidualCheck
from hmwave.observe.covariance import Covariance
from hmwave.observe.learning import learn
from hmwave.observe.model import Discrepancy, ErrorModel
from hmwave.problem.distributions import distribution_named
from hmwave.problem.problem import Problem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def array_of(values, **keys):
    target = {"at": list(range(len(values))), "value": list(map(float, values))} | keys
    return Problem.model_validate({"parameters": {"p": [0, 1]}, "targets": {"y": target}}).arrays[0]


def dense(variances, sizes, places, length):
    gaps = np.abs(np.subtract.outer(places, places))
    return np.diag(variances) + np.outer(sizes, sizes) * np.exp(-gaps / length)


@given(st.integers(0, 999), st.integers(1, 40), st.floats(0.01, 1000), st.booleans())
def test_the_banded_covariance_is_the_dense_one(seed, count, length, has_noise):
    rng = np.random.default_rng(seed)
    places = np.cumsum(rng.exponential(1, count) + 0.01)
    variances = has_noise * rng.uniform(0.1, 2, count)
    sizes = rng.uniform(0.1, 3, count) * (rng.random(count) > 0.2 * has_noise)
    errors = rng.normal(size=(3, count))
    matrix = dense(variances, sizes, places, length)
    covariance = Covariance(variances, sizes, places, length)
    solved = np.linalg.solve(matrix, errors.T).T
    assert covariance.solve(errors) == pytest.approx(solved, rel=0.01, abs=0.01 * abs(solved).max())
    squares = np.square(covariance.whiten(errors)).sum(axis=1)
    assert squares == pytest.approx(np.vecdot(solved, errors), rel=2e-3)
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=0.01)


def test_a_mixture_of_guesses_has_the_deviance_and_the_discrepancy_of_its_gaussians():
    residuals = np.random.default_rng(0).normal(size=8)
    guesses = [Discrepancy(0.5, 2, 0, np.log(0.3), 0.6), Discrepancy(2, 9, 0.75, np.log(0.7), 0.4)]
    model = ErrorModel(array_of(np.zeros(8), sd=0.4, discrepancy="estimate"), guesses)
    places = np.arange(8)
    parts = [(0.16, 0.25, 2), (0.04, 4.12, 9)]
    matrices = [dense(np.full(8, v), np.full(8, a**0.5), places, own) for v, a, own in parts]
    logs = [stats.multivariate_normal.logpdf(residuals, cov=matrix) for matrix in matrices]
    expected = -2 * logsumexp(logs, b=[0.3, 0.7]) - 8 * np.log(2 * np.pi)
    assert model.deviance(residuals[None]) == pytest.approx([expected])
    kriged = [
        (matrix - v * np.eye(8)) @ np.linalg.solve(matrix, residuals)
        for matrix, (v, _, _) in zip(matrices, parts, strict=True)
    ]
    assert model.discrepancy(residuals) == pytest.approx(np.dot([0.6, 0.4], kriged))


@given(st.integers(0, 2000), st.floats(0.01, 3000), st.sampled_from([None, 0.3, 20.0]))
def test_a_counts_residual_squared_is_its_deviance(count, mean, k):
    def log_chance(mean):
        return (
            stats.nbinom.logpmf(count, k, k / (k + mean))
            if k
            else stats.poisson.logpmf(count, mean)
        )

    residual = distribution_named("negative-binomial", k).residuals(np.array(count), np.array(mean))
    assert residual**2 == pytest.approx(
        2 * (log_chance(count) - log_chance(mean)), rel=1e-6, abs=1e-6
    )


@pytest.mark.parametrize("count", [0, 1, 4, 30, 900])
def test_a_counts_band_ends_where_its_tail_has_the_chance_of_three_sd(count):
    law = distribution_named("poisson")
    low, high = (law.outputs(np.array([count]), np.array([r]))[0] for r in (3.0, -3.0))
    assert stats.norm.ppf(stats.poisson.cdf(count, high)) == pytest.approx(-3, abs=0.15)
    if count:
        assert 2.9 < stats.norm.isf(stats.poisson.sf(count - 1, low)) < 3.1 + 1 / count
    assert count or low == 0


def checks(case, sets):
    """The curve's residuals after least squares, for many data sets."""
    times = np.arange(60)
    slopes = np.array([np.exp(-0.08 * times), times * np.exp(-0.08 * times), np.ones(60)])
    model = ErrorModel(array_of(np.zeros(60), sd=0.1))
    for seed in range(1000, 1000 + sets):
        real = curves.real_errors(case, seed)
        yield real, ResidualCheck(model, real - np.linalg.lstsq(slopes.T, real)[0] @ slopes, slopes)


@pytest.mark.parametrize(
    ("case", "low", "high"), [("sound", 0, 0.03), ("correlated", 0.95, 1), ("sine", 0.95, 1)]
)
def test_the_check_flags_what_it_should(case, low, high):
    flags = [
        check.is_too_large() or check.is_correlated() or bool(check.outliers())
        for _, check in checks(case, 400)
    ]
    assert low <= np.mean(flags) <= high


def test_one_bad_reading_is_found_wherever_it_is():
    found = [check.outliers() == [real.argmax()] for real, check in checks("outlier", 200)]
    assert np.mean(found) > 0.93


def test_a_vague_emulator_or_generous_errors_feign_no_misfit():
    _, check = next(checks("sine", 1))
    assert check.is_too_large()
    assert not check.is_too_large(0.5)
    assert not check.is_correlated(0.5)
    slight = ResidualCheck(check.errors, check.residuals / 20, check.slopes)
    assert not slight.is_correlated()


def test_small_counts_are_not_flagged_for_being_far_from_normal():
    rng = np.random.default_rng(0)
    means = np.full(3000, 1.3)
    array = array_of(rng.poisson(means), distribution="poisson")
    nothing = np.empty((0, 3000))
    deviances = array.distribution.residuals(array.values, means)
    assert ResidualCheck(ErrorModel(array), deviances, nothing).is_too_large()
    scores = array.distribution.scores(array.values, means, array.repeats, rng)
    assert stats.kstest(scores, "norm").pvalue > 0.01
    assert not ResidualCheck(ErrorModel(array), scores, nothing).is_too_large()


def test_the_learned_size_and_length_are_those_of_quadrature():
    places = np.arange(80)
    truth = dense(np.zeros(80), np.full(80, 2.0), places, 5)
    residuals = np.random.default_rng(0).multivariate_normal(np.zeros(80), truth)
    offset = np.full((1, 80), 3.0)
    model = learn(array_of(residuals, discrepancy="estimate"), residuals, offset)
    sizes = np.geomspace(0.8, 6, 30)
    lengths = np.geomspace(0.8, 39.5, 30)
    logs = [
        [
            stats.multivariate_normal.logpdf(
                residuals, cov=dense(np.zeros(80), np.full(80, size), places, length) + 9
            )
            for length in lengths
        ]
        for size in sizes
    ]
    weights = np.exp(logs - np.max(logs))
    for found, grid, axis in zip(
        model.quantiles([0.1, 0.5, 0.9]), (sizes, lengths), (1, 0), strict=True
    ):
        own = weights.sum(axis=axis) / weights.sum()
        exact = np.interp([0.1, 0.5, 0.9], np.cumsum(own) - own / 2, grid)
        assert np.log(found / exact) == pytest.approx(0, abs=0.2 * np.log(exact[2] / exact[0]))
