"""What a derived output can do with series and grids: arithmetic, summaries and skill scores.

Each raises Mismatch, in words that follow the derived output's name, if the arrays do not suit.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.globe import TURN, area_weights, eastward, is_longitude
from hmwave.axes.lookup import Mismatch, within
from hmwave.problem.grid import Grid
from hmwave.problem.series import Series

Value = np.float64 | Grid
Windows = Mapping[str, Axis]
"""By dimension, the first and last place that count; or one place, or some names."""

SUMMARIES = ("min", "max", "mean", "sum")
SCORES = ("nse", "kge", "rmse")


def cell_by_cell(function: Callable, *operands: Value) -> Value:
    """A function of numbers and arrays. Arrays are read at the places of the first."""
    grids = [own for own in operands if isinstance(own, Grid)]
    if not grids:
        return function(*operands)
    first = grids[0]
    values = function(*(_at_cells_of(first, own) for own in operands))
    return first.of(first.axes, values)


def _at_cells_of(first: Grid, operand: Value) -> np.ndarray | np.float64:
    if not isinstance(operand, Grid):
        return operand
    try:
        return operand.holding(operand.values.astype(float)).read_at(first.axes)
    except Mismatch:
        raise Mismatch(
            f"combines arrays that do not fit each other: {first.layout}, and {operand.layout}. "
            "Take a summary of each first"
        ) from None


def _dimension(grid: Grid, name: str) -> int:
    if isinstance(grid, Series) and name == "at":
        return 0
    dated = [place for place, axis in enumerate(grid.axes) if axis.holds != "numbers"]
    if name == "at" and len(dated) == 1:
        return dated[0]
    if name not in grid.dimensions:
        choices = "at" if isinstance(grid, Series) else ", ".join(grid.dimensions)
        raise Mismatch(f"names the dimension '{name}', which its array lacks. Use {choices}")
    return grid.dimensions.index(name)


def _inside(axis: Axis, name: str, window: Axis) -> np.ndarray:
    """Whether each place is in a window. One of longitudes runs east, over any meridian."""
    if window.names is not None:
        inside = np.isin(axis.labels() if axis.names is None else axis.names, window.names)
    elif is_longitude(axis) and np.ptp(window.at) < TURN:
        west, east = eastward(window.at[[0, -1]], window.at[0])
        inside = eastward(axis.at, west) <= east + 1e-4
    else:
        inside = within(axis, window) | (is_longitude(axis) and np.ptp(window.at) >= TURN)
    if not inside.any():
        ends = (axis.short_label(int(row)) for row in (axis.at.argmin(), axis.at.argmax()))
        raise Mismatch(
            f"has no place within its `{name}`, as its array runs from {' to '.join(ends)} there. "
            "Correct those limits"
        )
    return inside


def in_windows(grid: Grid, windows: Windows) -> np.ndarray:
    """Whether each cell is within them all."""
    inside = np.ones(grid.values.shape, bool)
    for name, window in windows.items():
        place = _dimension(grid, name)
        np.moveaxis(inside, place, -1)[...] &= _inside(grid.axes[place], name, window)
    return inside


@np.errstate(invalid="ignore")
def averaged(grid: Grid, given: np.ndarray, over: tuple[int, ...]) -> np.ndarray:
    """The mean by area of the cells that are `given`, over some dimensions; NaN if none is."""
    weights = given * area_weights(grid.axes)
    return (weights * np.where(given, grid.values, 0)).sum(axis=over) / weights.sum(axis=over)


def summary(kind: str, value: Value, windows: Windows, over: Sequence[str]) -> Value:
    """One of the `SUMMARIES` of the cells within some `windows`, `over` some dimensions or all.

    A grid's masked cells are passed over. A gap in a series is a value that the run failed to give,
    so it leaves the summary unknown.
    """
    if not isinstance(value, Grid):
        return value
    inside = in_windows(value, windows)
    given = inside & np.isfinite(value.values)
    if isinstance(value, Series) and (inside & ~given).any():
        return np.float64(np.nan)
    every = range(len(value.axes))
    taken = tuple({_dimension(value, name) for name in over} or every)
    if kind == "mean":
        result = averaged(value, given, taken)
    elif kind == "sum":
        total = value.values.sum(axis=taken, where=given, dtype=float)
        result = np.where(given.any(axis=taken), total, np.nan)
    else:
        extreme = np.fmin if kind == "min" else np.fmax
        result = extreme.reduce(np.where(given, value.values, np.nan), axis=taken).astype(float)
    axes = [value.axes[place] for place in every if place not in taken]
    if len(axes) == 1:
        return Series.checked(axes[0], result, value.units)
    return Grid.of(axes, result, value.units) if axes else np.float64(result)


@dataclass(frozen=True, eq=False)
class Record:
    """Observations that a skill score compares with, as a grid of `values` and their `weights`.

    `read` gives a simulated array at the same places. `digest` changes whenever they do.
    """

    observed: Grid
    weights: np.ndarray
    read: Callable[[Grid], np.ndarray]
    digest: str


class Score(NamedTuple):
    """One `kind` of the `SCORES`, against observations with this `mean` mₒ and `sd` sₒ.

    For simulated values with the mean m, the sd s and the correlation r with those:

        rmse² = (m − mₒ)² + s² + sₒ² − 2 r s sₒ
        nse = 1 − rmse² / sₒ²                                   (Nash and Sutcliffe 1970)
        kge = 1 − √((r − 1)² + (s / sₒ − 1)² + (m / mₒ − 1)²)    (Gupta et al. 2009)
    """

    kind: str
    mean: float
    sd: float

    def of(self, mean: Any, along: Any, rest_variance: Any) -> Any:
        """From m, from r s, and from s² (1 − r²)."""
        if self.kind == "kge":
            sd = np.sqrt(along**2 + rest_variance)
            ratios = along / sd, sd / self.sd, mean / self.mean
            return 1 - np.sqrt(sum((ratio - 1) ** 2 for ratio in ratios))
        squares = (mean - self.mean) ** 2 + (along - self.sd) ** 2 + rest_variance
        return np.sqrt(squares) if self.kind == "rmse" else 1 - squares / self.sd**2

    def of_components(self, parts: np.ndarray) -> np.ndarray:
        """From (…, parts): m, r s, the log of some of that variance, and components of the rest."""
        components = parts[..., 3:]
        rest_variance = np.exp(np.minimum(parts[..., 2], 300)) + np.vecdot(components, components)
        return self.of(parts[..., 0], parts[..., 1], rest_variance)


@dataclass(frozen=True, eq=False)
class Skill:
    """A `Score` of one `kind` against the `observed` values (n,), whose `weights` add up to 1."""

    kind: str
    observed: np.ndarray
    weights: np.ndarray

    @cached_property
    def score(self) -> Score:
        mean = self.weights @ self.observed
        return Score(self.kind, mean, np.sqrt(self.weights @ (self.observed - mean) ** 2))

    def parts(self, simulated: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        """Of `simulated` (…, n): its mean, its multiple of the observed pattern, and the rest."""
        pattern = (self.observed - self.score.mean) / (self.score.sd or 1.0)
        mean = simulated @ self.weights
        along = simulated @ (self.weights * pattern)
        return mean, along, simulated - mean[..., None] - along[..., None] * pattern

    def __call__(self, simulated: np.ndarray) -> Any:
        mean, along, rest = self.parts(simulated)
        return self.score.of(mean, along, rest**2 @ self.weights)
