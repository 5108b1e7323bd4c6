"""`explain`, against regions that are known exactly."""

import json

import numpy as np
import pytest

import hmwave
from hmwave.match.evidence import Hearing
from hmwave.match.tolerance import revised
from hmwave.report import page as report_page
from hmwave.sampling.importance import ImportanceSample
from hmwave.study.study import current_fit

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
WIDTHS = {"a": 0.002, "b": 0.02, "c": 0.3}


def run(study, simulate, waves=1):
    study.run(simulate, waves=waves)
    return study


@pytest.fixture(scope="module")
def ratio(tmp_path_factory):
    targets = {"y": {"value": 1, "sd": 0.01}, "w": {"value": 2, "sd": 0.1}}
    targets["idle"] = {"value": 2, "sd": 1}
    box = dict.fromkeys("abcd", (1, 3))
    study = hmwave.Study.create(tmp_path_factory.mktemp("ratio"), box, targets, outputs=["z"])

    def simulate(p):
        outputs = {"y": p["a"] / p["b"], "w": p["c"], "idle": p["d"], "z": p["c"] + 0.3 * p["d"]}
        return outputs | {"unlisted": p["d"] ** 2, "curve": p["c"] * np.arange(5.0)}

    return run(study, simulate, 2)


@pytest.mark.accuracy
def test_every_sentence_is_true_of_the_simulator(ratio, cli):
    before = (ratio.folder / "study.db").read_bytes()
    found = json.loads(cli("explain", ratio.folder, "--json").stdout)
    assert found == ratio.explain()
    (only,) = found["combinations"]
    assert (only["name"], only["weights"], only["log"]) == ("a / b", {"a": 1, "b": -1}, True)
    assert only["range"] == pytest.approx([0.97, 1.03], abs=0.002)
    assert only["left"] == pytest.approx(np.log(1.03 / 0.97) / np.log(9), rel=0.15)
    a, b = np.random.default_rng(0).uniform(1, 3, (2, 10**6))
    right = {"y": 1 / np.mean(np.abs(a / b - 1) < 0.03), "w": 2 / 0.6, "idle": 1}
    assert found["targets"] == pytest.approx(right, rel=0.25)
    assert list(found["targets"]) == list(right)
    # The region leaves c a width of 0.6, and 0.3 d has the same.
    assert found["importance"]["z"] == pytest.approx({"a": 0, "b": 0, "c": 0.5, "d": 0.5}, abs=0.05)
    assert found["importance"]["y"] == pytest.approx({"a": 0.5, "b": 0.5, "c": 0, "d": 0}, abs=0.05)
    assert found["pulls"] == found["warnings"] == found["notes"] == []
    text = " ".join(cli("explain", ratio.folder).stdout.split())
    assert text.startswith(("a / b is 0.969 to 1.03", "a / b is 0.97 to 1.03"))
    assert "Alone, 'c' is 1.6" in text
    assert "Known only in combination: 'a', 'b'." in text
    assert "Hardly narrowed, and in no such combination: 'd'." in text
    assert "Without 'idle' it would grow by under a tenth." in text
    assert (ratio.folder / "study.db").read_bytes() == before


def test_other_outputs_are_emulated_on_request(ratio, cli):
    shares = ratio.explain(["unlisted", "curve"])["importance"]
    assert shares["unlisted"]["d"] > 0.95
    assert shares["curve"]["c"] > 0.95
    assert "'unlisted'" in cli("explain", ratio.folder, "--output", "unlistd", status=2).output


def test_the_report_has_the_section_near_its_top_with_each_figure(ratio, tmp_path, monkeypatch):
    monkeypatch.setattr(report_page, "SECTIONS", report_page.SECTIONS[:5])
    page = ratio.report(tmp_path / "r.html", figures=tmp_path, format="svg").read_text()
    assert page.index("<h2>What was learned") < page.index("<h2>Ranges")
    assert "a / b is 0.9" in page
    assert all((tmp_path / f"{n}.svg").exists() for n in ("combinations", "importance", "targets"))
    bars = hmwave.plots.targets(ratio).axes[0].patches
    factors = list(ratio.explain()["targets"].values())
    assert np.exp([bar.get_width() for bar in bars]) == pytest.approx(factors)


