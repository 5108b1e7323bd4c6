import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS, RADIALS
from hmwave.emulate.gp.likelihood import MarginalLikelihood
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.gp.shape_likelihood import ShapeLikelihood
from hmwave.emulate.learning import Learner
from hmwave.emulate.modes import find_modes
from hmwave.emulate.replicates import Replicates

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-9, 9)), min_size=1))
def test_replicates_keep_each_settings_moments(pairs):
    x, y = np.array(pairs, dtype=float).T
    runs = Replicates.of(x[:, None] / 3, y)
    assert runs.x[:, 0].tolist() == list(dict.fromkeys(x / 3))
    for i, setting in enumerate(runs.x[:, 0]):
        own = y[x / 3 == setting]
        expected = len(own), own.mean(), len(own) * own.var()
        assert (runs.count[i], runs.mean[i], runs.squares[i]) == pytest.approx(expected)


def test_means_with_weights_predict_as_all_their_replicates_do():
    rng = np.random.default_rng(0)
    x = rng.random((12, 2)).repeat(rng.integers(1, 6, 12), axis=0)
    runs = Replicates.of(x, y := rng.normal(x[:, 0], 0.1))
    drawn, points = (
        Hyperparameters(KERNELS["matern52"], np.array([[0.0, 0, -3]])),
        rng.random((5, 2)),
    )
    grouped = GaussianProcess(runs.x, runs.mean, drawn, noisy=True, weights=1 / runs.count)
    assert grouped.mean(points) == pytest.approx(GaussianProcess(x, y, drawn).mean(points))


def test_both_likelihoods_have_the_right_slopes_with_weights():
    rng = np.random.default_rng(1)
    x, y, weights, theta = rng.random((20, 2)), rng.normal(size=20), rng.random(20), -np.ones(3)
    plain = MarginalLikelihood(KERNELS["matern52"], x, y, "constant", True, weights)
    shaped = ShapeLikelihood(ShapedKernel(RADIALS["matern52"], 2), x, y, "constant", True, weights)
    steps = 1e-5 * np.eye(3)
    slopes = (plain.log_posterior(theta + steps) - plain.log_posterior(theta - steps)) / 2e-5
    assert -plain.loss(theta)[1] == pytest.approx(slopes, rel=1e-4)
    assert shaped._derivatives(theta, shaped._at(theta).factors)[0] == pytest.approx(
        slopes * plain.prior_sd, rel=1e-4
    )


@pytest.mark.parametrize("most", [1, 9])
def test_uneven_noise_is_learned_with_or_without_replicates(most):
    rng = np.random.default_rng(most)
    settings = rng.random((600 // (most + 1), 2))
    x, points = (
        settings.repeat(rng.integers(1, most + 1, len(settings)), axis=0),
        rng.random((300, 2)),
    )

    def truth(x):
        return np.sin(3 * x[:, 0]), 0.02 * np.exp(3 * x[:, 1])

    emulator = Learner(noisy=True, samples=3, shaped=True).fit(x, rng.normal(*truth(x)), rng)
    (mean, sd), (variance, doubt) = truth(points), emulator.noise(points)
    errors = np.log(variance / sd**2)
    assert np.sqrt(np.mean(errors**2)) < 0.3
    assert np.mean(np.abs(errors) < 3 * doubt) > 0.9
    assert np.std(emulator.mean(points) - mean) < 0.03
    assert len(emulator.process.x) == len(settings)


ONE_MODE = {
    "counts": lambda a, rng: rng.poisson(3 * a),
    "heavy tails": lambda a, rng: a + 0.1 * rng.standard_t(3, len(a)),
    "skewed": lambda a, rng: rng.lognormal(a),
    "flat": lambda a, rng: a + rng.random(len(a)),
    "wavy": lambda a, rng: rng.normal(np.sin(20 * a), 0.1),
}


@pytest.mark.parametrize("kind", ONE_MODE)
def test_one_mode_is_not_split(kind):
    x = (rng := np.random.default_rng(0)).random((200, 2))
    assert find_modes(x, 1.0 * ONE_MODE[kind](x[:, 0], rng), rng) is None


@pytest.mark.parametrize("overlapping", [False, True])
def test_two_modes_are_labelled(overlapping):
    x = (rng := np.random.default_rng(0)).random((300, 2))
    chance = expit(4 * x[:, 1] - 1.5)
    upper = rng.random(300) < chance
    y = rng.poisson(np.where(upper, 100 + 300 * x[:, 0], 2)).astype(float)
    y = rng.normal(3 * x[:, 0] + 0.6 * upper, 0.05) if overlapping else y
    assert (find_modes(x, y, rng).upper == upper).all()
