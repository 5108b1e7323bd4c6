"""Closed forms against quadrature, gradients against differences, scores against refits."""

from itertools import product

import numpy as np
import pytest

from hmwave.design.weighted_scores import Reduction, Uncertainty
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.sampling.gaussians import Gaussians, Truncated

RNG = np.random.default_rng(0)
RUNS, BELIEVED, POINTS = RNG.random((9, 2)), RNG.random((2, 2)), RNG.random((4, 2))
THETAS = np.log([[0.25, 0.4, 1e-6], [0.15, 3.0, 1e-2]])  # the second: a long length, and noise
MEANS = ["zero", "constant", "linear"]
WEIGHTS = {
    "flat": Gaussians.flat(2),
    "mixture": Gaussians(
        np.array([0.3, 0.7]),
        Truncated(np.array([[0, 0.8], [0.6, 0.3]]), np.array([[40, 1], [9, 150.0]])),
    ),
}
_nodes, _areas = np.polynomial.legendre.leggauss(40)
NODES, AREAS = np.array(list(product((_nodes + 1) / 2, repeat=2))), np.outer(_areas, _areas) / 4


def emulator(x, mean="constant", kernel="squared-exponential", thetas=THETAS):
    drawn = Hyperparameters(KERNELS[kernel], thetas)
    model = GaussianProcess(x, np.sin(5 * x).sum(axis=1), drawn, mean)
    model.signal = np.array([0.7, 1.9])[: model.draws]  # the same whatever the runs
    return model


def covariance(model, a, b):
    return model.covariance(b)(a)


def differences(function, x):
    return [(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("weight", WEIGHTS.values(), ids=WEIGHTS)
def test_closed_form_agrees_with_quadrature(weight, mean):
    forms = emulator(RUNS, mean).closed_forms()
    for count in range(3):
        model = emulator(np.vstack([RUNS, BELIEVED[:count]]), mean)
        expected = covariance(model, POINTS, NODES) ** 2 @ (AREAS.ravel() * weight(NODES))
        found = np.column_stack([forms.squared_covariance(x, weight)[0] for x in POINTS])
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-11)
        forms.follow(forms.process.condition(BELIEVED[count % 2, None], np.zeros(1)))


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("weight", WEIGHTS.values(), ids=WEIGHTS)
@pytest.mark.parametrize("integrated", [False, True])
def test_closed_gradients_agree_with_finite_differences(integrated, weight, mean):
    given = Emulator(emulator(RUNS, mean)), 1.5
    score = Reduction(*given, NODES, lambda: weight) if integrated else Uncertainty(*given, weight)
    score.believe(BELIEVED[:1])
    for x in POINTS:
        objective = score.objective(x)
        assert objective.__name__ == "closed"
        expected = differences(lambda x, f=objective: f(x)[0], x)
        np.testing.assert_allclose(objective(x)[1], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("kernel", ["squared-exponential", "matern52"])
def test_the_score_is_the_drop_in_integrated_variance(kernel):
    """Equation 2.6 by brute force, against the sample, its updates and any closed form."""
    t = (np.arange(70) + 0.5) / 70
    grid, runs = np.array(list(product(t, t))), np.vstack([RUNS, BELIEVED[:1]])

    def total(x):
        model = emulator(x, kernel=kernel)
        return model.predict(grid).variances.mean()

    expected = [total(runs) - total(np.vstack([runs, x])) for x in POINTS]
    score = Reduction(Emulator(emulator(RUNS, kernel=kernel)), 1.0, grid, lambda: WEIGHTS["flat"])
    score.believe(BELIEVED[:1])
    np.testing.assert_allclose(score.at(POINTS), expected, rtol=1e-6)
    np.testing.assert_allclose([score.objective(x)(x)[0] for x in POINTS], expected, rtol=5e-3)


def test_a_very_sure_emulator_gets_a_sample_in_place_of_rounding_errors():
    model = emulator(RNG.random((40, 2)), thetas=np.log([[2.0, 2.0, 1e-12]]))
    score = Reduction(Emulator(model), 1.0, NODES, lambda: WEIGHTS["flat"])
    squares = (covariance(model, POINTS, NODES)[0] ** 2).mean(axis=1)
    expected = squares / model.predict(POINTS).variances[0]
    assert squares.max() < 1e-18
    np.testing.assert_allclose([score.objective(x)(x)[0] for x in POINTS], expected, rtol=0.05)
