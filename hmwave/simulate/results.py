"""What a command wrote: JSON, a lone number, `name = number` lines, or a table."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hmwave.errors import InputError, suggest
from hmwave.simulate.job import RunFailed, shorten

_ROWS_OF_NUMBERS = re.compile(
    r"(?:^[ \t]*[-+.]?\d[^\s,;]*(?:[ \t,;]+[-+.]?\d[^\s,;]*)+\s*\n){2}", re.MULTILINE
)


def read_results(path: Path, outputs: Sequence[str], series: Sequence[str] = ()) -> Any:
    """The results by name, or a bare number or list. `series` may be given besides `outputs`."""
    if not path.is_file():
        hint = suggest(path.name, (other.name for other in path.parent.glob("[!.]*")))
        raise RunFailed(f"exited normally but wrote no {path.name}.{hint}")
    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content), errors="replace").strip()
    if not text:
        raise RunFailed(f"left {path.name} empty")
    try:
        results = json.loads(content)
    except ValueError as error:
        if text.startswith("{"):
            raise RunFailed(f"{path.name} is not valid JSON: {error}") from error
        return _read_text(text, path, outputs, series)
    results = results[0] if isinstance(results, list) and len(results) == 1 else results
    if isinstance(results, dict):  # R writes a number as a list of one
        return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in results.items()}
    return results


def _read_text(text: str, path: Path, outputs: Sequence[str], series: Sequence[str]) -> Any:
    from hmwave.simulate.printed import read_printed  # only now, as it needs NumPy
    from hmwave.tables.numbers import parse

    if len(text.split()) == 1 and "," not in text and (number := parse(text)) is not None:
        return number
    if series and _ROWS_OF_NUMBERS.search(f"{text}\n"):
        return _read_table(path, outputs, series)
    return read_printed(text, outputs, path.name) or _read_table(path, outputs, series)


def _read_table(path: Path, outputs: Sequence[str], series: Sequence[str]) -> Mapping[str, object]:
    """One row of numbers, or a row for each point of an index."""
    from hmwave.problem.series import MOST_POINTS
    from hmwave.tables import read_table, without_summaries

    wanted = [*outputs, *series]
    try:
        table = without_summaries(read_table(path, wanted, max_rows=MOST_POINTS), wanted)
        names = list(filter(table.has, dict.fromkeys(wanted)))
        columns = dict(zip(names, table.numbers(names, missing_ok=True).T, strict=True))
        for name in table.ignored(names):
            with suppress(InputError):
                columns[name] = table.column(name, missing_ok=True)
        if len(table) == 1:
            return {name: values[0] for name, values in columns.items()}
        index = table.index_column(names, or_first=any(map(table.has, series)))
        if not index or not len(table):
            raise RunFailed(
                f"{path.name} has {len(table)} rows, not one row with a column an output. For "
                "series, add a column named 'at' with their index"
            )
        at = columns.pop(index).tolist() if index in columns else table.texts(index)
    except InputError as error:
        raise RunFailed(shorten(str(error).replace(str(path), path.name))) from error
    if len(set(at)) < len(at):
        raise RunFailed(f"{path.name} has two rows for one value of its index, '{index}'")
    results = dict[str, float | dict[float | str, float]]()
    for name, values in columns.items():
        given = {
            point: value for point, value in zip(at, values.tolist(), strict=True) if value == value
        }
        # An output that is wanted as one number may stand in one row, or be repeated in all.
        alike = name in outputs and len(set(given.values())) == 1
        results[name] = given.popitem()[1] if alike else given or math.nan
    return results
