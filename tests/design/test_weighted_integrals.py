"""Closed forms against quadrature, gradients against differences, beliefs against refits."""

from itertools import product

import numpy as np
import pytest

from hmwave.calibrate.ratio_mixture import Cut, Gaussians
from hmwave.design.weighted_belief import Belief
from hmwave.design.weighted_exact import SquaredCovariance
from hmwave.design.weighted_scores import Reduction, Uncertainty
from hmwave.emulate.hyperparameters import Hyperparameters
from hmwave.emulate.kernels import KERNELS
from hmwave.emulate.mixture import Emulator

RNG = np.random.default_rng(0)
RUNS, BELIEVED, POINTS = RNG.random((9, 2)), RNG.random((2, 2)), RNG.random((4, 2))
THETAS = np.log([[0.25, 0.4, 1e-6], [0.15, 3.0, 1e-2]])  # the second: a long length, and noise
MEANS = ["zero", "constant", "linear"]
WEIGHTS = {
    "flat": Gaussians.flat(2),
    "mixture": Gaussians(
        np.array([0.3, 0.7]), Cut(np.array([[0, 0.8], [0.6, 0.3]]), np.array([[40, 1], [9, 150.0]]))
    ),
}
_nodes, _areas = np.polynomial.legendre.leggauss(40)
NODES, AREAS = np.array(list(product((_nodes + 1) / 2, repeat=2))), np.outer(_areas, _areas) / 4


def emulator(x, mean="constant", kernel="squared-exponential", thetas=THETAS):
    return Emulator(x, np.sin(5 * x).sum(axis=1), Hyperparameters(KERNELS[kernel], thetas), mean)


def correlation(model, a, b):
    return np.array([model.covariance(a, b, c) / model.signal[c] for c in range(model.size)])


def differences(function, x):
    return [(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_believing_runs_is_like_having_made_them(kernel, mean):
    belief = Belief(emulator(RUNS, mean, kernel), 2)
    for point in BELIEVED:
        belief.believe(point)
    expected = correlation(emulator(np.vstack([RUNS, BELIEVED]), mean, kernel), POINTS, POINTS)
    found = belief.variance(belief.features(POINTS))
    np.testing.assert_allclose(found, expected.diagonal(axis1=1, axis2=2), rtol=1e-5)


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("weight", WEIGHTS.values(), ids=WEIGHTS)
def test_closed_form_agrees_with_quadrature(weight, mean):
    belief = Belief(emulator(RUNS, mean), 2)
    integral = SquaredCovariance(belief, weight)
    for count in range(3):
        model = emulator(np.vstack([RUNS, BELIEVED[:count]]), mean)
        expected = correlation(model, POINTS, NODES) ** 2 @ (AREAS.ravel() * weight(NODES))
        found = np.column_stack([integral(x)[0] for x in POINTS])
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-11)
        belief.believe(BELIEVED[count % 2])


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("weight", WEIGHTS.values(), ids=WEIGHTS)
@pytest.mark.parametrize("integrated", [False, True])
def test_closed_gradients_agree_with_finite_differences(integrated, weight, mean):
    given = Belief(emulator(RUNS, mean), 2), np.array([1.0, 2.0]), POINTS
    score = Reduction(*given, NODES, lambda: weight) if integrated else Uncertainty(*given, weight)
    score.believe(BELIEVED[0])
    for x in POINTS:
        objective = score.objective(x)
        assert objective.__name__ == "closed"
        expected = differences(lambda x, f=objective: f(x)[0], x)
        np.testing.assert_allclose(objective(x)[1], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("kernel", ["squared-exponential", "matern52"])
def test_the_score_is_the_drop_in_integrated_variance(kernel):
    """Equation 2.6 by brute force, against the sample, its updates and any closed form."""
    t = (np.arange(50) + 0.5) / 50
    grid, runs = np.array(list(product(t, t))), np.vstack([RUNS, BELIEVED[:1]])

    def total(x):
        model = emulator(x, kernel=kernel)
        return ((model.predict(grid).variances.T - model.noise) / model.signal).mean(axis=0).sum()

    expected = [total(runs) - total(np.vstack([runs, x])) for x in POINTS]
    belief = Belief(emulator(RUNS, kernel=kernel), 2)
    score = Reduction(belief, np.ones(2), POINTS, grid, lambda: WEIGHTS["flat"])
    score.believe(BELIEVED[0])
    np.testing.assert_allclose(score.of_candidates(), expected, rtol=1e-6)
    np.testing.assert_allclose([score.objective(x)(x)[0] for x in POINTS], expected, rtol=5e-3)


def test_a_very_sure_emulator_gets_a_sample_in_place_of_rounding_errors():
    model = emulator(RNG.random((40, 2)), thetas=np.log([[2.0, 2.0, 1e-12]]))
    score = Reduction(Belief(model, 1), np.ones(1), POINTS, NODES, lambda: WEIGHTS["flat"])
    squares = (correlation(model, POINTS, NODES)[0] ** 2).mean(axis=1)
    expected = squares / (model.predict(POINTS).variances[0] / model.signal)
    assert squares.max() < 1e-18
    np.testing.assert_allclose([score.objective(x)(x)[0] for x in POINTS], expected, rtol=0.05)
