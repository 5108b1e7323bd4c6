import GPy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

from hmwave.emulate.gp.hyperparameters import Hyperparameters, sample_hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.likelihood import MarginalLikelihood, mean_terms
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.learning import Learner
from hmwave.emulate.pca import component_count, principal_basis

RNG = np.random.default_rng(0)
X, NEW = RNG.random((25, 2)), RNG.random((40, 2))
THETAS = np.array([[-1.0, -0.4, -6.0], [-0.6, -0.9, -4.0]])
WIDE = 1e6  # a prior variance that stands in for a flat prior


def function(x):
    return 3 + np.sin(5 * x[:, 0]) + x[:, 1] ** 2


def reference_kernel(name, theta, variance):
    lengths = np.exp(theta[:-1])
    if name == "separable-matern32":
        first = GPy.kern.Matern32(1, variance, lengths[0], active_dims=[0])
        return first * GPy.kern.Matern32(1, 1, lengths[1], active_dims=[1])
    kind = {"squared-exponential": "RBF", "matern12": "Exponential"}.get(name, name.capitalize())
    return getattr(GPy.kern, kind)(2, variance, lengths, ARD=True)


def reference(name, theta, variance, mean, x, y):
    kernel = reference_kernel(name, theta, variance)
    if mean != "zero":
        kernel += GPy.kern.Bias(2, WIDE)
    if mean == "linear":
        kernel += GPy.kern.Linear(2, WIDE)
    return GPy.models.GPRegression(x, y[:, None], kernel, noise_var=variance * np.exp(theta[-1]))


@pytest.mark.parametrize("mean", ["zero", "constant", "linear"])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.accuracy
def test_likelihood_equals_gpy_integrated_over_the_signal_variance(name, mean):
    y, logs = function(X) - 3, np.linspace(-5, 3, 21)
    expected = []
    for theta in THETAS:
        heights = [reference(name, theta, v, mean, X, y).log_likelihood() for v in np.exp(logs)]
        expected.append(np.log(integrate.trapezoid(np.exp(np.ravel(heights)), logs)))
    found = MarginalLikelihood(KERNELS[name], X, y, mean).log_likelihood(THETAS)
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=2e-3)


@pytest.mark.parametrize("mean", ["zero", "linear"])
@pytest.mark.parametrize("name", KERNELS)
def test_gradient_equals_finite_differences(name, mean):
    likelihood = MarginalLikelihood(KERNELS[name], X, function(X), mean)
    value, gradient = likelihood.loss(THETAS[0])
    assert -value == pytest.approx(likelihood.log_posterior(THETAS)[0])
    expected = optimize.approx_fprime(
        THETAS[0], lambda t: -likelihood.log_posterior(t[None])[0], 1e-6
    )
    assert gradient == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("runs", [25, 120])
@pytest.mark.parametrize("mean", ["zero", "constant", "linear"])
@pytest.mark.parametrize("name", KERNELS)
def test_components_equal_gpy(name, mean, runs):
    x = np.random.default_rng(1).random((runs, 2))
    y = function(x)
    emulator = GaussianProcess(x, y, Hyperparameters(KERNELS[name], THETAS), mean)
    found = emulator.predict(NEW)
    for c, theta in enumerate(THETAS):
        model = reference(name, theta, emulator.signal[c], mean, x, y - y.mean())
        means, variances = model.predict(NEW)
        assert found.means[c] == pytest.approx(y.mean() + means[:, 0], abs=1e-4)
        assert found.variances[c] == pytest.approx(variances[:, 0], rel=2e-3)
        covariance = model.predict_noiseless(NEW, full_cov=True)[1]
        assert emulator.covariance(NEW[:7])(NEW)[c] == pytest.approx(covariance[:, :7], abs=1e-5)


def test_mixture_moments_equal_monte_carlo():
    found = GaussianProcess(
        X[:9], function(X[:9]), Hyperparameters(KERNELS["matern52"], THETAS)
    ).predict(NEW)
    draws = np.random.default_rng(0).normal(found.means, found.variances**0.5, (20000, 2, len(NEW)))
    assert found.mean == pytest.approx(draws.mean(axis=(0, 1)), abs=0.02)
    assert found.variance == pytest.approx(draws.var(axis=(0, 1)), rel=0.05)


@given(st.sampled_from(list(KERNELS)), st.sampled_from(["constant", "linear"]), st.integers(0, 24))
def test_leave_one_out_equals_a_refit(name, mean, left):
    y, drawn, rest = function(X), Hyperparameters(KERNELS[name], THETAS), np.arange(25) != left
    closed = GaussianProcess(X, y, drawn, mean).leave_one_out()
    refit = GaussianProcess(X[rest], y[rest], drawn, mean).predict(X[[left]])
    assert closed.means[:, left] == pytest.approx(refit.means[:, 0], abs=1e-6)
    assert closed.variances[:, left] == pytest.approx(refit.variances[:, 0], rel=1e-4)


def test_hyperparameter_draws_follow_the_posterior_found_by_quadrature():
    rng, kernel = np.random.default_rng(2), KERNELS["matern52"]
    x = rng.random((14, 1))
    y = np.sin(6 * x[:, 0]) + rng.normal(0, 0.15, 14)
    y = (y - y.mean()) / y.std()
    axes = np.linspace(-5, 4, 90), np.linspace(-16, 6, 110)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = np.exp(MarginalLikelihood(kernel, x, y, "constant", True).log_posterior(grid))
    centre = np.average(grid, 0, weights)
    spread = np.average((grid - centre) ** 2, 0, weights) ** 0.5
    draws = sample_hyperparameters(x, y, [kernel], rng, noisy=True, samples=600).thetas
    assert abs(draws.mean(axis=0) - centre).max() < 0.25 * spread.min()
    assert draws.std(axis=0) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (np.sin, "squared-exponential"),
        (lambda t: abs(t - 2) ** 2.5, "matern52"),
        (np.floor, "matern12"),
    ],
)
def test_evidence_chooses_the_kernel(shape, expected):
    x = np.linspace(0, 1, 60)[:, None]
    assert (
        Learner().fit(x, shape(4.5 * x[:, 0]), np.random.default_rng(0)).process.kernel.name
        == expected
    )


def test_many_runs_take_hyperparameters_from_a_subset_but_all_condition():
    x = np.random.default_rng(0).random((600, 2))
    emulator = Learner("matern52", samples=2).fit(x, function(x), np.random.default_rng(0))
    assert emulator.predict(x).mean == pytest.approx(function(x), abs=1e-4)


def test_mean_terms():
    assert [mean_terms(X, mean).shape[1] for mean in ("zero", "constant", "linear")] == [0, 1, 3]


def test_basis_finds_the_rank_whatever_the_units():
    rng = np.random.default_rng(0)
    y = (rng.normal(size=(50, 3)) @ rng.normal(size=(3, 40)) + 5) * np.geomspace(1e-6, 1e6, 40)
    y[:, 7] = 2.0
    assert component_count(y, 0.01 * y.std(axis=0), "auto") == 3
    basis = principal_basis(y, 3)
    assert basis.offset + basis.scores @ basis.vectors == pytest.approx(y, rel=1e-8)
    assert component_count(rng.normal(size=(50, 40)), np.full(40, 0.01), "auto") is None


def test_many_outputs_take_a_basis_that_leaves_only_slight_noise():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(70, 3)) @ rng.normal(size=(3, 66)) + rng.normal(0, 0.1, (70, 66))
    assert component_count(y, np.full(66, 0.01), "auto") == 22
    assert component_count(y[:, :30], np.full(30, 0.01), "auto") is None
