import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from hmwave.problem.parameters import Parameter
from hmwave.problem.settings import WaveSettings
from hmwave.problem.space import Space
from hmwave.problem.targets import Bands, Target

UNIT = np.linspace(0, 1, 2001)


@given(st.floats(1e-9, 1e9), st.floats(1.01, 1e6), st.sampled_from(["linear", "log"]))
def test_unit_map_round_trips_and_stays_in_range(low, ratio, scale):
    parameter = Parameter(range=(low, low * ratio), scale=scale)
    values = parameter.from_unit(UNIT)
    assert parameter.to_unit(values) == pytest.approx(UNIT, abs=1e-9)
    assert low <= values.min() <= values.max() <= low * ratio


def test_log_scale_and_whole_numbers():
    space = Space(
        {"r": Parameter(range=(1e-4, 1), scale="log"), "n": Parameter(range=(1, 4), integer=True)}
    )
    (middle,) = space.settings(np.array([[0.5, 0.3]]))
    assert (middle, type(middle["n"])) == ({"r": pytest.approx(0.01), "n": 2}, int)
    counts = np.unique(space.from_unit(np.column_stack([UNIT, UNIT]))[:, 1], return_counts=True)[1]
    assert counts == pytest.approx([500] * 4, abs=2)


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize(
    ("prior", "law"),
    [("normal", stats.norm(1, 0.5)), ("lognormal", stats.lognorm(0.5, scale=np.e))],
)
def test_priors_are_the_truncated_distributions(scale, prior, law):
    parameter = Parameter(range=(0.5, 3), scale=scale, prior=prior, mean=1, sd=0.5)
    cdf = (law.cdf(parameter.from_unit(UNIT)) - law.cdf(0.5)) / (law.cdf(3) - law.cdf(0.5))
    density = np.exp(parameter.log_prior(UNIT))
    assert integrate.cumulative_trapezoid(density, UNIT, initial=0) == pytest.approx(cdf, abs=1e-5)
    assert parameter.prior_quantile(cdf) == pytest.approx(UNIT, abs=1e-6)


@given(
    st.sampled_from([{"value": 5, "sd": 0.3}, {"min": 2, "max": 6}, {"min": 4}, {"max": 4}]),
    st.sampled_from([0, 0.1, 3.0]),
    st.sampled_from(["none", "log"]),
)
def test_a_transform_never_changes_which_outputs_match(given_target, discrepancy, transform):
    target = Target(**given_target, discrepancy=discrepancy, transform=transform)
    values = np.geomspace(0.011, 31, 500)[:, None]
    emulated = np.log(values) if transform == "log" else values
    low, high = target.band(3)
    met = Bands.of([target], emulated, 3).misfit(emulated) <= 3
    assert np.array_equal(met, (values >= low) & (values <= high))


@pytest.mark.parametrize("targets", [11, 30, 100, 500, 5000])
def test_automatic_nth_is_the_least_that_keeps_99_percent(targets):
    nth = WaveSettings().rank(targets)
    assert (
        stats.binom.cdf(nth - 2, targets, 0.0027)
        < 0.99
        <= stats.binom.cdf(nth - 1, targets, 0.0027)
    )
    assert WaveSettings().rank(10) == 1
