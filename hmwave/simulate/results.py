"""What a command wrote: JSON, a lone number, `name = number` lines, a table, or arrays."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hmwave.errors import InputError, suggest
from hmwave.simulate.job import Job, RunFailed, shorten

_BINARY = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05", b"PK\x03\x04", b"\x1f\x8b")
_ROWS_OF_NUMBERS = re.compile(
    r"(?:^[ \t]*[-+.]?\d[^\s,;]*(?:[ \t,;]+[-+.]?\d[^\s,;]*)+\s*\n){2}", re.MULTILINE
)


def read_results(path: Path, job: Job) -> Any:
    """The results by name, or a bare number or list."""
    if not path.is_file():
        hint = suggest(path.name, (other.name for other in path.parent.glob("[!.]*")))
        raise RunFailed(f"exited normally but wrote no {path.name}.{hint}")
    with path.open("rb") as file:
        if file.read(8).startswith(_BINARY):
            return _read_table(path, job)
    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content), errors="replace").strip()
    if not text:
        raise RunFailed(f"left {path.name} empty")
    try:
        results = json.loads(content)
    except ValueError as error:
        if job.series and re.match(r"\{.*\}\s*\n\s*\{", text):  # JSON Lines
            return _read_table(path, job)
        if text.startswith("{"):
            raise RunFailed(f"{path.name} is not valid JSON: {error}") from error
        return _read_text(text, path, job)
    results = results[0] if isinstance(results, list) and len(results) == 1 else results
    if isinstance(results, dict) and _is_pandas(results, job):
        return _read_table(path, job)
    if isinstance(results, dict):  # R writes a number as a list of one
        return {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in results.items()}
    return results


def _is_pandas(results: dict[str, Any], job: Job) -> bool:
    """Whether it is a table in a layout of pandas' whose keys are not the outputs' names."""
    by_row = all(key[:1].isdigit() and isinstance(own, dict) for key, own in results.items())
    is_split = "data" in results and not results.keys().isdisjoint(["columns", "schema"])
    return is_split or bool(by_row and job.series and results)


def _read_text(text: str, path: Path, job: Job) -> Any:
    from hmwave.simulate.printed import read_printed  # only now, as it needs NumPy
    from hmwave.tables.numbers import parse

    if len(text.split()) == 1 and "," not in text and (number := parse(text)) is not None:
        return number
    if job.series and _ROWS_OF_NUMBERS.search(f"{text}\n"):
        return _read_table(path, job)
    return read_printed(text, job.outputs, path.name) or _read_table(path, job)


def _read_table(path: Path, job: Job) -> Mapping[str, object]:
    """A table of any format, or the arrays in a NetCDF or .npz file."""
    from hmwave.tables import read_table, without_summaries
    from hmwave.tables.read import open_run

    reader = job.reader()
    request = reader.request(path.name)
    try:
        with open_run(path, request) as bundle:
            if bundle:
                return reader.bundle(bundle)
        table = read_table(
            path, request.expected, request.options, max_rows=request.max_rows, hints=request.hints
        )
        return reader.table(without_summaries(table, request.expected), is_file=True)
    except InputError as error:
        raise RunFailed(shorten(str(error).replace(str(path), path.name), 600)) from error
