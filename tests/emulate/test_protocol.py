"""Every kind of emulator is held to the protocol. To add one, add a line to `LEARNERS`."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from hmwave.emulate.coding import Coding
from hmwave.emulate.emulator import Emulator
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.learning import Learned, Learner
from hmwave.emulate.lookahead import Lookahead, fantasy
from hmwave.emulate.protocol import Mixture, Process

LEARNERS = {
    "default": Learner(samples=3, shaped=True),
    "noisy": Learner(samples=3, noisy=True),
    "noisy and shaped": Learner(samples=3, noisy=True, shaped=True),
    "with a choice": Learner(samples=3, shaped=True, coding=Coding((0, 0, 2))),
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


@pytest.fixture(scope="module", params=LEARNERS)
def learner(request):
    return LEARNERS[request.param]


@pytest.fixture(scope="module")
def outputs(learner):
    return simulate(RUNS) + learner.noisy * np.random.default_rng(1).normal(0, 0.5, len(RUNS))


@pytest.fixture(scope="module")
def learned(learner, outputs):
    return learner.learn(RUNS, outputs, np.random.default_rng(0))


@pytest.fixture(scope="module")
def emulator(learner, outputs, learned):
    return learner.build(RUNS, outputs, learned)


@pytest.fixture
def uncalibrated(emulator):
    """Calibration leaves the means to the process, so only this one conditions as a Gaussian."""
    return Emulator(emulator.process, emulator.coding, noise_model=emulator.noise_model)


def same(actual, expected, tolerance=1e-6):
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, atol=tolerance * np.abs(expected).max(), rtol=0)


def test_it_predicts_with_honest_errors(emulator):
    prediction = emulator.predict(POINTS)
    errors = prediction.mean - simulate(POINTS)
    assert prediction.means.shape == prediction.variances.shape == (emulator.draws, len(POINTS))
    assert errors.std() < 0.5 * simulate(POINTS).std()
    assert np.mean(errors**2 < 9 * prediction.variance) > 0.85


def test_only_a_stochastic_simulator_has_noise_and_only_an_exact_one_a_nugget(learner, emulator):
    assert emulator.noise(FEW).variance.any() == learner.noisy
    assert emulator.nugget(FEW).any() != learner.noisy


def test_the_shortcuts_agree_with_the_whole_prediction(emulator):
    whole = np.array(emulator.predict(POINTS))
    same(emulator.predict(POINTS, 2), whole[:, :2])
    same(emulator.take(slice(1, 3)).predict(POINTS), whole[:, 1:3])
    same(emulator.mean(POINTS), whole[0].mean(axis=0))
    same(emulator.mean(POINTS, 1), whole[0, 0])
    assert emulator.predict(POINTS[:0]).means.shape == (emulator.draws, 0)


def test_covariances_are_valid_and_agree_with_the_variances(emulator):
    covariance = emulator.covariance(FEW)(FEW)
    nugget = emulator.nugget(FEW)
    same(covariance, covariance.mT)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * emulator.process.signal.max()
    same(covariance.diagonal(axis1=1, axis2=2) + nugget, emulator.predict(FEW).variances)
    means, joint = emulator.predict_jointly(np.array([POINTS[7:14], FEW]))
    same(means[:, 1], emulator.predict(FEW).means)
    same(joint[:, 1], covariance + nugget[:, None] * np.eye(len(FEW)))


def test_conditioning_is_that_of_a_gaussian(emulator, uncalibrated):
    runs = POINTS[7:10]
    before = uncalibrated.predict(FEW)
    cross = uncalibrated.covariance(runs)(FEW)
    scatter = uncalibrated.nugget(runs) + uncalibrated.noise(runs).variance
    among = uncalibrated.covariance(runs)(runs) + scatter[:, None] * np.eye(3)
    gain = np.linalg.solve(among, cross.mT).mT
    after = uncalibrated.condition(runs, simulate(runs)).predict(FEW)
    surprise = simulate(runs) - uncalibrated.predict(runs).means
    same(after.means, before.means + np.vecdot(gain, surprise[:, None]))
    same(after.variances, before.variances - np.vecdot(gain, cross))
    same(uncalibrated.predict(FEW), before, 0)
    factors = emulator.predict(FEW).variances / before.variances
    same(emulator.condition(runs, simulate(runs)).predict(FEW).variances, factors * after.variances)


@pytest.mark.parametrize("liar", [False, True])
def test_looking_ahead_is_conditioning(emulator, uncalibrated, liar):
    emulator = uncalibrated if liar or emulator.noise_model else emulator
    runs = POINTS[7:12]
    conditioned = emulator.take(slice(1))
    ahead = Lookahead(conditioned, FEW, runs)
    for run in (3, 0):
        value = fantasy(emulator, ahead.mean[7 + run], ahead.variance[7 + run], liar)
        conditioned = conditioned.condition(runs[run, None], np.array([value]))
        ahead.believe(run, liar)
    fresh = Lookahead(conditioned, FEW, runs)
    same(ahead.mean, conditioned.mean(POINTS[:12]))
    same(ahead.variance, fresh.variance)
    same(ahead.explained(slice(None))[:, [1, 2, 4]], fresh.explained(slice(None))[:, [1, 2, 4]])


def test_leaving_one_out_is_building_without_it(learner, outputs, learned, emulator):
    drawn = learned.hyperparameters
    if learner.shaped:  # run 0 is left out with the mode of fold 0
        learned = replace(learned, hyperparameters=Hyperparameters(drawn.kernel, drawn.folds[:1]))
    rest = learner.build(RUNS[1:], outputs[1:], learned, allowance=np.inf)
    left_out = emulator.leave_one_out()
    prediction = rest.predict(RUNS[:1])
    if learner.shaped:
        left_out = Mixture(left_out.mean[None], np.median(left_out.variances, axis=0)[None])
    tolerance = 0.05 if learner.mean == "zero" else 1e-4  # a zero mean is that of the runs
    if learner.noisy:  # so is the noise, and the draws come as one Gaussian
        tolerance = 0.2
        factor = emulator.calibration(RUNS[:1])
        prediction = Mixture(prediction.mean[None], factor * prediction.variance[None])
    same(left_out.means[:, :1], prediction.means, tolerance)
    same(
        left_out.variances[:, :1],
        prediction.variances + emulator.noise(RUNS[:1]).variance,
        tolerance,
    )


def test_it_survives_storing_and_sending(learner, outputs, learned, emulator):
    stored = Learned.decode(json.loads(json.dumps(learned.encode())))
    sent = pickle.loads(pickle.dumps(learned))
    twins = [learner.build(RUNS, outputs, each) for each in (stored, sent)]
    for twin in (*twins, pickle.loads(pickle.dumps(emulator))):
        same(twin.predict(POINTS), emulator.predict(POINTS), 0)
    assert not learner.shaped or sent.hyperparameters.kernel == learned.hyperparameters.kernel


def test_it_would_predict_its_own_output_better_than_a_shuffled_one(emulator):
    y = emulator.process.y
    outputs = np.array([y, np.roll(y, 1)])
    own, shuffled = (emulator.process.leave_one_out_of(outputs).means - outputs).std(axis=1)
    assert own < 0.5 * y.std() < shuffled


def test_the_gradient_is_that_of_the_first_draws_mean(emulator):
    mean, gradient = emulator.gradient(FEW)
    rises = [emulator.mean(FEW + h, 1) - emulator.mean(FEW - h, 1) for h in 1e-5 * np.eye(3)]
    same(mean, emulator.mean(FEW, 1))
    same(gradient, np.transpose(rises) / 2e-5, 1e-3)


def test_a_process_with_the_core_alone_gets_every_ability(emulator):
    process = emulator.process
    core = {name: staticmethod(getattr(process, name)) for name in Process.__abstractmethods__}
    bare = type("Bare", (Process,), core | {"x": process.x, "noisy": process.noisy})()
    other = replace(emulator, process=bare)
    groups = np.array([POINTS[7:14], FEW])
    same(other.mean(FEW), emulator.mean(FEW))
    same(other.gradient(FEW)[1], emulator.gradient(FEW)[1], 1e-2)
    same(other.predict_jointly(groups)[1], emulator.predict_jointly(groups)[1])
    assert (other.lessons(), other.closed_forms(), bare.summary().kind) == (None, None, "Bare")
