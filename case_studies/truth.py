"""Scoring a match against the true region of a simulator that is cheap to run."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

import hmwave

Simulator = Callable[[Mapping[str, Any]], Mapping[str, Any]]

_STRATA = [0, 3, 4, 6, 12, 40, 100, np.inf]  # of the true misfit, in sd
_A_STRATUM = 4000


def largest_misfit(
    simulate: Simulator,
    parameters: Mapping[str, Sequence[float]],
    targets: Mapping[str, Mapping[str, float]],
    x: np.ndarray,
    less: float = 0.0,
) -> np.ndarray:
    """How many sd each row of `x` is from its worst target. `simulate` must take arrays."""
    outputs = simulate(dict(zip(parameters, x.T, strict=True)))
    return (
        np.max([abs(outputs[k] - t["value"]) / t["sd"] for k, t in targets.items()], axis=0) - less
    )


@dataclass(frozen=True)
class Truth:
    """Reference points, whether each matches, and the share of the box that each stands for."""

    points: pd.DataFrame
    matches: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        simulate: Simulator,
        parameters: Mapping[str, Sequence[float]],
        targets: Mapping[str, Mapping[str, float]],
        uniform: int = 200_000,
    ) -> Self:
        """Uniform points, stratified by true misfit. `simulate` must take arrays.

        A stratum that too few of the `uniform` points fall in is sampled by annealing.
        """

        misfit = partial(largest_misfit, simulate, parameters, targets)
        rng, bounds = np.random.default_rng(0), np.array(list(parameters.values()), dtype=float)
        everywhere = rng.uniform(bounds[:, 0], bounds[:, 1], (uniform, len(bounds)))
        all_misfits = misfit(everywhere)
        points, weights = [], []
        for low, high in pairwise(_STRATA):
            x, values, each = everywhere, all_misfits, 1 / uniform
            if (values <= high).sum() < _A_STRATUM / 4:
                found = hmwave.sample_region(partial(misfit, less=high), bounds, _A_STRATUM, rng)
                x, values, each = found.points, misfit(found.points), found.fraction / _A_STRATUM
            within = x[(values > low) & (values <= high)]
            points.append(kept := within[: _A_STRATUM * (1 if high <= 12 else 3)])
            weights.append(np.full(len(kept), each * len(within) / max(len(kept), 1)))
        frame = pd.DataFrame(np.vstack(points), columns=list(parameters))
        return cls(frame, np.arange(len(frame)) < len(points[0]), np.concatenate(weights))

    @property
    def share(self) -> float:
        return float(self.weights[self.matches].sum())

    def score(self, study: hmwave.Study) -> dict[str, float]:
        """The share of the true region kept, intersection over union, and the volume kept."""
        kept = study.check(self.points)["nroy"].to_numpy()
        both = self.weights[kept & self.matches].sum()
        return {
            "recall": float(both / self.share),
            "overlap": float(both / self.weights[kept | self.matches].sum()),
            "volume": float(self.weights[kept].sum()),
        }
