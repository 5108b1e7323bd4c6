"""What a command wrote: a JSON object, a lone number, or a table of one row."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hmwave.errors import InputError, suggest
from hmwave.simulate.job import RunFailed, shorten


def read_results(path: Path, outputs: Sequence[str]) -> Any:
    """The results by name, or a bare number."""
    if not path.is_file():
        hint = suggest(path.name, (other.name for other in path.parent.glob("[!.]*")))
        raise RunFailed(f"exited normally but wrote no {path.name}.{hint}")
    content = path.read_bytes()
    if not content.strip():
        raise RunFailed(f"left {path.name} empty")
    with suppress(ValueError):
        return float(content.upper().replace(b"D", b"E"))
    try:
        results = json.loads(content)
    except ValueError as error:
        if content.lstrip().startswith(b"{"):
            raise RunFailed(f"{path.name} is not valid JSON: {error}") from error
        return _read_row(path, outputs)
    return results[0] if isinstance(results, list) and len(results) == 1 else results


def _read_row(path: Path, outputs: Sequence[str]) -> dict[str, float]:
    from hmwave.tables import read_table

    try:
        table = read_table(path, outputs)
        names = [name for name in outputs if table.has(name)]
        rows = table.numbers(names, missing_ok=True)
    except InputError as error:
        raise RunFailed(shorten(str(error))) from error
    if len(rows) != 1:
        raise RunFailed(f"{path.name} has {len(rows)} rows, not one row with a column an output")
    return dict(zip(names, rows[0], strict=True))
