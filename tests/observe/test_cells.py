"""A grid's errors and an ensemble's algebra, against dense matrices and brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.axes.axis import Axis
from hmwave.emulate.ensemble import Ensemble, left_out_squares, spectrum
from hmwave.observe.cell_checks import CellCheck, learn
from hmwave.observe.cells import CellErrors, Metric

AXES = [Axis(np.array([0.0, 1, 3, 7]), name="depth"), Axis(np.arange(0.0, 360, 60), name="lon")]
seeds = st.integers(0, 1000)


def dense(errors):
    """The covariance of the cells, written out."""
    depth, lon = (
        own.ravel()[errors.cells] for own in np.meshgrid(*(a.at for a in AXES), indexing="ij")
    )
    turns = np.abs(lon - lon[:, None])
    apart = [np.abs(depth - depth[:, None]), np.minimum(turns, 360 - turns)]
    correlations = np.prod(
        [
            np.exp(-h / length) if length else h == 0
            for h, length in zip(apart, errors.lengths, strict=True)
        ],
        axis=0,
    )
    return np.diag(errors.sds**2) + np.outer(*[errors.discrepancies] * 2) * correlations


@given(seeds, st.sampled_from([(2.0, 100.0), (0.0, 100.0), (2.0, 0.0), (0.0, 0.0)]))
def test_components_errors_are_exact_under_any_mask(seed, lengths):
    rng = np.random.default_rng(seed)
    cells = np.sort(rng.choice(24, 15, replace=False))
    sds, discrepancies, weights = rng.uniform(0.1, 1, (3, 15))
    errors = CellErrors(AXES, cells, sds, discrepancies, lengths, weights)
    directions = rng.standard_normal((3, 15))
    weighted = dense(errors) / np.sqrt(np.outer(weights, weights))
    assert sum(errors.projected(directions)) == pytest.approx(directions @ weighted @ directions.T)

    product = weights[:, None] * dense(errors)
    assert errors.freedom(weights) == pytest.approx(
        np.trace(product) ** 2 / np.trace(product @ product)
    )


def test_the_metric_of_a_whole_even_grid_is_its_precision():
    ones = np.ones(24)
    errors = CellErrors(AXES, np.arange(24), 0.5 * ones, 2 * ones, (2.0, 100.0), ones)
    assert Metric(errors, 0 * ones)(np.eye(24)) == pytest.approx(np.linalg.inv(dense(errors)))


def test_a_mask_costs_a_direction_none_of_its_precision():
    """Against generalised least squares, for a pattern that is large along the coast."""
    axes = [Axis(np.arange(20.0), name=name) for name in "yx"]
    y, x = np.divmod(np.arange(400), 20)
    cells = np.flatnonzero((abs(y - 8) > 4) | (abs(x - 6) > 4))
    ones = np.ones(len(cells))
    errors = CellErrors(axes, cells, 0.3 * ones, 2 * ones, (8.0, 8.0), ones)
    covariance = sum(errors.projected(np.eye(len(cells))))
    pattern = np.cos(y[cells] / 6)
    direction = Metric(errors, 0 * ones)(pattern[None].copy())[0]
    precision = (direction @ pattern) ** 2 / (direction @ covariance @ direction)
    assert precision == pytest.approx(pattern @ np.linalg.solve(covariance, pattern), rel=0.02)


def square(size=60):
    axes = [Axis(np.arange(float(size)), name=name) for name in "yx"]
    ones = np.ones(size**2)
    return CellErrors(axes, np.arange(size**2), ones, 0 * ones, (0.0, 0.0), ones)


def correlated(rng, lengths, size=60):
    apart = np.abs(np.subtract.outer(*[np.arange(size)] * 2))
    first, second = (np.linalg.cholesky(np.exp(-apart / length)) for length in lengths)
    return (first @ rng.standard_normal((size, size)) @ second.T).ravel()


def test_a_discrepancy_is_learned_with_its_lengths():
    rng = np.random.default_rng(0)
    fields = [rng.standard_normal(3600) + 3 * correlated(rng, (2, 5)) for _ in range(15)]
    learned = [learn(square(), own, 0.0, 0) for own in fields]
    assert all(own.is_seen for own in learned)
    assert np.median([own.size for own in learned]) == pytest.approx(3, rel=0.1)
    assert np.median([own.errors.lengths for own in learned], axis=0) == pytest.approx(
        [2, 5], rel=0.3
    )
    assert not learn(square(), rng.standard_normal(3600), 0.0, 0).is_seen


def test_the_checks_pass_sound_errors_and_flag_larger_or_correlated_ones():
    def flags(residuals):
        check = CellCheck(square(), residuals, 1)
        return check.is_too_large(0.0), check.is_correlated(0.0)

    rng = np.random.default_rng(1)
    assert {flags(rng.standard_normal(3600)) for _ in range(40)} == {(False, False)}
    assert flags(1.2 * rng.standard_normal(3600)) == (True, False)
    assert flags(0.9 * correlated(rng, (1, 1))) == (False, True)


@given(seeds)
def test_an_ensembles_patterns_are_its_singular_vectors(seed):
    values = np.random.default_rng(seed).standard_normal((6, 40)) + 5
    ensemble = Ensemble(values)
    gram = ensemble.gram(np.ones(40))
    squares, coefficients = spectrum(gram)
    _, singular, vectors = np.linalg.svd(values - values.mean(axis=0))
    assert squares == pytest.approx(singular[:5] ** 2)
    assert np.abs(ensemble.mix(coefficients)) == pytest.approx(
        np.abs(singular[:5, None] * vectors[:5])
    )
    assert ensemble.gram_under(lambda rows: 2 * rows) == pytest.approx(2 * gram)

    others = values[2:] - values[1]
    assert left_out_squares(gram)[0] == pytest.approx(
        np.linalg.lstsq(others.T, values[0] - values[1])[1][0]
    )
