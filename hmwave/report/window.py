"""The stretch of a parameter's range that a plot shows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from hmwave.problem.parameters import Parameter
from hmwave.problem.space import Space
from hmwave.report import marks
from hmwave.report.style import GREEN, parameter_axis, slant_if_crowded

_ZOOM_BELOW = 0.3  # of the range


@dataclass(frozen=True)
class Window:
    """From `low` to `high` along the axis `place` of the unit cube."""

    place: int
    name: str
    parameter: Parameter
    low: float = 0.0
    high: float = 1.0

    @classmethod
    def whole(cls, space: Space, place: int) -> Self:
        return cls(place, space.names[place], space.parameters[place])

    @classmethod
    def around(cls, space: Space, place: int, points: np.ndarray) -> Self:
        """Close in on the points, if they take up little of the range."""
        whole = cls.whole(space, place)
        low = points[:, place].min()
        high = points[:, place].max()
        if high - low > _ZOOM_BELOW or whole.parameter.choices:
            return whole
        margin = max(0.35 * (high - low), 1e-9)
        low, high = np.clip([low - margin, high + margin], 0, 1)
        if whole.parameter.integer:  # whole cells, and a neighbour on each side
            ends = whole.parameter.from_unit(np.array([low, high])) + np.array([-1.5, 1.5])
            low, high = whole.parameter.to_unit(np.clip(ends, *whole.values(np.arange(2.0))))
        return cls(place, whole.name, whole.parameter, float(low), float(high))

    @property
    def zoomed(self) -> bool:
        return self.high - self.low < 0.999

    def values(self, unit: np.ndarray) -> np.ndarray:
        """Places along the axis, in the user's units and not rounded."""
        return self.parameter.unrounded(unit)

    def of(self, points: np.ndarray) -> np.ndarray:
        """Where to draw some points of the cube."""
        return self.values(points[:, self.place])

    def edges(self, cells: int) -> np.ndarray:
        """Of about `cells` cells, on [0, 1]. No edge splits an integer's own cell."""
        edges = np.linspace(self.low, self.high, cells + 1)
        if not self.parameter.integer:
            return edges
        return self.parameter.to_unit(np.unique(np.rint(self.values(edges) - 0.5)) + 0.5)

    def histogram(self, points: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Heights of at most 1, and their edges in the user's units."""
        edges = self.edges(cells)
        heights = np.histogram(points[:, self.place], edges)[0] / np.diff(edges)
        return heights / (heights.max() or 1), self.values(edges)

    def apply(self, axis: Axis, ticks: int = 5, width: int = 40, margin: float = 0.0) -> None:
        """Give an axis, with room for `width` letters, this window's name, scale and limits."""
        parameter_axis(axis, self.name, self.parameter, ticks, width)
        margin *= self.high - self.low
        limits = self.values(np.array([self.low - margin, self.high + margin]))
        if axis is axis.axes.xaxis:
            axis.axes.set_xlim(*limits)
            slant_if_crowded(axis.axes, 1.2 * width)
        else:
            axis.axes.set_ylim(*limits)
        self._mark_default(axis, limits)

    def _mark_default(self, axis: Axis, limits: np.ndarray) -> None:
        """A line across the panel or, if the default is out of view, an arrow at that end."""
        if self.parameter.default is None:
            return
        ax = axis.axes
        is_across = axis is ax.xaxis
        value = self.parameter.number(self.parameter.default)
        if limits[0] <= value <= limits[1]:
            (ax.axvline if is_across else ax.axhline)(value, **marks.DEFAULT)
            return
        end = int(value > limits[1])
        place = ([end], [0]) if is_across else ([0], [end])
        arrow = marks.like(marks.DOT, marker=("<>" if is_across else "v^")[end], ms=7, color=GREEN)
        ax.add_artist(Line2D(*place, **arrow, transform=ax.transAxes, clip_on=False, zorder=4))
