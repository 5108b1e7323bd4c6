"""The shaped kernel against dense algebra and differences, and the search on known shapes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.kernels import RADIALS
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import ShapedKernel, warp
from hmwave.emulate.gp.shape_likelihood import ShapeLikelihood
from hmwave.emulate.learning import Learner

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(-0.05, 1.05, (30, 3)), RNG.uniform(0.3, 0.7, (6, 3))
Y = np.sin(4 * X[:, 0] + X[:, 1]) * np.exp(2 * X[:, 2])
KERNEL = ShapedKernel(RADIALS["squared-exponential"], 3, "log", 2, True)
THETAS = np.column_stack([RNG.normal(0, 0.5, (2, 15)), [-5, -4]])


def dense(theta, a, b):
    """The covariance from the definition, with the nugget on the diagonal if `a` is `b`."""
    lengths, t, directions, slopes = (part[0] for part in KERNEL.shape(theta[None, :-1]))

    def placed(x):
        w = np.where((x >= 0) & (x <= 1), np.log1p(np.expm1(t) * x.clip(0, 1)) / t, x) - 0.5
        return np.hstack([w / lengths, w @ directions]), np.exp(2.5 * np.tanh(w @ slopes / 2.5))

    (za, sa), (zb, sb) = placed(a), placed(b)
    nugget = np.exp(theta[-1]) * np.eye(len(a)) if a is b else 0
    return np.outer(sa, sb) * (np.exp(-cdist(za, zb, "sqeuclidean") / 2) + nugget)


def kriged(theta):
    """Ordinary kriging: the restricted log likelihood, and the means and variances at NEW."""
    inverse, cross = np.linalg.inv(dense(theta, X, X)), dense(theta, NEW, X)
    level = inverse.sum(axis=0) @ Y / inverse.sum()
    squares = (Y - level) @ inverse @ (Y - level)
    log = np.linalg.slogdet(inverse)[1] - np.log(inverse.sum()) - (len(Y) - 1) * np.log(squares)
    variances = dense(theta, NEW, NEW).diagonal() - np.vecdot(cross @ inverse, cross)
    variances += (1 - cross @ inverse.sum(axis=0)) ** 2 / inverse.sum()
    return log / 2, level + cross @ inverse @ (Y - level), variances * squares / (len(Y) - 3)


def test_the_posterior_and_the_predictions_are_those_of_dense_kriging():
    logs, means, variances = zip(*map(kriged, THETAS), strict=True)
    likelihood = ShapeLikelihood(KERNEL, X, Y, "constant", False)
    prior = np.diag(np.repeat([1.5**2, 1, 4**2], [3, 12, 1]))
    prior[:3, :3] += 3**2
    gaps = THETAS - likelihood.prior_mean
    expected = logs - np.vecdot(gaps, np.linalg.solve(prior, gaps.T).T) / 2
    assert likelihood.log_posterior(THETAS) == pytest.approx(expected, abs=1e-6)
    prediction = GaussianProcess(X, Y, Hyperparameters(KERNEL, THETAS)).predict(NEW)
    np.testing.assert_allclose(prediction, [means, variances], rtol=1e-6)


@pytest.mark.parametrize("warps", ["log", "exp"])
@pytest.mark.parametrize("name", RADIALS)
def test_the_gradient_equals_finite_differences(name, warps):
    likelihood = ShapeLikelihood(
        ShapedKernel(RADIALS[name], 3, warps, 2, True), X, Y, "linear", False
    )
    in_scores, _ = likelihood._derivatives(THETAS[0], likelihood._at(THETAS[0]).factors)
    gradient = in_scores @ likelihood._to_scores
    steps = 1e-3 * np.eye(len(gradient))  # long, as Matérn 1/2 takes the root of rounding errors
    above, below = map(likelihood.log_posterior, (THETAS[0] + steps, THETAS[0] - steps))
    assert gradient == pytest.approx((above - below) / 2e-3, abs=2e-3)


def test_the_curvature_is_on_average_fishers_information():
    theta, covariance = THETAS[0], dense(THETAS[0], X, X)
    gradients, curvatures = [], []
    for y in np.random.default_rng(1).multivariate_normal(np.zeros(30), covariance, 1500):
        likelihood = ShapeLikelihood(KERNEL, X, y, "constant", False)
        gradient, curvature = likelihood._derivatives(theta, likelihood._at(theta).factors)
        gradients.append(gradient)
        curvatures.append(curvature.diagonal() - 1)
    assert np.mean(curvatures, axis=0) == pytest.approx(np.var(gradients, axis=0), rel=0.2)


@given(st.sampled_from(["log", "exp"]), st.floats(0.01, 10), st.sampled_from([1, -1]))
def test_a_warp_bends_the_range_onto_itself_by_its_stated_steepness(kind, size, sign):
    x, t = np.array([-0.2, 0, 1e-9, 0.5, 1 - 1e-9, 1, 1.3]), np.array(sign * size)
    w = warp(kind, x, t)
    assert w[[0, 1, 5, 6]] == pytest.approx(x[[0, 1, 5, 6]])
    assert np.log(w[2] / (w[5] - w[4])) == pytest.approx(t, abs=0.01)


def fitted(simulate, d, n, seed=0):
    """The default and the plain emulator, with their errors at new points in the output's sds."""
    x, new = np.split(np.random.default_rng(seed).random((n + 500, d)), [n])
    y, truth = simulate(x), simulate(new)
    both = [Learner(samples=4, shaped=s).fit(x, y, np.random.default_rng(0)) for s in (True, False)]
    return both[0], [np.abs(e.mean(new) - truth).mean() / truth.std() for e in both], new


