"""The published models against general solvers, and the benchmarks of finding matches."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

from case_studies.benchmarks import models, parts, published
from case_studies.benchmarks.problems import HARD


def test_the_panel_solves_the_diode_equation():
    a = 1.1 * 60 * 0.025693

    def current(volts):
        def balance(amps):
            inner = volts + 0.35 * amps
            return 0.2 * 8.9 - 2e-9 * np.expm1(inner / a) - inner / (300 / 0.2) - amps

        return brentq(balance, -100, 100)

    most = minimize_scalar(lambda volts: -volts * current(volts), bounds=(0, 40))
    outputs = published.panel(published.PANEL_TRUTH)
    found = [outputs[f"{name}_dim"] for name in ("current", "voltage", "power")]
    assert found == pytest.approx([current(0), brentq(current, 0, 40), -most.fun], rel=2e-4)


def test_the_glucose_test_solves_the_minimal_model():
    def slope(t, state):
        level, action = state
        insulin = 130 * np.exp(-0.07 * t)
        return [0.02 * (92 - level) - action * level, 0.025 * (6e-4 * insulin - action)]

    solved = solve_ivp(
        slope, (0, 180), [280, 0], t_eval=[30], events=lambda _, state: state[0] - 110, rtol=1e-9
    )
    outputs = published.glucose(published.GLUCOSE_TRUTH)
    assert outputs["G_30"] == pytest.approx(solved.y[0, 0], rel=1e-4)
    assert outputs["recovery"] == pytest.approx(solved.t_events[0][0], rel=1e-3)
    slow = published.GLUCOSE_TRUTH | {"basal": 130, "sensitivity": 1e-5}
    assert np.isnan(published.glucose(slow)["recovery"])


def test_a_model_is_loaded_from_a_folder_and_scored(tmp_path):
    (tmp_path / "slope.py").write_text(
        'PARAMETERS = {"a": [0, 1], "b": {"range": [1, 100], "scale": "log"}}\n'
        'TARGETS = {"y": {"value": 0.5, "sd": 0.01}}\n'
        "SIZE = 8\n"
        'def simulate(p): return p["a"]\n'
        "def excess(rows): return abs(rows[:, 0] - 0.5) - 0.03\n"
    )
    unit = np.random.default_rng(0).random((2, 500))
    np.savez(tmp_path / "true_matches.npz", slope=np.c_[0.47 + 0.06 * unit[0], 100 ** unit[1]])
    (scores,) = models.match(str(tmp_path), "slope", seed=0)
    assert min(scores["least_recall"], scores["precision"]) > 0.95
    assert scores["matches"] >= 20
    assert 0.8 < scores["spread"] < 1.6


def test_each_of_the_beacons_four_parts_holds_a_match():
    problem = HARD["beacon"]
    signs = [{"height": h, "current": c} for h in (-0.5, 0.5) for c in (-1.4, 1.4)]
    points = pd.DataFrame(signs).assign(east=0.35, north=0.6)
    assert parts.PARTS["beacon"](points).tolist() == [0, 1, 2, 3]
    for name, values in problem.simulate(points).items():
        assert values.tolist() == pytest.approx(4 * [problem.targets[name]["value"]])
