import pickle
from concurrent.futures import ThreadPoolExecutor

import GPy
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from hmwave import BayesianGP, InputError, mixture_crps
from hmwave.emulate.gp.kernels import KERNELS

X, NEW = np.split(np.random.default_rng(0).random((230, 2)) * [1000, 0.01] + [500, 0], [30])


def function(x):
    return 1e4 + 50 * np.sin(x[:, 0] / 200) + 3000 * x[:, 1]


def test_predicts_in_any_units_with_honest_errors():
    gp = BayesianGP(random_state=0).fit(X, function(X))
    mean, sd = gp.predict(NEW, return_std=True)
    assert np.median(abs(mean - function(NEW))) < 0.05
    assert (abs(mean - function(NEW)) < 3 * sd).mean() > 0.95
    assert np.median(abs(gp.leave_one_out()[0] - function(X))) < 0.1
    assert np.median(mixture_crps(function(NEW), *gp.predict_components(NEW))) < 0.05
    assert np.array_equal(pickle.loads(pickle.dumps(gp)).predict(NEW), mean)
    assert np.array_equal(clone(gp).fit(X, function(X)).predict(NEW), mean)


def test_pipelines_and_cross_validation():
    pipeline = make_pipeline(StandardScaler(), BayesianGP(samples=4, random_state=0))
    assert cross_val_score(pipeline, X, function(X), cv=3).min() > 0.99


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_conventions():
    results = check_estimator(BayesianGP("matern52", samples=2, random_state=0), on_fail=None)
    assert [one["check_name"] for one in results if one["status"] == "failed"] == []


@pytest.mark.parametrize("mean", ["zero", "constant", "linear"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_to_gpy_predicts_as_its_component_does(kernel, mean):
    y = function(X) + np.random.default_rng(0).normal(0, 2, len(X))
    gp = BayesianGP(kernel, mean, samples=2, noisy=True, random_state=0).fit(X, y)
    means, sds = gp.predict_components(NEW)
    theirs, variances = gp.to_gpy(1).predict_noiseless(NEW)
    assert theirs[:, 0] == pytest.approx(means[:, 1], abs=1e-3)
    if mean == "zero":
        assert variances[:, 0] ** 0.5 == pytest.approx(sds[:, 1], rel=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("noisy", [False, True])
def test_by_default_it_learns_a_shape_which_gpy_gets_too(noisy):
    x, new = np.split(np.random.default_rng(0).uniform(0.01, 20, (260, 3)), [60])

    def steep(x):
        return np.sin(np.log(x[:, 0] / x[:, 1])) * np.exp(x[:, 2] / 5)

    # A little roughness keeps the nugget above the jitter that GPy adds to it.
    y = steep(x) + np.random.default_rng(1).normal(0, 0.02, len(x))
    shaped, plain = (
        BayesianGP(kernel, samples=4, noisy=noisy, random_state=0).fit(x, y)
        for kernel in ("auto", "matern52")
    )
    errors = [np.abs(gp.predict(new) - steep(new)).mean() for gp in (shaped, plain)]
    assert errors[0] < errors[1] / 3
    model = shaped.to_gpy(1)
    assert model.predict(new)[0][:, 0] == pytest.approx(
        shaped.predict_components(new)[0][:, 1], abs=0.02
    )
    before = model.log_likelihood()
    model.optimize(max_iters=5)
    assert model.log_likelihood() >= before


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kernel",
    [
        lambda: GPy.kern.RatQuad(2, ARD=True),
        lambda: GPy.kern.RBF(1, active_dims=[0]) + GPy.kern.Linear(1, 1e4, active_dims=[1]),
        lambda: GPy.kern.Matern52(2, ARD=True) + GPy.kern.White(2, 1e-6),
    ],
)
def test_any_gpy_kernel(kernel):
    given = kernel()
    before = given.param_array.copy()
    gp = clone(BayesianGP(given, samples=4, random_state=0)).fit(X, function(X))
    assert gp.score(NEW, function(NEW)) > 0.99
    assert gp.to_gpy().predict(NEW)[0][:, 0] == pytest.approx(
        gp.predict_components(NEW)[0][:, 0], abs=0.05
    )
    assert np.array_equal(given.param_array, before)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("everything", [False, True])
def test_fixed_gpy_parameters_stay_fixed(everything):
    kernel = GPy.kern.StdPeriodic(1, period=3.0)
    (kernel if everything else kernel.period).fix()
    x = np.linspace(0, 4, 15)[:, None]
    gp = BayesianGP(kernel, samples=4, random_state=0).fit(x, np.sin(2 * np.pi * x[:, 0] / 3))
    assert gp.predict([[30.75]]) == pytest.approx(1, abs=0.01)
    assert gp.to_gpy().kern.parts[0].period.values.tolist() == [3.0]


def lengths(gp):
    return np.array([gp.to_gpy(i).kern.parts[0].lengthscale.values for i in range(gp.samples)])


@pytest.mark.filterwarnings("ignore")
def test_one_fixed_length_among_free_ones():
    kernel, x = (
        GPy.kern.RBF(2, lengthscale=0.3 * np.ones(2), ARD=True),
        (X - X.min(0)) / np.ptp(X, axis=0),
    )
    kernel.lengthscale[[0]].fix()
    drawn = lengths(
        BayesianGP(kernel, samples=3, random_state=np.random.RandomState(0)).fit(x, x.sum(1))
    )
    assert drawn[:, 0].tolist() == [0.3] * 3
    assert drawn[:, 1].min() > 0.5


@pytest.mark.filterwarnings("ignore")
def test_a_gpy_prior_is_used_and_threads_do_not_share_a_kernel():
    kernel, x = GPy.kern.Matern32(1), np.linspace(0, 1, 12)[:, None]
    kernel.lengthscale.set_prior(GPy.priors.LogGaussian(np.log(0.2), 0.01))
    gp = BayesianGP(kernel, samples=6, random_state=0).fit(x, x[:, 0] ** 2)
    assert lengths(gp) == pytest.approx(0.2, rel=0.05)
    own, theta = gp._process.kernel, gp._process.thetas[0, :-1]
    mine = own.at(theta)
    before = mine.param_array.copy()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(own.at, theta + 1).result()
    assert np.array_equal(mine.param_array, before)


def test_constant_output_duplicate_rows_and_constant_column():
    mean, sd = BayesianGP().fit(X, np.full(len(X), 4.2)).predict(NEW, return_std=True)
    assert mean == pytest.approx(4.2)
    assert 0 < sd.max() < 1e-6
    x = np.column_stack([np.vstack([X, X]), np.ones(60)])
    gp = BayesianGP(mean="linear", random_state=0).fit(x, function(x))
    assert gp.score(np.column_stack([NEW, np.ones(200)]), function(NEW)) > 0.999


def test_noise_is_learned():
    x = np.linspace(0, 1, 150)[:, None]
    y = np.sin(5 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.2, 150)
    assert BayesianGP(noisy=True, random_state=0).fit(x, y).noise_sd_ == pytest.approx(
        0.2, rel=0.15
    )


@pytest.mark.parametrize("bad", [{"kernel": "cubic"}, {"mean": "cubic"}, {"samples": 0}])
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        BayesianGP(**bad).fit(X, function(X))
