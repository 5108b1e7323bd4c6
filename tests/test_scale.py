import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from hmwave.emulate.calibration import bounded
from hmwave.problem.targets import Bands, Target
from hmwave.scale import Scale, Scales

SCALES = [Scale(), Scale("log"), Scale("log", -2.0), Scale("log", 11.0, -1.0)]
SCALES += [
    Scale("sqrt"),
    Scale("sqrt", 10.5, -3.0),
    Scale("square", -1.0, 2.0),
    Scale("logit", 0.0, 10.0),
]
OUTPUTS = np.linspace(0.013, 9.99, 300)


@pytest.mark.parametrize("scale", SCALES, ids=str)
def test_values_go_both_ways_with_the_stated_slope(scale):
    assert scale.inverse(scale.forward(OUTPUTS)) == pytest.approx(OUTPUTS)
    rise = scale.forward(OUTPUTS + 1e-7) - scale.forward(OUTPUTS - 1e-7)
    assert scale.slope(OUTPUTS) == pytest.approx(rise / 2e-7, rel=1e-5)


@pytest.mark.parametrize("scale", SCALES, ids=str)
def test_moments_agree_with_quadrature(scale):
    mean = scale.forward(np.array([4.0, 6.0]))
    outputs = scale.inverse(mean + 0.3 * norm.ppf((np.arange(10**5)[:, None] + 0.5) / 10**5))
    expected = [outputs.mean(axis=0), outputs.var(axis=0)]
    np.testing.assert_allclose(scale.moments(mean, np.full(2, 0.09)), expected, rtol=2e-3)


@given(
    st.sampled_from(SCALES),
    st.sampled_from([("value",), ("min",), ("max",), ("min", "max")]),
    st.floats(0.5, 8),
    st.floats(0.01, 2),
)
def test_a_scale_never_changes_which_outputs_match(scale, keys, low, spread):
    target = Target(discrepancy=spread, **dict(zip(keys, (low, low + 1.3), strict=False)))
    bands = Bands.of([target], OUTPUTS[:, None], 3).on(scale)
    lowest, highest = target.band(3)
    matches = bands.misfit(scale.forward(OUTPUTS)) <= 3
    assert matches.tolist() == ((lowest <= OUTPUTS) & (highest >= OUTPUTS)).tolist()


def test_each_column_has_its_own_scale():
    expected = np.column_stack([scale.forward(OUTPUTS) for scale in SCALES * 2])
    assert np.array_equal(Scales(SCALES * 2).forward(np.tile(OUTPUTS[:, None], 16)), expected)


def test_a_vague_log_stays_near_what_was_seen_but_a_sure_one_may_leave_it():
    scale = bounded(Scale("log"), np.array([0.0, 3.0]))
    (vague, sure), (vague_variance, _) = scale.moments(np.array([2.0, 9.0]), np.array([25, 1e-4]))
    assert max(vague, vague_variance**0.5) < 4 * np.exp(3)
    assert sure == pytest.approx(np.exp(9), rel=1e-3)
