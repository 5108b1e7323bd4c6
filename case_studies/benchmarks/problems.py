"""The benchmark problems. Each simulator takes numbers or arrays."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import hmwave
from case_studies.benchmarks import hard
from case_studies.truth import Simulator, Truth, largest_misfit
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

    def create(self, folder: Path | str, seed: int, **waves: Any) -> hmwave.Study:
        waves = {"initial": self.initial, "size": self.size} | waves
        return hmwave.Study.create(folder, self.parameters, self.targets, seed=seed, waves=waves)

    def match(self, folder: Path | str, seed: int, **waves: Any) -> hmwave.Study:
        study = self.create(folder, seed, **waves)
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


def _at_truth(
    simulate: Simulator,
    box: Mapping[str, tuple[float, float, float]],
    budget: tuple[int, int, int],
    **error: float,
) -> Benchmark:
    """A problem whose targets are its outputs at a true setting. `box` has (low, high, truth)."""
    targets = _observed(simulate({name: given[2] for name, given in box.items()}), **error)
    return Benchmark(simulate, {name: given[:2] for name, given in box.items()}, targets, *budget)


def _alike(stem: str, low: float, high: float, truths: Iterable[float]) -> dict[str, Any]:
    return {f"{stem}{i + 1}": (low, high, value) for i, value in enumerate(truths)}


_KINETICS = {
    "k1": (0.01, 20, 1.4),
    "k2": (0.001, 5, 0.12),
    "k3": (0.001, 5, 0.2),
    "D": (50, 150, 100),
    "V": (1, 50, 8),
}
_CYCLES = {
    "a": (0.2, 1.2, 0.55),
    "b": (0.01, 0.06, 0.028),
    "c": (0.3, 1.4, 0.8),
    "d": (0.01, 0.06, 0.024),
}
_RIDGE = _alike("x", -1, 1, 0.5 * np.sin(np.arange(30) ** 2))
_AQUIFER = _alike("x", -1.5, 1.5, 0.8 * np.sin(0.9 * np.arange(20)))
_ROBOT = _alike("angle", 0, 2 * np.pi, (1, 0.6, 0.5, 5.6)) | _alike(
    "length", 0, 1, (0.7, 0.6, 0.5, 0.6)
)
_SEIRS = {
    "b": (1e-5, 1e-4, 4.6e-5),
    "mu": (1e-5, 1e-4, 3.6e-5),
    "beta1": (0.2, 0.3, 0.214),
    "beta2": (0.1, 0.2, 0.107),
    "beta3": (0.3, 0.5, 0.428),
    "epsilon": (0.07, 0.21, 0.143),
    "alpha": (0.01, 0.025, 0.02),
    "gamma": (0.05, 0.08, 0.071),
    "omega": (0.002, 0.004, 0.0027),
}
_BINDING = {
    "K": (0.01, 10, 0.5),
    "Ki": (0.05, 20, 2),
    "rival": (0, 10, 4),
    "free": (0.02, 1, 0.4),
    "hill": (0.7, 4, 1.6),
}
_RESONANCE = {
    "m1": (0.5, 2, 1),
    "k1": (0.5, 4, 1.8),
    "c1": (0.05, 0.6, 0.2),
    "m2": (0.05, 0.4, 0.15),
    "k2": (0.05, 0.8, 0.25),
    "c2": (0.05, 0.3, 0.1),
}
_BUCKET = {
    "capacity": (20, 300, 90),
    "start": (0, 1, 0.5),
    "gauge": (0.6, 1.6, 1.1),
    "seepage": (0, 0.06, 0.01),
    "evaporation": (0, 4, 1.2),
    "release": (0.05, 0.9, 0.35),
}
_BEACON = {
    "east": (0, 1, 0.35),
    "north": (0, 1, 0.6),
    "height": (-0.55, 1.2, 0.5),
    "current": (-1.6, 2.5, 1.4),
}

HARD = {
    "kinetics": _at_truth(hard.kinetics, _KINETICS, (50, 5, 25), share=0.04),
    "ridge": _at_truth(hard.ridge, _RIDGE, (150, 2, 75), sd=0.02),
    "cycles": _at_truth(hard.cycles, _CYCLES, (40, 7, 20), share=0.05),
    "aquifer": _at_truth(hard.aquifer, _AQUIFER, (200, 2, 100), sd=0.01),
    "robot": _at_truth(hard.robot, _ROBOT, (80, 4, 60), share=0.02),
    "seirs": _at_truth(hard.seirs, _SEIRS, (90, 3, 45), share=0.017),
    "binding": _at_truth(hard.binding, _BINDING, (50, 3, 25), sd=0.01),
    "resonance": _at_truth(hard.resonance, _RESONANCE, (60, 4, 30), share=0.04),
    "bucket": _at_truth(hard.bucket, _BUCKET, (60, 3, 30), share=0.04),
    "beacon": _at_truth(hard.beacon, _BEACON, (40, 6, 20), share=0.03),
}


@functools.cache
def true_region(name: str) -> tuple[np.ndarray, float]:
    """A thousand uniform points of a problem's true region, and its share of the box."""
    problem = (BENCHMARKS | HARD)[name]
    excess = functools.partial(
        largest_misfit, problem.simulate, problem.parameters, problem.targets, less=3
    )
    region = hmwave.sample_region(excess, list(problem.parameters.values()), 4000, rng=0)
    return region.points[:1000], region.fraction


@functools.cache
def truth(name: str) -> Truth:
    problem = BENCHMARKS[name]
    return Truth.of(problem.simulate, problem.parameters, problem.targets)
