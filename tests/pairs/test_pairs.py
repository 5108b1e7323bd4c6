"""Each command, on a study with two features, against brute force on its exact simulator.

A tolerance is the Monte Carlo error, and one of the allowances below for the emulators. By default
a few pairs are tested, which cover every feature. `make pairs` tests them all.
"""

import shutil

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import hmwave
from tests.pairs.brute_force import CUTOFF, ERRORS, Distribution, columns
from tests.pairs.features import SERIES

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")

LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
SAMPLES = 500
# Independent draws that a forecast or a density must be worth. They rest on 4,000 or more points,
# which Markov chains make.
WORTH = 1000


def allowance(case):
    """How far the emulators may move an answer, as a share of that answer's own sd.

    Those of an exact simulator are all but exact. With noise, the runs leave a real doubt: about a
    tenth of the noise's sd, both in the mean and in the noise itself. Four times that is allowed.
    """
    return 0.4 if case.noise else 0.05


def margin(case):
    """How far they may move an implausibility near the cutoff, for the same reasons."""
    return 1.0 if case.noise else 0.15


def assert_refused(command, call, *arguments):
    with pytest.raises(hmwave.InputError, match=f"`{command}` needs targets"):
        call(*arguments)


def assert_runnable(case, exact, points):
    """Each point is a setting that the study file allows."""
    assert exact.allowed(points).all()
    for name, spec in case.parameters.items():
        if "range" in spec:
            assert points[name].between(*spec["range"]).all(), name
        else:
            assert points[name].isin(spec.get("choices") or [spec["value"]]).all(), name
        if spec.get("integer"):
            assert points[name].dtype.kind == "i", name


def assert_parameters_follow(case, found, points, weights=None):
    """The points `found` have the distribution of the weighted `points`.

    a + b and a − b stand for the joint distribution, which the observations make a ridge.
    """
    questions = {"a + b": lambda p: p["a"] + p["b"], "a - b": lambda p: p["a"] - p["b"]}
    for name, spec in case.parameters.items():
        if "choices" in spec:
            questions[name] = lambda p, name=name, own=spec["choices"]: p[name].map(own.index)
        elif spec.get("scale") == "log":
            questions[name] = lambda p, name=name: np.log(p[name])
        elif "range" in spec:
            questions[name] = lambda p, name=name: p[name]
    for what, ask in questions.items():
        right = Distribution(ask(points), weights)
        values = ask(found)
        slack = allowance(case) * right.sd
        quantiles = np.quantile(values, LEVELS, method="inverted_cdf")
        right.assert_quantiles(what, LEVELS, quantiles, len(found), slack)
        error = ERRORS * right.sd * np.sqrt(1 / len(found) + 1 / right.size)
        assert values.mean() == pytest.approx(right.mean, abs=error + slack), what


def test_propose(case, study, exact, tmp_path):
    first = study.export()
    assert len(first) == case.runs
    failed = case.into_failure(first) > 0 if case.into_failure else False
    assert ((first["status"] == "failed") == failed).all()

    size = 4 * case.replicates
    second = hmwave.Study.open(shutil.copytree(study.folder, tmp_path / "copy")).propose(size)
    assert len(second) == size
    for runs in (first, second):
        assert_runnable(case, exact, runs)
        assert (runs.value_counts(list(case.inputs)) == case.replicates).all()
        if case.noise:
            assert runs["seed"].is_unique
        if case.sites:
            assert runs["depth"].isin([site["depth"] for site in case.sites]).all()
    if not case.sites:
        assert exact.excess(second).max() < margin(case)
    if case.into_failure:  # the first design places the edge no better than this
        assert case.into_failure(second).max() < 0.15


