"""Calibration, trust and the stopping rule, on cases whose answers are known by construction."""

from types import SimpleNamespace

import numpy as np
import pytest

from hmwave.emulate.calibration import UniformFactor
from hmwave.emulate.protocol import Mixture
from hmwave.fit.model import checked
from hmwave.fit.stored import StoredModel
from hmwave.match.verdict import has_converged
from tests.emulate.helpers import single

X = np.linspace(0, 1, 40)[:, None]
Y = 100 * X


def process_with(errors, sd=1.0):
    """A process that misses its left-out runs by these errors."""
    y = Y[: len(errors), 0]
    left_out = Mixture((y - errors)[None], np.full((1, len(y)), sd**2))
    return SimpleNamespace(y=y, noisy=False, leave_one_out=lambda: left_out)


def verdict_on(process, allowance=0.0):
    stored = StoredModel(0, np.arange(len(process.y)), np.array([0]))
    return checked(stored, single(process), process.y[:, None], np.array([allowance]))


def beyond(count, size):
    return np.where(np.arange(40) < count, size, 0.5)


@pytest.mark.parametrize(
    ("worst", "unit", "widening"), [(2.9, 0, 1), (6, 0, 2), (15, 0, 5), (15, 30, 4), (6, 30, 1)]
)
def test_the_sd_widens_to_put_the_worst_run_at_three(worst, unit, widening):
    process = process_with(beyond(1, worst))
    assert UniformFactor.of(process, unit / 10).factor == pytest.approx(widening**2)
    assert verdict_on(process, unit / 10).worst_factor == pytest.approx([widening])


@pytest.mark.parametrize(
    ("errors", "sd", "trusted"),
    [
        (beyond(8, 3.1), 1, True),
        (beyond(9, 3.1), 1, False),
        (0.95 * (Y - Y.mean())[:, 0], 50, True),
        (1.05 * (Y - Y.mean())[:, 0], 50, False),
        (beyond(1, 1e4), 50, True),
        (np.zeros(5), 1, True),
        (np.zeros(4), 1, False),
    ],
)
def test_an_emulator_fails_if_overconfident_or_useless_or_untested(errors, sd, trusted):
    assert verdict_on(process_with(errors, sd)).trusted.tolist() == [trusted]


@pytest.mark.parametrize(
    ("largest_sd", "sure", "fractions", "expected"),
    [
        (0.1, 1.0, [0.1], False),
        (0.29, 0.91, [0.3, 0.1], True),
        (0.29, 0.89, [0.3, 0.1], False),
        (0.31, 1.0, [0.3, 0.1], False),
        (0.1, 1.0, [0.0, 0.1], False),
        (0.1, 1.0, [0.1, 0.19], True),
        (0.1, 1.0, [0.1, 0.21], False),
        (2.0, 0.91, [0.1, 0.109, 0.105], True),
        (2.0, 0.89, [0.1, 0.109, 0.105], False),
        (2.0, 0.9, [0.1, 0.111, 0.105], False),
        (2.0, 0.9, [0.1, 0.1], False),
    ],
)
def test_stopping_rule(largest_sd, sure, fractions, expected):
    assert has_converged(largest_sd, sure, fractions) == expected


@pytest.mark.filterwarnings("ignore::hmwave.HmwaveWarning")
@pytest.mark.parametrize(("frequency", "waves"), [(1, 2), (400, 10)])
def test_a_study_stops_when_it_knows_its_region_and_not_before(new_study, frequency, waves):
    settings = {"waves": {"initial": 8, "size": 2}, "emulator": {"samples": 2}}
    study = new_study("a", {"y": {"value": 0.5, "sd": 0.02}}, **settings)
    status = study.run(lambda p: np.sin(frequency * p["a"] ** 2 + p["a"]))
    assert (len(status["waves"]), status["verdict"] == "converged") == (waves, waves == 2)
