"""The benchmark problems. Each simulator takes numbers or arrays."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import hmwave
from case_studies.truth import Simulator, Truth
from hmwave.examples import borehole, franke, sirs

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Benchmark:
    """A problem, and its budget: the first design, then `later` waves of `size` runs."""

    simulate: Simulator
    parameters: Mapping[str, Sequence[float]]
    targets: Mapping[str, Mapping[str, float]]
    initial: int
    later: int
    size: int

    def match(self, folder: Path | str, seed: int, **waves: Any) -> hmwave.Study:
        waves = {"initial": self.initial, "size": self.size} | waves
        study = hmwave.Study.create(folder, self.parameters, self.targets, seed=seed, waves=waves)
        study.run(self.simulate, waves=1 + self.later)
        return study


def cliff(p: Values) -> Values:
    a, b, c = p["a"], p["b"], p["c"]
    over = a + 0.8 * b + 0.4 * c > 1.35
    return {
        "y1": np.where(over, 917, 350 + 120 * np.sin(2 * a + b) - 60 * c**2 + 40 * a * c),
        "y2": np.where(over, 917, 400 + 150 * a * b + 70 * np.cos(3 * c) - 50 * b),
    }


def goldstein(p: Values) -> Values:
    x, y = p["x"], p["y"]
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return {"f": (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)}


def trench(p: Values) -> Values:
    """A narrow valley that curves through four dimensions."""
    a, b, c, d = (p[name] for name in "abcd")
    return {
        "across": np.tanh(3 * (b - 0.2 - 2.4 * (a - 0.5) ** 2)) + 0.1 * d,
        "up": np.exp(c - 0.5 - 0.3 * np.sin(4 * a)) + 0.2 * b * d,
    }


def ripples(p: Values) -> Values:
    """An oscillation, whose region is several separate curves."""
    return {"f": np.sin(11 * p["a"] + 2 * p["b"]) * np.cos(7 * p["b"]) + 0.5 * p["a"]}


def sparse(p: Values) -> Values:
    """Twenty parameters, of which three matter and three matter a little."""
    main = 10 * np.sin(np.pi * p["x3"] * p["x11"]) + 20 * (p["x17"] - 0.5) ** 2
    return {"f": main + 0.3 * (p["x1"] + p["x8"] - p["x20"])}


def decay(p: Values) -> Values:
    """A damped oscillation, observed 40 times."""
    return {
        f"t{i}": p["level"] + p["size"] * np.exp(-p["rate"] * t) * np.cos(p["pitch"] * t)
        for i, t in enumerate(np.linspace(0.1, 4, 40))
    }


def growth(p: Values) -> Values:
    """Outputs that span orders of magnitude, and one that saturates."""
    load = np.exp(6 * p["a"] * p["b"] + 2 * p["c"] - 3 * p["d"] ** 2)
    return {"load": load, "share": 1 / (1 + np.exp(8 * (p["e"] - p["a"]) - 2 * p["c"]))}


def _cube(names: Sequence[str]) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(names, (0, 1))


def _observed(outputs: Values, sd: float = 0, share: float = 0) -> dict[str, dict[str, float]]:
    return {k: {"value": float(v), "sd": sd or share * float(v)} for k, v in outputs.items()}


_BOREHOLE = {
    "rw": (0.05, 0.15),
    "r": (100, 50000),
    "Tu": (63070, 115600),
    "Hu": (990, 1110),
    "Tl": (63.1, 116),
    "Hl": (700, 820),
    "L": (1120, 1680),
    "Kw": (9855, 12045),
}
_SIRS = {"b": (0.1, 0.8), "g": (0, 0.5), "w": (0, 0.05)}
_DECAY = {"level": (-0.5, 0.5), "size": (0.5, 2), "rate": (0.1, 1.5), "pitch": (1, 4)}

BENCHMARKS = {
    "franke": Benchmark(
        lambda p: {"f": franke.franke(p["x1"], p["x2"])},
        _cube(["x1", "x2"]),
        _observed({"f": 0.6}, 0.01),
        20,
        3,
        10,
    ),
    "borehole": Benchmark(borehole.simulate, _BOREHOLE, _observed({"flow": 120}, 1), 80, 2, 40),
    "sirs": Benchmark(
        sirs.simulate,
        _SIRS,
        _observed(sirs.simulate({"b": 0.45, "g": 0.2, "w": 0.02}), share=0.02),
        15,
        2,
        8,
    ),
    "cliff": Benchmark(
        cliff, _cube("abc"), _observed(cliff({"a": 0.4, "b": 0.4, "c": 0.5}), 2), 30, 4, 20
    ),
    "goldstein": Benchmark(
        goldstein, {"x": (-2, 2), "y": (-2, 2)}, _observed({"f": 60}, 15), 20, 5, 20
    ),
    "trench": Benchmark(
        trench, _cube("abcd"), _observed({"across": 0.05, "up": 1.05}, 0.01), 40, 4, 20
    ),
    "ripples": Benchmark(ripples, _cube("ab"), _observed({"f": 0.8}, 0.02), 20, 5, 10),
    "sparse": Benchmark(
        sparse, _cube([f"x{i}" for i in range(1, 21)]), _observed({"f": 11}, 0.1), 80, 2, 40
    ),
    "decay": Benchmark(
        decay,
        _DECAY,
        _observed(decay({"level": 0.1, "size": 1.2, "rate": 0.5, "pitch": 2.7}), 0.03),
        40,
        2,
        20,
    ),
    "growth": Benchmark(
        growth,
        _cube("abcde"),
        {"load": {"value": 4, "sd": 0.15}, "share": {"value": 0.8, "sd": 0.015}},
        50,
        4,
        25,
    ),
}


@functools.cache
def truth(name: str) -> Truth:
    problem = BENCHMARKS[name]
    return Truth.of(problem.simulate, problem.parameters, problem.targets)
