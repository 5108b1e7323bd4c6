import io
import re
from html import unescape

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

import hmwave
from hmwave import plots

pytestmark = pytest.mark.filterwarnings("ignore:Glyph", "ignore::hmwave.HmwaveWarning")


def meshes(figure):
    """Each painted panel's cell edges and values."""
    found = [c for ax in figure.axes for c in ax.collections if isinstance(c, QuadMesh)]
    return [(mesh.get_coordinates(), mesh.get_array()) for mesh in found]


def middles(corners):
    return (corners[1:, 1:] + corners[:-1, :-1]) / 2


def drawn_text(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    return [unescape(text) for text in re.findall(r">([^<]+)</text>", svg.getvalue())]


def test_a_region_of_under_1e_8_fills_the_lattice(example):
    study = example("speck")
    assert study.status()["waves"][0]["nroy_fraction"] < 1e-8
    figure = plots.pairs(study)
    shares = [(values.filled(np.inf) <= 3).mean() for _, values in meshes(figure)]
    assert len(shares) == 6
    assert 0.1 < min(shares) <= max(shares) < 0.7
    assert np.mean(figure.axes[0].get_xlim()) == pytest.approx(0.3, abs=1e-3)
    assert "the last region" in [t.get_text() for t in plots.waves(study).legends[0].get_texts()]


def test_both_triangles_follow_the_order_of_the_names_given(example):
    for corners, values in meshes(plots.pairs(example("speck"), ["c", "b"])):
        x, y = middles(corners)[values.filled(np.inf) <= 3].mean(axis=0)
        expected = (0.6, 0.2) if values.max() < 1 else (0.2, 0.6)  # depth is drawn above
        assert (x, y) == pytest.approx(expected, abs=1e-3)


def test_a_curve_thinner_than_a_cell_is_still_mapped(example):
    ((corners, values),) = meshes(plots.probability(example("thread")).figure)
    on = middles(corners)[np.asarray(values) > 0.5]
    assert len(on) > 50
    assert np.abs(on.sum(axis=1) - 1).max() < 0.02


def test_a_slice_agrees_with_check(example):
    study = example("slab")
    ((corners, values),) = meshes(plots.probability(study, ["c", "a"], at={"b": 0.7}).figure)
    points = pd.DataFrame(middles(corners).reshape(-1, 2), columns=["c", "a"]).assign(b=0.7)
    differences = np.abs(values.ravel() - study.check(points)["probability"].to_numpy())
    assert values.max() > 0.99
    assert (differences > 1e-6).sum() <= 1  # the cell of the slice's own point


def test_names_units_and_scales_are_the_users(example):
    study = example("odd")
    lattice, outputs = plots.waves(study), plots.outputs(study)
    assert {"$a_$ (m²/s)", "<b>x</b>", "_скорость 温", "failed"} <= set(drawn_text(lattice))
    assert {"_mass", "<script>&amp;", "$\\frac$"} <= set(drawn_text(plots.progress(study)))
    assert [ax.get_xscale() for ax in lattice.axes[-3:]] == ["log", "linear", "linear"]
    assert (lattice.axes[-2].get_xticks() % 1 == 0).all()
    assert [ax.get_yscale() for ax in outputs.axes] == ["log", "linear", "linear"]
    bands = [ax.patches[0].get_bbox().intervaly for ax in outputs.axes]
    floor = outputs.axes[2].get_ylim()[0]
    np.testing.assert_allclose(bands, [(24e3, 36e3), (35, 45), (floor, 0.6)])


def test_each_target_rules_out_its_exact_share(example):
    bars = plots.ruled_out(example("slab")).axes[0].patches
    kept = (1.15**3 - 3 * 0.15**3 - 0.85**3) / 6  # the Irwin–Hall distribution
    assert [bar.get_width() for bar in bars] == pytest.approx([1 - kept, 0], abs=0.03)


def test_progress_and_misfits_show_the_status(example):
    study = example("slab")
    status, (volume, _, sd) = study.status(), plots.progress(study).axes
    assert list(volume.lines[0].get_ydata()) == [wave["nroy_fraction"] for wave in status["waves"]]
    assert sd.lines[0].get_ydata() == pytest.approx(
        [w["max_sd"]["sum"] / 0.05 for w in status["waves"]]
    )
    best = status["best_runs"][0]["outputs"]
    misses = [(best["sum"] - 1) / 0.05, best["loose"] - 0.5]
    assert plots.misfits(study).lines[0].get_ydata() == pytest.approx(misses)


def test_leave_one_out_shows_the_errors_that_diagnose_counts(example):
    study = example("odd")
    axes = plots.leave_one_out(study, "_mass").axes
    simulated, errors = (np.vstack([line.get_xydata() for line in ax.lines[:2]]) for ax in axes)
    assert sorted(simulated[:, 0]) == pytest.approx(sorted(study.export()["_mass"].dropna()))
    assert np.abs(errors[:, 1]).max() == study.diagnose()["outputs"]["_mass"]["worst_error"]


def test_the_criterion_shows_what_propose_gives_and_stores_nothing(example):
    study = example("slab")
    before, figure = (study.folder / "study.db").read_bytes(), plots.criterion(study, ["a", "c"])
    assert (study.folder / "study.db").read_bytes() == before
    assert "cutoff" in [text.get_text() for text in figure.legends[0].get_texts()]
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_xydata(), study.propose()[["a", "c"]])


def test_plots_draw_where_they_are_told_and_leave_the_settings_alone(example):
    study, settings = example("line"), dict(matplotlib.rcParams.copy().items())
    for name in (
        "criterion",
        "leave_one_out",
        "outputs",
        "pairs",
        "progress",
        "ruled_out",
        "waves",
    ):
        part = Figure().subfigures(1, 2)[1]
        assert getattr(plots, name)(study, figure=part) is part
        assert any(ax.has_data() for ax in part.axes)
    for name in ("misfits", "probability"):
        ax = Figure().subplots()
        assert getattr(plots, name)(study, ax=ax) is ax
    assert dict(matplotlib.rcParams.copy().items()) == settings
    assert plots.outputs(study)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "plot", "arguments", "message"),
    [
        ("slab", "pairs", {"parameters": ["a", "B"]}, "no parameter 'B'. Did you mean 'b'"),
        ("slab", "outputs", {"outputs": []}, "at least one output"),
        ("slab", "probability", {"parameters": ["a", "b", "c"]}, "one or two parameters"),
        ("slab", "probability", {"at": {"c": 2}}, "'c' must be from 0 to 1"),
        ("free", "pairs", {}, "needs targets"),
        ("new", "waves", {}, "needs a finished run"),
        ("new", "progress", {}, "too few to emulate"),
    ],
)
def test_what_cannot_be_drawn_is_explained(example, name, plot, arguments, message):
    with pytest.raises(hmwave.InputError, match=message):
        getattr(plots, plot)(example(name), **arguments)
