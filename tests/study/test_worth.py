"""`worth`, against the Schur complement of a linear model."""

import io

import numpy as np
import pandas as pd
import pytest

import hmwave
from case_studies.benchmarks.learning import schur

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
DAYS = pd.date_range("2024-01-01", periods=21)
ANGLES = np.linspace(0, np.pi, 21)


def test_it_is_the_schur_complement_over_the_posterior_and_the_region():
    assert max(schur(seed=0)[0].values()) < 0.05


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    """Its series turns from a to b and on to −a. There are no targets."""
    box = dict.fromkeys("ab", (-1, 1)) | {"g": {"value": 9.8}}
    study = hmwave.Study.create(tmp_path_factory.mktemp("s"), box, outputs=["peak"])

    def simulate(p):
        level = p["a"] * np.cos(ANGLES) + p["b"] * np.sin(ANGLES)
        return {"peak": p["b"], "level": pd.Series(level, DAYS), "big": 100 + p["b"], "flat": 1}

    study.run(simulate, waves=1)
    return study


def test_a_series_has_a_row_a_point_and_a_figure_of_when_to_measure(turning, cli, tmp_path):
    words = ["worth", turning.folder, "peak", "--measure", "level=.5", "--measure", "a=0"]
    found = pd.read_csv(io.StringIO(cli(*words).stdout))
    assert found["variance_removed"].is_monotonic_decreasing
    shares = found.set_index("measurement")["variance_removed"]
    by_day = shares[[f"level[{day:%Y-%m-%d}]" for day in DAYS]]
    assert by_day.to_numpy() == pytest.approx(np.sin(ANGLES) ** 2 / (1 + 3 * 0.5**2), abs=0.05)
    assert shares["a"] < 0.01
    assert found["output"][0] == "level"

    bars, when = hmwave.plots.worth(turning, "peak", {"level": 0.5, "a": 0}).axes
    assert when.lines[0].get_ydata() == pytest.approx(100 * by_day.to_numpy())
    assert bars.get_yticklabels()[0].get_text() == found["measurement"][0]
    cli(*words, "--out", tmp_path / "when.pdf")
    assert (tmp_path / "when.pdf").read_bytes().startswith(b"%PDF")


def test_shares_points_and_whole_series_can_be_asked_of(turning):
    found = turning.worth("peak", {"big": "0.5%", "level[2024-01-11]": 0.5, "peak": 0.5})
    assert found["variance_removed"].tolist() == pytest.approx([0.58] * 3, abs=0.05)
    assert set(found["measurement"]) == {"big", "level[2024-01-11]", "peak"}
    whole = turning.worth("level", {"b": 0})["variance_removed"][0]
    assert whole == pytest.approx(np.mean(np.sin(ANGLES) ** 2), abs=0.04)


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("peak", "--measure"),
        ("peak --measure level", "needs the sd of its error"),
        ("peak --measure level=-1", "must be 0 or more"),
        ("peak --measure level=small", "a share such as"),
        ("peak --measure a=1 --measure a=2", "given twice"),
        ("peak --measure levl=1", "'level'"),
        ("pek --measure level=1", "'peak'"),
        ("peak --measure g=1", "'g' is fixed"),
        ("flat --measure a=1", "does not vary"),
        ("peak --measure a=1 --over nroy", "needs targets"),
    ],
)
def test_bad_questions_name_the_cause(turning, cli, words, says):
    assert says in " ".join(cli("worth", turning.folder, *words.split(), status=2).output.split())


def test_it_says_when_a_candidate_cannot_be_emulated(new_study):
    study = new_study("ab", outputs=["y"])
    study.run(lambda p: {"y": p["a"], "rough": np.sin(1e4 * p["a"] * p["b"])}, waves=1)
    with pytest.warns(hmwave.HmwaveWarning, match="The emulators of 'rough' are vague"):
        study.worth("y", {"rough": 0.1, "b": 0.1})


def test_noise_is_in_both_the_forecast_and_the_measurement(new_study):
    def simulate(p, seed):
        y, z = p["a"] + np.random.default_rng(seed).normal(0, 12**-0.5, 2)
        return {"y": y, "z": z}

    study = new_study("a", outputs=["y", "z"], waves={"initial": 400, "replicates": 10})
    study.run(simulate, waves=1)
    with pytest.warns(hmwave.HmwaveWarning, match="of the variance of 'y' is noise"):
        found = study.worth("y", {"a": 0, "z": 0})
    assert found["variance_removed"].tolist() == pytest.approx([0.5, 0.25], abs=0.07)
