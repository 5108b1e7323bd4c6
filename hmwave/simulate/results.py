"""What a command wrote: JSON, a lone number, `name = number` lines, or a table of one row."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hmwave.errors import InputError, suggest
from hmwave.simulate.job import RunFailed, shorten

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_NUMBERS = re.compile(rf"^[ \t]*{_NUMBER}[ \t,;]+{_NUMBER}\s*$", re.MULTILINE)
_PAIR = re.compile(r"(?P<name>[^=]*?[^\s=:,;])[\s=:,;]+(?P<value>[^\s=:,;]+)")


def read_results(path: Path, outputs: Sequence[str]) -> Any:
    """The results by name, or a bare number."""
    if not path.is_file():
        hint = suggest(path.name, (other.name for other in path.parent.glob("[!.]*")))
        raise RunFailed(f"exited normally but wrote no {path.name}.{hint}")
    content = path.read_bytes()
    text = content.decode("utf-8-sig", errors="replace").strip()
    if not text:
        raise RunFailed(f"left {path.name} empty")
    try:
        results = json.loads(content)
    except ValueError as error:
        if text.startswith("{"):
            raise RunFailed(f"{path.name} is not valid JSON: {error}") from error
        if len(text.split()) == 1 and not isinstance(number := _parse(text), str):
            return number
        pairs = _read_pairs(text)
        # A header such as "y,2020" passes for a pair, but then so does the row of numbers below.
        if any(isinstance(pairs.get(name), float) for name in outputs) and not _NUMBERS.search(
            text
        ):
            return pairs
        return _read_row(path, outputs)
    results = results[0] if isinstance(results, list) and len(results) == 1 else results
    if isinstance(results, dict):  # R writes a number as a list of one
        return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in results.items()}
    return results


def _parse(word: str) -> float | str:
    return float(word.lower().replace("d", "e")) if re.fullmatch(_NUMBER, word) else word


def _read_pairs(text: str) -> dict[str, float | str]:
    """The last value given to each name."""
    lines = (line.strip() for line in text.splitlines() if len(line) < 300)
    pairs = filter(None, map(_PAIR.fullmatch, lines))
    return {pair["name"].strip('"'): _parse(pair["value"]) for pair in pairs}


def _read_row(path: Path, outputs: Sequence[str]) -> dict[str, float]:
    from hmwave.tables import read_table

    try:
        table = read_table(path, outputs)
        names = [name for name in outputs if table.has(name)]
        rows = table.numbers(names, missing_ok=True)
    except InputError as error:
        raise RunFailed(shorten(str(error).replace(str(path), path.name))) from error
    if len(rows) != 1:
        raise RunFailed(f"{path.name} has {len(rows)} rows, not one row with a column an output")
    results = dict(zip(names, rows[0], strict=True))
    for name in table.ignored(names):
        with suppress(InputError):
            results[name] = table.numbers([name])[0, 0]
    return results
