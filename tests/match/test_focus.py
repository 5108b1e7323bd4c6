import os
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.fit.levels import fit_levels
from hmwave.fit.predictive import focus_rows
from hmwave.fit.stored import recipes_of
from hmwave.match.explore import explore, explore_wave, most_probable
from hmwave.match.parts import label_parts
from hmwave.match.region import Region
from hmwave.match.sensitivity import sensitivity_indices
from hmwave.problem.parameters import Parameter
from hmwave.problem.settings import EmulatorSettings, WaveSettings
from hmwave.problem.space import Space
from hmwave.problem.targets import Bands, Target
from hmwave.study.parallel import fitting_pool

X, POINTS = np.split(np.random.default_rng(0).random((20060, 2)), [60])
SPACE = Space(dict.fromkeys("ab", Parameter(range=(0, 1))))


def region_of(y, targets, x=X, kernel="auto", **waves):
    y, settings = np.column_stack(y), WaveSettings(**waves)
    bands = Bands.of([Target(**target) for target in targets], y, 3.0)
    predictive = fit_levels(
        x,
        y,
        bands,
        settings.rank(len(bands)),
        EmulatorSettings(kernel=kernel),
        [0],
        focus=settings.focus,
    )
    return Region(predictive, settings, SPACE)


@given(st.lists(st.integers(0, 40), max_size=200), st.integers(1, 4))
def test_levels_are_nested_best_runs_and_keep_ties_together(values, d):
    misfit = np.array(values, dtype=float)
    levels = focus_rows(misfit, d)
    assert len(levels[0]) == len(misfit)
    assert len(levels) <= 5
    for coarse, fine in pairwise(levels):
        assert 10 * d <= len(fine) < len(coarse)
        assert misfit[fine].max() < np.delete(misfit, fine).min()


def test_levels_take_two_thirds():
    assert [len(rows) for rows in focus_rows(np.arange(90.0), 3)] == [90, 60, 40]


def test_the_plain_guard_widens_until_the_worst_run_is_within_three():
    y = np.sin(3 * X[:, 0]) + 0.3 * (X[:, 1] > 0.96)
    (one,) = region_of(
        [y], [{"value": 0.5, "sd": 1e-7}], kernel="matern52", focus=False
    ).predictive.models
    left_out = one.model.widen(one.model.leave_one_out())
    assert one.model.widening[0] > 1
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
    (cliff,) = region.predictive.cliffs
    assert cliff.columns.tolist() == [0, 2]
    past, height = cliff.excess(POINTS) > 1, POINTS.sum(axis=1)
    assert not past[height < 1.28].any()
    assert past[height > 1.5].mean() > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_output_gets_a_log_scale_with_its_own_origin(sign):
    def function(x):
        return 100 + sign * np.exp(6 * x[:, 0] * x[:, 1] + np.sin(4 * x[:, 0]))

    region = region_of([function(X[:25])], [{"value": 100 + sign * 3, "sd": 0.05}], X[:25])
    scale = region.predictive.models[0].scale
    assert (scale.name, np.sign(scale.width)) == ("log", sign)
    assert scale.origin == pytest.approx(100, abs=0.5)
    truth, kept = abs(function(POINTS) - 100 - sign * 3) <= 0.15, region.contains(POINTS)
    assert kept[truth].mean() > 0.97
    assert region.predictive.predict(POINTS[truth]).mean[:, 0] == pytest.approx(
        function(POINTS[truth]), abs=0.5
    )


def test_a_log_scale_never_blows_up_a_prediction_far_from_the_runs():
    x = 0.4 * X[:30]
    y = np.exp(12 * x[:, 0] * np.sin(9 * x[:, 1]))
    predictive = region_of([y], [{"value": 1.5, "sd": 0.01}], x).predictive
    assert predictive.models[0].model.predict(POINTS).variance.max() > 4
    assert predictive.models[0].predict(POINTS).variance.max() ** 0.5 < 1000 * y.max()


