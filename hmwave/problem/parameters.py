"""One parameter: its map to the unit interval, and its prior."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import StrictBool, StrictInt, StrictStr, model_validator

from hmwave.problem.base import Number, Positive, Settings
from hmwave.problem.run import Setting

Choice = StrictStr | StrictBool | StrictInt | Number
MOST_CHOICES = 50  # each is an input of the emulators


def spelt(value: Setting) -> str:
    """A parameter's value as text, with every digit."""
    return value if isinstance(value, str) else repr(value).lower()


class Parameter(Settings):
    """One simulator input. A uniform prior is uniform on the parameter's own scale.

    One with `choices` is held as the whole numbers that count them from 0, and one with a fixed
    `value` has a range of no width.
    """

    range: tuple[Number, Number]
    scale: Literal["linear", "log"] = "linear"
    integer: StrictBool = False
    prior: Literal["uniform", "normal", "lognormal"] = "uniform"
    mean: Number | None = None
    sd: Positive | None = None
    units: str = ""
    value: Choice | None = None
    choices: tuple[Choice, ...] | None = None
    previously: Choice | None = None
    default: Choice | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_range(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {"range": given} if isinstance(given, list | tuple) else given
        if not (kind := next((key for key in ("value", "choices") if key in given), None)):
            return given
        allowed = [kind, "units", "previously", *["default"] * (kind == "choices")]
        if others := [key for key in given if key in cls.model_fields and key not in allowed]:
            raise ValueError(f"{kind} and {others[0]} exclude each other. Keep one.")
        if kind == "value":
            return given | {"range": (0, 0)}
        if (
            not isinstance(choices := given["choices"], list | tuple)
            or not 2 <= len(choices) <= MOST_CHOICES
        ):
            raise ValueError(f'choices: list from 2 to {MOST_CHOICES}, as in ["clay", "sand"].')
        return given | {"range": (0, len(choices) - 1), "integer": True}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.choices:
            words = [spelt(choice) for choice in self.choices]
            if len(set(self.choices)) < len(words) or len(set(words)) < len(words):
                raise ValueError("choices: one is listed twice. Remove it.")
            if not all(word and word == word.strip() and word.isprintable() for word in words):
                raise ValueError("choices: one is empty, or has stray spaces. Rename it.")
        elif isinstance(self.previously, str) and not isinstance(self.value, str):
            raise ValueError(f"previously: must be a number, not {self.previously!r}.")
        if self.value is not None:
            return self
        low, high = self.range
        if low >= high:
            raise ValueError(
                f"the range [{low:g}, {high:g}] is reversed or empty. Put the lower end first."
                + " To fix the parameter, write { value = ... }." * (low == high)
            )
        if low <= 0 and (self.scale == "log" or self.prior == "lognormal"):
            raise ValueError(
                f"a log scale or lognormal prior needs a range above 0, but it starts at {low:g}. "
                "Raise the lower end, or use the linear scale."
            )
        if self.integer and not (low.is_integer() and high.is_integer()):
            raise ValueError("the range of an integer parameter must have whole numbers as ends.")
        if self.prior == "uniform":
            if self.mean is not None or self.sd is not None:
                raise ValueError('mean and sd need prior = "normal" or prior = "lognormal".')
        elif self.mean is None or self.sd is None:
            raise ValueError(f"a {self.prior} prior needs both mean and sd.")
        elif (ends := self._scores(np.array(self._edges)))[0] > 6 or ends[1] < -6:
            raise ValueError(
                "the prior lies more than 6 sd outside the range. Correct the mean or the range; "
                "for a lognormal prior, mean and sd are those of the natural logarithm."
            )
        return self

    @model_validator(mode="after")
    def _possible_default(self) -> Self:
        """One outside the range is allowed, and `status` says that the range rules it out."""
        default = self.default
        if default is None:
            return self
        if self.choices:
            if spelt(default) not in map(spelt, self.choices) and (
                isinstance(default, bool) or default not in self.choices
            ):
                listed = ", ".join(map(spelt, self.choices))
                raise ValueError(
                    f"default: {default!r} is none of the choices. Give one of {listed}."
                )
        elif isinstance(default, str | bool):
            raise ValueError(f"default: must be a number, not {default!r}.")
        elif self.integer and default % 1:
            raise ValueError(f"default: must be a whole number, not {default:g}.")
        elif self.scale == "log" and default <= 0:
            raise ValueError(f"default: must be above 0 on a log scale, not {default:g}.")
        return self

    def share_of(self, left: Sequence[Any]) -> float:
        """The share of the range, on its own scale, or of the choices that is `left`."""
        if self.choices:
            return len(left) / len(self.choices)
        whole_cells = np.array([-0.5, 0.5]) * self.integer
        return float(np.ptp(self.to_unit(np.add(left, whole_cells))))

    def number(self, given: Setting) -> float:
        """A value as the number that `to_unit` takes; NaN if it is none that this can have."""
        if self.choices:
            return self.choices.index(given) if given in self.choices else math.nan
        return math.nan if isinstance(given, str) else given

    def setting(self, number: float) -> Setting:
        """A number from `from_unit` as the simulator gets it."""
        if self.choices:
            return self.choices[int(number)]
        return self.value if self.value is not None else int(number) if self.integer else number

    @property
    def _edges(self) -> tuple[float, float]:
        """The range, widened so that each whole number owns a cell of equal width."""
        margin = 0.5 if self.integer else 0.0
        return self.range[0] - margin, self.range[1] + margin

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """Values in the user's units, placed on [0, 1]; those out of range fall outside it."""
        low, high = self._edges
        if self.scale == "log":
            return np.log(values / low) / math.log(high / low)
        return (values - low) / (high - low)

    def unrounded(self, unit: np.ndarray) -> np.ndarray:
        """Points of [0, 1] in the user's units, before an integer parameter is rounded."""
        low, high = self._edges
        return low * (high / low) ** unit if self.scale == "log" else low + unit * (high - low)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Points of [0, 1] as values that the simulator accepts."""
        values = self.unrounded(unit)
        return np.clip(np.rint(values) if self.integer else values, *self.range)

    def _scores(self, values: np.ndarray) -> np.ndarray:
        normal = np.log(values) if self.prior == "lognormal" else values
        return (normal - (self.mean or 0.0)) / max(self.sd or 1.0, 1e-150)

    def log_prior(self, unit: np.ndarray) -> np.ndarray:
        """The log of the prior's density on [0, 1], normalised."""
        if self.prior == "uniform":
            return np.zeros_like(unit)
        from scipy.special import ndtr

        low, high = self._edges
        values = self.unrounded(unit)
        slope = values * math.log(high / low) if self.scale == "log" else high - low
        if self.prior == "lognormal":
            slope = slope / values
        mass = np.diff(ndtr(self._scores(np.array([low, high]))))[0]
        height = slope / ((self.sd or 1.0) * mass * math.sqrt(2 * math.pi))
        return np.log(height) - self._scores(values) ** 2 / 2

    def prior_quantile(self, levels: np.ndarray) -> np.ndarray:
        """The points of [0, 1] below which the prior holds the shares `levels`."""
        if self.prior == "uniform":
            return levels
        from scipy.special import ndtr, ndtri

        low, high = ndtr(self._scores(np.array(self._edges)))
        normal = (self.mean or 0.0) + (self.sd or 1.0) * ndtri(low + levels * (high - low))
        values = np.exp(normal) if self.prior == "lognormal" else normal
        return np.clip(self.to_unit(np.clip(values, *self._edges)), 0, 1)


class Pinned(Parameter):
    """A fixed parameter that earlier runs varied over about this `span`.

    It stays an axis, so that those runs still train the emulators. All of [0, 1] stands for the
    value, and other values lie outside.
    """

    span: float

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        gaps = (values - float(self.value or 0)) / self.span
        return 0.5 + np.where(np.abs(gaps) > 1e-12, gaps + np.sign(gaps) * (0.5 + 1e-6), 0.0)

    def unrounded(self, unit: np.ndarray) -> np.ndarray:
        return np.full_like(unit, float(self.value or 0), dtype=float)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self.unrounded(unit)
