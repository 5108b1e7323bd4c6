"""The rare-event simulators against an adaptive integrator, and the error against a known one."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from case_studies import rare_events, rare_systems


def test_the_forcing_has_the_papers_covariance():
    modes = rare_systems.forcing_modes()
    lags = np.linspace(0, 25, len(modes)) - 12.5
    np.testing.assert_allclose(modes @ modes[200], 0.1 * np.exp(-(lags**2) / 32), atol=2e-4)


@pytest.mark.parametrize("scores", [[0.5, 1.0], [-5.0, 2.0]])
def test_the_oscillator(scores):
    forcing = rare_systems.forcing_modes()[:, :2] @ scores

    def slope(t, state):
        u, v, _ = state
        force = np.sign(u) * (min(abs(u), 0.5) + 0.1 * max(abs(u) - 1.5, 0) ** 3)
        return v, np.interp(t, np.linspace(0, 25, len(forcing)), forcing) - 1.5 * v - force, u

    expected = solve_ivp(slope, (0, 25), [0, 0, 0], rtol=1e-7, atol=1e-9).y[2, -1] / 25
    assert rare_systems.mean_displacement(scores) == pytest.approx(expected, abs=1e-3)
    both = rare_systems.mean_displacement(np.outer(scores, [1, -1]))
    assert both == pytest.approx([expected, -expected], abs=1e-3)


def test_bursts_start_near_minus_one_and_nowhere_near_the_origin():
    def slope(_t, state):
        (x, y, z), a, w = state, 0.02, 2 * np.pi
        dx = a * x + w * y + a * x**6 + 2 * w * x * y + 5 * z**2
        return dx, -w * x + a * y - w * x**2 + 6 * a * x * y, -0.1 * z - 0.8 * x * z

    start = [-0.95, 0.0, 0.01]
    expected = solve_ivp(slope, (0, 50), start, rtol=1e-6, atol=1e-9).y[2].max()
    assert 0.7 < expected < 0.9
    assert rare_systems.danger(start) == pytest.approx(expected, abs=0.01)
    assert rare_systems.danger([0.05, 0.0, 0.01]) == 0.01


def test_the_log_pdf_error_of_a_shifted_normal():
    """|log p − log q| is 0.1·|y| between the floors at ±5.1, which integrates to 0.1 × 5.1²."""
    values = np.linspace(-7, 7, 100_001)
    weights = stats.norm.pdf(values) / stats.norm.pdf(values).sum()
    assert rare_events.log_pdf_error(values, values, weights) == 0
    found = rare_events.log_pdf_error(values + 0.1, values, weights)
    assert found == pytest.approx(0.1 * 5.115**2, rel=0.03)
