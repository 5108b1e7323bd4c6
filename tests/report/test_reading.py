"""What a reader is shown is whole, and agrees with the simulator."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hmwave
from hmwave.advice.wording import share, span
from hmwave.plots import pairs, probability
from hmwave.report import answer
from hmwave.report.smoothing import FineGrid
from hmwave.report.view import View

NAMES = [f"parameter_{i}" for i in range(9)]
TARGETS = {
    "large": {"value": 1000, "sd": 30},
    "second": {"value": 0.5, "sd": 1},
    "rough": {"value": 0.0, "sd": 0.01},
}


def simulate(p):
    x = list(p.values())
    return {
        "large": 1000 * (x[0] + x[1]),
        "second": x[2],
        "rough": np.sin(4 * x[8] - 2) + 0.02 * np.sin(40 * x[7]),
    }


@pytest.fixture(scope="module")
def nine(tmp_path_factory):
    study = hmwave.Study.create(
        tmp_path_factory.mktemp("nine"),
        dict.fromkeys(NAMES, (0, 1)),
        TARGETS,
        emulator={"samples": 2},
        waves={"initial": 50, "nth": 1},
    )
    study.run(simulate, waves=1)
    return study


def test_a_terminal_of_80_columns_gets_whole_words_and_is_told_what_is_left_out(
    nine, cli, monkeypatch
):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.chdir(nine.folder)
    texts = {command: cli(command, ".").stdout for command in ("status", "diagnose", "fit")}
    assert max(len(line) for text in texts.values() for line in text.splitlines()) <= 80
    header = re.search(r"^best runs.*", texts["status"], re.MULTILINE)[0]
    assert f"and {9 - header.count('parameter_')} more" in texts["status"]
    assert re.search(r"^1 .* rough ", texts["status"], re.MULTILINE)
    for command in ("status", "diagnose"):
        assert "continuous ranked probability score" in " ".join(texts[command].split())
    assert "sum can pass 100%" in " ".join(texts["diagnose"].split())


def test_the_narrowest_range_comes_first(nine):
    rows = answer.ranges(View(nine)).tables[0].rows
    widths = [np.ptp(nine.status()["ranges"][row[0]]) for row in rows]
    assert rows[0][0] == "parameter_8"
    assert (np.diff(widths) > -0.01).all()


def test_ranges_hold_a_large_sample_and_the_truth(new_study):
    """The region is a cube that stands on a corner, whose tips a sample hardly visits."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    names = "uvwx"
    study = new_study("abcd", {name: {"value": 0, "sd": 0.02} for name in names})
    status = study.run(
        lambda p: dict(zip(names, (np.array([*p.values()]) - 0.5) @ turn, strict=True)),
        waves=1,
    )
    (low, high), sample = np.transpose([*status["ranges"].values()]), study.sample(10_000)
    assert ((sample < low) | (sample > high)).any(axis=1).sum() <= 2
    assert (high - low) / 2 == pytest.approx(0.06 * np.abs(turn).sum(axis=1), rel=0.1)


@pytest.mark.parametrize(
    ("value", "constraints", "limits"),
    [(0.98, None, [("a", "upper", 1)]), (0.8, None, []), (0.5, ["b < 0.2 * a + 0.05"], [])],
)
def test_a_region_that_piles_up_against_a_limit_is_told(new_study, value, constraints, limits):
    study = new_study("ab", {"y": {"value": value, "sd": 0.02}}, constraints=constraints)
    status = study.run(lambda p: p["a"], waves=1)
    assert [tuple(limit.values()) for limit in status["at_limits"]] == limits
    assert ("may be too narrow" in status["summary"]) == bool(limits)


@given(st.floats(1e-30, 1))
def test_every_share_is_a_percentage(fraction):
    assert float(share(fraction).removesuffix("%")) == pytest.approx(100 * fraction, rel=0.05)


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e6))
def test_a_printed_range_holds_the_real_one(low, width):
    shown = [float(end) for end in span(low, low + width).split(" to ")]
    slack = 1e-12 * max(abs(low), width)
    assert low - 0.1 * width <= shown[0] <= low + slack
    assert low + width - slack <= shown[1] <= low + 1.1 * width


def test_a_slice_says_where_it_holds_every_other_parameter(nine):
    ax = probability(nine, NAMES[:2], at={"parameter_5": 0.25})
    text = " ".join(one.get_text() for one in ax.texts)
    assert re.findall(r"(parameter_\d) = ", text) == NAMES[2:]
    assert "parameter_5 = 0.25" in text


def test_the_lattice_says_which_implausibility_it_shows(new_study):
    targets = {name: {"value": 0.5, "sd": 0.05} for name in "uv"}
    study = new_study("ab", targets, waves={"nth": 2}, emulator={"samples": 2})
    study.run(lambda p: {"u": p["a"], "v": p["b"]}, waves=1)
    bars = [bar for ax in pairs(study).axes for bar in ax.child_axes]
    assert "2nd-largest implausibility" in bars[0].get_title("left")


@given(st.integers(0, 999))
def test_smoothing_hides_no_cell_of_the_region(seed):
    values = np.where(np.random.default_rng(seed).random((22, 22)) < 0.05, 2.9, 80.0)
    smooth = FineGrid([np.linspace(0, 1, 23)] * 2, [False, False], 110).on_both_sides(values, 3)
    assert (smooth[2::5, 2::5][values < 3] < 3).all()
    assert (smooth < 3).mean() <= 2 * (values < 3).mean()


@pytest.mark.parametrize(
    ("flags", "kind", "start"),
    [
        ([], "pdf", b"%PDF"),
        (["--format", "svg"], "svg", b"<?xml"),
        (["--format", "png"], "png", b"\x89PNG"),
    ],
)
def test_the_reports_figures_are_saved_with_their_captions(
    example, cli, tmp_path, flags, kind, start
):
    study, folder = example("beyond"), tmp_path / "for/paper"
    cli("report", study.folder, "--figures", folder, *flags)
    files = list(folder.glob(f"*.{kind}"))
    assert len(files) == (study.folder / "report.html").read_text().count("<img") > 3
    for file in files:
        assert file.read_bytes().startswith(start)
        assert b"/Type3" not in file.read_bytes()
        assert f"{file.name}: " in (folder / "captions.txt").read_text()


def test_a_bad_place_or_format_for_figures_is_refused_first(example, cli):
    study = example("beyond")
    cli("report", study.folder, "--figures", study.folder / "study.toml/x", status=2)
    cli("report", study.folder, "--format", "svg", status=2)
    with pytest.raises(hmwave.InputError, match="'pdf' or 'svg'"):
        study.report(figures=study.folder, format="gif")
    assert not (study.folder / "report.html").exists()
