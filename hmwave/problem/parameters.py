"""Parameters, their map to the unit cube and their priors."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import StrictBool, model_validator

from hmwave.problem.base import Number, Positive, Settings

_EDGE = 1e-9  # of a range: rounding must not put its ends outside


class Parameter(Settings):
    """One simulator input. A uniform prior is uniform on the parameter's own scale."""

    range: tuple[Number, Number]
    scale: Literal["linear", "log"] = "linear"
    integer: StrictBool = False
    prior: Literal["uniform", "normal", "lognormal"] = "uniform"
    mean: Number | None = None
    sd: Positive | None = None
    units: str = ""

    @model_validator(mode="before")
    @classmethod
    def _bare_range(cls, given: Any) -> Any:
        return {"range": given} if isinstance(given, list | tuple) else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.range
        if low >= high:
            raise ValueError(
                f"the range [{low:g}, {high:g}] is reversed or empty. Put the lower end first."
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


class Space:
    """Named parameters as the axes of a unit cube. Arrays of points have shape (m, d).

    Every search starts from `draw` and every proposal passes `admits`, so a rule on which
    settings are allowed belongs here alone.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.names = list(parameters)
        self.parameters = list(parameters.values())
        self.dimension = len(self.names)

    @property
    def size(self) -> float:
        """The number of different settings; infinite unless all are whole numbers."""
        counts = [p.range[1] - p.range[0] + 1 if p.integer else math.inf for p in self.parameters]
        return math.prod(counts)

    def _each(self, method: str, points: np.ndarray) -> np.ndarray:
        columns = np.asarray(points, dtype=float).reshape(-1, self.dimension).T
        return np.column_stack(
            [getattr(p, method)(x) for p, x in zip(self.parameters, columns, strict=True)]
        )

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        return self._each("to_unit", values)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self._each("from_unit", unit)

    def snap(self, unit: np.ndarray) -> np.ndarray:
        """Move each point to where it would be run: integer parameters are rounded."""
        if not any(p.integer for p in self.parameters):
            return unit
        return self.to_unit(self.from_unit(unit))

    def out_of_range(self, unit: np.ndarray) -> np.ndarray:
        """Whether each coordinate (m, d) is outside its parameter's range."""
        return ~(np.abs(unit - 0.5) <= 0.5 + _EDGE)

    def admits(self, unit: np.ndarray) -> np.ndarray:
        """Whether each point is a setting that the study allows."""
        return self.out_of_range(unit).sum(axis=1) == 0

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` points, uniform over the allowed settings."""
        return rng.random((n, self.dimension))

    def draw_prior(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` points from the priors."""
        return self.prior_quantile(self.draw(n, rng))

    def log_prior(self, unit: np.ndarray) -> np.ndarray:
        """The log prior density of each point; minus infinity where it is not allowed."""
        logs = self._each("log_prior", np.clip(unit, 0, 1)).sum(axis=1)
        return np.where(self.admits(unit), logs, -np.inf)

    def log_prior_gradient(self, unit: np.ndarray) -> np.ndarray:
        """Shape (m, d), by differences."""
        if all(parameter.prior == "uniform" for parameter in self.parameters):
            return np.zeros_like(unit)
        return (self._each("log_prior", unit + 1e-7) - self._each("log_prior", unit)) / 1e-7

    def prior_quantile(self, levels: np.ndarray) -> np.ndarray:
        """Turn points that are uniform on the cube into draws from the prior."""
        return self._each("prior_quantile", levels)

    def settings(self, unit: np.ndarray) -> list[dict[str, float]]:
        """Each point as the simulator receives it, with integer parameters as `int`."""
        return [
            {
                name: int(value) if parameter.integer else value
                for name, parameter, value in zip(self.names, self.parameters, row, strict=True)
            }
            for row in self.from_unit(unit).tolist()
        ]
