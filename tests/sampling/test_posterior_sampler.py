import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import beta, kstest, norm

from hmwave.sampling.metropolis import convergence
from hmwave.sampling.posterior import GOOD_R_HAT, Effort, sample_posterior, temper


def two_modes(points):
    """A fifth of the mass is in a mode ten times narrower than the other."""
    wide = np.log(0.8) + norm.logpdf(points, 0.3, 0.04).sum(axis=1)
    narrow = np.log(0.2) + norm.logpdf(points, 0.8, 0.004).sum(axis=1)
    return logsumexp([wide, narrow], axis=0)


def sample(log_density, d, n, seed=0):
    rng = np.random.default_rng(seed)
    return sample_posterior(
        log_density, temper(log_density, lambda m, rng: rng.random((m, d)), 1000, rng)[-1], n, rng
    )


def test_modes_of_different_widths_get_their_weights():
    chains = sample(two_modes, 2, 3000)
    narrow = chains.points[:, 0] > 0.6
    assert narrow.mean() == pytest.approx(0.2, abs=0.03)
    assert chains.points[narrow].std() == pytest.approx(0.004, rel=0.1)
    assert chains.r_hat < GOOD_R_HAT
    assert chains.effective_size >= 3000


def test_the_chains_correct_a_population_with_the_wrong_weights():
    rng = np.random.default_rng(0)
    population = np.vstack([rng.normal(0.3, 0.04, (150, 2)), rng.normal(0.8, 0.004, (350, 2))])
    points = sample_posterior(two_modes, population, 2000, rng).points
    assert (points[:, 0] > 0.6).mean() == pytest.approx(0.2, abs=0.04)


def test_a_skewed_posterior_against_a_wall():
    points = sample(lambda x: beta.logpdf(x, 1, 30).sum(axis=1), 4, 1500).points
    assert max(kstest(column, beta(1, 30).cdf).statistic for column in points.T) < 0.06


def test_a_tiny_posterior_is_found():
    points = sample(lambda x: -((x - 0.37) ** 2).sum(axis=1) / 2e-14, 3, 500).points
    assert np.abs(points.mean(axis=0) - 0.37).max() < 3e-8
    assert points.std(axis=0) == pytest.approx(1e-7, rel=0.15)


@pytest.mark.parametrize("n", [1, 101, 1700])
def test_a_flat_density_gives_as_many_points_as_asked(n):
    points = sample(lambda x: np.zeros(len(x)), 1, n).points
    assert points.shape == (n, 1)
    assert ((points >= 0) & (points <= 1)).all()


def test_convergence_knows_an_autoregression_and_stuck_walkers():
    chain = np.random.default_rng(0).standard_normal((400, 300, 1))
    for step in range(1, len(chain)):
        chain[step] = 0.8 * chain[step - 1] + 0.6 * chain[step]
    r_hat, effective = convergence(chain)
    assert effective == pytest.approx(400 * 300 / 9, rel=0.25)  # τ = (1 + 0.8) / (1 − 0.8)
    assert r_hat == pytest.approx((1 + 8 / 200) ** 0.5, abs=0.003)  # for halves of 200 steps
    chain[:, :30] += 10
    assert convergence(chain)[0] > 1.2


def test_convergence_sees_drift_and_walkers_that_differ_only_in_spread():
    chain = np.random.default_rng(0).standard_normal((200, 40, 1))
    assert convergence(chain + np.linspace(0, 3, 200)[:, None, None])[0] > 1.2
    assert convergence(chain * np.repeat([1, 8], 20)[:, None])[0] > 1.2
    assert convergence(np.exp(9 * chain))[1] == pytest.approx(8000, rel=0.15)


@pytest.mark.parametrize("error", [0, 0.1])
@pytest.mark.accuracy
def test_a_thin_curved_posterior_in_20_dimensions_converges(error):
    """Each of eight coordinates follows another's square, and the rest are flat."""

    def misses(x):
        return (x[:, :8] - 0.2 - 2.4 * (x[:, 8:16] - 0.5) ** 2) / 0.03

    def gradient(x):
        pull = (1 + error) * misses(x) / 0.03
        return np.hstack([-pull, pull * 4.8 * (x[:, 8:16] - 0.5), np.zeros((len(x), 4))])

    def log_density(x):
        return -(misses(x) ** 2).sum(axis=1) / 2

    rng = np.random.default_rng(0)
    population = temper(log_density, lambda m, rng: rng.random((m, 20)), 400, rng)[-1]
    chains = sample_posterior(log_density, population, 1000, rng, gradient=gradient)
    assert chains.r_hat <= GOOD_R_HAT
    assert max(kstest(column, "uniform").statistic for column in chains.points[:, 8:].T) < 0.07
    assert misses(chains.points).std() == pytest.approx(1, abs=0.04)


def test_long_chains_that_move_often_do_not_pay_for_gradients():
    asked = []

    def gradient(x):
        asked.append(len(x))
        return np.zeros_like(x)

    rng = np.random.default_rng(0)
    population = temper(two_modes, lambda m, rng: rng.random((m, 2)), 1000, rng)[-1]
    chains = sample_posterior(two_modes, population, 2000, rng, gradient, Effort(enough=8000))
    assert chains.steps > 240  # more than the first stage allows
    assert not asked
    assert (chains.points[:, 0] > 0.6).mean() == pytest.approx(0.2, abs=0.03)
