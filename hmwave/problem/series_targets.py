"""A target on a series, as one scalar target for each place at which it was observed."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.axes.dates import LabelError
from hmwave.axes.labels import read_labels
from hmwave.axes.lookup import Mismatch, within
from hmwave.axes.periods import as_years, containing, period_labels, rhythm
from hmwave.errors import suggest, warn
from hmwave.problem.missing import NoValue, fill_values
from hmwave.problem.repeats import Keys, as_interval, combined
from hmwave.problem.targets import FILE_KEYS, Target

BY_POINT = ("value", "sd", "discrepancy", "min", "max")
LEVELS = {"value", "min", "max"}
_OF_THE_WHOLE = ("at", "date_format", "window")  # keys that no single point has
_EVERY = {"daily": "day", "monthly": "month", "quarterly": "quarter", "yearly": "year"}


@dataclass
class Observed:
    """How the observations of one series were read.

    Attributes
    ----------
    axis : the place of each row, as its label gives it.
    origin : the file, if there is one. Its `columns` are by their roles.
    places : where each row is in the file.
    points : the places that have a reading; periods, if the target has a `period`.
    repeats : the readings at a place that already had one.
    limits : the readings such as <0.5.
    outside : the rows that the target's `window` leaves out.
    """

    axis: Axis
    origin: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    points: Axis = field(init=False)
    period: str | None = None
    gaps: int = 0
    repeats: int = 0
    limits: int = 0
    outside: int = 0


class SeriesTargets:
    """The study file's `targets`, with each one that has `at` replaced by its points.

    `at` is a list of labels, or the `Observed` that a file gave. `observed` has one for each
    series, and `places` the file and line of each point.
    """

    def __init__(self, targets: dict[str, Any], no_value: NoValue) -> None:
        self.targets: dict[str, Keys] = {}
        self.observed: dict[str, Observed] = {}
        self.places: dict[str, str] = {}
        self._no_value = no_value
        for name, given in targets.items():
            try:
                is_series = isinstance(given, dict) and "at" in given
                points = self._points(name, given) if is_series else {name: given}
                if twice := points.keys() & self.targets.keys():
                    raise ValueError(f"'{min(twice)}' has two targets. Keep one.")
            except ValueError as error:
                raise ValueError(f"targets.{name}: {error}") from None
            self.targets |= points

    def _points(self, name: str, given: Keys) -> dict[str, Keys]:
        _refuse_unknown_keys(given)
        observed = self.observed[name] = _observed(given)
        shared = {key: value for key, value in given.items() if key not in _OF_THE_WHOLE}
        axis = observed.axis
        if "period" in shared:
            axis, shared["period"] = periods_of(axis, shared["period"])
            observed.period = shared["period"]
        labels = period_labels(axis) if observed.period in ("mean", "sum") else axis.labels()
        lists = _lists(shared, len(axis))
        rows_of = defaultdict[str, list[int]](list)
        is_inside = _in_window(axis, given.get("window"))
        observed.outside = int(np.sum(~is_inside))
        readings: dict[int, Keys] = {}
        for row in np.flatnonzero(is_inside).tolist():
            own = shared | {key: values[row] for key, values in lists.items()}
            readings[row] = {
                key: value for key, value in own.items() if not self._no_value.is_gap(value)
            }
            if LEVELS & set(readings[row]) or not LEVELS & set(own):
                rows_of[f"{name}[{labels[row]}]"].append(row)
            else:
                observed.gaps += 1
        if not rows_of:
            raise ValueError("every observation is a gap. Give a value, or remove the target.")
        observed.points = axis[[rows[0] for rows in rows_of.values()]]
        observed.repeats = len(readings) - observed.gaps - len(rows_of)
        observed.limits = sum(isinstance(keys.get("value"), str) for keys in readings.values())
        _warn_of_fill_values(name, list(readings.values()))
        targets = _one_a_place(rows_of, readings)
        for point, (row, *_) in rows_of.items():
            if axis.offsets is not None and axis.is_plain:
                targets[point]["utc_offset"] = float(axis.offsets[row]) / 3600
            if observed.places:
                self.places[point] = observed.places[row]
        return targets


def _refuse_unknown_keys(given: Keys) -> None:
    """Once for the series, rather than at each of its points."""
    known = sorted({*Target.model_fields, *FILE_KEYS, *_OF_THE_WHOLE, "file"})
    for key in given:
        if key not in known:
            hint = suggest(str(key), known) or f" The keys are: {', '.join(known)}."
            raise ValueError(f"unknown key '{key}'.{hint}")


def _in_window(axis: Axis, window: Any) -> np.ndarray:
    """Whether each place lies in a target's `window`, ends included. With none, all do."""
    if window is None:
        return np.ones(len(axis), dtype=bool)
    span = f"from {axis.label(int(axis.at.argmin()))} to {axis.label(int(axis.at.argmax()))}"
    if not isinstance(window, list | tuple) or len(window) != 2:
        raise ValueError(f"window: give [first, last]. The observations run {span}.")
    try:
        ends = read_labels(window)
        if axis.kind == "dates":
            ends = as_years(ends) or ends
        is_inside = within(axis, ends)
    except (LabelError, Mismatch):
        raise ValueError(f"window: write its ends like the places, which run {span}.") from None
    if not is_inside.any():
        raise ValueError(f"window: it holds no observation, as they run {span}. Correct it.")
    return is_inside


