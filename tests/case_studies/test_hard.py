"""The hard simulators against general solvers, and the benchmarks that use them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from case_studies.benchmarks import hard, held_out
from case_studies.benchmarks.problems import HARD


def solved(slope, start, times):
    return solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-11).y


def observed(name):
    return {output: target["value"] for output, target in HARD[name].targets.items()}


def test_kinetics_solves_its_equations():
    _, b, c = solved(
        lambda _, s: [-1.4 * s[0], 1.4 * s[0] - 0.32 * s[1], 0.12 * s[1]], [100, 0, 0], [4, 12]
    )
    outputs = observed("kinetics")
    assert [outputs[k] for k in ("B_4", "B_12", "C_4", "C_12")] == pytest.approx([*b / 8, *c])


def test_cycles_solves_its_equations():
    def slope(_, state):
        return state * [0.55 - 0.028 * state[1], 0.024 * state[0] - 0.8]

    expected = solved(slope, [30, 4], [3, 6, 9, 12, 15]).T.ravel()
    assert list(observed("cycles").values()) == pytest.approx(expected, rel=1e-4)


def test_seirs_solves_its_equations():
    def slope(t, state):
        s, e, i, r = state
        infected = np.interp(t, [0, 100, 180], [0.214, 0.107, 0.428]) * s * i / state.sum()
        flows = [4.6e-5 * state.sum() - infected + 0.0027 * r, infected - 0.143 * e]
        return np.array([*flows, 0.143 * e - 0.091 * i, 0.071 * i - 0.0027 * r]) - 3.6e-5 * state

    expected = solved(slope, [900, 100, 0, 0], [25, 40, 100, 200, 300, 350])[2:].T.ravel()
    assert list(observed("seirs").values()) == pytest.approx(expected, rel=1e-3)


def test_an_even_aquifer_has_a_parabola_for_its_heads():
    x = np.arange(1, 10) / 10
    heads = hard.aquifer(dict.fromkeys(hard.numbered("x", 20), np.log(2)))
    assert list(heads.values()) == pytest.approx(1 - x + x * (1 - x))


def test_held_out_runs_of_a_real_noisy_ensemble_are_covered(data):
    (scores,) = held_out.split(str(data), "social care", 100, seed=20)
    assert scores["coverage"] > 0.97
    assert scores["error"] < 0.25
    assert (scores["lost"], scores["matches"] > 20) == (0, True)
