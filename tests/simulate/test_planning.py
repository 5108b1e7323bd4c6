import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.errors import InputError
from hmwave.simulate.planning import plan, wall_time


def test_fixed_times_worked_by_hand():
    found = plan(4, (10, 0), 2, {4: 12, 1: 6})
    assert [(option.batch, option.wall_time) for option in found.options] == [(1, 24), (4, 34)]
    assert [option.idle_share for option in found.options] == pytest.approx([36 / 96, 16 / 136])
    assert found.best_batch == 1


def by_the_clock(workers, batch, runs, choose):
    """The same study, played out second by second."""
    left, queue, free, choosing, now = list(runs[:workers]), list(runs[workers:]), 0, None, 0
    while left or queue:
        if choosing is None and queue and free >= batch:
            choosing, free = choose, free - batch
        now += 1
        free += left.count(1)
        left = [seconds - 1 for seconds in left if seconds > 1]
        if choosing is not None and (choosing := choosing - 1) == 0:
            left, queue, choosing = left + queue[:batch], queue[batch:], None
    return now


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 5), st.integers(1, 9), st.integers(0))
def test_against_a_clock(one, other, stages, choose, seed):
    batch, workers = sorted([one, other])
    runs = np.random.default_rng(seed).integers(1, 20, workers + stages * batch).tolist()
    expected = by_the_clock(workers, batch, runs, choose)
    assert wall_time(workers, batch, runs, [choose] * stages) == expected


def test_exponential_times_give_harmonic_numbers():
    harmonic = sum(1 / k for k in range(1, 9))
    single, whole = plan(8, (10, 10), 0, {1: 40, 8: 40}).options
    assert whole.wall_time == pytest.approx(5 * 10 * harmonic, rel=0.015)
    assert single.wall_time == pytest.approx(32 * 10 / 8 + 10 * harmonic, rel=0.015)
    assert whole.idle_share == pytest.approx(1 - 1 / harmonic, abs=0.01)


def test_recorded_times_are_resampled():
    [option] = plan(2, [1, 9], [0, 4], {2: 4}).options
    assert option.wall_time == pytest.approx(2 * (0.25 * 1 + 0.75 * 9) + 2, rel=0.02)


def test_choosing_may_slow_down_as_runs_gather():
    [option] = plan(2, 10, lambda batch, runs: runs, {2: 5}).options
    assert (option.runs, option.wall_time) == (6, 30 + 2 + 4)
    assert plan(4, 10, lambda batch, runs: runs, {2: 3}).options[0].wall_time == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 1, {1: 1}), "workers must be"),
        ((2, 1, 1, {}), "needed is empty"),
        ((2, 1, 1, {3: 9}), "up to 2"),
        ((2, 1, 1, {1: 10**9}), "whole number"),
        ((2, (1, -1), 1, {1: 9}), "not negative"),
        ((2, (0, 0), 1, {1: 9}), "above zero"),
        ((2, [], 1, {1: 9}), "at least one time"),
        ((2, 1, np.nan, {1: 9}), "choose_time"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        plan(*arguments)
