"""Observations to match, and their form as arrays on the emulated scale."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hmwave.axes.lookup import Period
from hmwave.problem.base import Count, Number, Positive, Settings, Spread
from hmwave.problem.distributions import Counts, DistributionName, Normal, distribution_named
from hmwave.scale import Scale

FILE_KEYS = (
    "columns",
    "where",
    "date_format",
    "decimal",
    "encoding",
    "sheet",
    "names",
    "transpose",
)
ESTIMATE = "estimate"
_SPREADS = {"sd", "discrepancy"}
_ONE_SIDED_UNIT = 0.05  # of the output's spread over the runs


def amount(key: str, given: Any, of: Any) -> Any:
    """An error, which may be given as a share `of` a value, such as "2%"."""
    if not isinstance(given, str):
        return given
    if not (share := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", given)):
        also = f' For a whole series it may be "{ESTIMATE}".' * (key == "discrepancy")
        raise ValueError(f'{key}: must be a number, or a share such as "2%", not {given!r}.{also}')
    return float(share[1]) / 100 * abs(of) if isinstance(of, int | float) else 0.0


class Target(Settings):
    """A value with its sd, or an interval. Everything is in the output's own units.

    An sd or discrepancy may be a pair: how far the simulator may be below, and above.
    With `undefined = "miss"`, a run that gives the output no value misses the target.
    A point of a series may have a `period`. One that was dated by a local midnight has the
    `utc_offset` of its zone in hours, so that it still names that day.
    `length`, `distribution` and an estimated discrepancy are explained in arrays.py. A value may
    stand for several `repeats` of a reading.
    """

    value: Number | None = None
    sd: Spread | tuple[Spread, Spread] = 0.0
    discrepancy: Spread | tuple[Spread, Spread] | Literal["estimate"] = 0.0
    length: Positive | None = None
    distribution: DistributionName = "normal"
    dispersion: Annotated[Positive, Field(ge=1e-6, le=1e12)] | None = None
    repeats: Count = 1
    min: Number | None = None
    max: Number | None = None
    transform: Literal["auto", "none", "log", "sqrt", "square", "logit"] = "auto"
    compare: Literal["run", "mean"] = "run"
    undefined: Literal["unknown", "miss"] = "unknown"
    units: str = ""
    period: Period | None = None
    utc_offset: Number = 0.0

    @model_validator(mode="before")
    @classmethod
    def _shares_as_amounts(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if isinstance(given.get("value"), list):
            raise ValueError("value: a list needs `at`, which says where each was observed.")
        for key in sorted(given.keys() & set(FILE_KEYS)):
            raise ValueError(f"{key}: says how to read a `file`. Name one, or remove it.")
        ends = [
            given.get("value", given.get(a, given.get(b)))
            for a, b in (("min", "max"), ("max", "min"))
        ]
        for key in _SPREADS & set(given):
            if key == "discrepancy" and given[key] == ESTIMATE:
                continue
            pair = given[key] if isinstance(given[key], list | tuple) else [given[key]] * 2
            if len(pair) != 2:
                raise ValueError(f"{key}: give one number, or two as in [below, above].")
            below, above = (amount(key, *both) for both in zip(pair, ends, strict=True))
            given = given | {key: below if below == above or below is above else (below, above)}
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        interval = self.min is not None or self.max is not None
        if interval == (self.value is not None):
            raise ValueError("give either a value with its sd, or an interval with min and/or max.")
        self._check_error_model()
        has_spread = any(self.sides) or self.is_estimated or isinstance(self.scatter, Counts)
        if not interval and not has_spread:
            zero = (
                " A share of zero is zero, so add a discrepancy. For counts, write "
                'distribution = "poisson" in place of an sd.'
            ) * (self.value == 0)
            raise ValueError(
                f"sd and discrepancy are both zero, so nothing can match. Set one.{zero}"
            )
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
        if self.transform not in ("auto", "none", "log") and not inside:
            where = "between 0 and 1" if self.transform == "logit" else "above 0"
            raise ValueError(
                f'transform = "{self.transform}" needs a target {where}. Remove the transform: '
                "a scale is then chosen from the runs."
            )
        return self

    def _check_error_model(self) -> None:
        named = f'distribution = "{self.distribution}"'
        if self.is_estimated and self.length:
            raise ValueError(
                f'discrepancy = "{ESTIMATE}" learns the length too. Remove `length`, or state the '
                "discrepancy's size."
            )
        if self.distribution == "negative-binomial" and not self.dispersion:
            raise ValueError(
                f"{named} needs `dispersion`, the k of its variance mean + mean² / k. If that is "
                f'unknown, use distribution = "poisson" with discrepancy = "{ESTIMATE}".'
            )
        if self.dispersion and self.distribution != "negative-binomial":
            raise ValueError('`dispersion` needs distribution = "negative-binomial". Add that.')
        if self.value is None:
            if self.distribution != "normal":
                raise ValueError(f"{named} is that of a value. Remove it from an interval.")
            return
        if self.lopsided and self.has_error_model:
            raise ValueError(
                "errors that differ below and above do not go with `length`, `distribution` or an "
                "estimated discrepancy. Give one sd and one discrepancy."
            )
        if self.distribution == "lognormal" and self.value <= 0:
            raise ValueError(
                f"{named} needs a value above 0, not {self.value:g}. Write such a reading as a "
                'limit, as in "<0.5", or as a gap.'
            )
        if isinstance(self.scatter, Counts):
            if self.sd:
                raise ValueError(
                    f"{named} sets the sd itself. Remove `sd`, or pass over a file's column of "
                    'them with columns = { sd = "" }.'
                )
            total = self.value * self.repeats
            if total < 0 or not math.isclose(total, round(total)):
                raise ValueError(
                    f"{named} needs a count, which is a whole number from 0, not {self.value:g}. "
                    'For amounts, use distribution = "lognormal".'
                )

    @property
    def scatter(self) -> Normal:
        """The `distribution` itself."""
        return distribution_named(self.distribution, self.dispersion)

    @property
    def is_estimated(self) -> bool:
        return self.discrepancy == ESTIMATE

    @property
    def stated_discrepancy(self) -> float | tuple[float, float]:
        return 0.0 if isinstance(self.discrepancy, str) else self.discrepancy

    @property
    def has_error_model(self) -> bool:
        """Whether its errors are more than an independent normal spread."""
        return bool(self.length or self.is_estimated or self.distribution != "normal")

    @property
    def is_plain_value(self) -> bool:
        """Whether it is a value, with the same errors below and above."""
        return self.value is not None and not self.lopsided

    @property
    def sides(self) -> tuple[float, float]:
        """The stated spread below, and above."""
        sd, discrepancy = (
            e if isinstance(e, tuple) else (e, e) for e in (self.sd, self.stated_discrepancy)
        )
        return math.hypot(sd[0], discrepancy[0]), math.hypot(sd[1], discrepancy[1])

    @property
    def lopsided(self) -> bool:
        return isinstance(self.sd, tuple) or isinstance(self.discrepancy, tuple)

    @property
    def spread(self) -> float:
        """The lesser of the `sides`."""
        return min(self.sides)

    @property
    def ends(self) -> tuple[float, float]:
        """The interval, which for a value is that one point."""
        if self.value is not None:
            return self.value, self.value
        low = -math.inf if self.min is None else self.min
        return low, math.inf if self.max is None else self.max

    def scaled(self, factor: float) -> Self:
        """With its sd and any stated discrepancy so many times as large."""
        spreads = {"sd": self.sd} if self.is_estimated else self.model_dump(include=_SPREADS)
        return self.model_copy(
            update={
                key: tuple(factor * side for side in own)
                if isinstance(own, tuple)
                else factor * own
                for key, own in spreads.items()
            }
        )

    def band(self, cutoff: float) -> tuple[float, float]:
        """The outputs that match."""
        low, high = self.ends
        below, above = self.sides
        return low - cutoff * below, high + cutoff * above

    @property
    def scale(self) -> Scale:
        """The scale that `transform` names, or else the distribution's.

        If that is none under "auto", the emulator may choose one.
        """
        return self.scatter.scale if self.transform == "auto" else Scale(self.transform)

    def emulated(self, cutoff: float) -> tuple[float, float, float]:
        """Lower end, upper end and spread on that scale. The wider side's end moves out."""
        low, high = self.ends
        below, above = self.sides
        spread = min(below, above)
        low = low - cutoff * (below - spread)
        high = high + cutoff * (above - spread)
        if not self.scale:
            return low, high, spread
        ends, reach = self.scale.band(
            np.array([[low], [high]]),
            np.array([cutoff * spread]),
        )
        return ends[0, 0], ends[1, 0], reach[0] / cutoff


