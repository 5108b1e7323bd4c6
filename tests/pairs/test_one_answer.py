"""Every way of asking for one quantity gives the same answer, within Monte Carlo error.

The simulator is an epidemic whose cases span orders of magnitude, and it has enough runs for focus
levels. So no two emulators of it agree by luck.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import hmwave
from tests.pairs.brute_force import CUTOFF, ERRORS

pytestmark = pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
few = settings(max_examples=2, phases=[Phase.explicit, Phase.generate], report_multiple_bugs=False)
seeds = st.integers(0, 2**32)

RANGES = {"beta": (0.2, 3), "gamma": (0.05, 0.9)}
OBSERVED, LISTED, LAST_DAY = 5, 10, 60
LEVELS = [0.05, 0.5, 0.95]
DRAWS = 1000  # independent ones, which each way of asking must be worth


def epidemic(p):
    """The daily cases of an SIR model, among 10,000 people of whom five are infectious.

    Fast epidemics, which are far from the observation, are reported erratically. That spoils an
    emulator of all runs, so that focus levels do better.
    """
    susceptible = 9995.0
    infectious = 5.0
    cases = []
    for _ in range(LAST_DAY + 1):
        cases.append(susceptible * -np.expm1(-p["beta"] * infectious / 10_000))
        susceptible -= cases[-1]
        infectious += cases[-1] - p["gamma"] * infectious
    reported = np.exp(0.2 * max(p["beta"] - 1.5, 0) * np.sin(25 * p["gamma"]))
    return {"cases": reported * np.array(cases)}


VALUE = epidemic({"beta": 0.7, "gamma": 0.25})["cases"][OBSERVED]
SD = 0.1 * VALUE


def _run(folder):
    hmwave.Study.create(
        folder,
        RANGES,
        {"cases": {"at": [OBSERVED], "value": [VALUE], "sd": SD}},
        outputs=[f"cases[{LISTED}]"],
        waves={"initial": 20, "size": 12},
        emulator={"samples": 2},
    ).run(epidemic, waves=2)


@pytest.fixture(scope="module")
def outbreak(fitted_once):
    return fitted_once("outbreak", _run)


def uniform(count, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({name: rng.uniform(*ends, count) for name, ends in RANGES.items()})


@cache
def whole_series(study, over):
    return study.forecast("cases", over, level=0.9).set_index("at")


@cache
def predictions(study, over):
    """Forty equally likely values of each output, at each of many draws of the parameters."""
    draw = {"prior": lambda n: uniform(n, 0), "nroy": study.sample, "posterior": study.calibrate}
    return study.predict(draw[over](DRAWS), quantiles=(np.arange(40) + 0.5) / 40)


def test_the_study_has_focus_levels(outbreak):
    assert len(outbreak.diagnose()["outputs"][f"cases[{OBSERVED}]"]["levels"]) > 1


@pytest.mark.parametrize("over", ["prior", "nroy", "posterior"])
@few
@given(day=st.integers(LISTED + 1, 20))
@example(day=OBSERVED)
@example(day=LISTED)
@pytest.mark.accuracy
def test_forecasts_densities_and_predictions_agree(outbreak, over, day):
    name = f"cases[{day}]"
    band = ["lower", "median", "upper"]
    answers = {
        "the point": outbreak.forecast(name, over, level=0.9).loc[0, band],
        "the series": whole_series(outbreak, over).loc[day, band],
    }
    if day in (OBSERVED, LISTED):  # the others are emulated only for forecasts
        values = predictions(outbreak, over).filter(like=f"{name}_q")
        answers["predict"] = np.quantile(values, LEVELS)
    if day == LISTED:  # a density is slow, so one day stands for both
        stated = outbreak.density(name, over).attrs["quantiles"]
        answers["density"] = [row["value"] for row in stated if row["probability"] in LEVELS]
    table = pd.DataFrame({way: np.array(own, dtype=float) for way, own in answers.items()}, band)

    # On a scale like the logarithm the distribution is roughly normal. Its quantile at p = Φ(z),
    # from n draws, then has the standard error sd·√(p(1 − p)/n)/φ(z), and a difference √2 times it.
    scaled = np.arcsinh(table)
    z = norm.ppf(0.95)
    sd = (scaled.loc["upper"] - scaled.loc["lower"]).min() / (2 * z)
    error = sd * np.sqrt(2 * 0.05 * 0.95 / DRAWS) / norm.pdf(z)
    assert np.ptp(scaled.to_numpy(), axis=1).max() < ERRORS * error, f"{name}\n{table}"


@few
@given(seed=seeds)
def test_check_follows_from_predict(outbreak, seed):
    points = uniform(4000, seed)
    checked = outbreak.check(points)
    predicted = outbreak.predict(points, quantiles=[0.3, 0.7])
    mean, sd, low, high = (
        predicted[f"cases[{OBSERVED}]_{column}"] for column in ("mean", "sd", "q0.3", "q0.7")
    )
    likely = (low > VALUE - CUTOFF * SD) & (high < VALUE + CUTOFF * SD)
    assert likely.any()
    assert checked["nroy"][likely].all()

    # A mean and an sd describe a skewed prediction only where the sd is small. And implausibilities
    # agree only at the cutoff: on a log scale they change up to 1.7 times as fast beside it.
    past = np.abs(mean - VALUE) / np.hypot(sd, SD) - CUTOFF
    sure = sd < SD / 5
    near = sure & (past.abs() < 0.5)
    assert near.any()
    difference = checked["implausibility"] - CUTOFF - past
    assert (difference.abs() < 0.1 + 0.7 * past.abs())[near].all()
    assert checked["nroy"][sure & (past < -0.1)].all()
    # A chance of 0.2 keeps points up to 0.84 of the emulator's sd past the cutoff.
    assert not checked["nroy"][sure & (past > 0.1 + 0.84 / 5)].any()


@few
@given(count=st.integers(1, 3000))
@example(count=3000)
def test_every_sampled_point_passes_check(outbreak, count):
    checked = outbreak.check(outbreak.sample(count))
    assert checked["nroy"].sum() == count


@few
@given(seed=seeds)
def test_check_keeps_the_share_of_the_box_that_status_gives(outbreak, seed):
    kept = outbreak.check(uniform(20_000, seed))["nroy"]
    wave = outbreak.status()["waves"][-1]
    error = np.hypot(kept.sem(), np.ptp(wave["nroy_interval"]) / (2 * 1.96))
    assert kept.mean() == pytest.approx(wave["nroy_fraction"], abs=ERRORS * error)
