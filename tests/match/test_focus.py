import os
import time
from itertools import pairwise

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.cores import each, sharing
from hmwave.emulate.coding import Coding
from hmwave.emulate.learning import Learner
from hmwave.fit.levels import Fitter, focus_rows
from hmwave.fit.regimes import find_cliff
from hmwave.fit.warm_start import WarmStart
from hmwave.match.explore import explore, explore_wave, most_probable
from hmwave.match.parts import label_parts
from hmwave.match.predictive import Predictive
from hmwave.match.regime import Regime
from hmwave.match.region import Region
from hmwave.match.sensitivity import sensitivity_indices
from hmwave.problem.parameters import Parameter
from hmwave.problem.settings import WaveSettings
from hmwave.problem.space import Space
from hmwave.problem.targets import Bands, Target
from hmwave.study.parallel import fitting_pool

X, POINTS = np.split(np.random.default_rng(0).random((20060, 2)), [60])
SPACE = Space(dict.fromkeys("ab", Parameter(range=(0, 1))))


def fitter_of(x, y, bands, kernel="auto", **options):
    misfit = np.nan_to_num(bands.misfit(y[:, : len(bands)])).max(axis=1)
    return Fitter(x, misfit, bands, Learner(kernel, shaped=kernel == "auto"), [0], **options)


def region_of(y, targets, x=X, kernel="auto", cliffs=True, **waves):
    y = np.column_stack(y)
    settings = WaveSettings(**waves)
    bands = Bands.of([Target(**target) for target in targets], y, 3.0)
    fitter = fitter_of(x, y, bands, kernel, focus=settings.focus)
    split = find_cliff(x, y, bands, Coding()) if cliffs and settings.focus else None
    models = [fitter.fit(own) for own in (split.outputs(y) if split else [y])]
    first = Regime(models[0], bands, y.shape[1], settings.rank(len(bands)))
    return Region(Predictive.of(first, split, models[-1], y), settings, SPACE)


@given(st.lists(st.integers(0, 40), max_size=200), st.integers(1, 4))
def test_levels_are_nested_best_runs_and_keep_ties_together(values, d):
    misfit = np.array(values, dtype=float)
    levels = focus_rows(misfit, 10 * d)
    assert len(levels[0]) == len(misfit)
    assert len(levels) <= 5
    for coarse, fine in pairwise(levels):
        assert 10 * d <= len(fine) < len(coarse)
        assert misfit[fine].max() < np.delete(misfit, fine).min()


def test_a_gap_in_the_runs_is_no_cliff():
    """Scouting runs gather in one corner, far from all others, though the output is a plane."""
    x = np.vstack([0.7 * X[:14], 0.96 + 0.04 * X[14:24]])
    y = x.sum(axis=1, keepdims=True)
    bands = Bands.of([Target(value=3, sd=0.02)], y, 3.0)
    assert find_cliff(x, y, bands, Coding()) is None
    assert find_cliff(x, np.where(y < 1.5, -20, y), bands, Coding()).in_first.sum() == 10


def test_levels_take_two_thirds():
    assert [len(rows) for rows in focus_rows(np.arange(90.0), 30)] == [90, 60, 40]


def test_a_plain_emulator_widens_until_the_worst_run_is_within_three():
    y = np.sin(3 * X[:, 0]) + 0.3 * (X[:, 1] > 0.96)
    (one,) = region_of(
        [y], [{"value": 0.5, "sd": 1e-7}], kernel="matern52", focus=False
    ).predictive.first.models
    left_out = one.model.leave_one_out(calibrated=True)
    assert one.worst_factor[0] > 1
    assert np.max(abs(y - left_out.mean[:, 0]) / left_out.variance[:, 0] ** 0.5) == pytest.approx(3)


@pytest.mark.parametrize("rule", ["probability", "implausibility"])
@pytest.mark.parametrize("nth", [1, 2])
def test_early_exit_changes_no_verdict_and_follows_the_rule(rule, nth):
    x = X[:14]
    outputs = [np.sin(5 * x[:, 0]), np.cos(4 * x[:, 1]) * x[:, 0], x.prod(axis=1)]
    region = region_of(outputs, [{"value": 0.2, "sd": 0.03}] * 3, x, rule=rule, nth=nth)
    found = region.assess(POINTS[:4000])
    expected = (
        found.probability >= 0.2
        if rule == "probability"
        else np.sort(found.by_target)[:, -nth] <= 3
    )
    assert expected.any()
    assert np.array_equal(found.nroy, expected)
    assert np.array_equal(region.contains(POINTS[:4000]), expected)


