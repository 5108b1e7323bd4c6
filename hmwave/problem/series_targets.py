"""A target on a series, as one scalar target for each of its observations."""

import math
from typing import Any

from hmwave.problem.series import label, places

_BY_POINT = ("value", "sd", "discrepancy", "min", "max")
_LEVELS = {"value", "min", "max"}

_Keys = dict[str, Any]  # one target as the study file has it, before pydantic checks it


def _is_gap(given: Any) -> bool:
    return given is None or (isinstance(given, float) and math.isnan(given))


def _points(name: str, given: _Keys) -> dict[str, _Keys]:
    if not isinstance(given["at"], list | tuple) or not given["at"]:
        raise ValueError("at: list where the series was observed, as in [1, 3, 6].")
    try:
        at, dated = places(given["at"])
    except ValueError as error:
        raise ValueError(f"at: {error}. Correct it.") from None
    shared = {key: value for key, value in given.items() if key != "at"}
    lists = {k: v for k, v in shared.items() if k in _BY_POINT and isinstance(v, list | tuple)}
    for key, values in list(lists.items()):
        if len(values) == 2 != len(at) and key not in _LEVELS:  # below and above, for every point
            del lists[key]
        elif len(values) != len(at):
            raise ValueError(
                f"{key}: has {len(values)} entries, where at has {len(at)}. Write nan for a gap."
            )
    targets: dict[str, _Keys] = {}
    for row, where in enumerate(at.tolist()):
        own = shared | {key: values[row] for key, values in lists.items()}
        kept = {key: value for key, value in own.items() if not _is_gap(value)}
        if _LEVELS & set(kept) or not _LEVELS & set(own):
            if (point := f"{name}[{label(where, dated)}]") in targets:
                raise ValueError(
                    f"{label(where, dated)} is observed twice. Keep one, or their mean."
                )
            targets[point] = kept
    if not targets:
        raise ValueError("every observation is a gap. Give a value, or remove the target.")
    return targets


def expanded(targets: Any) -> Any:
    """The study file's [targets], with each one that has `at` replaced by its points."""
    if not isinstance(targets, dict):
        return targets
    result: dict[str, _Keys] = {}
    for name, given in targets.items():
        try:
            points = (
                _points(name, given) if isinstance(given, dict) and "at" in given else {name: given}
            )
            if twice := points.keys() & result.keys():
                raise ValueError(f"'{min(twice)}' has two targets. Keep one.")
        except ValueError as error:
            raise ValueError(f"targets.{name}: {error}") from None
        result |= points
    return result
