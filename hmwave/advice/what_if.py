"""An answer under other tolerances, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmwave.advice.learned import ADDS_LITTLE, RELIABLE, times
from hmwave.advice.wording import about, extent, roughly, share, span
from hmwave.problem.problem import Problem
from hmwave.schema import Outcome, Scores, WhatIf
from hmwave.tables import counted, listing

_FEWEST_RUNS = 3  # in the part of a region that is new, for the emulators to have been tested there
_MUCH_LARGER = 10.0  # a factor on the volume: a smaller region lies close to the runs in today's
NEW_COMPONENTS = (
    "This answer needed new emulators of the grids. Where the emulators are "
    "vague, that alone can change the volume."
)


def headline(after: Outcome, before: Outcome) -> str:
    new = after["nroy_fraction"]
    old = before["nroy_fraction"]
    if not new:
        today = f"Today {share(old)} of the box is." if old else "Nothing is today either."
        return f"Nothing would be left. {today}"
    low, high = map(share, after["nroy_interval"])
    left = f"{share(new)} of the box would be left (95% interval {low} to {high})"
    if not old:
        return f"{left}. Today nothing is."
    change = "about the same as"
    if new >= ADDS_LITTLE * old:
        change = times(new / old)
    elif old >= ADDS_LITTLE * new:
        change = f"{roughly(100 * new / old)}% of"
    return f"{left}, which is {change} today's {share(old)}."


def doubts(after: Outcome, before: Outcome, scores: Scores) -> list[str]:
    """Whether it lies where the emulators are poor, by their own account or by the runs'."""
    warnings = []
    passing = after["expected_matches"]
    remedy = "To find out, edit a copy of the study, and run a wave there."
    if passing is not None and passing < RELIABLE:
        today = before["expected_matches"]
        beside = f", against {about(today)} of today's" if today is not None else ""
        warnings.append(
            f"The emulators are poor there: {about(passing)} of that region should really match"
            f"{beside}. So the volume is too large, and ranges and bands may be too wide. {remedy}"
        )
    added = after["runs_inside"] - before["runs_inside"]
    is_mostly_new = after["nroy_fraction"] > _MUCH_LARGER * before["nroy_fraction"]
    if is_mostly_new and added < _FEWEST_RUNS and not warnings:
        runs = f"only {counted(added, 'more run')}" if added > 0 else "no more runs"
        warnings.append(
            f"Most of that region is new, and it holds {runs} than today's. The emulators are sure "
            f"of it, but may be poor there, as few runs have tested them. {remedy}"
        )
    if "unemulated" in scores:
        warnings.append(f"Too few runs gave {listing(scores['unemulated'], 4)} to rule out by.")
    return warnings


def limits(problem: Problem, scale: float, without: Sequence[int]) -> list[str]:
    """What a `scale` does not reach, or reaches in a way that could surprise."""
    if scale == 1:
        return []
    listed = list(problem.targets.values())
    stated = {
        name: [listed[column] for column in columns]
        for name, columns in problem.stated_targets.items()
        if columns[0] not in without
    }
    notes = []
    rigid = [
        name
        for name, own in stated.items()
        if all(target.value is None and not any(target.sides) for target in own)
    ]
    if rigid:
        notes.append(f"The scale leaves {listing(rigid)} alone: an interval has no spread.")
    if estimated := [name for name, own in stated.items() if own[0].is_estimated]:
        notes.append(
            f"The scale also multiplies the estimated discrepancy of {listing(estimated)}."
        )
    if problem.emulator.noisy:
        notes.append("The scale leaves the simulator's own noise as it is.")
    return notes


def _band(forecast: Mapping[str, Any] | None) -> str:
    if forecast is None:
        return "-"
    if isinstance(forecast["median"], float):
        return f"{span(forecast['lower'], forecast['upper'])}, median {forecast['median']:.4g}"
    lower, upper = (np.array(forecast[end], float) for end in ("lower", "upper"))
    return f"{np.nanmean(upper - lower):.3g} wide on average"


def comparison(answer: WhatIf) -> list[tuple[str, str, str]]:
    """Rows of what is asked, today's answer and the new one. Forecasts come before ranges."""
    today = answer["today"]
    both = today, answer
    rows = [("share of the box", share(today["nroy_fraction"]), share(answer["nroy_fraction"]))]
    for name in today["forecasts"] | answer["forecasts"]:
        old, new = (_band(own["forecasts"].get(name)) for own in both)
        rows.append((f"{name}, 95% band", old, new))
    for name in today["ranges"] | answer["ranges"]:
        old, new = (extent(own["ranges"][name]) if own["ranges"] else "-" for own in both)
        rows.append((name, old, new))
    return rows
