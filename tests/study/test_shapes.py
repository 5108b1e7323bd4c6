"""What a study learns of its simulator, what it says of that, and the scales that users ask for."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from case_studies.benchmarks import hard
from hmwave.emulate.calibration import UniformFactor
from hmwave.report.evidence import checks
from hmwave.report.view import View
from hmwave.study.snapshot import Snapshot

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning"),
]
FEW_DRAWS = {"samples": 4}


def uniform(names, n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((n, len(names))), columns=list(names))


def given(new_study, simulate, target, names="ab", runs=50, **settings):
    settings["emulator"] = FEW_DRAWS | settings.get("emulator", {})
    study = new_study(names, {"y": target}, **settings)
    study.ingest(uniform(names, runs).assign(y=simulate))
    return study


def test_diagnose_and_the_report_say_what_was_learned(new_study, cli):
    names = ["k1", *hard.numbered("x", 7)]

    def simulate(p):
        u = np.log(0.003 + p["k1"]) / 2 + p[names[1:]].to_numpy() @ np.cos(np.arange(7))
        return np.sin(u) + u / 2

    study = given(new_study, simulate, {"value": 0, "sd": 0.01}, names, 80)
    expected = [
        "k1 acts on a log-like scale.",
        "One combination of the rescaled parameters explains y.",
    ]
    assert study.diagnose()["outputs"]["y"]["learned"][-2:] == expected
    assert expected[0] in " ".join(cli("diagnose", study.folder).stdout.split())
    assert checks(View(study)).tables[1].rows[0][1].endswith(" ".join(expected))


def test_nothing_is_claimed_of_a_plain_simulator(new_study):
    study = given(new_study, lambda p: p.a + np.sin(4 * p.b), {"value": 1, "sd": 0.05})
    assert study.diagnose()["outputs"]["y"]["learned"] == []


def test_the_papers_set_up_learns_no_shape_and_no_scale(new_study):
    settings = {"emulator": {"kernel": "squared-exponential"}, "waves": {"focus": False}}
    study = given(
        new_study, lambda p: np.exp(5 * p.a) / (0.01 + p.b), {"value": 30, "sd": 1}, **settings
    )
    (model,) = Snapshot(study).fit.regime.models
    (emulator,) = model.model.emulators
    assert not model.scale
    assert emulator.lessons() is None
    assert isinstance(emulator.calibration, UniformFactor)


def test_shares_of_exactly_zero_or_one_are_kept_with_a_warning(new_study):
    target = {"value": 0.5, "sd": 0.01, "transform": "logit"}
    study = given(new_study, lambda p: (1.2 * p.a - 0.1).clip(0, 1), target)
    assert any("no logit" in warning for warning in study.status()["warnings"])
    assert study.check({"a": [0.5, 0.2], "b": [0.5, 0.5]})["nroy"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("scale", "outer", "value"),
    [
        ("logit", lambda g: expit(3 * g), 0.5),
        ("log", lambda g: np.exp(2 * g), 1.0),
        ("square", lambda g: np.sqrt(g + 3), 2),
    ],
)
def test_a_scale_is_found_without_being_named(new_study, scale, outer, value):
    def simulate(p):
        return outer(1.5 * np.sin(6 * p.a) + 1.5 * np.cos(5 * p.b + 2 * p.a))

    study = given(new_study, simulate, {"value": value, "sd": 0.002}, runs=70)
    assert study.diagnose()["outputs"]["y"]["scale"] == scale


@pytest.mark.parametrize("target", [{"min": 1, "discrepancy": 1}, {"min": -5, "max": 9e9}])
def test_a_band_that_holds_every_output_rules_out_nothing_on_any_scale(new_study, target):
    for transform in ("log", "none"):
        study = given(new_study, lambda p: np.exp(6 * p.a * p.b), target | {"transform": transform})
        assert study.status()["waves"][0]["nroy_fraction"] == 1
        assert len(study.propose(3)) == 3


def twelve(new_study, off=0.0, **waves):
    """Eleven targets hold a, and one alone holds b."""
    targets = {f"y{i}": {"value": 0.5, "sd": 0.02} for i in range(12)}
    targets["y0"]["value"] += off
    study, runs = new_study("ab", targets, waves=waves, emulator=FEW_DRAWS), uniform("ab", 12)
    study.ingest(runs.assign(y0=runs.b, **dict.fromkeys(list(targets)[1:], runs.a)))
    return study


def test_among_many_targets_auto_forgives_observation_error_and_no_more(new_study, cli):
    points = {"a": [0.5] * 3, "b": 0.5 + 0.02 * np.array([3.4, 3.9, 20])}
    study = twelve(new_study)
    assert study.check(points)["nroy"].tolist() == [True, False, False]
    assert study.check(points)["ruled_out_by"][2] == "y0"
    assert "over 3.6 sd is forgiven" in " ".join(cli("status", study.folder).stdout.split())
    assert twelve(new_study, nth=2).check(points)["nroy"].all()


def test_a_target_that_cannot_be_met_is_forgiven_and_named(new_study):
    study = twelve(new_study, off=2.0)
    assert study.status()["waves"][0]["nroy_fraction"] == pytest.approx(0.12, rel=0.2)
    assert "Most often that is 'y0'" in study.status()["warnings"][-1]
    assert study.check({"a": [0.5], "b": [0.5]})["nroy"].all()
