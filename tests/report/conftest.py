import shutil

import numpy as np
import pandas as pd
import pytest

import hmwave

SQUARE = {"a": (0, 1), "b": (0, 1)}
CUBE = SQUARE | {"c": (0, 1)}
A, X, SPEED = "$a_$", "<b>x</b>", "_скорость 温"
MASS, SCRIPT = "_mass", "<script>&amp;"


def _odd(p):
    mass = 1e5 * p[A] ** 0.5 * p[X] * (1 + p[SPEED])
    outputs = {MASS: mass, SCRIPT: 20 + 4 * p[X] + 10 * p[SPEED], "$\\frac$": p[SPEED]}
    return outputs if p[SPEED] < 0.85 else dict.fromkeys(outputs, np.nan)


def _series(p):
    values = p["p3"] * np.linspace(0, 1, 60) + p["p17"] * np.linspace(1, 0, 60) ** 2
    return {f"y{i}": value for i, value in enumerate(values)}


def _value(value, sd):
    return {"value": value, "sd": sd}


_HALVES = {f"p{i}": 0.5 for i in range(20)}

# name: parameters, targets, simulator, the runs of each wave, and other keys of the study file
_STUDIES = {
    "slab": (
        CUBE,
        {"sum": _value(1.0, 0.05), "loose": _value(0.5, 1.0)},
        lambda p: {"sum": p["a"] + p["b"] + p["c"], "loose": p["a"]},
        [20, 6],
        {"waves": {"criterion": "eci", "size": 4}},
    ),
    "speck": (
        CUBE,
        {"u": _value(0.9, 3e-4), "v": _value(0.6, 3e-4), "w": _value(0.2, 3e-4)},
        lambda p: {"u": p["a"] + p["b"], "v": p["b"], "w": p["c"]},
        [25],
        {},
    ),
    "thread": (SQUARE, {"y": _value(1, 1e-4)}, lambda p: {"y": p["a"] + p["b"]}, [15], {}),
    "odd": (
        {
            A: {"range": (1e-4, 1), "scale": "log", "units": "m²/s"},
            X: {"range": (1, 9), "integer": True},
            SPEED: {"range": (0, 1)},
        },
        {
            MASS: _value(3e4, 2e3) | {"transform": "log", "units": "kg"},
            SCRIPT: {"min": 35, "max": 45},
            "$\\frac$": {"max": 0.6},
        },
        _odd,
        [30],
        {},
    ),
    "line": (
        {"x": (0, 10)},
        {"y": _value(4, 0.1), "never": _value(0, 1), "flat": _value(1, 1)},
        lambda p: {"y": p["x"], "never": np.nan, "flat": 1.0},
        [8],
        {},
    ),
    "wide": (
        dict.fromkeys(_HALVES, (0, 1)),
        {name: _value(float(value), 0.03) for name, value in _series(_HALVES).items()},
        _series,
        [40],
        {},
    ),
    "fourteen": (
        SQUARE,
        {f"y{i}": _value(0.5, 1 if i else 0.03) for i in range(14)},
        lambda p: {f"y{i}": p["b" if i else "a"] for i in range(14)},
        [14],
        {},
    ),
    "beyond": (SQUARE, {"y": _value(3, 0.02)}, lambda p: {"y": p["a"] + p["b"]}, [12], {}),
    "free": (SQUARE, None, lambda p: {"y": p["a"] * p["b"]}, [12], {"outputs": ["y"]}),
    "field": (
        {"a": (0, 1)},
        None,
        lambda p: {"y": p["a"] * p["t"]},
        [12],
        {"controls": {"t": (0, 1)}, "field": {"table": "field.csv", "output": "y", "sd": 0.05}},
    ),
    "new": (SQUARE, {"y": _value(1, 0.1)}, None, [], {}),
}


def _make(folder, parameters, targets, simulate, waves, settings):
    (folder / "field.csv").write_text("t,y\n0.2,0.1\n0.8,0.4\n")
    study = hmwave.Study.create(folder, parameters, targets, emulator={"samples": 2}, **settings)
    space, rng = study._workspace().problem.inputs, np.random.default_rng(1)
    for count in waves:
        rows = space.settings(rng.random((count, space.dimension)))
        study.ingest(pd.DataFrame([row | simulate(row) for row in rows]))
    return folder


@pytest.fixture(scope="session")
def _made():
    return {}


@pytest.fixture
def example(_made, tmp_path_factory, tmp_path):
    """Opens a private copy of a fitted study, by name."""

    def copy(name):
        if name not in _made:
            _made[name] = _make(tmp_path_factory.mktemp(name), *_STUDIES[name])
        return hmwave.Study.open(shutil.copytree(_made[name], tmp_path / name))

    return copy
