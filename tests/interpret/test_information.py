"""The variance that a measurement removes, against the Schur complement and quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from hmwave.interpret.information import Regression


def removed(forecast, measured, sd):
    regression = Regression(forecast.reshape(len(measured), -1), np.random.default_rng(1))
    return regression.variance_removed(measured[:, None], np.full((len(measured), 1), sd))[0]


@given(rho=st.floats(-1, 1), sd=st.floats(0, 5), seed=st.integers(0, 999))
def test_a_linear_model_gives_the_schur_complement(rho, sd, seed):
    measured, other = np.random.default_rng(seed).standard_normal((2, 4000))
    forecast = rho * measured + np.sqrt(1 - rho**2) * other
    assert removed(forecast, measured, sd) == pytest.approx(rho**2 / (1 + sd**2), abs=0.04)


def test_a_measurement_with_no_correlation_can_still_be_worth_much():
    x = np.linspace(-1, 1, 401)
    likelihoods = norm.pdf(np.linspace(-2, 2, 801)[:, None], x, 0.2)
    chances = likelihoods.sum(axis=1) / likelihoods.sum()
    means = likelihoods @ x**2 / likelihoods.sum(axis=1)
    right = chances @ (means - np.mean(x**2)) ** 2 / np.var(x**2)
    measured = np.random.default_rng(0).uniform(-1, 1, 4000)
    assert removed(measured**2, measured, 0.2) == pytest.approx(right, abs=0.03)


def test_a_series_counts_by_the_sum_of_its_variances():
    first, second = np.random.default_rng(0).standard_normal((2, 4000))
    assert removed(np.column_stack([2 * first, second]), first, 0) == pytest.approx(0.8, abs=0.02)


def test_a_constant_is_worth_nothing():
    forecast = np.random.default_rng(0).standard_normal(4000)
    assert removed(forecast, np.ones(4000), 0) < 0.01