@pytest.mark.parametrize(("kernel", "caution"), [("auto", 1), ("separable-matern32", 1.3)])
def test_only_focus_levels_with_no_local_guard_rule_out_with_extra_caution(kernel, caution):
    y = np.where(X.sum(axis=1) > 1.3, 9, X[:, 0])
    region = region_of([y], [{"value": 0.5, "sd": 0.01}], kernel=kernel)
    factors = [one.judging(region.bands)[0].widening / one.model.widening for one in region.judges]
    assert np.ravel(factors) == pytest.approx([1, caution])


def test_many_outputs_share_a_basis_unless_runs_differ_in_which_they_gave():
    y = [np.sin(2 * X[:, 0] + t) + t * X[:, 1] for t in np.linspace(0, 1, 30)]
    y[4] = np.where(np.arange(60) < 5, np.nan, y[4])
    models = region_of(y, [{"value": 1, "sd": 0.05}] * 30).predictive.models
    found = [
        (len(m.model.columns), len(m.model.emulators), len(m.rows)) for m in models if not m.level
    ]
    assert found == [(29, 3, 60), (1, 1, 55)]


def test_sobol_indices_of_a_known_function():
    y = 2 * X[:, 0] + 4 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5)  # variances 1/3 and 1/9
    first, total = sensitivity_indices(
        region_of([y], [{"value": 1, "sd": 1}]).predictive.models[0], np.random.default_rng(0)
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
    first = fit_levels(X[:55], y[:55], bands, 1, EmulatorSettings(), [0])
    jobs = []

    def spy(function, wanted):
        jobs.extend(wanted)
        return map(function, wanted)

    again = fit_levels(
        X, y, bands, 1, EmulatorSettings(), [1], map_jobs=spy, reuse=recipes_of(first.models)
    )
    assert (jobs, len(again.models[0].rows)) == ([], 60)
    assert again.predict(X[55:]).mean == pytest.approx(y[55:], rel=0.1, abs=0.01)


def test_a_wave_is_the_same_when_processes_share_it(monkeypatch):
    monkeypatch.setattr("hmwave.match.explore._WORTH_HALVING", 0)
    y = np.column_stack([X[:, 0], np.sin(3 * X).sum(axis=1), X.sum(axis=1) > 1.5]).astype(float)
    bands = Bands.of([Target(value=v, sd=0.01) for v in (0.3, 1.5, 0)], y, 3.0)

    def wave(map_jobs):
        predictive = fit_levels(X, y, bands, 1, EmulatorSettings(), [0], map_jobs=map_jobs)
        region = Region(predictive, WaveSettings(), SPACE)
        return explore_wave(region, X, X[:0], 1000, np.random.default_rng(0), map_jobs)

    def process(_):
        time.sleep(0.05)
        return os.getpid()

    with fitting_pool(2) as shared:
        if shared is map:
            pytest.skip("there is only one core")
        assert any(len(set(shared(process, range(4)))) == 2 for _ in range(300))
        together = wave(shared)
    alone = wave(map)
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


def test_a_regression_across_a_cliff_has_no_say_on_its_near_side():
    over = X.sum(axis=1) > 1.3
    region = region_of([np.where(over, 9, X[:, 0])], [{"value": 0.5, "sd": 0.01}])
    coarse, *finer = region.predictive.models
    (emulator,) = coarse.model.emulators
    early = emulator.condition(np.array([[0.5, 0.55]]), emulator.y[over][:1])  # a misplaced jump
    coarse = replace(coarse, model=replace(coarse.model, emulators=[early]))
    point, predictive = np.array([[0.5, 0.55]]), replace(region.predictive, models=[coarse, *finer])
    assert Region(predictive, region.settings, SPACE).contains(point)
    assert not Region(replace(predictive, cliffs=()), region.settings, SPACE).contains(point)


def test_a_regression_across_a_cliff_keeps_its_say_where_it_is_the_surer():
    y = np.where(X.sum(axis=1) > 1.3, 9, X[:, 0])
    predictive = region_of([y], [{"value": 0.5, "sd": 0.01}]).predictive
    (cliff,), (coarse, near, *_) = predictive.cliffs, predictive.models
    vague = replace(near, model=replace(near.model, widening=np.array([1e9])))
    points, excess = POINTS[:50] / 2, np.zeros(50)
    assert cliff.overrules(coarse, points, excess).all()
    assert not replace(cliff, near_side={(0, 0): vague}).overrules(coarse, points, excess).any()
