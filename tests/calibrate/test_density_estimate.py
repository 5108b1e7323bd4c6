"""Densities, tail samples and the likelihood ratio, against distributions that are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from hmwave.calibrate.density import KernelDensity, describe
from hmwave.calibrate.density_tails import condense, tail_sample
from hmwave.calibrate.ratio import Ratio
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.paths import output_errors, output_mean
from hmwave.problem.constraints import Constraint
from hmwave.problem.parameters import Parameter
from hmwave.problem.space import Space
from hmwave.sampling.anneal import resample
from hmwave.sampling.gaussians import Gaussians, Truncated
from tests.emulate.helpers import single

NORMAL = Parameter(range=(-8, 8), prior="normal", mean=0, sd=1)
UNIFORM = Parameter(range=(0, 1))
LEVELS = np.array([1e-4, 1e-3, 0.1, 0.5, 0.9, 0.999, 0.9999])


def space_of(parameter, dimension):
    return Space({f"x{i}": parameter for i in range(dimension)})


KNOWN = {
    "normal": (NORMAL, 20, lambda x: x[:, :9].sum(axis=1), stats.norm(0, 3)),
    "lognormal": (NORMAL, 2, lambda x: np.exp(2 * x[:, 0]), stats.lognorm(2)),
    "radial": (NORMAL, 6, lambda x: (x**2).sum(axis=1), stats.chi2(6)),
    "four lobes": (NORMAL, 4, lambda x: x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3], stats.laplace()),
    "heavy": (NORMAL, 1, lambda x: stats.cauchy.ppf(stats.norm.cdf(x[:, 0])), stats.cauchy()),
    "corners": (UNIFORM, 5, lambda x: x.sum(axis=1), stats.irwinhall(5)),
    "hard edges": (UNIFORM, 3, lambda x: x[:, 1], stats.uniform()),
}


@pytest.mark.parametrize(("parameter", "dimension", "function", "truth"), KNOWN.values(), ids=KNOWN)
def test_accurate_out_to_one_in_ten_thousand(parameter, dimension, function, truth):
    space, rng = space_of(parameter, dimension), np.random.default_rng(0)
    sample = tail_sample(space, lambda x: function(space.from_unit(x)), 2**17, rng)
    assert sample.size_in_tails > 2**20
    values = sample.values
    rows, weights = condense(values, sample.weights, 2**13, rng)
    exact = truth.ppf(LEVELS)
    found = describe(np.tile(values[rows], (2, 1)), weights, 2**17, LEVELS, exact)
    tails = np.minimum(LEVELS, 1 - LEVELS)
    assert (np.abs(truth.cdf(found.quantiles[0]) - LEVELS) < 0.1 * tails).all()
    assert (np.abs(1 - found.exceedances[0] - LEVELS) < 0.1 * tails).all()
    density = np.interp(exact, found.grid, found.density[0])
    np.testing.assert_allclose(density, truth.pdf(exact), rtol=0.15)
    assert np.trapezoid(found.density[0], found.grid) == pytest.approx(1)


@pytest.mark.parametrize("least", [-20, 1.8])
def test_a_constraint_keeps_the_reach_into_the_tails(least):
    parameters = dict.fromkeys("abc", NORMAL)
    space = Space(parameters, [Constraint(f"a > {least}", parameters)])
    sample = tail_sample(space, lambda x: space.from_unit(x)[:, 0], 2**16, np.random.default_rng(0))
    rare = stats.truncnorm(least, 8).isf(1e-5)
    assert sample.weights[sample.values > rare].sum() == pytest.approx(1e-5, rel=0.1)


@given(
    st.lists(st.floats(-1e12, 1e12) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=30),
    st.integers(1, 40),
)
def test_any_sample_gives_a_density_that_integrates_to_one(values, repeats):
    values = np.repeat(values, repeats)
    weights = np.ones(len(values))
    kernel = KernelDensity.of(values, weights, len(values))
    density = kernel(values, weights)
    assert (np.diff(kernel.grid) > 0).all()
    assert (density >= 0).all()
    assert np.trapezoid(density, kernel.grid) == pytest.approx(1)


def test_a_spike_keeps_its_mass_and_a_gap_stays_empty():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(0, 1, 14_000), rng.normal(50, 1e-6, 6000)])
    kernel = KernelDensity.of(values, np.ones(20_000), 20_000)
    below = integrate.cumulative_trapezoid(kernel(values, np.ones(20_000)), kernel.grid)
    assert np.interp([10, 45], kernel.grid[1:], below) == pytest.approx([0.7, 0.7], abs=0.03)


@pytest.mark.parametrize("mean", ["zero", "linear"])
def test_drawn_functions_have_the_emulators_mean_and_covariance(mean):
    rng = np.random.default_rng(0)
    x, points = rng.random((8, 2)), rng.random((400, 2))
    drawn = Hyperparameters(KERNELS["matern52"], np.log([[0.4, 0.6, 1e-8], [0.5, 0.5, 1e-8]]))
    emulator = GaussianProcess(x, 10 + np.sin(4 * x).sum(axis=1), drawn, mean)
    model, expected = single(emulator), emulator.predict(points)
    np.testing.assert_allclose(output_mean(model, points), expected.mean)
    errors = np.vstack([output_errors(model, points, rng) for _ in range(10)])
    covariance = emulator.covariance(points)(points).mean(axis=0)
    covariance += np.cov(expected.means.T, bias=True)
    sd = np.sqrt(expected.variance)
    assert np.abs((np.cov(errors.T) - covariance) / np.outer(sd, sd)).max() < 0.15


def test_the_ratio_gives_every_output_value_the_same_weight():
    space = space_of(NORMAL, 3)
    ratio = Ratio(space, lambda x: space.from_unit(x)[:, 0], np.random.default_rng(0))
    first, second, _ = space.from_unit(ratio.points).T
    shares = np.histogram(first, np.arange(-4, 5), weights=ratio.weights)[0]
    np.testing.assert_allclose(shares, shares.mean(), rtol=0.2)
    assert ratio.weights @ second**2 == pytest.approx(1, abs=0.15)
    # On the cube, w is the other two priors, times an even spread over 1/16 for each unit of x0.
    expected = 16 * shares.mean() * (16 * stats.norm.pdf(0)) ** 2
    found = ratio(space.to_unit(np.array([[-3, 0, 0], [0, 0, 0], [2, 0, 0]])))
    np.testing.assert_allclose(found, expected, rtol=0.2)


@given(st.floats(-0.1, 1.1), st.floats(-6, 3))
def test_a_cut_gaussians_moments_agree_with_quadrature(centre, log_precision):
    cut = Truncated(np.array(centre), np.array(10**log_precision))
    t = np.linspace(0, 1, 20_001)
    heights = np.exp(-cut.precision * (t - centre) ** 2 / 2)
    mass, first, second = (integrate.simpson(heights * t**power, x=t) for power in range(3))
    expected = mass, first / mass, second / mass - (first / mass) ** 2
    assert (cut.mass, cut.mean, cut.variance) == pytest.approx(expected, rel=1e-6)


def test_bic_finds_two_clusters_and_a_flat_axis_stays_flat():
    rng = np.random.default_rng(0)
    points = rng.random((512, 2))
    points[:, 0] = rng.normal(np.where(np.arange(512) < 128, 0.2, 0.7), 0.04)
    assert len(Gaussians.fit(points, 5, rng).shares) == 5
    two = Gaussians.fit(points, 2, rng)
    heights = two(np.array([[0.7, 0.02], [0.7, 0.5], [0.7, 0.98]]))
    np.testing.assert_allclose(heights, 0.75 * stats.norm.pdf(0, 0, 0.04), rtol=0.35)
    points[:, 1] = rng.normal(0.5, 0.1, 512)
    assert sorted(Gaussians.fit(points, None, rng).shares) == pytest.approx([0.25, 0.75], abs=0.01)


def test_a_prior_is_its_own_mixture_only_if_it_is_gaussian_on_the_cube():
    skewed = {"range": (1, 50), "prior": "lognormal", "mean": 2, "sd": 0.5}
    space = Space({"a": NORMAL, "b": UNIFORM, "c": Parameter(**skewed, scale="log")})
    points = np.random.default_rng(0).random((5, 3))
    expected = np.exp(space.log_prior(points))
    np.testing.assert_allclose(of_prior(space)(points), expected, rtol=1e-5)
    assert of_prior(Space({"c": Parameter(**skewed)})) is None


@given(st.lists(st.integers(0, 9), min_size=1).filter(any), st.integers(1, 200))
def test_resampling_is_proportional_to_within_one(weights, size):
    rows = resample(np.array(weights, float), size, np.random.default_rng(0))
    counts = np.bincount(rows, minlength=len(weights))
    assert (np.abs(counts - size * np.array(weights) / sum(weights)) < 1).all()


def of_prior(space):
    logs = [parameter.log_prior(np.linspace(0, 1, 5)) for parameter in space.parameters]
    return Gaussians.of_logs(np.transpose(logs))
