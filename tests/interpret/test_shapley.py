"""Shapley effects, against closed forms and against every subset by nearest neighbours."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from case_studies.benchmarks.learning import brute_shapley
from hmwave.interpret.shapley import shapley_effects, swapped_points, total_effects


def effects(function, x, is_choice=None):
    """Of a function that gives one column or several."""
    d = x.shape[1]
    values = function(x).reshape(len(x), -1)
    totals = total_effects(values, function(swapped_points(x, np.arange(d))), d)
    rng = np.random.default_rng(0)
    return shapley_effects(x, is_choice or [False] * d, [values], totals[None], rng)[0]


def test_ishigami_s_function_has_its_known_effects():
    """Each has its own variance, and half of that which x1 and x3 give together (Owen 2014)."""
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (2000, 3))
    found = effects(
        lambda x: np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2, x
    )
    assert found == pytest.approx([0.436, 0.442, 0.122], abs=0.1)


@settings(max_examples=8)
@given(rho=st.floats(-0.9, 0.9), slope=st.floats(-2, 2), seed=st.integers(0, 99))
def test_correlated_normal_inputs_follow_owen_and_prieur(rho, slope, seed):
    x = np.random.default_rng(seed).standard_normal((2000, 8))
    x[:, 1] = rho * x[:, 0] + np.sqrt(1 - rho**2) * x[:, 1]
    variance = 1 + 2 * rho * slope + slope**2
    first = (1 + (1 - slope**2) * (1 - rho**2) / variance) / 2
    found = effects(lambda x: x[:, 0] + slope * x[:, 1], x)
    assert found == pytest.approx([first, 1 - first, *[0] * 6], abs=0.05)
    assert found.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[:, 0] * x[:, 1] ** 2 / x[:, 2],
        lambda x: x[:, 0] * x[:, 2] + np.sin(3 * x[:, 3]),
    ],
)
def test_a_thin_region_agrees_with_brute_force(function):
    """Across the sheet, the first output varies far less than any polynomial's error."""
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, (3_000_000, 4))
    x = x[np.abs(x[:, 0] * x[:, 1] ** 2 / x[:, 2] / 4 - 1) < 0.01]
    right = np.pad(brute_shapley(x, function(x)), (0, 6))
    if function(x).std() < 0.1:  # even neighbours are too far apart, but symmetry gives the answer
        right[:4] = 1 / 3, 1 / 3, 1 / 3, 0
    found = effects(function, np.hstack([x[:2000], rng.uniform(1, 3, (2000, 6))]))
    assert found == pytest.approx(right, abs=0.06)


def test_a_sheet_that_no_polynomial_follows_is_shared_among_its_own_parameters():
    """Any three say nothing of where a point lies across the sheet, and all four say everything."""

    def function(x):
        return np.sin(x[:, :3].prod(axis=1)) + x[:, 3]

    x = np.random.default_rng(0).uniform(1, 3, (200_000, 10))
    found = effects(function, x[np.abs(function(x) - 2) < 0.02][:2000])
    assert found == pytest.approx([0.25] * 4 + [0] * 6, abs=0.06)


def test_choices_have_no_order_and_columns_add_by_their_variances():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(8, size=2000), rng.standard_normal((2000, 2))])
    levels = np.tile([1.0, -1.0], 4)

    def series(x):
        return np.column_stack([levels[x[:, 0].astype(int)] + x[:, 1], 2**0.5 * x[:, 2]])

    assert effects(series, x, [True, False, False]) == pytest.approx([0.25, 0.25, 0.5], abs=0.04)
