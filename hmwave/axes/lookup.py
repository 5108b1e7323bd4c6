"""How points that are wanted, such as observations, meet a series' own index."""

from dataclasses import replace
from typing import Literal

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY, months_of
from hmwave.axes.labels import read_labels
from hmwave.axes.periods import SUMMER_TIME, as_years, containing, rhythm, unit_of

Period = Literal["mean", "sum", "none"]
"""What a label stands for: the mean or the sum over the period that it names, or an instant."""

# Of the largest number on an index. A few roundings in single precision stay within it.
_ROUNDING = 1e-6
_SUNDAY = 3  # 1970-01-01 was a Thursday
_UNITS = {"days": DAY, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}


class Mismatch(ValueError):
    """The series cannot be read at the points. The message follows the series' name."""


class Lookup:
    """Reads any series along `axis` at the `wanted` points.

    Without a `period`, a point takes the value of the series' period that holds it. If the series
    has no periods it is read linearly between its points. With one, each wanted label names a
    period, over which the series is averaged or summed.

    Attributes
    ----------
    fault : why no point can be read, if that is so.
    reached : whether the index covers each point.
    source : for each point that is just one of the series' own, which one; otherwise −1.
    unit : that of the series' periods, if points were matched to them.
    assumed : whether a stamp "starts" or "ends" its step, if that had to be assumed of long steps.
    wanted : the points, in the series' calendar and units.
    counts_units : whether they were plain numbers along durations.
    """

    def __init__(self, axis: Axis, wanted: Axis, period: Period | None = None) -> None:
        self.axis = axis
        self.wanted = wanted
        self.fault: str | None = None
        self.unit: str | None = None
        self.assumed: str | None = None
        self.counts_units = (axis.kind, wanted.kind) == ("durations", "numbers")
        self.reached = np.zeros(len(wanted), bool)
        self.source = np.full(len(wanted), -1)
        self._between = np.zeros(len(wanted), bool)
        self._rows = self._columns = np.zeros(0, int)
        self._weights = np.zeros(0)
        self._totals = np.ones(len(wanted))
        try:
            self.axis, self.wanted = _comparable(axis, wanted, period in ("mean", "sum"))
            if period in ("mean", "sum"):
                self._over_periods(period == "mean")
            else:
                self._at_points(by_period=period is None)
        except Mismatch as mismatch:
            self.fault = str(mismatch)

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, values: np.ndarray) -> np.ndarray:
        """NaN where the index does not reach, or where a value that is needed is NaN."""
        terms = self._weights * values[self._columns]
        read = np.bincount(self._rows, terms, len(self.wanted)) / self._totals
        if self._between.any():
            read[self._between] = np.interp(self.wanted.at[self._between], self.axis.at, values)
        own = self.source >= 0
        read[own] = values[self.source[own]]
        return np.where(self.reached & np.isfinite(read), read, np.nan)

    def weights(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same reading as a sparse matrix: its rows, its columns and its nonzero entries."""
        own = np.flatnonzero(self.source >= 0)
        between = np.flatnonzero(self._between)
        position = np.interp(self.wanted.at[between], self.axis.at, np.arange(len(self.axis)))
        beyond, before = np.modf(position)
        rows = np.concatenate([self._rows, own, between, between])
        columns = np.concatenate([self._columns, self.source[own], before, before + 1]).astype(int)
        shares = self._weights / self._totals[self._rows]
        weights = np.concatenate([shares, np.ones(len(own)), 1 - beyond, beyond])
        kept = self.reached[rows] & (weights > 0)
        return rows[kept], columns[kept], weights[kept]

    def places(self) -> Axis:
        """Where each point is along the series: at its own point, or at its period's middle."""
        wanted = self.wanted
        at = wanted.at if wanted.ends is None else (wanted.at + wanted.ends) / 2
        at = np.where(self.source >= 0, self.axis.shown().at[self.source], at)
        return Axis(at, wanted.kind, wanted.calendar)

    def _at_points(self, by_period: bool) -> None:
        own = self.axis.at
        at = self.wanted.at
        slack = self._slack()
        nearest = np.searchsorted((own[1:] + own[:-1]) / 2, at)
        self.source = np.where(np.abs(own[nearest] - at) <= slack, nearest, -1)
        self.reached = (at >= own[0] - slack) & (at <= own[-1] + slack)
        local = self.wanted.local
        # A midnight among times of day is an instant, and not a plain date.
        is_plain = local % DAY == 0
        is_plain &= is_plain.mean() >= 0.5
        stated = self.axis.ends is not None
        if by_period and (periods := self.axis if stated else self._unstated_periods(is_plain)):
            assert periods.ends is not None
            holder = np.searchsorted(periods.at, local, side="right") - 1
            held = (holder >= 0) & (local < periods.ends[holder]) & (stated | is_plain)
            # Stated periods are all that there is. Between daily stamps, a gap can be bridged.
            self.source = np.where(held, holder, -1 if stated else self.source)
            self.reached = held if stated else held | self.reached
            self.unit = unit_of(periods) or "period"
        self._between = self.reached & (self.source < 0)

    def _slack(self) -> float:
        """How far rounding may put a point from the series' own."""
        own = self.axis.at
        if self.axis.holds != "numbers":
            return 1e-6
        step = np.diff(own).min(initial=np.inf)
        return min(_ROUNDING * np.abs(own).max(), 1e-3 * step)

    def _unstated_periods(self, is_plain: np.ndarray) -> Axis | None:
        """The days or months that stamps stand for, if that decides what a plain date reads.

        Values on the first of each month are as often snapshots as means, so they have none. Nor
        have those that an earlier release stored, as it kept no time zone.
        """
        beat = rhythm(self.axis) if is_plain.any() and self.axis.name is not None else None
        if not beat or beat.phase or (beat.place == "start" and beat.unit != "day"):
            return None
        return containing(self.axis, beat.unit)

    def _over_periods(self, mean: bool) -> None:
        """Each value counts by the overlap of its own stretch of time with the wanted period."""
        starts, ends = self._stretches(mean)
        low = self.wanted.at
        high = self.wanted.ends
        assert high is not None
        first = np.searchsorted(ends, low, side="right")
        counts = np.maximum(np.searchsorted(starts, high) - first, 0)
        rows = np.repeat(np.arange(len(low)), counts)
        columns = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        overlap = np.minimum(ends[columns], high[rows]) - np.maximum(starts[columns], low[rows])
        covered = np.bincount(rows, overlap, len(low))
        # A day on which the clocks change is an hour short.
        missed = SUMMER_TIME if self.axis.offsets is not None else 0.0
        self.reached = (covered > 0) & (covered >= (high - low) * (1 - _ROUNDING) - missed)
        counted = overlap > 0
        self._rows = rows[counted]
        self._columns = columns[counted]
        self._weights = overlap[counted]
        if mean:
            self._totals[self.reached] = covered[self.reached]
        else:
            self._weights /= (ends - starts)[self._columns]

    def _stretches(self, mean: bool) -> tuple[np.ndarray, np.ndarray]:
        """Where the time that each value stands for starts and ends, by local clocks."""
        axis = self.axis
        steps = np.diff(axis.at)
        beat = rhythm(axis)
        is_named = beat and (beat.unit != "day" or (_usual(steps) < 1.5 * DAY and not axis.closing))
        if axis.ends is None and beat and is_named:
            axis = containing(axis, beat.unit, beat.phase)
        if axis.ends is not None:
            self.unit = unit_of(axis) or "period"
            return axis.at, axis.ends
        local = np.maximum.accumulate(axis.local)
        step = _usual(steps)
        # Even steps, perhaps with gaps. Summer time moves a long one by an hour.
        even = np.maximum((steps / step).round(), 1) * step
        if len(steps) and np.allclose(
            steps, even, 1e-3, SUMMER_TIME * (axis.kind == "dates" and step > DAY)
        ):
            lead = _lead(axis, step)
            if axis.kind == "dates" and step > DAY:
                self.assumed = "ends" if lead else "starts"
            return local - lead, local - lead + step
        if not mean:
            raise Mismatch(
                "has uneven steps, so it is unclear what to add up for a period. Give it at even "
                'steps, or match a rate with period = "mean"'
            )
        # Halfway to each neighbour, which is the trapezium rule.
        edges = np.concatenate([local[:1], (local[1:] + local[:-1]) / 2, local[-1:]])
        return edges[:-1], edges[1:]


def within(axis: Axis, limits: Axis) -> np.ndarray:
    """Whether each place lies between the first and the last of some `limits`, in either order.

    A limit that names a day, a month or a year takes in the whole of it.
    """
    axis, limits = _comparable(axis, limits, over_periods=False)
    if limits.ends is None and limits.is_plain:
        limits = containing(limits, "day")
    if limits.ends is not None:
        return (axis.local >= limits.at.min()) & (axis.local < limits.ends.max())
    slack = _ROUNDING * np.abs(limits.at) * (limits.holds == "numbers")
    return (axis.local >= (limits.local - slack).min()) & (
        axis.local <= (limits.local + slack).max()
    )


def _lead(axis: Axis, step: float) -> float:
    """How long before its stamp an even step begins. By default, the stamp starts it."""
    if axis.kind != "dates":
        return 0.0
    if axis.closing:
        return step
    if step == 7 * DAY and axis.local[0] // DAY % 7 == _SUNDAY:  # as pandas labels a week
        return 6 * DAY
    return step / 2 * bool(step < DAY and np.isclose(axis.local[0] % step, step / 2))


def _usual(steps: np.ndarray) -> float:
    return float(np.median(steps)) if len(steps) else DAY


def _comparable(axis: Axis, wanted: Axis, over_periods: bool) -> tuple[Axis, Axis]:
    """Both, with the same kind of place. The `wanted` have ends if they are to be periods."""
    if axis.kind == "unsettled":
        raise Mismatch("has an index that is not settled")
    if {axis.holds, wanted.holds} == {"numbers", "dates"}:  # the numbers may be such as 20210316
        axis, wanted = (
            own if own.kind == "dates" else read_labels(own.at.tolist()) for own in (axis, wanted)
        )
    if axis.kind == "dates" and (years := as_years(wanted)):
        beat = rhythm(axis)
        is_yearly = (unit_of(axis) or (beat and not beat.phase and beat.unit)) == "year"
        # Small numbers are likelier to count days, even along a model's first years.
        are_within = (
            wanted.at.min() > 999
            and np.isin(wanted.at, 1970 + months_of(axis.at, axis.calendar) // 12).any()
        )
        if over_periods or is_yearly or are_within:
            wanted = years
        if is_yearly and axis.ends is None:
            axis = containing(axis, "year")
    if axis.kind == "durations" and wanted.holds == "numbers":
        wanted = Axis(wanted.at * _UNITS[duration_unit(axis)], "durations")
    if axis.holds != wanted.holds:
        remedy = "Use one kind, and see with `hmwave status --reading` which column was read"
        if axis.kind == "dates" and wanted.holds == "numbers":
            remedy += '. If those are years, give the target period = "mean" or "sum"'
        raise Mismatch(
            f"has an index that holds {axis.holds}, but its observations are on {wanted.holds}. "
            f"{remedy}"
        )
    wanted = wanted.in_calendar(axis.calendar)
    if over_periods and wanted.ends is None:
        is_dated = wanted.kind == "dates"
        wanted = containing(wanted, "day") if is_dated else replace(wanted, ends=wanted.at + 1)
    return axis, wanted


def duration_unit(axis: Axis) -> str:
    """The unit in which plain numbers count along durations: the longest that fits in them all.

    It must also divide every one, as 2 along two days of hourly steps may be days or hours.
    """
    longest = np.abs(axis.at).max()
    unit = next((name for name, size in _UNITS.items() if size <= longest), "seconds")
    if unit != "seconds" and (axis.at % _UNITS[unit]).any():
        raise Mismatch(
            "has an index of durations, but its target has numbers, whose unit is unclear. Write "
            'them as in "36 h" or "0:30:00"'
        )
    return unit