@pytest.mark.parametrize("sd", [0.05, 0.002])
def test_sample_is_inside_and_its_volume_right(sd):
    region = region_of(
        [X[:, 0], X[:, 0] + X[:, 1]], [{"value": 0.4, "sd": sd}, {"value": 1, "sd": sd}]
    )
    rng = np.random.default_rng(0)
    sample = explore(region, X, 1000, rng, thorough=True)
    assert len(np.unique(sample.points, axis=0)) == 1000
    assert region.contains(sample.points).all()
    assert sample.interval[0] < 36 * sd**2 < sample.interval[1]
    assert sample.points[:, 0].std() == pytest.approx(6 * sd / 12**0.5, rel=0.1)


def test_annealing_on_the_probability_reaches_its_maximisers():
    region = region_of([np.sin(6 * X[:10]).sum(axis=1)], [{"value": 0.5, "sd": 0.01}], X[:10])
    rng = np.random.default_rng(0)
    sample = explore(region, X[:10], 1000, rng)
    assert region.assess(sample.points).probability.min() < 0.5
    assert region.assess(most_probable(region, sample, rng)).probability.min() >= 0.99


def test_cliff_is_found_only_where_an_output_jumps():
    over = X.sum(axis=1) > 1.3
    targets = [{"value": 0.5, "sd": 0.01}] * 3
    region = region_of(
        [np.where(over, 9, X[:, 0]), np.exp(8 * X[:, 1]), np.where(over, -9, X[:, 1])], targets
    )
    assert region.predictive.split.columns.tolist() == [0, 2]
    past = region.predictive.first.shortfall(POINTS, 1.645) > 0
    height = POINTS.sum(axis=1)
    assert not past[height < 1.28].any()
    assert past[height > 1.5].mean() > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_output_gets_a_log_scale_with_its_own_origin(sign):
    def function(x):
        return 100 + sign * np.exp(6 * x[:, 0] * x[:, 1] + np.sin(4 * x[:, 0]))

    region = region_of([function(X[:25])], [{"value": 100 + sign * 3, "sd": 0.05}], X[:25])
    scale = region.predictive.first.models[0].scale
    assert (scale.name, np.sign(scale.width)) == ("log", sign)
    assert scale.origin == pytest.approx(100, abs=0.5)
    truth, kept = abs(function(POINTS) - 100 - sign * 3) <= 0.15, region.contains(POINTS)
    assert kept[truth].mean() > 0.97
    assert region.predictive.first.predict(POINTS[truth]).mixture.mean[:, 0] == pytest.approx(
        function(POINTS[truth]), abs=0.5
    )


def test_a_log_scale_never_blows_up_a_prediction_far_from_the_runs():
    x = 0.4 * X[:30]
    y = np.exp(12 * x[:, 0] * np.sin(9 * x[:, 1]))
    predictive = region_of([y], [{"value": 1.5, "sd": 0.01}], x).predictive
    assert predictive.first.models[0].model.predict(POINTS).variance.max() > 4
    assert predictive.first.models[0].predict(POINTS).variance.max() ** 0.5 < 1000 * y.max()


def test_many_outputs_share_a_basis_unless_runs_differ_in_which_they_gave():
    y = [np.sin(2 * X[:, 0] + t) + t * X[:, 1] for t in np.linspace(0, 1, 30)]
    y[4] = np.where(np.arange(60) < 5, np.nan, y[4])
    models = region_of(y, [{"value": 1, "sd": 0.05}] * 30).predictive.first.models
    found = [
        (len(m.model.columns), len(m.model.emulators), len(m.rows)) for m in models if not m.level
    ]
    assert found == [(29, 3, 60), (1, 1, 55)]


def test_sobol_indices_of_a_known_function():
    y = 2 * X[:, 0] + 4 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5)  # variances 1/3 and 1/9
    first, total = sensitivity_indices(
        region_of([y], [{"value": 1, "sd": 1}]).predictive.first.models[0],
        2,
        np.random.default_rng(0),
    )
    assert first[0] == pytest.approx([0.75, 0], abs=0.02)
    assert total[0] == pytest.approx([1, 0.25], abs=0.02)


def test_parts_of_a_thin_ring_around_a_disc():
    def inside(points):
        radius = np.linalg.norm(points - 0.5, axis=1)
        return (abs(radius - 0.4) < 0.005) | (radius < 0.05)

    points = POINTS[inside(POINTS)]
    labels = label_parts(points, inside)
    assert np.array_equal(labels, np.linalg.norm(points - 0.5, axis=1) < 0.1)


def test_reused_hyperparameters_are_not_sampled_again():
    y = np.column_stack([np.exp(6 * X[:, 0] * X[:, 1]), abs(X[:, 0] - 0.5)])
    bands = Bands.of([Target(value=3, sd=0.01), Target(value=0.2, sd=0.001)], y, 3.0)
    first = fitter_of(X[:55], y[:55], bands).fit(y[:55])
    jobs = []

    def spy(function, wanted):
        jobs.extend(wanted)
        return map(function, wanted)

    start = WarmStart({fitted.stored.key: fitted.stored for fitted in first}, hurry=True)
    with sharing(spy):
        again = Regime(fitter_of(X, y, bands).fit(y, start), bands, 2)
    assert (jobs, len(again.models[0].rows)) == ([], 60)
    assert again.predict(X[55:]).mixture.mean == pytest.approx(y[55:], rel=0.1, abs=0.01)


