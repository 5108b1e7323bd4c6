"""Targets that are grids. Their cells are far too many to be a target each.

So a study has a few `Component` targets in their place. Each wave chooses the combinations of cells
that those stand for, as docs/method.md explains under "Grids".
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from hmwave.axes.axis import MOST_CELLS, Axis
from hmwave.axes.lookup import Mismatch
from hmwave.axes.regrid import Regridding
from hmwave.problem.base import Positive, Settings, Spread
from hmwave.problem.grid import Grid
from hmwave.problem.targets import ESTIMATE, Target

MOST_CORRELATED = 4000  # places along a dimension, whose correlations take their cube to factorise
# Twice the parameters, and six more, leave the misfit check something to test. Each costs an
# emulator, and the later ones are seldom predictable.
_SPARE_COMPONENTS = 6
_MOST_COMPONENTS = 24


class GridSettings(Settings):
    """A grid target as the study file has it. Text for an error is a share, or a variable."""

    file: str
    variable: str | None = None
    where: dict[str, Any] | None = None
    sd: Spread | str = 0.0
    discrepancy: Spread | str = 0.0
    length: dict[str, Positive] = Field(default_factory=dict)
    weights: str = "area"
    compare: Literal["run", "mean"] = "run"
    undefined: Literal["unknown", "miss"] = "unknown"
    units: str = ""


@dataclass(frozen=True, eq=False)
class GridTarget:
    """The `observed` grid of the output `name`, and its errors. Arrays have the grid's shape.

    The covariance of two cells, whose places differ by hₖ along each dimension k, is

        sdᵢ² δᵢⱼ + discrepancyᵢ · discrepancyⱼ · exp(−Σₖ |hₖ| / lengthₖ).

    Attributes
    ----------
    lengths : for each dimension, with dates in days; 0 where the discrepancy is independent
    weights : each cell's share in the fit, from 0 up to 1, which divides its variance
    weighted_by : where those came from, for a message
    """

    name: str
    settings: GridSettings
    observed: Grid
    sds: np.ndarray
    discrepancies: np.ndarray
    lengths: tuple[float, ...]
    weights: np.ndarray
    weighted_by: str = ""
    _latest: list[tuple[Grid, Regridding]] = field(default_factory=list)

    @property
    def is_estimated(self) -> bool:
        return self.settings.discrepancy == ESTIMATE

    @cached_property
    def cells(self) -> np.ndarray:
        """The places in the flattened grid of those that are observed."""
        return np.flatnonzero(np.isfinite(self.observed.values))

    @cached_property
    def digest(self) -> str:
        grid = self.observed
        axes = [axis.described() for axis in grid.axes]
        digest = hashlib.sha256(
            repr((axes, self.lengths, self.is_estimated, self.settings.compare)).encode()
        )
        for array in (grid.at, grid.values, self.sds, self.discrepancies, self.weights):
            # What is the same all along a dimension is a view of one value.
            own = array[tuple(slice(None if stride else 1) for stride in array.strides)]
            digest.update(own.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def regridding(self, grid: Grid) -> Regridding:
        """It is kept for the next run, which nearly always has the same axes."""
        if not (self._latest and self._latest[0][0].has_axes(grid.axes)):
            self._latest[:] = [
                (grid.holding(np.empty(0)), Regridding(grid.axes, self.observed.axes))
            ]
        return self._latest[0][1]

    def read(self, grid: Grid) -> np.ndarray:
        """A run's grid at the observed cells. Mismatch says why it cannot be read there."""
        return self.regridding(grid)(grid.values)

    def fault(self, grid: Grid) -> str | None:
        """Why a run's grid cannot be compared with the observations, as a sentence."""
        try:
            self.regridding(grid)
        except Mismatch as mismatch:
            return f"'{self.name}' {mismatch}."
        return None

    def labelled(self, grid: Grid) -> Grid:
        """A run's grid with the observations' coordinates, if it has their shape and none."""
        is_bare = all(_is_bare(axis) for axis in grid.axes) and len(grid.axes) > 1
        if not (is_bare and grid.values.shape == self.observed.values.shape):
            return grid
        return Grid(self.observed.axes, grid.values, grid.units)


def _is_bare(axis: Axis) -> bool:
    return axis.kind == "positions" and not axis.name and axis.names is None


class Component(Target):
    """A combination of the cells of the study's `grids`, less the same of the observations.

    It is in sds of its errors, which the wave's fit works out.
    """

    grids: Any = Field(default=(), exclude=True, repr=False)

    @property
    def has_error_model(self) -> bool:
        return True


def joint_name(grids: Sequence[GridTarget]) -> str:
    """That of the one test which they share, as a simulator's weather is common to them all."""
    return " + ".join(grid.name for grid in grids)


def observed_cells(grids: Iterable[GridTarget]) -> int:
    return sum(len(grid.cells) for grid in grids)


def refuse_many_cells(grids: Sequence[GridTarget]) -> None:
    """ValueError says if they are too many for enough runs to be held at once."""
    if (cells := observed_cells(grids)) > MOST_CELLS:
        raise ValueError(
            f"targets: with '{grids[-1].name}', the grids have {cells:,} observed cells, and the "
            f"limit is {MOST_CELLS:,}. Average the observations onto coarser grids."
        )


def components(grids: Sequence[GridTarget], parameters: int) -> dict[str, Component]:
    """The targets that stand for some grids, in a study with so many `parameters`."""
    count = min(2 * parameters + _SPARE_COMPONENTS, _MOST_COMPONENTS, observed_cells(grids))
    component = Component(
        value=0.0,
        sd=1.0,
        discrepancy="estimate" if any(grid.is_estimated for grid in grids) else 0.0,
        transform="none",
        compare="mean",  # any weather is among its errors already
        # A run that lacks any one of the grids lacks the components.
        undefined="miss" if all(grid.settings.undefined == "miss" for grid in grids) else "unknown",
        grids=tuple(grids),
    )
    return {f"{joint_name(grids)}, component {k + 1}": component for k in range(count)}
