import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.problem.constraints import Constraint

NAMES = ["a", "b", "lambda", "A/(A+C)", "µ", "a b"]


@given(*[st.floats(0.1, 3)] * 3)
def test_a_constraint_agrees_with_python(a, b, c):
    values = {"a": a, "b": b, "lambda": c, "A/(A+C)": c, "µ": b, "a b": c}
    for text, holds in {
        "a < b <= 2 * lambda": a < b <= 2 * c,
        "-a + b**2 / A/(A+C) >= 1e-1": -a + b**2 / c >= 0.1,
        "max(a, µ, 1) > abs(log(a b)) + sqrt(a)": max(a, b, 1) > abs(np.log(c)) + a**0.5,
    }.items():
        assert Constraint(text, NAMES).judge(values)[0] != holds


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a + b == 1", "shares that sum to one"),
        ("a + b", "not one comparison"),
        ("a < 1 and b < 1", "not one comparison"),
        ("a < lamda", "Did you mean 'lambda'"),
        ("a < __import__('os').getpid()", "may hold only"),
        ("a.real < 1", "may hold only"),
        ("a ^ 2 < 1", "may hold only"),
        ("a < 'x'", "may hold only"),
        ("a <", "cannot be read"),
        ("1 < 2", "names no parameter"),
        ("(" * 400 + "a" + ")" * 400 + "< 1", "cannot be read"),
    ],
)
def test_anything_else_is_refused_with_the_reason(text, said):
    with pytest.raises(ValueError, match=said):
        Constraint(text, NAMES)


def test_a_tie_or_an_undefined_side_breaks_it_and_huge_powers_are_harmless():
    assert Constraint("a < b", NAMES).judge({"a": 1, "b": 1})[0]
    assert Constraint("log(a) < b", NAMES).judge({"a": -1, "b": 1})[0]
    assert not Constraint("a < 9**9**9**9", NAMES).judge({"a": 1})[0]
