"""Reading and writing study.toml, with errors that name the key."""

import datetime
import itertools
import math
import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hmwave.axes.labels import time_text
from hmwave.design.criteria import resolve_goal
from hmwave.errors import InputError, suggest
from hmwave.ingest.grid_files import as_series_keys, read_grid
from hmwave.ingest.observations import read_covariance, read_field
from hmwave.ingest.records import read_record
from hmwave.ingest.series_files import read_series
from hmwave.problem.definition import FILE, Definition
from hmwave.problem.derived import formulas
from hmwave.problem.grid_targets import components, refuse_many_cells
from hmwave.problem.missing import NoValue
from hmwave.problem.problem import RESERVED_NAMES, Problem
from hmwave.problem.series_targets import SeriesTargets
from hmwave.tables import inert, name_key, read_targets, read_text, write_atomically
from hmwave.tables.files import named_in

_MOST_CHARACTERS = 5_000_000
_MOST_ERRORS = 8
_EXAMPLES = {
    "parameters": "x = [0, 1]",
    "targets": "y = { value = 1, sd = 0.1 }",
    "length": "{ lat = 20 }",
}

Edits = Mapping[str, Mapping[str, Any] | None]
"""By target, some new keys, or None to remove it."""


def load(folder: Path, may_skip: Callable[[], bool] = bool) -> Definition:
    path = folder / FILE
    if not path.is_file():
        raise InputError(
            f"There is no {FILE} in {folder}. Check the folder's name, or make a study there "
            f"with `hmwave init {folder}`."
        )
    return parse(read_text(path), path, may_skip)


