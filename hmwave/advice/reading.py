"""How a series' observations were read, and how they meet the simulator's output, in words."""

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY, STANDARD
from hmwave.axes.lookup import Lookup, duration_unit
from hmwave.axes.periods import period_labels, rhythm, unit_of
from hmwave.problem.series_targets import Observed
from hmwave.tables import counted, listing


def _span(axis: Axis) -> str:
    """Such as "from 2021-01 to 2021-12"."""
    ends = axis[[int(axis.at.argmin()), int(axis.at.argmax())]].shown()
    first, last = ends.labels() if ends.ends is None else period_labels(ends)
    span = f"at {first}" if first == last else f"from {first} to {last}"
    if axis.offsets is not None:
        span += " by local clocks" if axis.is_plain else " UTC"
    return span + f" in the {axis.calendar} calendar" * (axis.calendar != STANDARD)


def _places(axis: Axis) -> str:
    """What the labels were taken for, and the columns that gave them."""
    unit = unit_of(axis)
    what = f"{unit or 'period'}s" if axis.ends is not None else axis.holds
    what = "ISO weeks" if unit == "week" else what
    return what + f" ({listing(axis.name.split(', '))})" if axis.name else what


def observations_read(name: str, observed: Observed) -> str:
    """The index, its span, the numbers of readings and gaps, and the columns."""
    readings = len(observed.axis) - observed.gaps
    source = f" in {observed.origin}" if observed.origin else ""
    text = (
        f"'{name}' has {counted(readings, 'reading')} and {counted(observed.gaps, 'gap')}{source}, "
        f"on {_places(observed.points)} {_span(observed.points)}."
    )
    if observed.repeats:
        text += (
            f" They are at {counted(len(observed.points), 'place')}, where repeats count together."
        )
    if observed.limits:
        text += f" Limits, such as <0.5, are {observed.limits:,} of them, and count as intervals."
    if observed.columns:
        text += f" Columns: {', '.join(f'{role} {listing([own])}' for role, own in observed.columns.items())}."
    return text + f" Ignored: {listing(observed.ignored, 20)}." * bool(observed.ignored)


def meeting(name: str, axis: Axis, lookup: Lookup, period: str | None) -> str:
    """The simulator's index, and what each observation reads along it."""
    along = "indexed by position" if axis.kind == "positions" else f"on {_places(axis)}"
    text = f"The simulator's '{name}' has {counted(len(axis), 'point')}, {along} {_span(axis)}."
    if lookup.fault:
        return f"{text} It {lookup.fault}."
    reached = int(lookup.reached.sum())
    own = int((lookup.source >= 0).sum())
    if period in ("mean", "sum"):
        ways = [
            f"{reached:,} are compared with its {period} over their {unit_of(lookup.wanted) or 'period'}"
        ]
    else:
        at = f"take its value for the same {lookup.unit}" if lookup.unit else "fall on its points"
        ways = [f"{own:,} {at}"] * bool(own)
        ways += [f"{reached - own:,} are read linearly between its points"] * (reached > own)
    ways += [f"{len(lookup.wanted) - reached:,} lie beyond it"] * (reached < len(lookup.wanted))
    text += f" Of the observed places, {' and '.join(ways)}."
    if axis.kind == "durations":
        text += _counted_in(axis, lookup)
    if axis.calendar != STANDARD:
        text += " Dates go by their names, and a day that its month lacks is that month's last."
    return text


def _counted_in(axis: Axis, lookup: Lookup) -> str:
    return f" Their numbers count {duration_unit(axis)}." if lookup.counts_units else ""


def doubts(name: str, observed: Observed, axis: Axis, lookup: Lookup) -> list[str]:
    """Warnings where the observations may have been meant otherwise than they were read."""
    points = observed.points
    if lookup.fault or observed.period or points.kind != "dates":
        return []
    key = f"give the target '{name}'"
    unit = unit_of(points) or ("period" if points.ends is not None else None)
    if (
        unit
        and unit != lookup.unit
        and (lookup.source < 0).any() | (_step(axis) < 0.9 * _length(points))
    ):
        return [
            f"The observations of '{name}' are labelled by {unit}, and each is compared with the "
            f"simulator's value at its {unit}'s start. If they are means or totals, {key} "
            'period = "mean" or "sum".'
        ]
    beat = rhythm(points)
    if lookup.unit not in (None, "day", unit, beat and beat.unit):
        return [
            f"The simulator's '{name}' has one value a {lookup.unit}, which is compared with every "
            f'observation in that {lookup.unit}. To read between its stamps instead, {key} period = "none".'
        ]
    own = rhythm(axis)
    if beat and own and own.unit == beat.unit != "day" and (lookup.source < 0).any():
        return [
            f"The observations of '{name}' and its output both come once a {own.unit}, on other "
            f'days, and it is read between its stamps. To match them by {own.unit}, {key} period = "mean".'
        ]
    if points.is_plain and _step(axis) < 0.9 * DAY and len(points) > 1:
        return [
            f"The observations of '{name}' are dates, and each is compared with the simulator's "
            f"value at that midnight{' UTC' * (points.offsets is None and axis.offsets is not None)}. If they are daily means or totals, {key} "
            'period = "mean" or "sum".'
        ]
    if not points.is_plain and (points.offsets is None) != (axis.offsets is None):
        return [
            f"Only one of the observations of '{name}' and its output has a time zone other than "
            "UTC. Times with none count as UTC, so give them their zone if they are local."
        ]
    return []


def _step(axis: Axis) -> float:
    return float(np.median(np.diff(axis.at))) if len(axis) > 1 else np.inf


def _length(periods: Axis) -> float:
    return 0.0 if periods.ends is None else float(np.min(periods.ends - periods.at))
