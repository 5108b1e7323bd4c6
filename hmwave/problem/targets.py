"""Observations to match, and their form as arrays on the emulated scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from hmwave.problem.section import Number, Section, Spread

_ONE_SIDED_UNIT = 0.05  # of the output's spread over the runs


def _on_log_scale(
    low: float, high: float, spread: float, cutoff: float
) -> tuple[float, float, float]:
    """A transform changes how an output is emulated, never which outputs match.

    On the log scale the band is lopsided, so the lower end moves to keep the band exact.
    """
    reach = cutoff * spread
    floor = math.log(low - reach) if low > reach else -math.inf
    log_reach = math.log1p(reach / (low if high == math.inf else high))
    return min(floor + log_reach, math.log(high)), math.log(high), log_reach / cutoff


class Target(Section):
    """A value with its sd, or an interval. Everything is in the output's own units."""

    value: Number | None = None
    sd: Spread = 0.0
    discrepancy: Spread = 0.0
    min: Number | None = None
    max: Number | None = None
    transform: Literal["none", "log"] = "none"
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

    def emulated(self, cutoff: float) -> tuple[float, float, float]:
        """Lower end, upper end and spread on the emulated scale."""
        low, high = self.ends
        if self.transform == "none":
            return low, high, self.spread
        return _on_log_scale(low, high, self.spread, cutoff)


@dataclass(frozen=True, eq=False)
class Bands:
    """Targets as arrays, one element an output, on the emulated scale.

    An output matches within `cutoff` spreads of [lower, upper]. `unit` is the yardstick for
    ranking runs, adding scores and stopping: the spread, where that is not zero by design.
    """

    lower: np.ndarray
    upper: np.ndarray
    spread: np.ndarray
    unit: np.ndarray
    cutoff: float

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
        return cls(lower, upper, spread, unit, cutoff)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, columns: np.ndarray) -> "Bands":
        lower, upper = self.lower[columns], self.upper[columns]
        return Bands(lower, upper, self.spread[columns], self.unit[columns], self.cutoff)

    def logged(self) -> "Bands":
        """The same bands for the outputs' logarithms. The targets must be above zero."""
        ends = zip(self.lower, self.upper, self.spread, strict=True)
        lower, upper, spread = np.array([_on_log_scale(*one, self.cutoff) for one in ends]).T
        unit = np.log1p(self.unit / np.where(np.isinf(self.upper), self.lower, self.upper))
        return Bands(lower, upper, spread, unit, self.cutoff)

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
