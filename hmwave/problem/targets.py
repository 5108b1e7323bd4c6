"""Observations to match, and their form as arrays on the emulated scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from hmwave.problem.base import Number, Settings, Spread
from hmwave.problem.scale import Scale

_ONE_SIDED_UNIT = 0.05  # of the output's spread over the runs


class Target(Settings):
    """A value with its sd, or an interval. Everything is in the output's own units."""

    value: Number | None = None
    sd: Spread = 0.0
    discrepancy: Spread = 0.0
    min: Number | None = None
    max: Number | None = None
    transform: Literal["none", "log", "sqrt", "square", "logit"] = "none"
    compare: Literal["run", "mean"] = "run"
    units: str = ""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        interval = self.min is not None or self.max is not None
        if interval == (self.value is not None):
            raise ValueError("give either a value with its sd, or an interval with min and/or max.")
        if not interval and self.spread == 0:
            raise ValueError("sd and discrepancy are both zero, so nothing can match. Set one.")
        if interval and self.sd:
            raise ValueError("an interval takes no sd. Widen it, or set a discrepancy.")
        low, high = self.ends
        if interval and low >= high:
            raise ValueError(f"min ({low:g}) must be below max ({high:g}).")
        if self.transform == "log" and (high <= 0 or (high == math.inf and low <= 0)):
            raise ValueError('transform = "log" needs a target above 0. Remove the transform.')
        inside = [
            end for end in self.ends if 0 < end < (1 if self.transform == "logit" else math.inf)
        ]
        if self.transform not in ("none", "log") and not inside:
            where = "between 0 and 1" if self.transform == "logit" else "above 0"
            raise ValueError(
                f'transform = "{self.transform}" needs a target {where}. Remove the transform: '
                "a scale is then chosen from the runs."
            )
        return self

    @property
    def spread(self) -> float:
        return math.hypot(self.sd, self.discrepancy)

    @property
    def ends(self) -> tuple[float, float]:
        """The interval, which for a value is that one point."""
        if self.value is not None:
            return self.value, self.value
        low = -math.inf if self.min is None else self.min
        return low, math.inf if self.max is None else self.max

    def band(self, cutoff: float) -> tuple[float, float]:
        """The outputs that match."""
        low, high = self.ends
        return low - cutoff * self.spread, high + cutoff * self.spread

    @property
    def scale(self) -> Scale:
        """The scale that `transform` names."""
        return Scale(self.transform)

    def emulated(self, cutoff: float) -> tuple[float, float, float]:
        """Lower end, upper end and spread on that scale."""
        if not self.scale:
            return *self.ends, self.spread
        ends, reach = self.scale.band(np.array([self.ends]).T, np.array([cutoff * self.spread]))
        return ends[0, 0], ends[1, 0], reach[0] / cutoff


@dataclass(frozen=True, eq=False)
class Bands:
    """Targets as arrays, one element an output, on the emulated scale.

    An output matches within `cutoff` spreads of [lower, upper]. `unit` is the yardstick for
    ranking runs, adding scores and stopping: the spread, where that is not zero by design. A
    noisy simulator's noise joins the spread of a target that is `of_run`, and not of its mean.
    """

    lower: np.ndarray
    upper: np.ndarray
    spread: np.ndarray
    unit: np.ndarray
    cutoff: float
    of_run: np.ndarray

    @classmethod
    def of(cls, targets: Sequence[Target], outputs: np.ndarray, cutoff: float) -> Self:
        """`outputs` (runs, targets), with NaN where missing, give one-sided targets a unit."""
        lower, upper, spread = np.array([t.emulated(cutoff) for t in targets]).reshape(-1, 3).T
        unit = spread + (upper - lower) / 6
        for j in np.flatnonzero(np.isinf(unit)):
            seen = outputs[np.isfinite(outputs[:, j]), j]
            end = lower[j] if np.isfinite(lower[j]) else upper[j]
            scale = (seen.std() or abs(seen[0] - end)) if len(seen) else 0.0
            unit[j] = max(spread[j], _ONE_SIDED_UNIT * scale) or 1.0
        of_run = np.array([target.compare == "run" for target in targets], dtype=bool)
        return cls(lower, upper, spread, unit, cutoff, of_run)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, columns: np.ndarray) -> "Bands":
        lower, upper = self.lower[columns], self.upper[columns]
        spread, unit = self.spread[columns], self.unit[columns]
        return Bands(lower, upper, spread, unit, self.cutoff, self.of_run[columns])

    def on(self, scale: Scale) -> "Bands":
        """The same bands on a further scale, which must reach the targets."""
        if not scale:
            return self
        ends = np.array([self.lower, self.upper])
        (lower, upper), reach = scale.band(ends, self.cutoff * self.spread)
        unit = scale.step(ends, self.unit)
        return Bands(lower, upper, reach / self.cutoff, unit, self.cutoff, self.of_run)

    @property
    def centre(self) -> np.ndarray:
        """The value, an interval's middle, or a one-sided interval's end."""
        lower = np.where(np.isinf(self.lower), self.upper, self.lower)
        return (lower + np.where(np.isinf(self.upper), lower, self.upper)) / 2

    def beyond(self, outputs: np.ndarray) -> np.ndarray:
        """How far each output lies past its interval's nearer end; negative inside."""
        return np.maximum(self.lower - outputs, outputs - self.upper)

    def misfit(self, outputs: np.ndarray) -> np.ndarray:
        """Like implausibility with no emulator: at most `cutoff` exactly where outputs match."""
        past_band = self.beyond(outputs) - self.cutoff * self.spread
        return np.maximum(self.cutoff + past_band / self.unit, 0)
