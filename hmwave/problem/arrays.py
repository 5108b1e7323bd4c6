"""An array target: observations that share one model of their errors, such as a series."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Self

import numpy as np

from hmwave.axes.calendars import DAY
from hmwave.problem.distributions import Counts, Normal
from hmwave.problem.grid_targets import Component, joint_name
from hmwave.problem.series import Wanted
from hmwave.problem.targets import Bands, Target
from hmwave.scale import Scales

FEWEST_READINGS = 5  # that show a pattern in their residuals, and so a discrepancy
_SHARED_KEYS = ("distribution", "dispersion", "length", "is_estimated")


@dataclass(frozen=True, eq=False)
class ArrayTarget:
    """The values of one series in order of their places, or a study's single values.

    The components of a study's grids are one too, but have their errors from fit/grids.py.

    Errors are in the units of the `distribution`'s residuals. Their covariance is

        Σᵢⱼ = sdᵢ² δᵢⱼ + discrepancyᵢ · discrepancyⱼ · exp(−|placeᵢ − placeⱼ| / length).

    Attributes
    ----------
    name : the series', or "" for single values
    columns, targets : the n readings' places among the study's targets, and those targets
    places : (n,) along the index, with dates and durations in days
    is_joint : whether the readings are tested together, and not one by one
    intervals : the columns of the series' readings that are only limits, which stay apart
    """

    name: str
    columns: np.ndarray
    targets: Sequence[Target]
    places: np.ndarray
    is_joint: bool = False
    intervals: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.columns)

    def without(self, columns: Sequence[int]) -> Self:
        kept = ~np.isin(self.columns, columns)
        if kept.all():
            return self
        targets = [target for target, is_kept in zip(self.targets, kept, strict=True) if is_kept]
        return replace(self, columns=self.columns[kept], targets=targets, places=self.places[kept])

    @property
    def distribution(self) -> Normal:
        return self.targets[0].scatter

    @property
    def length(self) -> float:
        """Of the stated discrepancy; 0 if it is independent."""
        return self.targets[0].length or 0.0

    @property
    def is_estimated(self) -> bool:
        return self.targets[0].is_estimated

    @property
    def has_error_model(self) -> bool:
        """Whether the study file says more of the errors than each reading's spread."""
        return self.targets[0].has_error_model

    @property
    def is_of_grids(self) -> bool:
        return isinstance(self.targets[0], Component)

    @property
    def has_own_likelihood(self) -> bool:
        return self.is_joint or self.has_error_model

    @property
    def is_long(self) -> bool:
        """Whether it is a series whose residuals can show a pattern."""
        return bool(self.name) and not self.is_of_grids and len(self) >= FEWEST_READINGS

    @cached_property
    def values(self) -> np.ndarray:
        return np.array([target.value for target in self.targets], dtype=float)

    @cached_property
    def repeats(self) -> np.ndarray:
        return np.array([target.repeats for target in self.targets])

    @cached_property
    def scales(self) -> Scales:
        """Those on which its outputs are emulated."""
        return Scales(target.scale for target in self.targets)

    @cached_property
    def slopes(self) -> np.ndarray:
        """A residual's change for a unit of the output, near each reading.

        It scales a discrepancy, which for counts is only approximate.
        """
        return self.distribution.slopes(self.distribution.anchors(self.values))

    @cached_property
    def emulated_slopes(self) -> np.ndarray:
        """The same for a unit on the `scales`."""
        return self.slopes / self.scales.slope(self.distribution.anchors(self.values))

    @cached_property
    def sds(self) -> np.ndarray:
        if isinstance(self.distribution, Counts):
            return self.repeats**-0.5
        return self.slopes * [target.sd for target in self.targets]

    @cached_property
    def discrepancies(self) -> np.ndarray:
        """As stated, and so zero if they are estimated."""
        return self.slopes * [target.stated_discrepancy for target in self.targets]

    @cached_property
    def spreads(self) -> np.ndarray:
        """Each residual's sd as stated. A reading that states none gets a small one."""
        spreads = np.hypot(self.sds, self.discrepancies)
        return np.where(spreads > 0, spreads, 1e-3 * self.variation)

    @cached_property
    def variation(self) -> float:
        """How much the readings vary among themselves, in the residuals' units."""
        typical = np.full(len(self), self.distribution.anchors(self.values).mean())
        return float(self.distribution.residuals(self.values, typical).std() or 1.0)

    def residuals(self, y: np.ndarray) -> np.ndarray:
        """Of its own outputs `y` (…, n), which are on the `scales`."""
        return self.distribution.residuals(self.values, self.scales.inverse(y))

    def widening(self, cutoff: float) -> float:
        """The factor at which all readings are within their bands as often as one target is."""
        if not self.is_joint:
            return 1.0
        tail = max(NormalDist().cdf(-cutoff), 1e-300) / len(self)
        return max(-NormalDist().inv_cdf(tail) / cutoff, 1.0)


