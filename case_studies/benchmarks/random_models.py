"""Stochastic simulators, each with the means and variances that define its true region."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator

import hmwave

Values = Mapping[str, Any]
Moments = list[tuple[np.ndarray, np.ndarray]]
"""For each mode, means and variances (points, outputs); NaN where it has under a 5% chance."""


@dataclass(frozen=True)
class RandomModel:
    """A problem whose observations, each with an sd of 1, are one run. Budgets count calls."""

    simulate: Callable[[Values, int], Values]
    moments: Callable[[Values], Moments]
    parameters: Mapping[str, Sequence[float]]
    observed: Mapping[str, float]
    initial: int
    later: int
    size: int

    def match(self, folder: Path | str, seed: int, **waves: Any) -> hmwave.Study:
        study = hmwave.Study.create(
            folder,
            self.parameters,
            {name: {"value": float(z), "sd": 1} for name, z in self.observed.items()},
            seed=seed,
            waves={"initial": self.initial, "size": self.size} | waves,
            emulator={"noisy": True},
        )
        study.run(self.simulate, waves=1 + self.later)
        return study

    def draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame({k: rng.uniform(a, b, n) for k, (a, b) in self.parameters.items()})

    def matches(self, points: pd.DataFrame) -> np.ndarray:
        """Whether, in some mode, each observation is within 3·√(v + 1) of the mean."""
        z, modes = list(self.observed.values()), self.moments({k: points[k].values for k in points})
        return np.any([(abs(z - m) <= 3 * np.sqrt(v + 1)).all(axis=1) for m, v in modes], axis=0)


def births(p: Values, seed: int) -> Values:
    """A linear birth–death process from 200, drawn exactly (Kendall 1948)."""
    rng, count, counts, b, d = np.random.default_rng(seed), 200, {}, p["b"], p["d"]
    for time, step in ((1, 1), (2, 1), (4, 2)):
        growth = np.expm1((b - d) * step) / (b - d) if b != d else step
        lines = rng.binomial(count, 1 - d * growth / (1 + b * growth))
        count = lines and lines + rng.negative_binomial(lines, 1 / (1 + b * growth))
        counts[f"n{time}"] = count
    return counts


def _births_moments(p: Values) -> Moments:
    b, d = p["b"][:, None], p["d"][:, None]
    g = np.exp((b - d) * [1, 2, 4])
    return [(200 * g, 200 * g * (g - 1) * (b + d) / (b - d))]


def _epidemics(p: Values, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Reed–Frost in 2,000 people from two cases: final sizes and largest generations."""
    susceptible = np.full(count, round(1998 * (1 - p["immune"])))
    size, peak, cases = np.full((3, count), 2)
    while cases.any():
        cases = rng.binomial(susceptible, -np.expm1(-p["R0"] * cases / 2000))
        susceptible, size, peak = susceptible - cases, size + cases, np.maximum(peak, cases)
    return size, peak


def outbreak(p: Values, seed: int) -> Values:
    rng = np.random.default_rng(seed)
    size, peak = rng.binomial(np.ravel(_epidemics(p, rng, 1)), p["reported"])
    return {"size": size, "peak": peak}


@functools.cache
def _outbreak_table() -> Callable[[np.ndarray], np.ndarray]:
    """By R0 and immunity: the chance of taking off, and then the means and variances."""
    rng, axes = np.random.default_rng(0), (np.linspace(1, 4, 46), np.linspace(0, 0.5, 16))
    table = np.zeros((*map(len, axes), 5))
    for i, j in np.ndindex(table.shape[:2]):
        both = np.array(_epidemics({"R0": axes[0][i], "immune": axes[1][j]}, rng, 3000))
        if (major := both[:, both[0] > 100]).size:
            table[i, j] = major.shape[1] / 3000, *major.mean(axis=1), *major.var(axis=1)
    return RegularGridInterpolator(axes, table)


def _outbreak_moments(p: Values) -> Moments:
    table, q = _outbreak_table()(np.column_stack([p["R0"], p["immune"]])), p["reported"][:, None]
    mean = np.where(table[:, :1] >= 0.05, table[:, 1:3], np.nan)
    return [(q * mean, q**2 * table[:, 3:] + q * (1 - q) * mean)]


def _traps_moments(p: Values) -> Moments:
    """Insects in three traps, whose counts are overdispersed."""
    reach = np.exp(-np.array([0, 1, 3]) / p["range"][:, None])
    mean = p["released"][:, None] * reach + p["wild"][:, None]
    return [(mean, mean + (p["clumping"][:, None] * mean) ** 2)]


def traps(p: Values, seed: int) -> Values:
    ((mean, _),), shape = (
        _traps_moments({k: np.array([v]) for k, v in p.items()}),
        p["clumping"] ** -2,
    )
    counts = np.random.default_rng(seed).negative_binomial(shape, shape / (shape + mean[0]))
    return {f"trap{i}": count for i, count in enumerate(counts)}


def _switch(p: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A cell that settles low or high: the chance of high, and the levels and sds of both."""
    a, b, c = (np.asarray(p[name]) for name in ("drive", "decay", "bias"))
    low = 40 + 120 * a * np.exp(-b)
    levels = np.array([low, low + 60 + 50 * np.sin(2 * b)])
    return 1 / (1 + np.exp(-9 * (c + 0.4 * a - 0.7))), levels, 0.03 * levels * (0.5 + c)


def switch(p: Values, seed: int) -> Values:
    rng, (chance, levels, sds) = np.random.default_rng(seed), _switch(p)
    mode = int(rng.random() < chance)
    return {"level": rng.normal(levels[mode], sds[mode])}


def _switch_moments(p: Values) -> Moments:
    chance, levels, sds = _switch(p)
    levels = np.where([chance <= 0.95, chance >= 0.05], levels, np.nan)
    return [(level[:, None], sd[:, None] ** 2) for level, sd in zip(levels, sds, strict=True)]


MODELS = {
    "births": RandomModel(
        births,
        _births_moments,
        {"b": (0.1, 1.2), "d": (0.05, 1)},
        {"n1": 281, "n2": 384, "n4": 760},
        200,
        3,
        100,
    ),
    "outbreak": RandomModel(
        outbreak,
        _outbreak_moments,
        {"R0": (1, 4), "immune": (0, 0.5), "reported": (0.2, 1)},
        {"size": 640, "peak": 135},
        400,
        3,
        200,
    ),
    "traps": RandomModel(
        traps,
        _traps_moments,
        {"released": (100, 1000), "range": (0.5, 4), "wild": (0, 100), "clumping": (0.02, 0.1)},
        {"trap0": 452, "trap1": 271, "trap2": 104},
        400,
        3,
        200,
    ),
    "switch": RandomModel(
        switch,
        _switch_moments,
        dict.fromkeys(["drive", "decay", "bias"], (0, 1)),
        {"level": 128},
        400,
        3,
        200,
    ),
}