def test_check(case, study, exact):
    points = exact.box[:2000]
    if case.sites:
        return assert_refused("check", study.check, points)
    found = study.check(points)
    excess = exact.excess(points)
    assert found["nroy"][excess < -margin(case)].all()
    assert not found["nroy"][excess > margin(case)].any()

    largest = exact.implausibility(points)[:, 0]
    # Further from the cutoff it depends on the emulated scale. And where no run can be made, the
    # emulator's own doubt rightly lowers it.
    near = (np.abs(largest - CUTOFF) < 1) & exact.allowed(points)
    if case.into_failure:
        near &= case.into_failure(columns(points)) < 0
    assert found["implausibility"][near].to_numpy() == pytest.approx(
        largest[near], abs=margin(case)
    )
    for text, meets in case.constraints.items():
        assert (found["ruled_out_by"][~meets(points)] == f"the constraint {text}").all()


def test_sample(case, study, exact):
    if case.sites:
        return assert_refused("sample", study.sample)
    found = study.sample(SAMPLES)
    assert len(found) == SAMPLES
    assert_runnable(case, exact, found)
    assert exact.excess(found).max() < margin(case)
    assert_parameters_follow(case, found, exact.region)

    likely = study.sample(20, likely=True)
    assert_runnable(case, exact, likely)
    assert exact.excess(likely).max() < margin(case)

    low, high = study.status()["waves"][-1]["nroy_interval"]
    excess = exact.excess(exact.box)
    assert low < np.mean(excess < margin(case))
    assert high > np.mean(excess < -margin(case))


def test_predict(case, study, exact):
    points = exact.box[exact.allowed(exact.box)][:500]
    found = study.predict(points, quantiles=0.5)
    for name in case.emulated:
        right = case.outputs[name](columns(points))
        error = np.abs(found[f"{name}_mean"] - right)
        sd = found[f"{name}_sd"]
        # Within the allowance, and as sure as it should be.
        assert np.sqrt(np.mean(error**2)) < allowance(case) * right.std(), name
        assert sd.median() < allowance(case) * right.std(), name
        assert np.mean(error < 3 * sd + 1e-3 * right.std()) > 0.9, name
        if case.noise:
            ratio = found[f"{name}_noise_sd"] / (case.noise * right)
            assert ratio.median() == pytest.approx(1, abs=allowance(case)), name


@pytest.mark.parametrize("over", ["prior", "nroy", "posterior"])
def test_forecast(case, study, exact, over):
    output = SERIES if case.times else "z"
    if case.sites and over == "nroy":
        return assert_refused("forecast --over nroy", study.forecast, output, over)
    found = study.forecast(output, over)
    names = [f"{SERIES}[{t}]" for t in case.times] or [output]
    if case.times:
        assert found["at"].tolist() == case.times
    for name, band in zip(names, found[["lower", "median", "upper"]].to_numpy(), strict=True):
        right = exact.output(name, over, one_run=True)
        right.assert_quantiles(name, [0.025, 0.5, 0.975], band, WORTH, allowance(case) * right.sd)
        assert band[0] > 0, f"{name} is positive in every run"


@pytest.mark.parametrize("over", ["prior", "nroy"])
def test_density(case, study, exact, over):
    """A density over the posterior is slow, so only studies that have no region are asked."""
    output = case.listed[-1]
    if case.sites and over == "nroy":
        assert_refused("density --over nroy", study.density, output, over)
        over = "posterior"
    right = exact.output(output, over, one_run=over != "prior")
    slack = allowance(case) * right.sd
    found = study.density(output, over, above=right.quantile([0.95]))

    stated = [row for row in found.attrs["quantiles"] if 0.01 <= row["probability"] <= 0.99]
    levels = [row["probability"] for row in stated]
    assert levels == [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]
    right.assert_quantiles("quantiles", levels, [row["value"] for row in stated], WORTH, slack)

    (above,) = found.attrs["exceedances"]
    right.assert_quantiles("above", [1 - above["probability"]], [above["value"]], WORTH, slack)

    below = cumulative_trapezoid(found["density"], found["value"], initial=0)
    right.assert_quantiles("curve", LEVELS, np.interp(LEVELS, below, found["value"]), WORTH, slack)


def test_calibrate(case, study, exact):
    found = study.calibrate(SAMPLES)
    assert len(found) == SAMPLES
    assert found.attrs["convergence"]["converged"]
    assert_runnable(case, exact, found)
    assert_parameters_follow(case, found, exact.prior, exact.weights("posterior"))