@dataclass(frozen=True, eq=False)
class Bands:
    """Targets as arrays, one element an output, on the emulated scale.

    An output matches within `cutoff` spreads of [lower, upper]. `unit` is the yardstick for
    ranking runs, adding scores and stopping: the spread, where that is not zero by design. A
    noisy simulator's noise joins the spread of a target that is `of_run`, and not of its mean.
    `moved` (2, c) is how far each end lies outside the target's own, because that side is wider.
    A band that `is_screen` is wide, as a joint test of its series decides what matches.
    """

    lower: np.ndarray
    upper: np.ndarray
    spread: np.ndarray
    unit: np.ndarray
    cutoff: float
    of_run: np.ndarray
    moved: np.ndarray
    is_screen: np.ndarray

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
        extra = [np.subtract(t.sides, t.spread) * (not t.scale) for t in targets]
        moved = cutoff * np.reshape(extra, (-1, 2)).T
        return cls(lower, upper, spread, unit, cutoff, of_run, moved, np.zeros(len(unit), bool))

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, columns: np.ndarray | slice) -> "Bands":
        arrays = {name: array for name, array in vars(self).items() if name != "cutoff"}
        return replace(self, **{name: array[..., columns] for name, array in arrays.items()})

    def on(self, scale: Scale) -> "Bands":
        """The same bands on a further scale, which must reach the targets."""
        if not scale:
            return self
        ends = np.array([self.lower, self.upper])
        (lower, upper), reach = scale.band(ends, self.cutoff * self.spread)
        unit = scale.step(ends, self.unit)
        spread = reach / self.cutoff
        return replace(
            self, lower=lower, upper=upper, spread=spread, unit=unit, moved=0 * self.moved
        )

    @property
    def centre(self) -> np.ndarray:
        """The value, an interval's middle, or a one-sided interval's end."""
        lower = np.where(np.isinf(self.lower), self.upper, self.lower)
        return (lower + np.where(np.isinf(self.upper), lower, self.upper)) / 2

    def beyond(self, outputs: np.ndarray) -> np.ndarray:
        """How far each output lies past its interval's nearer end; negative inside."""
        return np.maximum(self.lower - outputs, outputs - self.upper)

    def implausibility(self, outputs: np.ndarray, total: np.ndarray) -> np.ndarray:
        """How many sd the outputs are from the targets, where `total` includes the `spread`."""
        if not self.moved.any():
            return np.maximum(self.beyond(outputs), 0) / total
        gaps = self.lower - outputs, outputs - self.upper
        sides = [
            (gap + moved) / (total + moved / self.cutoff)
            for gap, moved in zip(gaps, self.moved, strict=True)
        ]
        return np.maximum(np.maximum(*sides), 0)

    def misfit(self, outputs: np.ndarray) -> np.ndarray:
        """Like implausibility with no emulator: at most `cutoff` exactly where outputs match."""
        past_band = self.beyond(outputs) - self.cutoff * self.spread
        return np.maximum(self.cutoff + past_band / self.unit, 0)
