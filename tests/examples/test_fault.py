import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hmwave.examples import fault


def rates(h, k_good, k_poor):
    return fault.simulate({"h": h, "k_good": k_good, "k_poor": k_poor})


@settings(max_examples=12)
@given(st.floats(0, 60), st.floats(100, 200), st.floats(0, 50))
@example(50, 200, 50)
@example(60, 200, 50)
@example(12.5, 200, 0)
def test_water_and_oil_balance_and_saturations_stay_physical(h, k_good, k_poor):
    reservoir = fault.Reservoir(h, k_good, k_poor)
    reservoir.advance(months=36)
    displaced = reservoir.capacity @ reservoir.s
    assert reservoir.oil_produced == pytest.approx(displaced, rel=1e-6, abs=0.1)
    assert reservoir.produced.sum() == pytest.approx(reservoir.injection_rate, abs=1e-4)
    assert reservoir.water_injected >= displaced - 0.1
    assert np.all(np.abs(reservoir.s - 0.5) <= 0.5 + 1e-6)


def test_all_injected_water_is_in_place_before_it_reaches_the_producer():
    reservoir = fault.Reservoir(10.4, 131.6, 1.3)
    reservoir.advance(months=6)
    assert reservoir.water_injected > 1e5
    assert reservoir.capacity @ reservoir.s == pytest.approx(reservoir.water_injected, rel=1e-9)


def test_uniform_sand_without_gravity_follows_buckley_and_leverett(monkeypatch):
    monkeypatch.setattr(fault, "POROSITY", np.full(12, 0.3))
    monkeypatch.setattr(fault, "OIL_GRADIENT", fault.WATER_GRADIENT)
    reservoir = fault.Reservoir(0, 100, 100)
    reservoir.advance(months=12)
    flooded = reservoir.water_injected / (0.6 * 0.3 * 1000 * 1000 * 60 / 5.614583)

    # f = M s² / (M s² + (1 − s)²) with M = 1.6. Welge's tangent puts the front at 1 / √(1 + M).
    s = np.linspace(1, 1 / np.sqrt(2.6), 500)
    reached = flooded * 3.2 * s * (1 - s) / (1.6 * s**2 + (1 - s) ** 2) ** 2
    x = (np.arange(100) + 0.5) / 100
    exact = np.interp(x, reached, s, right=0)
    found = reservoir.s.reshape(100, 12).T
    assert 0.3 < reached[-1] < 0.8
    assert np.abs(found - exact).mean() < 0.015  # first order, on 100 cells
    assert x[np.argmax(found[0] < s[-1] / 2)] == pytest.approx(reached[-1], abs=0.02)


def test_the_first_rate_follows_darcy_and_peaceman():
    flow_capacity = 0.001127 * 100 * 60 / 2  # k·h / μ
    wells = 2 * np.log(0.14 * np.hypot(10, 1000) / 0.25) / (2 * np.pi)
    drop = 2000 + 30 * (62.4 - 50) / 144  # the injector holds water and the producer oil
    expected = flow_capacity * drop / (990 / 1000 + wells)
    assert fault.Reservoir(0, 100, 100).injection_rate == pytest.approx(expected, rel=1e-4)


# OPM Flow 2022.10. Its implicit monthly steps smear the front, and so raise the oil rates.
@pytest.mark.parametrize(
    ("point", "monthly_steps", "two_day_steps"),
    [
        ((10.4, 131.6, 1.3), (370, 197, 1682), (313, 181, 1686)),
        ((33, 131.6, 1.3), (534, 221, 1552), (421, 199, 1558)),
        ((10.4, 131.6, 25), (469, 233, 2187), (391, 209, 2215)),
    ],
)
def test_rates_agree_with_opm_flow(point, monthly_steps, two_day_steps):
    found = np.array(list(rates(*point).values()))
    assert np.all(np.abs(found / two_day_steps - 1) < [0.07, 0.05, 0.01])
    assert np.all(np.abs(found / monthly_steps - 1) < [0.27, 0.15, 0.015])


@pytest.mark.parametrize("point", [(60, 200, 50), (75, 200, 50), (55, 200, 0)])
def test_a_sealing_fault_stops_the_flow(point):
    assert list(rates(*point).values()) == pytest.approx([0, 0, 0], abs=0.01)


@pytest.mark.parametrize("point", [(-1, 150, 1), (10, np.nan, 1), (10, 150, np.inf)])
def test_unphysical_values_are_refused(point):
    with pytest.raises(ValueError, match="must be 0 or more"):
        rates(*point)


def test_the_study_files_targets_are_the_rates_at_the_truth():
    study = tomllib.loads(Path(fault.__file__).with_suffix(".toml").read_text())
    for name, rate in rates(10.4, 131.6, 1.3).items():
        assert study["targets"][name] == pytest.approx({"value": rate, "sd": 0.03 * rate}, abs=0.06)
