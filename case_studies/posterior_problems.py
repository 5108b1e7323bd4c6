"""The test functions of Sürer, Plumlee and Wild (2024), each with its exact posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc

import hmwave


@dataclass(frozen=True)
class Problem:
    """`function` maps the parameters, on the first axis, to the outputs. Priors are uniform."""

    function: Callable[[np.ndarray], Any]
    ranges: list[tuple[float, float]]
    values: list[float]
    variances: list[float]

    @property
    def names(self) -> list[str]:
        return [f"t{i + 1}" for i in range(len(self.ranges))]

    @property
    def outputs(self) -> list[str]:
        return [f"y{i + 1}" for i in range(len(self.values))]

    def create(self, folder: str | Path, **settings: Any) -> hmwave.Study:
        targets = {
            name: {"value": value, "sd": variance**0.5}
            for name, value, variance in zip(self.outputs, self.values, self.variances, strict=True)
        }
        parameters = dict(zip(self.names, self.ranges, strict=True))
        return hmwave.Study.create(folder, parameters, targets, **settings)

    def simulate(self, setting: dict[str, float]) -> dict[str, float]:
        outputs = self.function(np.array([setting[name] for name in self.names]))
        return dict(zip(self.outputs, map(float, outputs), strict=True))

    def likelihood(self, mean: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
        """Of outputs (m, c) that are known to within `variance`: the paper's equation 9."""
        return norm.pdf(self.values, mean, np.sqrt(np.add(self.variances, variance))).prod(axis=1)

    def exact(self, points: np.ndarray) -> np.ndarray:
        return self.likelihood(np.transpose(self.function(points.T)))

    def grid(self, count: int) -> np.ndarray:
        """The centres of `count` cells along each axis."""
        axes = [np.linspace(*ends, 2 * count + 1)[1::2] for ends in self.ranges]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    @cached_property
    def references(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights that average over the ranges. In 2-D, the paper's 50 × 50 grid.

        Its 10,000 uniform points would nearly all miss the posterior in 6-D and 10-D. These are
        thinned from half a million, and favour where the posterior is high.
        """
        if len(self.ranges) == 2:
            return self.grid(50), np.ones(2500)
        unit = qmc.Sobol(len(self.ranges), rng=0).random_base2(19)
        points = qmc.scale(unit, *np.transpose(self.ranges))
        exact = self.exact(points)
        chances = sum(exact**power / (exact**power).sum() for power in (0, 0.3, 1))
        chances = np.minimum(700 * chances, 1)
        kept = np.random.default_rng(0).random(len(points)) < chances
        return points[kept], 1 / chances[kept]

    def mad(self, study: hmwave.Study) -> float:
        """The mean absolute difference from the exact posterior, as a share of its mean."""
        points, weights = self.references
        found = study.predict(pd.DataFrame(points, columns=self.names))
        mean, sd = (found[[f"{y}_{kind}" for y in self.outputs]] for kind in ("mean", "sd"))
        exact = self.exact(points)
        error = self.likelihood(mean.to_numpy(), sd.to_numpy() ** 2) - exact
        return float(weights @ np.abs(error) / (weights @ exact))

    def total_variation(self, samples: pd.DataFrame) -> float:
        """Between the samples and the exact posterior, over 10 × 10 cells."""
        exact = self.exact(self.grid(1000)).reshape(10, 100, 10, 100).sum(axis=(1, 3))
        counts, _ = np.histogramdd(samples[self.names].to_numpy(), 10, self.ranges)
        return float(np.abs(counts / counts.sum() - exact / exact.sum()).sum() / 2)


def _quadratic(d: int, reach: float, variance: float) -> Problem:
    return Problem(
        lambda t: t * (t + t.sum(axis=0)) / 2, [(-reach, reach)] * d, [0] * d, [variance] * d
    )


PROBLEMS = {
    "banana": Problem(
        lambda t: [t[0], t[1] + 0.03 * t[0] ** 2], [(-20, 20), (-10, 5)], [0, 3], [100, 1]
    ),
    "bimodal": Problem(
        lambda t: [t[1] - t[0] ** 2, t[1] - t[0]],
        [(-6, 6), (-4, 8)],
        [0, 2],
        [0.2**-0.5, 0.75**-0.5],
    ),
    "unimodal": Problem(lambda t: [t[0] ** 2 + t[0] * t[1] + t[1] ** 2], [(-4, 4)] * 2, [-6], [4]),
    "unidentifiable": Problem(lambda t: t, [(-8, 8)] * 2, [0, 0], [100, 1]),
    "3-D": _quadratic(3, 4, 0.5),
    "6-D": _quadratic(6, 4, 0.5),
    "10-D": _quadratic(10, 2, 0.25),
    "himmelblau": Problem(
        lambda t: [(t[0] ** 2 + t[1] - 11) ** 2 + (t[0] + t[1] ** 2 - 7) ** 2],
        [(-5, 5)] * 2,
        [1],
        [1],
    ),
}
