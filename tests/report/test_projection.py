"""Against a slab, |a + b + c − 1| ≤ 0.15, whose projections are known."""

import numpy as np
import pytest

from hmwave.report.blame import edge_shares
from hmwave.report.projection import grow, project
from hmwave.report.ranking import constraint, shown_outputs, shown_parameters
from hmwave.report.view import View

EDGES = np.linspace(0, 1, 21)
LOWEST = np.add.outer(EDGES[:-1], EDGES[:-1])  # of a + b in each cell


@pytest.fixture
def slab(example):
    view = View(example("slab"))
    return view, project(view.fit.region(), view.fit.sample, {0: EDGES, 1: EDGES}, view.rng())[0, 1]


def test_the_search_finds_the_minimum_implausibility(slab):
    loose = np.maximum(np.abs(EDGES[:-1] + 0.025 - 0.5) - 0.025, 0)[:, None]
    excess = slab[1].least - np.maximum(np.maximum(LOWEST - 1, 0) / 0.05, loose)
    assert excess.min() > -0.05
    assert np.quantile(excess, 0.95) < 0.2


def test_optical_depth_is_the_hidden_length(slab):
    view, grid = slab
    points = grow(view.fit.region(), view.fit.sample.points, view.rng())
    depth, total = grid.depth(points, view.fit.sample.fraction), LOWEST + 0.05
    exact = np.clip(1.15 - total, 0, 1) - np.clip(0.85 - total, 0, 1)
    assert np.isnan(depth[LOWEST > 1.16]).all()
    assert np.median(np.abs(depth / np.maximum(exact, 1e-9) - 1)[exact > 0.1]) < 0.15


def test_a_target_that_never_binds_sets_none_of_the_edge(slab):
    view = slab[0]
    assert edge_shares(view.fit.region(), view.fit.sample.points, view.rng()).tolist() == [1, 0]


def test_narrow_uneven_and_linked_axes_all_count_as_constrained():
    x = np.random.default_rng(0).random((1000, 6))
    x[:, 0] *= 0.3
    x[:, 1] = np.where(x[:, 1] < 0.5, x[:, 1] / 4, 1 - x[:, 1] / 8)
    x[:, 2] = x[:, 3] + 0.01 * x[:, 2]
    scores = constraint(x)
    assert scores[:4].min() > 0.8
    assert scores[4:].max() < 0.05


def test_of_many_names_those_that_matter_are_shown(example):
    view = View(example("wide"))
    assert shown_parameters(view, None, 2) == [3, 17]
    first, second = shown_outputs(view, None, 2)
    assert second - first > 30  # not two neighbours in the series
