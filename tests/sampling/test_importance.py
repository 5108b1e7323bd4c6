import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmwave.sampling.importance import importance_sample
from hmwave.sampling.proposals import DefensiveMixture


@settings(max_examples=8)
@given(st.integers(1, 6), st.integers(0, 99))
def test_a_defensive_mixture_draws_from_the_density_that_it_gives(d, seed):
    rng = np.random.default_rng(seed)
    density = DefensiveMixture(rng.beta(0.8, 1.5, (400, d)), rng)
    points = density.draw(20_000, rng)
    inside = points[(points < 0.5).all(axis=1)]
    assert np.exp(-density.log_density(inside)).sum() / 20_000 == pytest.approx(0.5**d, rel=0.06)


@pytest.mark.parametrize("d", [3, 10])
@pytest.mark.accuracy
def test_a_poorly_spread_start_gives_a_balls_volume_and_uniform_points(d):
    rng, covered = np.random.default_rng(d), []
    exact = math.pi ** (d / 2) * 0.1**d / math.gamma(d / 2 + 1)
    for _ in range(10):
        start = 0.42 + rng.normal(0, 0.01, (200, d))
        sample = importance_sample(
            lambda x: np.linalg.norm(x - 0.4, axis=1) <= 0.1, start, 100_000, rng
        )
        volume = sample.volume_if_surer(np.inf)
        assert volume.fraction == pytest.approx(exact, rel=0.2)
        covered.append(volume.interval[0] <= exact <= volume.interval[1])
    assert sum(covered) >= 9
    radii = np.linalg.norm(sample.uniform(1000, rng) - 0.4, axis=1)
    assert ((radii / 0.1) ** d).mean() == pytest.approx(0.5, abs=0.05)


def test_weights_of_a_small_effective_size_leave_the_annealed_volume():
    rng = np.random.default_rng(0)
    sample = importance_sample(
        lambda x: abs(np.sin(300 * x[:, 0])) < 1e-3, rng.random((99, 2)), 3000, rng
    )
    assert sample.volume_if_surer(0.1) is None
