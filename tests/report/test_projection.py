"""Against regions whose projections are known, such as the slab |a + b + c − 1| ≤ 0.15."""

import numpy as np
import pytest

import hmwave
from hmwave.plots import pairs, probability, ruled_out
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
    depth, total = grid.depth(points, view.fit.sample.fraction, 3), LOWEST + 0.05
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


@pytest.fixture
def fourteen(example):
    """Only one of its targets ever objects, so the bound on gross misses alone rules out."""
    study = example("fourteen")
    half_width = 0.03 * study.status()["waves"][0]["largest_miss"]
    return study, half_width


def _blue(figure, points):
    """Whether the panel of minimum implausibility shows each point as left."""
    mesh = figure.axes[2].collections[0]
    corners = mesh.get_coordinates()
    across = np.searchsorted(corners[0, 1:-1, 0], points["a"])
    up = np.searchsorted(corners[1:-1, 0, 1], points["b"])
    red, _, blue, _ = mesh.to_rgba(mesh.get_array()[up, across]).T
    return blue > red


def test_the_pairs_figure_the_ranges_and_check_agree_on_a_gross_miss(fourteen):
    study, half_width = fourteen
    rng = np.random.default_rng(0)
    points = {"a": rng.uniform(0.2, 0.8, 500), "b": rng.random(500)}
    beyond = np.abs(points["a"] - 0.5) - half_width
    clear = np.abs(beyond) > 0.02  # of the cell that holds the edge
    assert np.array_equal(_blue(pairs(study), points)[clear], beyond[clear] < 0)
    assert np.array_equal(study.check(points)["nroy"][clear], beyond[clear] < 0)
    ends = [0.5 - half_width, 0.5 + half_width]
    assert study.status()["ranges"]["a"] == pytest.approx(ends, abs=0.005)


def test_a_gross_miss_alone_sets_the_edge_and_rules_out(fourteen):
    study, half_width = fourteen
    left, right = ruled_out(study).axes
    assert left.get_yticklabels()[0].get_text() == "y0"
    assert left.patches[0].get_width() == pytest.approx(1 - 2 * half_width, abs=0.02)
    assert [bar.get_width() for bar in right.patches] == [1] + [0] * 13


def test_the_pairs_figure_shows_what_unsure_emulators_leave(new_study):
    study = new_study(["a", "b"], {"y": {"value": 0, "sd": 0.01}}, emulator={"samples": 2})
    study.propose(12)
    runs = study.export()
    study.ingest(runs[["run"]].assign(y=2 * runs["a"] + 0.3 * np.sin(40 * runs["b"]) - 0.3))
    points = study.sample(500)
    assert study.check(points)["implausibility"].max() > 3.3
    assert _blue(pairs(study), points).all()


def test_the_probability_map_is_blank_where_the_joint_test_rules_out(tmp_path):
    (tmp_path / "errors.csv").write_text("name,u,v\nu,0.01,0.0099\nv,0.0099,0.01\n")
    study = hmwave.Study.create(
        tmp_path,
        dict.fromkeys("ab", (0, 1)),
        {name: {"value": 0.5, "sd": 0.1} for name in "uv"},
        errors={"covariance": "errors.csv"},
        emulator={"samples": 2},
    )
    study.run(lambda p: {"u": p["a"], "v": p["b"]}, waves=1)
    chances = probability(study).collections[0].get_array()
    left = study.status()["waves"][0]["nroy_fraction"]
    assert left < 0.1  # each target alone leaves 0.6 of its parameter
    assert np.mean(chances > 0.2) == pytest.approx(left, rel=0.2)
