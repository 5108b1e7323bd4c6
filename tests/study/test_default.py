"""A parameter's `default`: whether it is ruled out, and its mark in figures."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import hmwave
from hmwave.report.marks import DEFAULT

TARGETS = {"y": {"value": 0.5, "sd": 0.01}, "z": {"value": 1.0, "sd": 0.02}}
SOILS = {"choices": ["clay", "sand"]}


def create(folder, **defaults):
    parameters = {name: {"range": (0, 1)} for name in "abc"} | {"soil": dict(SOILS)}
    for name, value in defaults.items():
        parameters[name]["default"] = value
    return hmwave.Study.create(folder, parameters, TARGETS, constraints="c < 0.9", exist_ok=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = create(tmp_path_factory.mktemp("s"))
    study.run(lambda p: {"y": p["a"], "z": p["b"] + p["c"] + (p["soil"] == "sand") / 4}, waves=2)
    return study


@pytest.fixture
def with_defaults(finished, tmp_path):
    return lambda **defaults: create(shutil.copytree(finished.folder, tmp_path / "s"), **defaults)


@pytest.mark.parametrize(
    ("defaults", "by", "says"),
    [
        ({"a": 0.5, "b": 0.5, "c": 0.5, "soil": "clay"}, [], "setting is not ruled out."),
        ({"a": 0.5, "b": 0.5, "c": 0.5, "soil": "sand"}, ["z"], "by 'z' (implausibility 12.5)."),
        ({"a": 0.7, "b": 0.5, "c": 0.6, "soil": "clay"}, ["y", "z"], "'y' (implausibility 20.0), "),
        ({"b": 0.02}, [], "b = 0.02 is not ruled out, with some values of the rest."),
        ({"b": 0.02, "soil": "clay"}, ["z"], "the closest setting found with it misses 'z'"),
        ({"c": 0.95}, ["the constraint c < 0.9"], "ruled out by the constraint c < 0.9."),
        ({"a": 2}, ["the range of a"], "ruled out by the range of a."),
    ],
)
def test_status_says_whether_it_is_ruled_out_and_by_what(with_defaults, defaults, by, says):
    status = with_defaults(**defaults).status()
    assert status["default"]["setting"] == defaults
    assert (status["default"]["nroy"], status["default"]["ruled_out_by"]) == (not by, by)
    assert says in status["summary"]


def test_adding_one_changes_no_fit_and_the_next_fit_stores_the_verdict(finished, with_defaults):
    study = with_defaults(a=0.7)
    before = finished.status()
    status = study.status()
    assert before["default"] is None
    assert status["fitted"]
    assert status["waves"] == before["waves"]
    assert study.fit()["default"] == status["default"]
    code = (
        f"import hmwave, sys; print(hmwave.Study.open({str(study.folder)!r}).status()['default'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'scipy' not in sys.modules"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.strip() == str(status["default"])
    assert create(study.folder).status()["default"] is None
    assert create(study.folder, a=0.5).status()["default"]["nroy"]


def test_figures_mark_it_by_a_line_or_by_an_arrow_if_it_is_out_of_view(with_defaults):
    study = with_defaults(a=0.9, b=0.25, soil="sand")
    ax = hmwave.plots.probability(study, ["b", "a"])
    marks = [own for own in ax.get_children() if getattr(own, "_color", "") == DEFAULT["color"]]
    line, arrow = marks
    assert np.ravel(line.get_xdata()).tolist() == [0.25, 0.25]
    assert arrow.get_marker() == "^"
    assert ax.get_ylim()[1] < 0.6


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"range": (0, 1), "default": "low"}, "must be a number"),
        ({"range": (0, 1), "default": True}, "must be a number"),
        ({"range": (0, 5), "integer": True, "default": 1.5}, "whole number"),
        ({"range": (1, 5), "scale": "log", "default": 0}, "above 0"),
        (SOILS | {"default": "silt"}, "one of clay, sand"),
        ({"choices": [1, 2], "default": True}, "none of the choices"),
        ({"value": 1, "default": 1}, "exclude each other"),
    ],
)
def test_an_impossible_default_is_refused(new_study, keys, says):
    with pytest.raises(hmwave.InputError, match=says):
        new_study({"a": (0, 1), "k": keys}, TARGETS)
