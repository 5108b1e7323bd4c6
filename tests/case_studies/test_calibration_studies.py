import numpy as np
import pytest

from case_studies import field_calibration, jetscape
from case_studies.posterior_problems import PROBLEMS


@pytest.mark.parametrize("d", [1, 3])
def test_the_divergence_between_gaussians(d):
    rng = np.random.default_rng(0)
    exact, samples = rng.normal(0, 1, (4000, d)), rng.normal(0.5, 1.5, (4000, d))
    found = field_calibration.divergence(exact, d * np.log(2 * np.pi * np.e) / 2, samples)
    assert found == pytest.approx(d * (np.log(1.5) + 1.25 / 4.5 - 0.5), abs=0.08)


def test_the_exact_posterior_of_a_line():
    case = field_calibration.Example(
        lambda t, x: (t * x)[..., 0], [(0, 10)], np.array([[0.6], [0.8]]), 0.01, 0, 0, 0
    )
    draws, entropy = case.exact(np.array([1.8, 2.4]), np.random.default_rng(0))
    assert (draws.mean(), draws.std()) == pytest.approx((3, 0.01), abs=1e-3)
    assert entropy == pytest.approx(np.log(2 * np.pi * np.e * 1e-4) / 2, abs=0.01)


def test_thinned_references_average_like_a_grid():
    case = PROBLEMS["3-D"]
    points, weights = case.references
    average = np.average(case.exact(points), weights=weights)
    assert average == pytest.approx(case.exact(case.grid(40)).mean(), rel=0.1)


def test_jetscape_outputs_line_up_with_their_measurements(data):
    runs, observed, covariance = jetscape.load(data)
    assert runs.shape == (70, 5 + 66)
    assert observed["CMS 0to10 pT 10.8"] == 0.187
    assert runs["CMS 0to10 pT 10.8"][1] == 0.0822
    assert covariance.loc["CMS 0to10 pT 10.8", "CMS 0to10 pT 13.2"] == pytest.approx(3.726289579e-4)
