"""The likelihood's moments and EIVAR, against dense algebra, quadrature and refits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from hmwave.calibrate.learning import log_second_moment
from hmwave.calibrate.likelihood import Observations, TargetLikelihood
from hmwave.calibrate.surrogate import Surrogate
from hmwave.design.eivar import IntegratedVariance
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.outputs import OutputModel
from hmwave.fit.model import FittedModel
from hmwave.fit.stored import StoredModel
from hmwave.match.regime import Regime
from hmwave.problem.parameters import Parameter
from hmwave.problem.space import Space
from hmwave.problem.targets import Bands, Target
from hmwave.scale import Scale, Scales

X = np.linspace(0.05, 0.95, 6)[:, None]
SPACE = Space({"t": Parameter(range=(0, 1), prior="normal", mean=0.4, sd=0.3)})


def emulator(phase=0.0, noisy=False):
    thetas = np.log([[0.25, 1e-2], [0.35, 1e-3]])
    drawn = Hyperparameters(KERNELS["matern52"], thetas)
    return GaussianProcess(X, np.sin(5 * X[:, 0] + phase), drawn, noisy=noisy)


def refit(old, x, y):
    """With one more run, and the signal variance that the lemmas hold fixed."""
    new = GaussianProcess(
        np.vstack([old.x, x]), np.append(old.y, y), old.hyperparameters, noisy=old.noisy
    )
    new.signal = old.signal
    return new


def model_of(basis, residual=0.0):
    q, c = basis.shape
    emulators = [Emulator(emulator(j)) for j in range(q)]
    return OutputModel(np.arange(c), emulators, basis, np.zeros(c), np.zeros(c) + residual)


def regime_of(model):
    c = len(model.columns)
    stored = StoredModel(0, np.arange(len(X)), model.columns)
    fitted = FittedModel(stored, model, Scale(), np.zeros((len(X), c)), *np.ones((3, c), bool))
    return Regime([fitted], Bands.of([Target(value=0, sd=1)] * c, np.empty((0, c)), 3), c)


def values(z, errors):
    return Observations(z, z, errors)


def dense_moments(z, sigma, mean, covariance):
    """Lemma 3.1, as printed. `mean` may hold many rows."""
    first = multivariate_normal.pdf(z - mean, cov=sigma + covariance)
    second = multivariate_normal.pdf(z - mean, cov=sigma / 2 + covariance)
    return first, second / np.sqrt(np.linalg.det(4 * np.pi * sigma)) - first**2


@given(st.integers(1, 4), st.integers(1, 6), st.booleans(), st.integers(0, 1000))
def test_the_mean_and_variance_are_those_of_the_lemma(q, c, correlated, seed):
    rng = np.random.default_rng(seed)
    basis, z = rng.normal(size=(q, c)) * (rng.random((q, c)) < 0.7), rng.normal(size=c)
    root = rng.normal(size=(c, c))
    errors = root @ root.T + np.eye(c) if correlated else rng.uniform(0.5, 2, c)
    mean, variance = rng.normal(size=(q, 1)), rng.uniform(0.1, 2, (q, 1))
    log, blocks = TargetLikelihood(model_of(basis, 0.3), values(z, errors))(mean, variance)
    ratio = log_second_moment(blocks, lambda j: variance[j, :, None].copy())[:, 0]
    sigma = (errors if correlated else np.diag(errors)) + 0.3 * np.eye(c)
    first, second = dense_moments(z, sigma, mean[:, 0] @ basis, basis.T @ (variance * basis))
    assert np.exp(log[0]) == pytest.approx(first, rel=1e-8, abs=0)
    assert np.expm1(ratio[0]) == pytest.approx(second / first**2, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize(
    ("target", "variance", "tolerance"),
    [
        ({"min": 1, "max": 2, "discrepancy": 0.2}, 0.3, 1e-6),
        ({"min": 1.5}, 0.3, 1e-3),
        ({"max": 0.5, "discrepancy": 0.1}, 0.01, 1e-6),
        ({"min": 2, "max": 4, "transform": "log"}, 0.3, 1e-3),
        ({"value": 3, "sd": 0.9, "transform": "log"}, 1e-6, 1e-3),
        ({"value": 3, "sd": 0.1, "transform": "log"}, 0.1, 0.03),
    ],
)
def test_intervals_and_logs_against_quadrature(target, variance, tolerance):
    target, means = Target(**target), np.linspace(0.6, 1.6, 5)
    likelihood = TargetLikelihood(model_of(np.ones((1, 1))), Observations.of([target], 3, None))
    log, _ = likelihood(means[None], np.full((1, 5), variance))
    z = np.linspace(-12, 12, 200_001)
    y = means[:, None] + variance**0.5 * z
    y, (low, high) = np.exp(y) if target.transform == "log" else y, target.ends
    spread = target.spread or 1e-9
    chance = norm.cdf(y, low - 1e-7, spread) if high == np.inf else norm.sf(y, high, spread)
    if low == high:
        chance = low * norm.pdf(low, y, spread)
    elif np.isfinite(high - low):
        chance -= norm.sf(y, low, spread)
    exact = np.trapezoid(chance * norm.pdf(z), z)
    assert np.exp(log) == pytest.approx(exact, rel=tolerance)


@pytest.mark.parametrize("target", [{"value": 3, "sd": 0.6}, {"min": 2, "max": 3.1}, {"min": 2.5}])
@pytest.mark.parametrize(("origin", "sign"), [(-1.0, 1.0), (2.1, 1.0), (5.0, -1.0)])
def test_a_sure_model_of_the_logarithm_gives_the_same_likelihood(target, origin, sign):
    seen, y = Observations.of([Target(**target)], 3, None), np.array([[2.2, 3.0, 3.9]])
    model, sure = model_of(np.ones((1, 1))), np.full((1, 3), 1e-12)
    plain = TargetLikelihood(model, seen)(y, sure)[0]
    seen = seen.on(np.array([0]), Scales([Scale("log", origin, sign)]))
    logged = TargetLikelihood(model, seen)(np.log(sign * (y - origin)), sure)[0]
    assert np.exp(logged) == pytest.approx(np.exp(plain), abs=1e-9)


def test_intervals_that_share_a_basis_are_not_counted_twice():
    seen = Observations.of([Target(min=0, discrepancy=1e-3)] * 2, 3, None)
    log, _ = TargetLikelihood(model_of(np.ones((1, 2))), seen)(np.zeros((1, 1)), np.ones((1, 1)))
    assert np.exp(log[0]) == pytest.approx(0.5, abs=0.05)  # independence would give 0.25


def brute_force(model, z, sigma, references, run, c):
    """The integrated variance now, less its average over the run's result: by refitting."""
    sigma = sigma + np.diag(model.residual)

    def integrated(means, variances):
        terms = [
            dense_moments(z, sigma, m @ model.basis, (model.basis.T * v) @ model.basis)[1]
            for m, v in zip(means, variances, strict=True)
        ]
        return np.exp(2 * SPACE.log_prior(references)) @ np.array(terms)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    after = []
    for one in model.emulators:
        mean, variance = (part[c, 0] for part in one.predict(run[None]))
        after.append(
            [refit(one.process, run, mean + variance**0.5 * t).predict(references) for t in nodes]
        )
    outcomes = np.indices([len(nodes)] * len(after)).reshape(len(after), -1)
    means = [np.array([p.means[c] for p in one])[i] for one, i in zip(after, outcomes, strict=True)]
    variances = np.array([one[0].variances[c] for one in after])
    later = integrated(np.transpose(means), variances.T) @ (weights / weights.sum())[outcomes].prod(
        0
    )
    now = np.array([one.predict(references) for one in model.emulators])[:, :, c].T
    return integrated(now[:, 0], now[:, 1]) - later


