"""What is kept of each simulator run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from hmwave.problem.grid import Grid

Setting = Any
"""One parameter's value: a number or, for one with choices, text or a truth value too."""


class Readings(NamedTuple):
    """A run's `values` of derived numbers and at the points of series, and each one's column."""

    columns: Mapping[str, int]
    values: np.ndarray


@dataclass(frozen=True)
class Run:
    """One simulator run, in the user's units.

    `outputs` holds finite numbers only: an output that the run lacks has no key. `reason` says
    why a run failed, and `log` is its log file, relative to the study's folder. `seed` is the one
    that the simulator was given, and `simulator` the digests of the code that ran. `dropped` says
    why the run was set aside. Those three are None where they do not apply, or were not recorded.

    `series` names its outputs that are series or other grids. They are large, so they stay in the
    store, but for those that are `unsaved` and for the `readings` that the study needs.
    """

    id: int
    wave: int
    parameters: dict[str, Setting]
    status: Literal["pending", "done", "failed"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    log: str | None = None
    seconds: float | None = None
    seed: int | None = None
    simulator: str | None = None
    dropped: str | None = None
    series: frozenset[str] = frozenset()
    unsaved: Mapping[str, Grid] = field(default_factory=dict, compare=False)
    readings: Readings | None = field(default=None, compare=False)

    @property
    def standing(self) -> str:
        """Its status, or "dropped"."""
        return "dropped" if self.dropped else self.status

    @property
    def numbers(self) -> dict[str, float]:
        """Its outputs, those derived from them, and the emulated points of its series."""
        points = (
            zip(self.readings.columns, self.readings.values.tolist(), strict=True)
            if self.readings
            else ()
        )
        return {name: value for name, value in points if value == value} | self.outputs
