from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

from hmwave.calibrate.field import FieldSurrogate
from hmwave.design.residual import improvement, squares
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import KERNELS
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.problem.field import FieldData
from hmwave.problem.parameters import Parameter
from hmwave.problem.space import Space

SPACE = Space({"t": Parameter(range=(0, 1), prior="normal", mean=0.5, sd=0.2)})
POINTS = np.array([[0.2], [0.55], [0.9]])


def even_noise(points):
    return np.full(len(points), np.log(0.02)), np.zeros(len(points))


def surrogate_at(sites, noisy=False, components=1):
    x = np.random.default_rng(0).random((14, 2))
    drawn = Hyperparameters(KERNELS["matern52"], np.log([[0.4, 0.5, 1e-3], [0.6, 0.4, 1e-2]]))
    emulator = GaussianProcess(x, np.sin(4 * x[:, 0] + 2 * x[:, 1]), drawn, "linear", noisy)
    sites = np.array(sites)[:, None]
    sd = np.linspace(0.1, 0.2, len(sites))
    field = FieldData(sites, sites, np.sin(2 + 2 * sites[:, 0]) + sd, sd)
    emulator = Emulator(emulator, noise_model=even_noise if noisy else None)
    return replace(FieldSurrogate.of(SPACE, emulator, x, field), draws=components), field


def dense(surrogate, field, point, component):
    """Equation 16, over every measurement."""
    emulator = surrogate.emulator
    inputs = np.column_stack([np.full(len(field.sd), point[0]), field.sites])
    covariance = emulator.covariance(inputs)(inputs)[component] + np.diag(field.sd**2)
    if emulator.noise_model:
        covariance += 0.02 * np.eye(len(inputs))
    else:
        covariance += emulator.nugget(inputs)[component] * (field.sites == field.sites.T)
    return multivariate_normal.pdf(
        field.values, emulator.predict(inputs).means[component], covariance
    )


@pytest.mark.parametrize("noisy", [False, True])
def test_the_density_is_equation_17_also_with_repeated_sites(noisy):
    surrogate, field = surrogate_at([0.1, 0.4, 0.4, 0.45, 0.9], noisy, 2)
    exact = [np.log(sum(dense(surrogate, field, point, c) for c in (0, 1))) for point in POINTS]
    assert np.ptp(surrogate.log_density(POINTS) - exact - SPACE.log_prior(POINTS)) < 1e-7


def test_many_sites_are_all_used_in_groups_of_neighbours():
    surrogate, _ = surrogate_at(np.linspace(0, 1, 330))
    assert [len(group) for group in surrogate.groups] == [83, 82, 83, 82]
    assert np.concatenate(surrogate.groups).tolist() == list(range(330))
    assert surrogate.log_density(np.array([[0.2], [0.52], [0.8]])).argmax() == 1


def test_expected_improvement_against_quadrature():
    surrogate, field = surrogate_at([0.3])
    noise = norm.ppf((np.arange(4000) + 0.5) / 4000)[None]
    found = surrogate.emulator.predict(np.array([[0.55, 0.3]]), 1)
    prior = 2 * SPACE.log_prior(POINTS[1:2])[0]

    def gain(y):
        height = norm.pdf(y, found.mean[0], found.variance[0] ** 0.5)
        return max(6 - ((field.values[0] - y) / 0.1) ** 2 + prior, 0) * height

    exact = quad(gain, field.values[0] - 0.3, field.values[0] + 0.3)[0]
    assert exact > 0.01
    assert improvement(squares(surrogate, POINTS, noise), 6)[1] == pytest.approx(exact, rel=2e-3)