@dataclass(frozen=True, eq=False)
class Screen:
    """A band for each reading of an `array` that has an error model.

    A residual is typically of the size `spreads`, and may reach the cutoff times `reaches`.
    For an array that is tested jointly the bands are wide, and only screen out gross misses.
    """

    array: ArrayTarget
    spreads: np.ndarray
    reaches: np.ndarray

    @classmethod
    def as_stated(cls, array: ArrayTarget, cutoff: float) -> Self:
        """A discrepancy that is yet to be estimated may be as large as the readings' variation."""
        spreads = np.hypot(array.spreads, array.variation * array.is_estimated)
        return cls(array, spreads, spreads * array.widening(cutoff))

    def limits(self, cutoff: float) -> np.ndarray:
        """The least and the largest output (2, n), in the user's units."""
        array = self.array
        reach = cutoff * self.reaches
        return np.array([array.distribution.outputs(array.values, r) for r in (reach, -reach)])

    def write(self, bands: Bands) -> None:
        """Put these bands in place of the readings' own."""
        array = self.array
        ends = array.scales.forward(self.limits(bands.cutoff))
        spread = self.reaches / array.emulated_slopes
        # No output lies past the end of a scale, or below a count of zero.
        is_open = ~np.isfinite(ends[0]) | ((ends[0] == 0) & isinstance(array.distribution, Counts))
        low = np.where(is_open, -np.inf, ends[0])
        spread = np.minimum(spread, (ends[1] - low) / (2 * bands.cutoff))
        bands.lower[array.columns] = low + bands.cutoff * spread
        bands.upper[array.columns] = ends[1] - bands.cutoff * spread
        bands.spread[array.columns] = spread
        bands.unit[array.columns] = self.spreads / array.emulated_slopes
        bands.is_screen[array.columns] = array.is_joint


def arrays_of(
    targets: Mapping[str, Target], points: Mapping[str, Wanted], noisy: bool
) -> list[ArrayTarget]:
    """One for each series that is long, has an error model or is `noisy`; then the other values.

    Intervals, and values whose errors differ below and above, are in none.
    """
    column_of = {name: column for column, name in enumerate(targets)}
    listed = list(targets.values())
    arrays = []
    for name, wanted in points.items():
        places = dict(sorted(_places(wanted, column_of), key=lambda pair: pair[1]))
        columns = [column for column in places if listed[column].is_plain_value]
        if not columns:
            continue
        own = [listed[column] for column in columns]
        _check_series(name, own)
        has_noise = noisy and len(own) > 1 and {target.compare for target in own} == {"run"}
        is_joint = own[0].has_error_model or has_noise
        if is_joint or len(own) >= FEWEST_READINGS:
            intervals = tuple(column for column in places if listed[column].value is None)
            at = np.array([places[column] for column in columns])
            arrays.append(ArrayTarget(name, np.array(columns), own, at, is_joint, intervals))
    components = {column: own for column, own in enumerate(listed) if isinstance(own, Component)}
    if components:
        of_grids = list(components.values())
        order = np.arange(float(len(of_grids)))
        name = joint_name(of_grids[0].grids)
        arrays.append(ArrayTarget(name, np.array(list(components)), of_grids, order, True))
    taken = {column for array in arrays for column in array.columns.tolist()}
    alike: dict[Normal, list[int]] = {}
    for column, target in enumerate(listed):
        if column not in taken and target.is_plain_value:
            alike.setdefault(target.scatter, []).append(column)
    for columns in alike.values():
        own = [listed[column] for column in columns]
        arrays.append(ArrayTarget("", np.array(columns), own, np.arange(float(len(own)))))
    return arrays


def _places(wanted: Wanted, column_of: Mapping[str, int]) -> Iterator[tuple[int, float]]:
    """The column and the place of each of a series' points that is a target."""
    for points in wanted.groups:
        unit = 1.0 if points.axis.holds == "numbers" else DAY
        for row, at in zip(points.rows, points.axis.at.tolist(), strict=True):
            if wanted.names[row] in column_of:
                yield column_of[wanted.names[row]], at / unit


def _check_series(name: str, targets: Sequence[Target]) -> None:
    for key in _SHARED_KEYS:
        if len({getattr(target, key) for target in targets}) > 1:
            shown = 'discrepancy = "estimate"' if key == "is_estimated" else key
            raise ValueError(
                f"targets.{name}: its points differ in `{shown}`. Give the whole series one."
            )
    if targets[0].is_estimated and len(targets) < FEWEST_READINGS:
        raise ValueError(
            f"targets.{name}: a discrepancy cannot be learned from under {FEWEST_READINGS} values. "
            "State its size, as in discrepancy = 0.5."
        )
    if targets[0].length and not any(target.stated_discrepancy for target in targets):
        raise ValueError(
            f"targets.{name}: `length` is that of the discrepancy, and there is none. Add one, or "
            'write discrepancy = "estimate" in place of `length`.'
        )
