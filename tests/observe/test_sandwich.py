"""Errors that are largest where the output is most sensitive."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from case_studies.benchmarks import error_witnesses
from hmwave.observe.checks import ResidualCheck
from hmwave.observe.model import Discrepancy, ErrorModel
from hmwave.observe.sandwich import overdispersion
from tests.observe.test_error_models import array_of, checks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_it_is_the_factor_by_which_a_fitted_slope_really_varies_more():
    rng = np.random.default_rng(0)
    slopes = rng.exponential(10, 2000)
    sds = slopes / np.sqrt(np.mean(slopes**2))
    errors = rng.normal(0, sds, (3000, 2000))
    fitted = errors @ slopes / (slopes @ slopes)
    real = fitted.var() * (slopes @ slopes)
    model = ErrorModel(array_of(np.zeros(2000), sd=1))
    residuals = errors[:30] - np.outer(fitted[:30], slopes)
    found = [overdispersion(model, own, slopes[None]) for own in residuals]
    assert real > 4
    assert np.mean(found) == pytest.approx(real, rel=0.2)


def test_sound_errors_have_none():
    found = [overdispersion(c.errors, c.residuals, c.slopes) for _, c in checks("sound", 60)]
    assert np.mean(np.equal(found, 1)) >= 0.95


def test_it_divides_the_deviance_and_its_gradient():
    array = array_of(np.zeros(8), sd=0.4, discrepancy="estimate")
    guesses = [Discrepancy(0.5, 2), Discrepancy(2, 9, 0.75)]
    model = ErrorModel(array, guesses, overdispersion=4)
    residuals = np.random.default_rng(0).normal(size=(1, 8))
    plain = ErrorModel(array, guesses)
    assert 4 * model.deviance(residuals) == pytest.approx(plain.deviance(residuals))
    assert model.deviance(0 * residuals) == pytest.approx([model.perfect])
    gradient = approx_fprime(residuals[0], lambda own: model.deviance(own[None])[0])
    assert 2 * model.descent(residuals)[2][0] == pytest.approx(gradient, abs=1e-4)


@pytest.mark.accuracy
def test_mismeasured_storms_do_not_lose_the_true_catchment():
    assert error_witnesses.storms(7, data_sets=12)[0]["recall"] > 0.9


@pytest.mark.parametrize("seed", [102, 107])
def test_a_storms_onset_is_no_bad_reading_but_a_typo_among_them_is(seed):
    model, residuals, slopes, _ = error_witnesses.storm_fit(seed)
    assert ResidualCheck(model, residuals, slopes).outliers() == []
    residuals[100] += 10
    assert ResidualCheck(model, residuals, slopes).outliers() == [100]
