"""Combinations, on regions that are cut from a box by rejection."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmwave.advice.learned import brief_span, formula
from hmwave.interpret.combinations import known_combinations

NAMES = "abcdefghij"


def near(y, value, share):
    return np.abs(y / value - 1) < share


def named(is_inside, low=1.0, high=3.0, seed=0, units=1.0):
    """The formulas of the combinations among ten parameters, of which five may matter."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(low, high, (1_500_000, 5))
    x = x[is_inside(*x.T)][:1500]
    assert len(x) > 900
    region = np.hstack([x, rng.uniform(low, high, x.shape)])
    prior = rng.uniform(low, high, (4000, 10))
    return [
        formula({NAMES[t]: w for t, w in zip(own.terms, own.weights, strict=True)}, own.is_log)
        for own in known_combinations(region * units, prior * units, rng)
    ]


@pytest.mark.parametrize(
    ("is_inside", "right"),
    [
        (lambda a, b, c, d, e: near(a / b, 1, 0.03), ["a / b"]),
        (lambda a, b, c, d, e: near(a * b**2 / c, 4, 0.06), ["a * b^2 / c"]),
        (lambda a, b, c, d, e: near(a * b**0.7, 3, 0.02), ["a * b^0.7"]),
        (lambda a, b, c, d, e: near(a + 2 * b - c, 4, 0.02), ["a + 2 b - c"]),
        (lambda a, b, c, d, e: near(a / b, 1, 0.1) & near(c, 2, 0.02), ["a / b"]),
        (
            lambda a, b, c, d, e: near(a / b, 1, 0.1) & near(a * b**2 / c, 4, 0.03),
            ["a * b^2 / c", "a / b"],
        ),
        (
            lambda a, b, c, d, e: near(a / b, 1, 0.05) & near(d + e, 4, 0.04),
            ["a / b", "d + e"],
        ),
    ],
)
def test_just_the_known_combinations_are_named_with_the_best_first(is_inside, right):
    assert named(is_inside) == right


@pytest.mark.parametrize(
    "is_inside",
    [
        lambda a, b, c, d, e: a > 0,
        lambda a, b, c, d, e: near(a, 2, 0.05) & near(b, 2, 0.1),
        lambda a, b, c, d, e: (a - 2) ** 2 + (b - 2) ** 2 + (c - 2) ** 2 < 0.1,
        lambda a, b, c, d, e: near((a - 2) ** 2 + (b - 2) ** 2, 0.5, 0.1),
    ],
)
def test_nothing_is_named_for_a_box_a_ball_or_a_ring(is_inside):
    assert named(is_inside) == []


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.9, 1.1)])
def test_a_ratio_is_told_from_a_difference_over_any_range(low, high):
    assert named(lambda a, b, c, d, e: near(a / b, 1, 0.01), low, high) == ["a / b"]


def test_parameters_that_may_be_negative_are_only_added():
    assert named(lambda a, b, c, d, e: np.abs(a - b) < 0.02, -1, 1) == ["a - b"]


def test_a_sum_of_many_parameters_is_named_once_and_not_in_part_too():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=60)
    x = rng.uniform(-1, 1, (50_000, 60))
    (found,) = known_combinations(x[np.abs(x @ slopes) < 0.3][:2000], x[:4000], rng)
    assert abs(np.corrcoef(found.of(x), x @ slopes)[0, 1]) > 0.995


def test_what_the_prior_already_knew_is_not_named():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, (100_000, 3))
    x = x[near(x[:, 0] / x[:, 1], 1, 0.05)]
    assert known_combinations(x[:1500], x[1500:], rng) == []


@settings(max_examples=5)
@given(
    powers=st.lists(st.integers(-2, 2).filter(bool), min_size=1, max_size=2),
    seed=st.integers(0, 99),
)
def test_any_small_whole_powers_are_found_in_any_units(powers, seed):
    powers = np.array([1, *powers])
    units = 10.0 ** np.random.default_rng(seed).integers(-9, 9, 10)

    def is_inside(*x):
        return near(
            np.prod([(own / 2) ** p for own, p in zip(x, powers, strict=False)], 0), 1, 0.03
        )

    right = formula(dict(zip(NAMES, powers.tolist(), strict=False)), is_log=True)
    assert named(is_inside, seed=seed, units=units) == [right]


def test_formulas_read_as_they_are_written():
    assert formula({"a": 1, "b": -1, "c": -2}, is_log=True) == "a / (b * c^2)"
    assert formula({"k-1": -0.5, "b": 1}, is_log=False) == "b - 0.5 'k-1'"


@given(low=st.floats(-1e6, 1e6), width=st.floats(1e-3, 1e6))
def test_a_brief_span_holds_the_interval_and_is_hardly_wider(low, width):
    start, end = map(float, brief_span(low, low + width).split(" to "))
    assert start - 1e-9 * width <= low + 1e-9 * abs(low)
    assert end + 1e-9 * width >= low + width - 1e-9 * abs(low)
    assert end - start <= 1.21 * width