def _observed(given: Keys) -> Observed:
    at = given["at"]
    if isinstance(at, Observed):
        return at
    if not isinstance(at, list | tuple) or not at:
        raise ValueError("at: list where the series was observed, as in [1, 3, 6].")
    if not isinstance(given.get("date_format", ""), str):
        raise ValueError('date_format: must be text, as in "%d/%m/%Y".')
    try:
        return Observed(read_labels(at, given.get("date_format")))
    except LabelError as error:
        key = f', or say how it is written, as in date_format = "{error.date_format}"'
        raise ValueError(f"at: {error}. Correct it{key * bool(error.date_format)}.") from None


def _lists(shared: Keys, length: int) -> dict[str, Any]:
    """The keys that have an entry for each row."""
    lists = {k: v for k, v in shared.items() if k in BY_POINT and isinstance(v, list | tuple)}
    for key, values in list(lists.items()):
        if len(values) == 2 != length and key not in LEVELS:  # below and above, for every point
            del lists[key]
        elif len(values) != length:
            raise ValueError(
                f"{key}: has {len(values)} entries, where at has {length}. Write nan for a gap."
            )
    return lists


def periods_of(axis: Axis, period: Any) -> tuple[Axis, Any]:
    """The periods that the labels name, and "mean", "sum" or "none" without a word before it.

    A spreadsheet saves 2021-03 as 2021-03-01, so dates that come once a month name their months.
    """
    every, _, how = str(period).rpartition(" ")
    if how not in ("mean", "sum", "none") or (every and (every not in _EVERY or how == "none")):
        raise ValueError(
            f'period: must be "mean", "sum" or "none", not {period!r}. Before the first two may '
            f'stand {", ".join(_EVERY)}, as in "monthly mean".'
        )
    if how == "none":
        return replace(axis, ends=None), how
    axis = as_years(axis) or axis
    if axis.ends is not None and not every:
        return axis, how
    beat = rhythm(axis)
    unit = _EVERY.get(every) or (beat and beat.unit)
    if axis.kind != "dates" or not unit:
        raise ValueError(
            f"period: its labels, such as {axis.label(0)}, name no year, month or day. Remove "
            f'`period`, or give dates and say which is meant, as in period = "daily {how}".'
        )
    return containing(axis, unit, beat.phase if beat and not every else 0), how


def _one_a_place(rows_of: dict[str, list[int]], readings: dict[int, Keys]) -> dict[str, Keys]:
    targets = {}
    contradicted = []
    for point, rows in rows_of.items():
        if len(rows) == 1:
            targets[point] = as_interval(readings[rows[0]])
            continue
        targets[point], contradict = combined([readings[row] for row in rows])
        contradicted += [point] * contradict
    if contradicted:
        warn(
            f"The repeated readings of {', '.join(contradicted[:4])} differ by far more than their "
            "sd, and their mean is matched. Check that they are of one quantity, and raise the sd."
        )
    return targets


def _warn_of_fill_values(name: str, readings: list[Keys]) -> None:
    for key in sorted(LEVELS):
        values = np.array([keys[key] for keys in readings if type(keys.get(key)) in (int, float)])
        if len(fills := np.unique(values[fill_values(values.astype(float))])):
            shown = ", ".join(f"{value:.7g}" for value in fills)
            warn(
                f"targets.{name}: {shown} looks like a fill value, but counts as an observation. "
                f"If it means no value, start study.toml with missing = [{shown}]."
            )