@pytest.mark.parametrize(
    ("effect", "log_like"),
    [(lambda x: np.log(0.002 + x), True), (lambda x: 6 * np.exp(-5 * x), False)],
)
def test_a_warp_of_either_kind_is_found(effect, log_like):
    emulator, (error, plain), _ = fitted(
        lambda x: np.sin(effect(x[:, 0])) + np.sin(3 * x[:, 1]), 2, 50
    )
    lessons = emulator.lessons()
    assert (lessons.warps.tolist(), lessons.log_like) == ([1, 0], log_like)
    assert error < plain / 10


def test_two_slanted_directions_are_found_among_fifteen_inputs():
    lines = np.linalg.qr(np.random.default_rng(3).normal(size=(15, 2)))[0]

    def simulate(x):
        u, v = ((2 * x - 1) @ lines).T
        return np.sin(2 * u) + u * v

    emulator, (error, plain), _ = fitted(simulate, 15, 110)
    assert emulator.lessons().combinations == 2
    assert error < plain / 10


def test_an_output_that_dies_away_gets_a_small_sd_where_it_has():
    def simulate(x):
        return np.exp(-5 * x[:, 0]) * np.sin(9 * x[:, 1] + 7 * x[:, 0]) * np.cos(8 * x[:, 2])

    emulator, _, new = fitted(simulate, 3, 90)
    sd = emulator.predict(new).variance ** 0.5
    assert emulator.lessons().slopes.tolist() == [-1, 0, 0]
    assert np.median(sd[new[:, 0] > 0.8]) < np.median(sd[new[:, 0] < 0.2]) / 5


@pytest.mark.parametrize("noisy", [False, True])
def test_no_shape_is_read_into_noise(noisy):
    covered, parts = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x, new = np.split(rng.random((460, 9)), [60])
        y = x[:, 0] + rng.normal(0, 0.3, 60)
        emulator = Learner(samples=4, noisy=noisy, shaped=True).fit(x, y, rng)
        prediction = emulator.predict(new)
        variance = prediction.variance + emulator.noise(new).variance
        covered.append(
            np.mean((new[:, 0] + rng.normal(0, 0.3, 400) - prediction.mean) ** 2 < 9 * variance)
        )
        parts.append(emulator.process.kernel.parts)
    assert np.mean(covered) > 0.97
    assert sum(parts) <= 1


def test_left_out_errors_are_honest_where_the_closed_form_is_not():
    rng = np.random.default_rng(0)
    x, y = rng.random((40, 20)), rng.normal(size=40)
    kernel = ShapedKernel(RADIALS["squared-exponential"], 20, "log", 2)
    start = np.concatenate([np.full(20, 3), np.zeros(20), rng.normal(0, 1, 40), [-6]])

    def mode(rows):
        return (
            ShapeLikelihood(kernel, x[rows], y[rows], "constant", False).optimise(start, 60).theta
        )

    folds = np.array([mode(np.arange(40) % 5 != k) for k in range(5)])
    closed, honest = (
        np.std(
            GaussianProcess(x, y, Hyperparameters(kernel, mode(slice(None))[None], folds=f))
            .leave_one_out()
            .mean
            - y
        )
        for f in (None, folds)
    )
    assert closed < 0.6 * y.std()  # of pure noise, which nothing can predict
    assert honest > 0.9 * y.std()


def test_one_rough_corner_widens_the_sd_there_alone():
    def simulate(x):
        corner = (np.abs(x - [0.5, 0.85]) < 0.15).all(axis=1)
        return np.sin(3 * x[:, 0]) + x[:, 1] + 0.5 * corner * np.sin(90 * x[:, 0] + 70 * x[:, 1])

    emulator, _, new = fitted(simulate, 2, 150)
    prediction, factor = emulator.predict(new), emulator.calibration(new)
    rough, calm = (np.abs(new - [0.5, 0.85]) < 0.12).all(axis=1), new[:, 1] < 0.4
    assert np.median(factor[rough]) > 9 * np.median(factor[calm])
    assert np.mean((prediction.mean - simulate(new)) ** 2 < 9 * prediction.variance) > 0.97