@pytest.mark.parametrize(("gap", "pulls"), [(0.4, True), (0.0, False)])
def test_two_readings_of_one_thing_pull_only_if_they_disagree(new_study, gap, pulls):
    targets = {
        name: {"value": 1 + side * gap / 2, "sd": 0.1} for name, side in (("y", 1), ("z", -1))
    }
    study = new_study("abc", targets | {"w": {"value": 0.5, "sd": 0.1}})
    run(study, lambda p: {"y": p["a"] + p["b"], "z": p["a"] + p["b"], "w": p["c"]})
    found = study.explain()
    assert [pull["targets"] for pull in found["pulls"]] == [["y", "z"]] * pulls
    assert any("pull against each other" in line for line in found["summary"]) == pulls
    assert len(hmwave.plots.targets(study).axes) == 1 + pulls


def test_without_the_only_target_that_a_cliff_spoils_the_far_side_is_back(new_study):
    targets = {"y": {"value": 0.3, "sd": 0.02}, "z": {"value": 0.5, "sd": 0.05}}
    study = new_study("ab", targets, waves={"initial": 50})
    run(study, lambda p: {"y": 900 if p["a"] > 0.6 else p["a"] + 0.01 * p["b"], "z": p["b"]})
    assert current_fit(study._workspace()).predictive.split
    assert study.explain()["targets"] == pytest.approx({"y": 1 / 0.12, "z": 1 / 0.3}, rel=0.25)
    assert study.what_if(without="y")["nroy_fraction"] == pytest.approx(0.3, rel=0.1)


@pytest.fixture(scope="module")
def star(tmp_path_factory):
    """Each target fixes one parameter, to within its width."""
    targets = {name.upper(): {"value": 0.5, "sd": width / 6} for name, width in WIDTHS.items()}
    study = hmwave.Study.create(
        tmp_path_factory.mktemp("s"), dict.fromkeys(WIDTHS, (0, 1)), targets
    )
    return run(study, lambda p: {name.upper(): value for name, value in p.items()})


@pytest.mark.parametrize("is_weighed", [True, False])
@pytest.mark.accuracy
def test_a_small_factor_holds_beside_a_huge_one(star, monkeypatch, is_weighed):
    if not is_weighed:  # as in a region so curved that no density fits it
        monkeypatch.setattr(ImportanceSample, "volume_if_surer", lambda *_: None)
    right = {name.upper(): 1 / width for name, width in WIDTHS.items()}
    assert star.explain()["targets"] == pytest.approx(right, rel=0.25 if is_weighed else 0.6)


def test_a_sweep_holds_where_the_region_is_tiny(star):
    """Chains that strayed from one region on the way to the next would lose its volume."""
    scales, percentages = hmwave.plots.tolerance(star).axes[0].lines[0].get_data()
    right = 100 * np.prod(list(WIDTHS.values())) * scales**3
    assert percentages == pytest.approx(right, rel=0.35)


@pytest.mark.accuracy
def test_a_part_that_only_one_target_rules_out_counts_though_it_is_far_away(new_study):
    targets = {"y": {"value": 0.25, "sd": 0.002}, "z": {"value": 0.5, "sd": 0.01}, "w": {"min": 0}}
    study = new_study({"a": (-1, 1), "b": (0, 1)}, targets)
    run(study, lambda p: {"y": p["a"] ** 2, "z": p["b"], "w": p["a"]})
    assert study.explain()["targets"]["w"] == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("count", [3, 14])
