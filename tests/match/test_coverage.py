import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hmwave.design.first import latin_hypercube
from hmwave.match.coverage import unexplored
from hmwave.problem.parameters import Parameter
from hmwave.problem.space import Space


def space(d, **kind):
    return Space({f"x{i}": Parameter(range=(0, 3), **kind) for i in range(d)})


@given(st.integers(1, 5), st.integers(8, 50), st.booleans(), st.integers(0, 99))
def test_a_first_design_explores_its_box(d, n, integer, seed):
    box = space(d, integer=integer)
    assert not unexplored(box, box.snap(latin_hypercube(n, d, np.random.default_rng(seed))), n)


@given(st.floats(1.2, 50), st.booleans(), st.integers(0, 99))
def test_a_range_that_grew_by_a_fifth_or_more_is_found(factor, upper, seed):
    points = latin_hypercube(20, 2, np.random.default_rng(seed))
    points[:, 1] = points[:, 1] / factor if upper else 1 - points[:, 1] / factor
    (slab,) = unexplored(space(2), points, 20)
    assert (slab.axis, slab.high == 1) == (1, upper)
    assert not slab.holds(points).any()


def test_a_stray_run_does_not_explore_a_range_nor_do_three_values_a_fourth():
    points = latin_hypercube(20, 2, np.random.default_rng(0))
    assert unexplored(space(2), np.vstack([points * [1 / 3, 1], [0.99, 0.5]]), 20)
    whole = space(2, integer=True)
    assert unexplored(whole, whole.snap(points * [0.75, 1]), 20)


def test_random_designs_seldom_seem_to_leave_a_part_out():
    designs = np.random.default_rng(0).random((100, 30, 3))
    assert sum(bool(unexplored(space(3), design, 30)) for design in designs) <= 15
