"""Draws from priors within constraints, against truncated normals and quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hmwave.problem.constraints import Constraint
from hmwave.problem.parameters import Parameter
from hmwave.problem.space import Space
from hmwave.sampling.prior import Subset

N = 2000
CLOSE = 0.05  # the Kolmogorov distance that 1,500 independent draws pass once in a thousand


def normal(mean, sd, range=(0, 10), **keys):
    return Parameter(range=range, prior="normal", mean=mean, sd=sd, **keys)


def drawn(parameters, *constraints):
    space = Space(parameters, [Constraint(text, parameters) for text in constraints])
    points = space.draw_prior(N, np.random.default_rng(0))
    assert len(points) == N
    assert space.admits(points).all()
    return space.from_unit(points).T


def distance(values, cdf):
    return stats.kstest(values, cdf).statistic


def truncated(mean, sd, low, high):
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def in_intervals(prior, intervals):
    """Draws of the first of two parameters with this prior, within intervals of its unit range."""
    lows, highs = np.transpose(intervals)
    widths = highs - lows

    def contains(points):
        return ((points[:, :1] >= lows) & (points[:, :1] <= highs)).any(axis=1)

    def uniform(n, rng):
        part = rng.choice(len(lows), n, p=widths / widths.sum())
        return np.column_stack([rng.uniform(lows[part], highs[part]), rng.random(n)])

    subset = Subset(contains, uniform, widths.sum())
    space = Space({"a": prior, "b": prior})
    points, size = space.prior_within(N, np.random.default_rng(0), subset)
    assert contains(points).all()
    assert N / 2.01 <= size <= N
    return points.T


@settings(max_examples=12)
@given(st.floats(0, 1), st.floats(-3, 0), st.floats(0, 0.99), st.floats(-6, 0))
def test_any_interval_of_any_normal_prior_gives_a_truncated_normal(mean, log_sd, low, log_width):
    sd = 10**log_sd
    high = min(low + 10**log_width, 1)
    a, b = in_intervals(normal(mean, sd, (0, 1)), [(low, high)])
    assert distance(a, truncated(mean, sd, low, high).cdf) < CLOSE
    assert distance(b, truncated(mean, sd, 0, 1).cdf) < CLOSE


@pytest.mark.parametrize(
    "intervals",
    [
        [(0, 0.4), (0.6007, 1)],  # ten sd out on either side
        [(0.5, 0.50001), (0.535, 1)],  # one part has no volume to speak of
        [(0.1, 0.2), (0.5, 0.50005)],  # and the other has no mass
    ],
)
def test_separate_parts_have_their_shares_of_the_prior(intervals):
    a, _ = in_intervals(normal(0.5, 0.01, (0, 1)), intervals)
    masses = np.abs(np.diff(stats.norm.sf(np.abs(np.subtract(intervals, 0.5)) / 0.01))).ravel()
    assert np.mean(a <= intervals[0][1]) == pytest.approx(masses[0] / masses.sum(), abs=0.07)


@pytest.mark.parametrize(("count", "least"), [(6, 0), (6, 38), (6, 45), (20, 123.8)])
def test_a_bound_on_a_sum_of_narrow_priors_truncates_the_sum_alone(count, least):
    parameters = {f"p{i}": normal(6, 0.25) for i in range(count)}
    values = drawn(parameters, f"{' + '.join(parameters)} > {least}")
    total = truncated(6 * count, 0.25 * count**0.5, least, np.inf)
    assert distance(values.sum(axis=0), total.cdf) < CLOSE
    assert distance(values[0] - values[1], stats.norm(0, 0.25 * 2**0.5).cdf) < CLOSE


def test_every_kind_of_parameter_keeps_its_prior_far_in_a_tail():
    parameters = {
        "rate": Parameter(range=(1e-3, 1e3), scale="log", prior="lognormal", mean=0, sd=0.2),
        "count": normal(4, 1, integer=True),
        "soil": Parameter(choices=["clay", "sand", "loam"]),
        "floor": Parameter(value=2),
    }
    rate, count, soil = drawn(parameters, "rate > floor + count / 4")
    counts = np.arange(11)
    masses = np.diff(stats.norm.cdf(np.arange(12) - 0.5, 4, 1))

    def above(value):
        return masses * stats.lognorm.sf(np.maximum(value, 2 + counts / 4), 0.2)

    shares = np.bincount(count.astype(int), minlength=11) / N
    assert shares == pytest.approx(above(0) / above(0).sum(), abs=0.04)
    assert distance(rate, np.vectorize(lambda x: 1 - above(x).sum() / above(0).sum())) < CLOSE
    assert np.bincount(soil.astype(int)) / N == pytest.approx(1 / 3, abs=0.04)


def test_uniform_priors_take_the_uniform_sample_as_it_is():
    parameters = dict.fromkeys("ab", Parameter(range=(0, 1)))
    space = Space(parameters, [Constraint("a < b", parameters)])
    points = space.draw_prior(50, np.random.default_rng(0))
    assert (points == space.draw(50, np.random.default_rng(0))).all()