def test_one_hearing_gives_the_verdict_of_each_region_without_a_target(new_study, count):
    slopes = np.random.default_rng(0).normal(size=(count, 3))
    targets = {f"y{j}": {"value": 0, "sd": 0.1} for j in range(count)}
    study = new_study("abc", targets, waves={"initial": 12}, emulator={"samples": 2})
    run(
        study,
        lambda p: dict(zip(targets, np.sin(slopes @ np.subtract([*p.values()], 0.5)), strict=True)),
    )
    fit = current_fit(study._workspace())
    points = np.random.default_rng(1).normal(0.5, 0.15, (1500, 3)).clip(0, 1)
    found = Hearing(fit).energies(points) == 0
    assert found[:, 1:].sum() > count * found[:, 0].sum() > 0
    regions = [fit.region(), *(revised(fit, without=[j]).region() for j in range(count))]
    for own, region in zip(found.T, regions, strict=True):
        assert np.mean(own != (region.energy(points, draws=2) == 0)) < 0.005


def test_with_a_covariance_each_target_leaves_the_joint_test_too(tmp_path):
    (tmp_path / "c.csv").write_text(",y,z\ny,0.0025,0.002\nz,0.002,0.0025\n")
    targets = {"y": {"value": 0.5}, "z": {"value": 0.5}}
    box = dict.fromkeys("ab", (0, 1))
    study = hmwave.Study.create(tmp_path, box, targets, errors={"covariance": "c.csv"})
    run(study, lambda p: {"y": p["a"], "z": p["b"]})
    today = study.status()["waves"][-1]["nroy_fraction"]
    assert today < 0.06
    assert study.explain()["targets"]["y"] * today == pytest.approx(0.3, rel=0.2)
    assert study.what_if(without="y")["nroy_fraction"] == pytest.approx(0.3, rel=0.1)
    assert study.what_if(scale=2)["nroy_fraction"] == pytest.approx(4 * today, rel=0.15)
    with pytest.raises(hmwave.InputError, match=r"comes from the covariance in c\.csv"):
        study.what_if(targets={"y": {"sd": 1}})


def test_what_is_left_out_is_named(new_study):
    parameters = {"a": (0, 1), "soil": {"choices": ["clay", "sand"]}}
    parameters["b"] = {"range": (0, 1), "prior": "normal", "mean": 0.5, "sd": 0.01}
    study = new_study(parameters, {"y": {"value": 0.5, "sd": 0.1}}, outputs=["z", "flat"])
    run(study, lambda p: {"y": p["a"], "z": p["b"] + (p["soil"] == "sand") / 10, "flat": 2})
    found = study.explain()
    assert "no combination has 'soil'" in found["notes"][0]
    assert "by the priors" in found["notes"][1]
    assert found["importance"]["z"]["soil"] == pytest.approx(25 / 26, abs=0.03)
    assert not any(found["importance"]["flat"].values())


def test_studies_with_nothing_to_explain_say_why(new_study, cli):
    empty = run(new_study("a", {"y": {"value": 5, "sd": 0.01}}), lambda p: p["a"], 3)
    assert "The region is empty" in cli("explain", empty.folder, status=3).output
    untargeted = new_study("a", outputs=["y"])
    for command in ("explain", "what-if", "explore"):
        assert f"`{command}` needs targets" in cli(command, untargeted.folder, status=2).output


def test_a_factor_that_vague_emulators_swell_is_said_to_be_too_large(new_study):
    """The second output is smooth where the first is met, and rough elsewhere."""

    def rough(a, b):
        return b + np.maximum(a - 0.3, 0) * np.sin(40 * a * b)

    targets = {"y": {"value": 0.1, "sd": 0.02}, "z": {"value": 0.5, "sd": 0.02}}
    study = run(new_study("ab", targets), lambda p: {"y": p["a"], "z": rough(p["a"], p["b"])}, 3)
    found = study.explain()
    a, b = np.random.default_rng(0).random((2, 100_000))
    is_met = np.abs(rough(a, b) - 0.5) < 0.06
    right = is_met.mean() / (is_met & (np.abs(a - 0.1) < 0.06)).mean()
    assert found["targets"]["y"] > 1.25 * right
    assert found["targets"]["z"] == pytest.approx(1 / 0.12, rel=0.2)
    (note,) = found["notes"]
    assert note.startswith("The factor for 'y' is probably too large")
    assert "is probably too large" in study.explore().read_text()