def test_a_wave_is_the_same_when_processes_share_it(monkeypatch):
    monkeypatch.setattr("hmwave.match.explore._WORTH_HALVING", 0)
    monkeypatch.setattr("hmwave.match.region._WORTH_SHARING", 2e7)
    y = np.column_stack([X[:, 0], np.sin(3 * X).sum(axis=1), X.sum(axis=1) > 1.5]).astype(float)
    targets = [{"value": value, "sd": 0.01} for value in (0.3, 1.5, 0)]

    def wave():
        region = region_of(list(y.T), targets)
        return explore_wave(region, X, X[:0], 1000, np.random.default_rng(0), lambda _: False)

    def process(_):
        time.sleep(0.05)
        return os.getpid()

    if joblib.cpu_count() < 2:
        pytest.skip("there is only one core")
    with fitting_pool(2):
        assert any(len(set(each(process, range(4)))) == 2 for _ in range(300))
        together = wave()
    alone = wave()
    assert together.interval == alone.interval
    assert np.array_equal(together.points, alone.points)
    truth = (
        (abs(POINTS[:, 0] - 0.3) < 0.03) & (abs(np.sin(3 * POINTS).sum(axis=1) - 1.5) < 0.03)
    ).mean()
    assert alone.fraction == pytest.approx(truth, rel=0.35)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_few_huge_values_do_not_hide_the_log_scale(seed):
    def function(x):
        a, b = x.T
        return 100 + np.exp(2.5 * np.sin(4 * a + 2 * b) + 2.5 * np.cos(5 * b - a))

    x = np.random.default_rng(seed).random((40, 2))
    region = region_of([function(x)], [{"value": 103, "sd": 0.05}], x)
    truth, kept = abs(function(POINTS) - 103) <= 0.15, region.contains(POINTS)
    assert kept[truth].mean() > 0.97
    assert truth[kept].mean() > 0.8


def test_each_side_of_a_cliff_is_predicted_by_its_own_runs():
    def function(x):
        return np.where(x.sum(axis=1) > 1.3, 9, x[:, 0])

    predictive = region_of([function(X)], [{"value": 0.5, "sd": 0.01}]).predictive
    overall = predictive.overall(POINTS, [0.025, 0.5, 0.975])
    low, median, high = overall.quantiles[:, :, 0]
    truth = function(POINTS)
    clear = abs(POINTS.sum(axis=1) - 1.3) > 0.1
    assert median[clear] == pytest.approx(truth[clear], abs=0.01)
    assert np.mean((low - 1e-3 <= truth) & (truth <= high + 1e-3)) > 0.97
    assert (
        np.mean((overall.mixture.mean[:, 0] - truth) ** 2 < 9 * overall.mixture.variance[:, 0])
        > 0.97
    )


@pytest.mark.parametrize(("nth", "kept"), [(1, False), (2, True)])
def test_a_miss_past_a_cliff_is_forgiven_like_any_other(nth, kept):
    outputs = [np.where(X[:, 0] > 0.7, 9, X[:, 0]), X[:, 1]]
    region = region_of(outputs, [{"value": 0.5, "sd": 0.01}] * 2, nth=nth)
    assert region.contains(np.array([[0.9, 0.5], [0.9, 0.2], [0.5, 0.5]])).tolist() == [
        kept,
        False,
        True,
    ]


@pytest.mark.parametrize("nth", [1, 2])
def test_the_region_is_what_the_predictive_distribution_leaves_at_every_level(nth):
    rough = np.maximum(X.sum(axis=1) - 1.1, 0) * np.sin(40 * X[:, 0])
    outputs = [np.sin(3 * X[:, 0]) + X[:, 1] + 5 * rough, X[:, 0] - X[:, 1] ** 2 + 5 * rough]
    targets = [{"value": 1.0, "sd": 0.01}, {"value": 0.2, "sd": 0.05}]
    region = region_of(outputs, targets, cliffs=False, nth=nth)
    regime = region.predictive.first
    points = POINTS[:5000]
    parts = regime.parts(points)
    assert len({part.fitted.level for part in parts}) > 1
    implausibility = np.zeros((len(points), 2))
    for part in parts:
        total = np.sqrt(part.scaled.variance + part.bands.spread**2)
        implausibility[part.cells] += np.maximum(part.bands.beyond(part.scaled.mean), 0) / total
    assessed = region.assess(points)
    assert assessed.by_target == pytest.approx(implausibility)
    assert assessed.nroy.any()
    assert np.array_equal(region.energy(points) == 0, assessed.nroy)
    # A search spares clear misses the other draws, of which a few may be far vaguer.
    searched = region.contains(points)
    assert not (searched & ~assessed.nroy).any()
    assert searched[assessed.nroy].mean() > 0.995
