import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import hmwave
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.outputs import OutputModel
from hmwave.match.implausibility import chance_within
from hmwave.match.multivariate import squared_distance

MEANS, SDS = st.floats(-4, 4), st.floats(0.1, 3)


def expectation(function, mean, sd, low, high):
    density = stats.norm(mean, sd).pdf
    nodes = np.linspace(low, high, 4001)
    return integrate.simpson(function(nodes) * density(nodes), x=nodes)


@given(MEANS, SDS, MEANS, SDS, st.floats(1, 4))
def test_contour_improvement(mean, sd, z, s, k):
    reach = k * np.hypot(sd, s)
    expected = expectation(lambda f: reach**2 - (f - z) ** 2, mean, sd, z - reach, z + reach)
    assert hmwave.expected_contour_improvement(mean, sd, z, s, k) == pytest.approx(
        expected, abs=1e-6
    )


@given(MEANS, SDS, MEANS)
def test_risk(mean, sd, z):
    ends = (z, z + 10 * sd) if mean <= z else (z - 10 * sd, z)
    expected = expectation(lambda f: abs(f - z), mean, sd, *ends)
    assert hmwave.expected_risk(mean, sd, z) == pytest.approx(expected, abs=1e-7)


@given(MEANS, SDS, MEANS, st.floats(1, 4))
def test_entropic_profile(mean, sd, z, k):
    expected = expectation(stats.norm(mean, sd).logpdf, mean, sd, z - k * sd, z + k * sd)
    assert hmwave.entropic_profile(mean, sd, z, k) == pytest.approx(abs(expected), abs=1e-7)


@given(MEANS, st.lists(st.tuples(MEANS, SDS, st.floats(0.1, 5)), min_size=1, max_size=4))
def test_crps_is_the_integrated_squared_error_of_the_cdf(value, components):
    means, sds, weights = np.array(components).T
    expected = 0
    for ends, step in (((-30, value), 0), ((value, 30), 1)):
        nodes = np.linspace(*ends, 6001)
        cdf = stats.norm.cdf(nodes[:, None], means, sds) @ weights / weights.sum()
        expected += integrate.simpson((cdf - step) ** 2, x=nodes)
    assert hmwave.mixture_crps(value, means, sds, weights) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("nth", [1, 2, 4])
def test_nth_largest_against_sorting_and_monte_carlo(nth):
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(0, 5, (12, 4)), rng.uniform(0.3, 2, (12, 4))
    z, s = np.array([0, 1, -1, 2.0]), np.array([0.5, 1, 0.1, 0])
    total = np.hypot(sd, s)
    expected = np.sort(abs(z - mean) / total)[:, -nth]
    assert hmwave.implausibility(mean, sd, z, s, nth) == pytest.approx(expected)
    draws = np.sort(abs(z - rng.normal(mean, sd, (40000, 12, 4))) / total)[..., -nth]
    found = hmwave.nroy_probability(mean, sd, z, s, cutoff=2.5, nth=nth)
    assert found == pytest.approx((draws <= 2.5).mean(axis=0), abs=0.01)


@given(MEANS, SDS, st.floats(0, 3), SDS)
def test_chance_of_an_interval(mean, sd, width, reach):
    expected = np.diff(stats.norm.cdf([-reach, width + reach], mean, sd))[0]
    assert chance_within(max(-mean, mean - width), width, reach, sd) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.filterwarnings("error")
def test_limits_of_no_uncertainty_and_far_tails():
    assert hmwave.nroy_probability([[0], [1]], 0, [0], [0.1]).tolist() == [1, 0]
    assert hmwave.nroy_probability([[30], [-30]], 1, 0, 0) == pytest.approx(
        stats.norm.sf(27), rel=1e-9, abs=0
    )
    assert hmwave.expected_contour_improvement([0, 9], 0, 0, 1).tolist() == [9, 0]
    assert hmwave.expected_risk([0, 9], 0, 0) == pytest.approx(0)
    assert hmwave.mixture_crps(1, [3], [0]) == 2
    assert hmwave.implausibility([1, 2, 3], 0, 0, 1).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (([[0, 0]], 1, [0, 0], 1, 3), "nth"),
        (([[0, 0]], 1, [0, 0], 1, 0), "nth"),
        (([[0]], -1, 0, 1), "sd"),
        (([[0, 0]], 1, [0, 0, 0], 1), "shapes"),
    ],
)
def test_bad_arguments(arguments, named):
    with pytest.raises(hmwave.InputError, match=named):
        hmwave.implausibility(*arguments)


def test_multivariate_distance_equals_dense_algebra():
    rng = np.random.default_rng(0)
    x, points = rng.random((8, 2)), rng.random((5, 2))
    drawn = Hyperparameters(KERNELS["matern52"], np.array([[-1.0, -1, -9]]))
    latent = [GaussianProcess(x, rng.normal(size=8), drawn) for _ in range(2)]
    basis, offset, residual = rng.normal(size=(2, 4)), rng.normal(size=4), rng.random(4)
    model = OutputModel(np.arange(4), [*map(Emulator, latent)], basis, offset, residual)
    covariance, z = np.cov(rng.normal(size=(4, 9))), rng.normal(size=4)
    expected = []
    for point in points:
        found = [one.predict(point[None]) for one in latent]
        error = z - offset - np.ravel([one.mean for one in found]) @ basis
        spread = basis.T * np.ravel([one.variance for one in found]) @ basis + np.diag(residual)
        expected.append(error @ np.linalg.solve(covariance + spread, error))
    moments = model.latent(points, None, False)
    found = squared_distance(
        model, moments, z, covariance + np.diag(residual), np.empty((5, 0), int)
    )
    assert found == pytest.approx(expected)
