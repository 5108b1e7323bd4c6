"""How a series' observations were read, and how they meet the simulator's output, in words."""

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.calendars import DAY, STANDARD
from hmwave.axes.lookup import Lookup, duration_unit
from hmwave.axes.periods import period_labels, rhythm, unit_of
from hmwave.problem.series_targets import Observed
from hmwave.tables import counted, listing

_SHORTER = 0.85  # of a period: a step that is no such period, though February is 0.9 of January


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
    what = axis.holds if axis.ends is None else f"{unit_of(axis) or 'period'}s"
    return what + f" ({listing(axis.columns)})" * bool(axis.columns)


def observations_read(name: str, observed: Observed) -> str:
    """The index, its span, the numbers of readings and gaps, and the columns."""
    points = observed.points
    readings = counted(len(observed.axis) - observed.gaps - observed.outside, "reading")
    source = f" in {observed.origin}" if observed.origin else ""
    sentences = [
        f"'{name}' has {readings} and {counted(observed.gaps, 'gap')}{source}, on "
        f"{_places(points)} {_span(points)}."
    ]
    if observed.outside:
        sentences.append(f"Its window leaves out {counted(observed.outside, 'row')}.")
    if observed.repeats:
        sentences.append(f"They are at {counted(len(points), 'place')}; repeats count together.")
    if observed.limits:
        sentences.append(f"Limits, which are read as intervals: {observed.limits:,}.")
    if observed.columns:
        roles = (f"{role} {listing([column])}" for role, column in observed.columns.items())
        sentences.append(f"Columns: {', '.join(roles)}.")
    if observed.ignored:
        sentences.append(f"Ignored: {listing(observed.ignored, 20)}.")
    return " ".join(sentences)


def meeting(name: str, axis: Axis, lookup: Lookup, period: str | None) -> str:
    """The simulator's index, and what the observations read along it."""
    along = "indexed by position" if axis.kind == "positions" else f"on {_places(axis)}"
    text = f"The simulator's '{name}' has {counted(len(axis), 'point')}, {along} {_span(axis)}."
    if lookup.fault:
        return f"{text} It {lookup.fault}."
    reached = int(lookup.reached.sum())
    own = int((lookup.source >= 0).sum())
    if period in ("mean", "sum"):
        ways = {f"as its {period} over the {unit_of(lookup.wanted) or 'period'}": reached}
    else:
        exact = f"as its value for the same {lookup.unit}" if lookup.unit else "at its own points"
        ways = {exact: own, "linearly between its points": reached - own}
    ways["not at all beyond its reach"] = len(lookup.wanted) - reached
    counts = (f"{way} ({counted(count, 'place')})" for way, count in ways.items() if count)
    text += f" For the observations it is read {', and '.join(counts)}."
    if lookup.counts_units:
        text += f" Their numbers count {duration_unit(axis)}."
    if axis.calendar != STANDARD:
        text += " Dates go by their names, and a day that its month lacks is that month's last."
    return text


def doubts(name: str, observed: Observed, axis: Axis, lookup: Lookup) -> list[str]:
    """A warning, if the observations may have been meant otherwise than they were read."""
    # Numbers are known to be years only once they have met dates.
    points = observed.points if observed.points.kind == "dates" else lookup.wanted
    is_weekly = len(points) > 2 and (np.diff(points.at) == 7 * DAY).all()
    if is_weekly and unit_of(points) == "day":
        return [
            f"The observations of '{name}' come once a week, but each is taken for one day. If "
            "they are of weeks, label them as in 2021-W09 or 2021-03-01/2021-03-07."
        ]
    if lookup.assumed:
        return [
            f"The simulator's '{name}' has steps of several days, and each value is taken for the "
            f"step that its stamp {lookup.assumed}. If that is wrong, label them as periods."
        ]
    if lookup.fault or observed.period or points.kind != "dates":
        return []
    ours = f"The observations of '{name}'"
    totals = 'If they are means or totals, give the target period = "mean" or "sum".'
    step = float(np.median(np.diff(axis.at))) if len(axis) > 1 else np.inf
    is_between = (lookup.source < 0).any()
    unit = None
    if points.ends is not None:
        unit = unit_of(points) or "period"
        is_finer = step < _SHORTER * np.min(points.ends - points.at)
        if unit != lookup.unit and (is_between or is_finer):
            return [
                f"{ours} are labelled by {unit}, and each is compared with the simulator's value "
                f"at the start of its {unit}. {totals}"
            ]
    if axis.closing and lookup.unit == "day":
        return [
            f"The simulator's '{name}' is stamped at 24:00, which is read as the start of the next "
            'day. If each value is that of the day which it ends, give the target period = "mean".'
        ]
    beat = rhythm(points)
    if lookup.unit not in (None, "day", unit, beat and beat.unit):
        return [
            f"The simulator's '{name}' has one value a {lookup.unit}, which is compared with every "
            f"observation in that {lookup.unit}. To read between its stamps instead, give the "
            'target period = "none".'
        ]
    own = rhythm(axis)
    if beat and own and own.unit == beat.unit != "day" and is_between:
        return [
            f"{ours} and its output both come once a {own.unit}, but on different days, so the "
            f"output is interpolated. To match them by {own.unit}, give the target "
            'period = "mean".'
        ]
    has_one_zone = (points.offsets is None) != (axis.offsets is None)
    if points.is_plain and step < _SHORTER * DAY:
        midnight = "midnight UTC" if has_one_zone and points.offsets is None else "midnight"
        return [
            f"{ours} are dates, and each is compared with the value at that {midnight}. {totals}"
        ]
    if has_one_zone and not points.is_plain:
        return [
            f"{ours} or its output have a time zone, but not both. Times with none count as UTC, "
            "so give them their zone if they are local."
        ]
    return []