@pytest.mark.parametrize(
    ("basis", "scales", "correlation"),
    [
        ([[1.0]], [1.0], 0),
        ([[1.0, 0], [0, 1]], [1e2, 1e-2], 0),
        ([[1.0, 0.5, -0.3], [0.2, -1, 0.8]], [30, 1, 0.05], 0.5),
    ],
)
def test_eivar_is_the_average_over_refits_and_over_the_mixture(basis, scales, correlation):
    scales = np.array(scales)
    model = model_of(np.array(basis) * scales, (0.05 * scales) ** 2)
    sigma = (
        0.09 * np.outer(scales, scales) * (correlation + (1 - correlation) * np.eye(len(scales)))
    )
    z, references, runs = 0.4 * scales, np.linspace(0, 1, 9)[:, None], np.array([[0.12], [0.5]])
    surrogate = Surrogate(SPACE, regime_of(model), values(z, sigma), 2)
    scores = IntegratedVariance(surrogate, references, np.zeros(9), runs, 2).log_scores()
    exact = [
        np.mean([brute_force(model, z, sigma, references, r, c) for c in (0, 1)]) for r in runs
    ]
    assert np.exp(scores) == pytest.approx(exact, rel=1e-5, abs=0)


@pytest.mark.parametrize("sd", [1e-6, 1e-2, 1e3])
def test_eivar_stays_finite_with_66_outputs_and_ignores_their_units(sd):
    rng = np.random.default_rng(0)
    model, z = model_of(rng.normal(size=(5, 66))), rng.normal(size=66)
    sigma = sd**2 * 0.8 ** np.abs(np.arange(66)[:, None] - np.arange(66))
    references, runs = rng.random((2, 30, 1))

    def scores(units):
        scaled = regime_of(replace(model, basis=model.basis * units))
        surrogate = Surrogate(SPACE, scaled, values(z * units, sigma * np.outer(units, units)), 2)
        weights = -surrogate.log_density(references)
        return IntegratedVariance(surrogate, references, weights, runs, 2).log_scores()

    z = np.array([one.predict(np.array([[0.3]])).mean[0] for one in model.emulators]) @ model.basis
    plain, other = scores(np.ones(66)), scores(10 ** rng.uniform(-30, 30, 66))
    assert np.abs(plain).max() < 1e4
    assert np.ptp(plain) > 0.1
    assert other - other.max() == pytest.approx(plain - plain.max(), abs=1e-3)