def parse(
    text: str, path: Path, may_skip: Callable[[], bool] = bool, edits: Edits | None = None
) -> Definition:
    """Check the text of a study file at `path`, and read the tables that it names.

    If `may_skip` says so, a target whose file is refused is listed under `outputs` instead.
    `edits` are made to the targets as if the text had them.
    """
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{path} is too large for a study file. Put many targets in a table.")
    try:
        given = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        pasted = "".join(sorted(set(text) & set("\xa0“”‘’−–")))
        hint = f" Look for the word-processor characters {pasted!a}." if pasted else ""
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.{hint}") from None
    places: dict[str, str] = {}  # of the targets that come from tables
    if isinstance(given.get("targets"), str):
        given["targets"] = read_targets(named_in(path.parent, given["targets"]), places)
    observed = {}
    refusals = []
    try:
        if "derived" in given:
            read = partial(read_record, path.parent, NoValue.of(given))
            given["derived"] = formulas(given["derived"], _names(given), read)
        if isinstance(given.get("targets"), dict):
            of_points = _edit(given, edits or {})
            refusals = _read_files(given, path.parent, may_skip)
            series = SeriesTargets(given["targets"], NoValue.of(given))
            given["targets"] = series.targets
            _edit_points(given["targets"], of_points)
            observed = series.observed
            places |= series.places
    except InputError:
        raise
    except ValueError as error:
        raise InputError(inert(f"{path}: {error}")) from None
    covariance = read_covariance(given, path.parent)
    try:
        problem = Problem.model_validate(given)
    except ValidationError as error:
        faults = {
            f"{_source(item, places) or path}: {_key(item, given)}": _complaint(item)
            for item in reversed(error.errors())
        }
        lines = [inert(key + text) for key, text in reversed(faults.items())][:_MOST_ERRORS]
        may_hold_sd = any(own.ignored and "sd" not in own.columns for own in observed.values())
        if may_hold_sd and "both zero" in lines[0]:
            lines.append(
                'If the file has a column of sds, name it, as with columns = { sd = "se" }.'
            )
        raise InputError("\n".join(lines)) from None
    _check_names(problem, path)
    try:
        goal = resolve_goal(problem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if covariance is not None:
        covariance = covariance + np.diag(
            np.square([t.discrepancy for t in problem.targets.values()], dtype=float)
        )
    field = read_field(problem, path.parent)
    return Definition(path.parent, problem, goal, covariance, field, (), observed, tuple(refusals))


def _edit(given: dict[str, Any], edits: Edits) -> Edits:
    """Edit the unchecked study file's own targets. The rest of the edits are of series' points."""
    targets = given["targets"]
    rest = {name: keys for name, keys in edits.items() if name not in targets}
    for name in edits.keys() - rest.keys():
        if (keys := edits[name]) is None:
            del targets[name]
        else:
            targets[name] = targets[name] | _plain(keys)
    return rest


def _edit_points(points: dict[str, Any], edits: Edits) -> None:
    """Edit some points, or all those of a series that the file gives one by one."""
    for name, keys in edits.items():
        for point in [own for own in points if name in (own, own.rpartition("[")[0])]:
            _edit({"targets": points}, {point: keys})


def _names(given: dict[str, Any]) -> list[str]:
    """Those of the parameters and outputs in an unchecked study file."""
    tables = [given.get(key) for key in ("parameters", "controls", "targets", "outputs")]
    return [str(name) for table in tables if isinstance(table, dict | list) for name in table]


def _read_files(given: dict[str, Any], folder: Path, may_skip: Callable[[], bool]) -> list[str]:
    """Read each target's `file` into the unchecked study file, and say why any were skipped."""
    targets = given["targets"]
    refusals = []
    grids = []
    no_value = NoValue.of(given)
    for name in [name for name, own in targets.items() if isinstance(own, dict) and "file" in own]:
        try:
            if grid := read_grid(name, targets[name], folder, no_value):
                grids.append(grid)
                refuse_many_cells(grids)  # before the next file is read
                del targets[name]
            else:
                targets[name] = read_series(name, as_series_keys(targets[name]), folder, no_value)
        except ValidationError as error:
            item = error.errors()[0]
            raise ValueError(
                f"targets.{name}: {_key(item, targets[name])}{_complaint(item)}"
            ) from None
        except InputError as error:
            if not may_skip():
                raise InputError(inert(str(error))) from None  # its advice quotes the file
            refusals.append(
                f"The observations of '{name}' are refused, and every run is kept. {error}"
            )
            del targets[name]
            given["outputs"] = [*given.get("outputs", []), name]
    if grids:
        parameters = given.get("parameters")
        targets |= components(grids, len(parameters) if isinstance(parameters, dict) else 1)
    return refusals


def _source(error: Mapping[str, Any], places: Mapping[str, str]) -> str | None:
    place = error["loc"]
    return places.get(place[1]) if len(place) > 1 and place[0] == "targets" else None


def _key(error: Mapping[str, Any], given: Any) -> str:
    """The dotted key at fault, without the labels that pydantic gives a union's alternatives."""
    names = []
    for part in error["loc"]:
        if isinstance(given, dict) and (part in given or error["type"] == "missing"):
            names.append(str(part))
            given = given.get(part)
    return f"{'.'.join(names)}: " if names else ""


def _complaint(error: Mapping[str, Any]) -> str:
    kind = error["type"]
    value = error["input"]
    shown = repr(error["input"])[:60]
    text = error["msg"].removeprefix("Value error, ").replace("Input should be", "must be")
    if kind == "value_error":
        return text
    if "range" in error["loc"][2:] and kind in ("missing", "too_long", "tuple_type"):
        return "give a range of two numbers, as in [0, 1]."
    if kind == "missing":
        return "is missing. Add it."
    if kind in ("model_type", "dict_type"):
        example = _EXAMPLES.get(error["loc"][0], f"[{error['loc'][0]}]")
        fixed = f" To fix it, write {{ value = {shown} }}." * (
            error["loc"][0] == "parameters" and len(error["loc"]) > 1
        )
        return f"must be a table, not {shown}. Write it as in {example}.{fixed}"
    if kind == "literal_error":
        options = error["ctx"]["expected"].split("'")[1::2]
        if error["loc"][0] == "waves" and error["loc"][1] in ("nth", "gaussians", "replicates"):
            text += " or a whole number from 1"
        return f"{text}, not {shown}.{suggest(str(value), options)}"
    text = text.replace("a valid tuple", "a list").replace("a valid integer", "a whole number")
    return f"{text.replace('a valid', 'a')}, not {shown}."


def _check_names(problem: Problem, path: Path) -> None:
    """Every name must be able to head a column of its own."""
    seen: set[str] = set()
    sections = {"parameters": problem.parameters, "controls": problem.controls}
    derived = [name for name in problem.derived if name not in problem.output_names]
    grids = [name for name in problem.grids if name not in (*derived, *problem.output_names)]
    outputs = {"targets": [*problem.output_names, *grids], "derived": derived}
    for section, names in (sections | outputs).items():
        for name in names:
            if not name_key(name) or name != name.strip() or not name.isprintable():
                fault = "is empty, or has stray spaces or control characters"
            elif name_key(name) in RESERVED_NAMES:
                fault = "is kept for a column of the tables of runs"
            elif name in seen:
                fault = "is used twice among the parameters and outputs"
            else:
                seen.add(name)
                continue
            raise InputError(inert(f"{path}: {section}: the name {name!r} {fault}. Rename it."))


def compose(settings: Mapping[str, Any]) -> str:
    """The text of a study file with these keys. Those that are None are left out."""
    import tomli_w

    try:
        plain = _plain(settings)
        for section in ("parameters", "controls"):  # TOML puts tables last, so keep all one kind
            given = plain.get(section)
            if isinstance(given, dict) and any(isinstance(v, dict) for v in given.values()):
                plain[section] = {
                    k: v if isinstance(v, dict) else {"range": v} for k, v in given.items()
                }
        return tomli_w.dumps(plain)
    except TypeError as error:
        raise InputError(
            f"A study file holds only numbers, text, lists and tables: {error}"
        ) from None


def rewrite(path: Path, text: str) -> Path | None:
    """Make a study file say `text`. If it said something else, give the path of a copy of that."""
    with suppress(ValueError):
        if compose(tomllib.loads(read_text(path))) == compose(tomllib.loads(text)):
            return None
    copies = (path.with_name(f"{FILE}.{number}") for number in itertools.count(1))
    write_atomically(kept := next(copy for copy in copies if not copy.exists()), path.read_bytes())
    write_atomically(path, text)
    return kept


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [math.nan if item is None else _plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":
        return value.astype("datetime64[us]").tolist()
    if isinstance(value, np.ndarray) and value.dtype.kind == "m":
        return list(map(time_text, value))
    if isinstance(value, datetime.datetime):  # not pandas' own kind
        return datetime.datetime.fromisoformat(value.isoformat())
    if not isinstance(value, datetime.date) and (text := time_text(value)):  # TOML has no such type
        return text
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
