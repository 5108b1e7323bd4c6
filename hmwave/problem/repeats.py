"""Several readings at one place as one target, and readings that are only limits, such as <0.5."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hmwave.problem.targets import ESTIMATE, amount

Keys = dict[str, Any]  # one target as the study file has it, before pydantic checks it

LIMIT = re.compile(r"\s*([<>≤≥])=?\s*(.*)")
_OF_A_VALUE = ("value", "sd", "distribution", "dispersion")
_CONTRADICTION = 5.0  # sd between a reading and the others, which chance gives once in a million


def _sides(keys: Keys, key: str, of: float) -> np.ndarray:
    """An error below and above, in the output's units."""
    given = keys.get(key, 0.0)
    if key == "discrepancy" and given == ESTIMATE:  # which is added once it has been learned
        return np.zeros(2)
    pair = given if isinstance(given, list | tuple) else [given] * 2
    sides = [amount(key, side, of) for side in pair]
    if len(sides) != 2 or not all(type(side) in (int, float) and side >= 0 for side in sides):
        raise ValueError(f"{key}: give a number from zero up, or two as in [below, above].")
    return np.array(sides, dtype=float)


def _level(keys: Keys) -> float:
    level = keys.get("value", keys.get("max", keys.get("min")))
    if not isinstance(level, int | float):
        raise ValueError(f"each observation must be a number, not {str(level)[:40]!r}.")
    return level


def as_interval(keys: Keys) -> Keys:
    """A value such as "<0.5" as an interval. Its sd blurs the limit, as a discrepancy does."""
    if not isinstance(keys.get("value"), str) or not (limit := LIMIT.fullmatch(keys["value"])):
        return keys
    try:
        end = float(limit[2])
    except ValueError:
        raise ValueError(f'value: {limit[0]!r} is not a limit such as "<0.5".') from None
    error = np.hypot(_sides(keys, "sd", end), _sides(keys, "discrepancy", end))
    others = {key: value for key, value in keys.items() if key not in _OF_A_VALUE}
    return others | {"max" if limit[1] in "<≤" else "min": end, "discrepancy": error.tolist()}


def combined(readings: Sequence[Keys]) -> tuple[Keys, bool]:
    """One target that says what they all do, and whether they contradict each other.

    Readings yᵢ with independent errors σᵢ have the likelihood of their mean, weighted by 1/σᵢ²,
    with the sd (Σ 1/σᵢ²)^−½. The model's discrepancy is the same for all, so it does not shrink.
    """
    intervals = [as_interval(keys) for keys in readings]
    values = [keys for keys in intervals if "value" in keys]
    if not values:
        return _overlap(intervals)
    if values[0].get("distribution", "normal") != "normal":
        return _pooled(values), False
    y = np.array([_level(keys) for keys in values], dtype=float)
    sds = np.array(
        [_sides(keys, "sd", level) for keys, level in zip(values, y.tolist(), strict=True)]
    )
    variances = sds.mean(axis=1) ** 2
    weights = 1 / variances if variances.all() else (variances == 0).astype(float)
    weights /= weights.sum()
    mean = float(weights @ y)
    sd = np.sqrt(weights**2 @ sds**2)
    # The variance of a reading's distance from the mean, in which it has a part itself.
    apart = np.sqrt(np.maximum(variances - sd.mean() ** 2, 0))
    contradict = bool((np.abs(y - mean) > _CONTRADICTION * apart)[apart > 0].any())
    for keys, interval in zip(readings, intervals, strict=True):
        for sign, key in ((1, "max"), (-1, "min")):
            if key in interval and sd.any():
                blur = _sides(keys, "sd", _level(interval)).mean()
                room = sign * (interval[key] - mean)
                shift, factor = _within(room, sd.mean(), blur)
                contradict |= room < -_CONTRADICTION * math.hypot(sd.mean(), blur)
                mean += sign * shift
                sd = sd * factor
    return _merged(values, float(mean), sd), contradict


def _merged(values: Sequence[Keys], level: float, sd: np.ndarray) -> Keys:
    """The first of the readings `values`, with the `level` and `sd` of them all."""
    merged = values[0] | {"value": level, "sd": sd.tolist(), "repeats": len(values)}
    if merged.get("discrepancy") == ESTIMATE:
        return merged
    discrepancy = np.max([_sides(keys, "discrepancy", level) for keys in values], axis=0)
    return merged | {"discrepancy": discrepancy.tolist()}


def _pooled(values: Sequence[Keys]) -> Keys:
    """Counts have the likelihood of their mean, and lognormal readings of their logs' mean."""
    levels = [float(_level(keys)) for keys in values]
    sds = np.array([_sides(keys, "sd", y) for keys, y in zip(values, levels, strict=True)])
    if values[0]["distribution"] != "lognormal":
        return _merged(values, float(np.mean(levels)), sds.max(axis=0))
    if min(levels) <= 0:  # which `Target` refuses, with the remedy
        return values[int(np.argmin(levels))]
    shares = sds / np.array(levels)[:, None]
    weights = 1 / (shares.mean(axis=1) ** 2 + 1e-200)
    weights /= weights.sum()
    level = math.exp(weights @ np.log(levels))
    return _merged(values, level, level * np.sqrt(weights**2 @ shares**2))


def _within(room: float, sd: float, blur: float) -> tuple[float, float]:
    """The shift in a normal's mean, and the factor on its sd, given that it lies below a limit.

    The limit is `room` above the mean, with the error `blur`. These are the moments of a normal
    times a probit (Rasmussen and Williams 2006, equation 3.58).
    """
    total = math.hypot(sd, blur)
    z = max(room / total, -_CONTRADICTION)
    ratio = math.exp(-(z**2) / 2) * math.sqrt(2 / math.pi) / math.erfc(-z / math.sqrt(2))
    return -(sd**2) * ratio / total, math.sqrt(1 - (sd / total) ** 2 * ratio * (z + ratio))


def _overlap(intervals: Sequence[Keys]) -> tuple[Keys, bool]:
    """What the intervals share. If that is nothing, it is the gap between them."""
    ends = {
        key: pick(_level({key: keys[key]}) for keys in intervals if key in keys)
        for key, pick in (("min", max), ("max", min))
        if any(key in keys for keys in intervals)
    }
    discrepancy = np.max([_sides(keys, "discrepancy", _level(keys)) for keys in intervals], axis=0)
    contradict = ends.get("min", -math.inf) > ends.get("max", math.inf)
    if contradict:
        ends = {"min": ends["max"], "max": ends["min"]}
    return intervals[0] | ends | {"discrepancy": discrepancy.tolist()}, contradict
