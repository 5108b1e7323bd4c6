"""The settings that a study may try, as a unit cube."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hmwave.problem.allowed import Allowed
from hmwave.problem.constraints import Constraint, Values
from hmwave.problem.parameters import Parameter, Pinned, spelt
from hmwave.problem.run import Setting

if TYPE_CHECKING:  # a study file is loaded without the samplers
    from hmwave.sampling.prior import Subset

_EDGE = 1e-9  # of a range: rounding must not put its ends outside
_STEP = 1e-7  # of a range, for differences: about the root of the rounding error


class Space:
    """Named parameters as the axes of a unit cube. Arrays of points have shape (m, d).

    Every search starts from `draw` and every proposal passes `admits`, so a rule on which
    settings are allowed belongs here alone.

    Attributes
    ----------
    names, parameters : the axes
    dimension : their number
    varied : the places of the axes that are not `Pinned`
    every, fixed : all parameters by name, and the values of those that are fixed
    allowed : what the constraints allow; None if there are none
    """

    def __init__(
        self, parameters: Mapping[str, Parameter], constraints: Sequence[Constraint] = ()
    ) -> None:
        self.every = dict(parameters)
        self.fixed = {name: p.value for name, p in parameters.items() if p.value is not None}
        self.names = [n for n, p in parameters.items() if p.value is None or isinstance(p, Pinned)]
        self.parameters = [parameters[name] for name in self.names]
        self.dimension = len(self.names)
        self.varied = [axis for axis, name in enumerate(self.names) if name not in self.fixed]
        self.allowed = Allowed(constraints, self._values, self.dimension) if constraints else None
        self._stepped = any(p.integer or isinstance(p, Pinned) for p in self.parameters)
        self.has_uniform_priors = all(p.prior == "uniform" for p in self.parameters)

    def _values(self, unit: np.ndarray) -> Values:
        """Each parameter's values in the user's units, by name, as constraints take them."""
        return dict(zip(self.names, self.from_unit(unit).T, strict=True)) | self.fixed

    @property
    def size(self) -> float:
        """The number of different settings; infinite unless all are whole numbers or choices."""
        varied = (self.parameters[axis] for axis in self.varied)
        return math.prod(p.range[1] - p.range[0] + 1 if p.integer else math.inf for p in varied)

    @property
    def defaults(self) -> dict[str, Setting]:
        """By name, the values in use today."""
        return {name: p.default for name, p in self.every.items() if p.default is not None}

    @property
    def share(self) -> float:
        """The share of the cube that the constraints allow."""
        return self.allowed.share if self.allowed else 1.0

    @property
    def kinds(self) -> tuple[int, ...]:
        """For each axis: its number of choices, 1 if it is pinned, and 0 if it is a number."""
        return tuple(
            len(p.choices) if p.choices else int(isinstance(p, Pinned)) for p in self.parameters
        )

    @property
    def words(self) -> dict[str, list[str] | None]:
        """For each axis that is varied: its choices as a table spells them, if it has any."""
        axes = ((self.names[axis], self.parameters[axis].choices) for axis in self.varied)
        return {name: [*map(spelt, choices)] if choices else None for name, choices in axes}

    def holds(self, setting: Mapping[str, Setting]) -> bool:
        """Whether a run can be placed, in the cube or outside. One with another choice cannot."""
        return all(
            setting[name] == p.value
            if isinstance(p.value, str | bool)
            else not math.isnan(p.number(setting[name]))
            for name, p in self.every.items()
            if name in setting
        )

    def _each(self, method: str, points: np.ndarray) -> np.ndarray:
        """Apply the method of this name of each parameter to its own column of the points."""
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
        if not self._stepped:
            return unit
        return self.to_unit(self.from_unit(unit))

    def out_of_range(self, unit: np.ndarray) -> np.ndarray:
        """Whether each coordinate (m, d) is outside its parameter's range."""
        return ~(np.abs(unit - 0.5) <= 0.5 + _EDGE)

    def admits(self, unit: np.ndarray) -> np.ndarray:
        """Whether each point is a setting that the study allows."""
        inside = self.out_of_range(unit).sum(axis=1) == 0
        return inside & self.allowed.contains(unit) if self.allowed else inside

    def refuse_if_empty(self) -> None:
        """Raise an error if the constraints allow no setting. So does any draw."""
        if self.allowed:
            self.allowed.refuse_if_empty()

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `n` points, uniform over the allowed settings."""
        return self.allowed.draw(n, rng) if self.allowed else rng.random((n, self.dimension))

    def draw_prior(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `n` points from the priors, restricted to the allowed settings."""
        return self.prior_within(n, rng)[0]

    def prior_within(
        self, n: int, rng: np.random.Generator, subset: "Subset | None" = None
    ) -> tuple[np.ndarray, float]:
        """Draw `n` points from the priors within the allowed settings, or a `subset` of those.

        The second result is the number of independent draws that they are worth.
        """
        from hmwave.sampling.prior import Subset, draw_within

        if not (subset or self.allowed):
            return self._draw_unconstrained(n, rng), n
        subset = subset or Subset(self.admits, self.draw, self.share)
        if self.has_uniform_priors:
            return subset.draw(n, rng), n
        return draw_within(self._draw_unconstrained, self._log_unconstrained, subset, n, rng)

    def _draw_unconstrained(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.prior_quantile(rng.random((n, self.dimension)))

    def _log_unconstrained(self, unit: np.ndarray) -> np.ndarray:
        return self._each("log_prior", np.clip(unit, 0, 1)).sum(axis=1)

    def log_prior(self, unit: np.ndarray) -> np.ndarray:
        """The log prior density of each point; minus infinity where it is not allowed."""
        return np.where(self.admits(unit), self._log_unconstrained(unit), -np.inf)

    def log_prior_gradient(self, unit: np.ndarray) -> np.ndarray:
        """The gradient of `log_prior` at each point, (m, d), by forward differences."""
        if self.has_uniform_priors:
            return np.zeros_like(unit)
        return (self._each("log_prior", unit + _STEP) - self._each("log_prior", unit)) / _STEP

    def prior_quantile(self, levels: np.ndarray) -> np.ndarray:
        """Turn points that are uniform on the cube into draws from the unconstrained priors."""
        return self._each("prior_quantile", levels)

    def settings(self, unit: np.ndarray) -> list[dict[str, Setting]]:
        """Each point as the simulator receives it: with `int`s, choices, and fixed values."""
        return [self.setting(row) for row in self.from_unit(unit).tolist()]

    def setting(self, numbers: Sequence[float]) -> dict[str, Setting]:
        """One point as the simulator receives it, from a number for each axis."""
        axes = zip(self.names, self.parameters, numbers, strict=True)
        given = self.fixed | {name: parameter.setting(number) for name, parameter, number in axes}
        return {name: given[name] for name in self.every}
