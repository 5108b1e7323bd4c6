import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from case_studies.random_functions import RandomFunction


@pytest.mark.parametrize("dimensions", [2, 5])
def test_a_function_is_the_posterior_mean_of_its_draw(dimensions):
    function = RandomFunction(dimensions, seed=1)
    gp = GaussianProcessRegressor(Matern(function.lengths, nu=2.5), alpha=1e-10, optimizer=None)
    x = np.random.default_rng(0).random((300, dimensions))
    expected = gp.fit(function.points, function.values).predict(x)
    assert function(x) == pytest.approx(expected, abs=1e-4)
    backwards = dict(reversed(list(zip(function.parameters, x[0], strict=True))))
    assert function.simulate(backwards)["y"] == pytest.approx(expected[0], abs=1e-4)
    assert np.mean(function.values > function.targets["y"]["value"]) == 0.05


def test_draws_have_the_stated_signal_sd():
    first_values = [RandomFunction(1, seed).values[0] for seed in range(200)]
    assert np.std(first_values) == pytest.approx(10, rel=0.15)
