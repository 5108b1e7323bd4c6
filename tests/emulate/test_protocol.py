"""Every emulator is held to the protocol. To add one, add a line to `EMULATORS`."""

import json
import pickle

import numpy as np
import pytest

from hmwave.emulate.learning import Learner
from hmwave.emulate.lookahead import Lookahead, pretended
from hmwave.emulate.protocol import Mixture, result_variances
from hmwave.emulate.stochastic import StochasticLearner

EMULATORS = {
    "default": Learner(samples=3, shaped=True),
    "noisy": Learner(samples=3, noisy=True, shaped=True),
    "stochastic": StochasticLearner(samples=3),
    "shaped trend": Learner("matern52", "linear", 3, shaped=True),
    "plain": Learner(samples=3),
    "paper": Learner("squared-exponential", "zero", 3),
    "trend": Learner("matern32", "linear", 3),
    "separable": Learner("separable-matern32", samples=3),
}
RUNS, POINTS = np.split(np.random.default_rng(0).random((240, 3)), [40])
FEW = POINTS[:7]


def simulate(x):
    return 50 + 10 * np.sin(np.log(0.03 + x[:, 0]) + 4 * x[:, 1]) + 5 * abs(x[:, 2] - 0.4)


@pytest.fixture(scope="module", params=EMULATORS)
def learner(request):
    return EMULATORS[request.param]


@pytest.fixture(scope="module")
def emulator(learner):
    y = simulate(RUNS) + learner.noisy * np.random.default_rng(1).normal(0, 0.5, len(RUNS))
    return learner.fit(RUNS, y, np.random.default_rng(0))


def same(actual, expected, tolerance=1e-6):
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, atol=tolerance * np.abs(expected).max(), rtol=0)


def test_it_predicts_with_honest_errors(emulator):
    prediction = emulator.predict(POINTS)
    errors = prediction.mean - simulate(POINTS)
    assert prediction.means.shape == prediction.variances.shape == (emulator.draws, len(POINTS))
    assert errors.std() < 0.5 * simulate(POINTS).std()
    assert np.mean(errors**2 < 9 * prediction.variance) > 0.85


def test_the_shortcuts_agree_with_the_whole_prediction(emulator):
    whole = np.array(emulator.predict(POINTS))
    same(emulator.predict(POINTS, 2), whole[:, :2])
    same(emulator.take(slice(1, 3)).predict(POINTS), whole[:, 1:3])
    same(emulator.mean(POINTS), whole[0].mean(axis=0))
    same(emulator.mean(POINTS, 1), whole[0, 0])
    assert emulator.predict(POINTS[:0]).means.shape == (emulator.draws, 0)


def test_covariances_are_valid_and_agree_with_the_variances(emulator):
    covariance, noise = emulator.covariance(FEW)(FEW), emulator.noise(FEW)
    same(covariance, covariance.mT)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * emulator.signal.max()
    results = result_variances(emulator, FEW, emulator.predict(FEW))
    same(covariance.diagonal(axis1=1, axis2=2) + noise, results)
    means, joint = emulator.predict_jointly(np.array([POINTS[7:14], FEW]))
    same(means[:, 1], emulator.predict(FEW).means)
    same(joint[:, 1], covariance + (not emulator.noisy) * noise[:, None] * np.eye(len(FEW)))


def test_conditioning_is_that_of_a_gaussian(emulator):
    runs, values, before = POINTS[7:10], simulate(POINTS[7:10]), emulator.predict(FEW)
    cross = emulator.covariance(runs)(FEW)
    among = emulator.covariance(runs)(runs) + emulator.noise(runs)[:, None] * np.eye(3)
    gain = np.linalg.solve(among, cross.mT).mT
    after = emulator.condition(runs, values).predict(FEW)
    surprise = values - emulator.predict(runs).means
    if emulator.widening(FEW) is None:  # a local correction leaves the means to the inner emulator
        same(after.means, before.means + np.vecdot(gain, surprise[:, None]))
    if emulator.widening(FEW) is None or not emulator.noisy:  # nor does it scale a real noise
        same(after.variances, before.variances - np.vecdot(gain, cross))
    assert (after.variances < before.variances).all()
    same(emulator.predict(FEW), before, 0)


@pytest.mark.parametrize("liar", [False, True])
def test_looking_ahead_is_conditioning(emulator, liar):
    if emulator.widening(FEW) is not None and (liar or emulator.noisy):
        emulator = emulator._inner  # see the test above
    runs, conditioned = POINTS[7:12], emulator.take(slice(1))
    ahead = Lookahead(conditioned, FEW, runs)
    for run in (3, 0):
        value = pretended(emulator, ahead.mean[7 + run], ahead.variance[7 + run], liar)
        conditioned = conditioned.condition(runs[run, None], np.array([value]))
        ahead.pretend(run, liar)
    fresh = Lookahead(conditioned, FEW, runs)
    same(ahead.mean, conditioned.mean(POINTS[:12]))
    same(ahead.variance, fresh.variance)
    same(ahead.explained(slice(None))[:, [1, 2, 4]], fresh.explained(slice(None))[:, [1, 2, 4]])


def test_leaving_one_out_is_building_without_it(learner, emulator):
    learned = emulator.encode()
    if learner.shaped:  # run 0 is left out with the mode of fold 0
        learned = [learned[0], learned[4][:1], 1.0, learned[3], None]
    rest = learner.build(RUNS[1:], emulator.y[1:], learned)
    left_out, prediction = emulator.leave_one_out(), rest.predict(RUNS[:1])
    if learner.shaped:
        left_out = Mixture(left_out.mean[None], np.median(left_out.variances, axis=0)[None])
    if isinstance(learner, StochasticLearner):  # which gives its draws as one Gaussian
        prediction = Mixture(prediction.mean[None], prediction.variance[None])
    tolerance = 0.05 if learner.mean == "zero" else 1e-4  # a zero mean is that of the runs
    tolerance = 0.2 if isinstance(learner, StochasticLearner) else tolerance  # so is the noise
    same(left_out.means[:, :1], prediction.means, tolerance)
    same(left_out.variances[:, :1], result_variances(rest, RUNS[:1], prediction), tolerance)


def test_it_survives_storing_and_sending(learner, emulator):
    stored = learner.build(RUNS, emulator.y, json.loads(json.dumps(emulator.encode())))
    for twin in (stored, pickle.loads(pickle.dumps(emulator))):
        same(twin.predict(POINTS), emulator.predict(POINTS), 0)
    assert emulator.summary().log_lengths.shape == (3,)


def test_it_would_predict_its_own_output_better_than_a_shuffled_one(emulator):
    outputs = np.array([emulator.y, np.roll(emulator.y, 1)])
    own, shuffled = (emulator.leave_one_out_of(outputs).means - outputs).std(axis=1)
    assert own < 0.5 * emulator.y.std() < shuffled


def test_the_gradient_is_that_of_the_first_draws_mean(emulator):
    mean, gradient = emulator.gradient(FEW)
    rises = [emulator.mean(FEW + h, 1) - emulator.mean(FEW - h, 1) for h in 1e-5 * np.eye(3)]
    same(mean, emulator.mean(FEW, 1))
    same(gradient, np.transpose(rises) / 2e-5, 1e-3)
