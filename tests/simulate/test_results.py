"""What a simulator gives is read as it was meant, or the run fails and says why."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.simulate.job import Job, evaluate
from hmwave.simulate.printed import read_printed
from hmwave.simulate.results import read_results


@pytest.fixture
def printed(tmp_path):
    def read(text, outputs=("flow",), encoding="utf-8"):
        (tmp_path / "stdout.txt").write_text(text, encoding)
        job = Job(tmp_path, 1, {}, outputs)
        return evaluate(lambda _: read_results(tmp_path / "stdout.txt", job), job)[0]

    return read


@pytest.mark.parametrize(
    "line",
    [
        "flow = 0.59 (converged)",
        "flow = 0.59 m3/s",
        "flow = 0.59 1/s",
        "flow: 0.59 +/- 0.01",
        "flow (m3/s) = 0.59",
        "FLOW = 5.9D-01  # in 12 steps",
        "flow = 0,59",
        "flow 0.59 m3/s",
        "flow,0.59",
        "flow ....... 0.59",
        "The flow is 0.59.",
        "Final flow = 0.59",
        "[12:00:01] iter 7: flow=0.59, mass=2",
        '{"flow": 0.59}',
        "\x1b[32mflow = 0.59\x1b[0m",
        "flow = 0.4\rflow = 0.59",
        "flow = 0.59\n10 20\n30 40",
        "flow = 0.59\nflow solver finished\nflow residual = 1e-9\noutflow = 3\nd_flow = 4",
        "flow = 0.59 " + "-" * 400,
    ],
)
def test_the_last_value_counts(printed, line):
    assert printed(f"flow = 0.35\n{line}\ndone\n").outputs["flow"] == 0.59


@pytest.mark.parametrize(
    "line",
    [
        "flow = 1,234",
        "flow = 1 234.5",
        "flow = 0.59 0.61",
        "flow = 5.9 x 10^-1",
        "flow = 0.59e",
        "flow = 0.4 -> 0.59",
        "flow = diverged",
        "flow =",
        "flow mass\n0.59 2",
    ],
)
def test_a_doubtful_last_value_fails_the_run(printed, line):
    outcome = printed(f"flow = 0.35\n{line}\n")
    assert not outcome.outputs
    assert line.splitlines()[0] in outcome.reason


def test_other_spellings_and_names(printed):
    outcome = printed(
        "Y = 1,234.5\n10 20\nz = 0.5771-104\nw = NaN\nextra = 3", ("y", "z", "w"), "utf-16"
    )
    assert (outcome.outputs, outcome.blank) == ({"y": 1234.5, "z": 0.5771e-104, "extra": 3}, ["w"])
    both = ("r", "R", "flow", "peak flow")
    assert printed("r=1\nR=2\nflow=3\npeak flow=4", both).outputs == dict(
        zip(both, (1, 2, 3, 4), strict=True)
    )
    assert printed("mass,flow,2020\n1,0.5,3").outputs["flow"] == 0.5
    doubted = printed("flow = 1\nmax flow = 2")
    assert doubted.outputs["flow"] == 1
    assert "max flow = 2" in doubted.doubts["flow"]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4),
    st.sampled_from(["", " kg", " (ok)", ";"]),
)
def test_any_printed_number_reads_back(values, tail):
    assert (
        read_printed("\n".join(f"y = {v!r}{tail}" for v in values), ["y"], "out")["y"] == values[-1]
    )


@pytest.mark.parametrize(
    "value", [np.ma.masked, np.ma.array([1.0], mask=True), [np.ma.masked], pd.NA, None]
)
def test_a_masked_value_is_missing(tmp_path, value):
    outcome, _ = evaluate(lambda _: {"y": 1, "z": value}, Job(tmp_path, 1, {}, ("y", "z")))
    assert (outcome.outputs, outcome.blank) == ({"y": 1}, ["z"])


def test_a_function_may_spell_a_name_otherwise(tmp_path):
    job = Job(tmp_path, 1, {"K": 1}, ("mass", "a  b", "k"))
    outcome, _ = evaluate(lambda _: {"Mass": [0.4], "a b ": 2, "K": 1}, job)
    assert outcome.outputs == {"mass": 0.4, "a  b": 2}
