import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmwave.match.extent import outermost, piled_ends


@settings(max_examples=10)
@given(st.integers(2, 9), st.integers(0, 99))
def test_the_search_nearly_reaches_the_ends_of_any_ellipsoid(d, seed):
    rng = np.random.default_rng(seed)
    shape = rng.normal(size=(d, d))
    shape *= 0.2 / np.linalg.norm(shape, axis=0)  # so it reaches 0.2 along every axis
    ball = rng.normal(size=(1000, d))
    ball *= rng.random((1000, 1)) ** (1 / d) / np.linalg.norm(ball, axis=1, keepdims=True)

    def inside(points, _parts=None):
        return np.linalg.norm((points - 0.5) @ np.linalg.inv(shape), axis=1) <= 1

    (found,) = outermost([0.5 + ball @ shape], inside, rng)
    assert inside(found).all()
    assert min(found.max(axis=0).min() - 0.5, 0.5 - found.min(axis=0).max()) > 0.9 * 0.2


@pytest.mark.parametrize(
    ("a", "b", "ends"),
    [(1, 1, []), (1, 6, [0]), (6, 1, [1]), (3, 30, []), (1.3, 1, []), (0.3, 0.3, [0, 1])],
)
def test_a_heap_at_an_end_is_told_from_a_hill_near_it(a, b, ends):
    assert piled_ends(np.random.default_rng(0).beta(a, b, 1000)) == ends
