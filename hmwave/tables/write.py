"""Write files whole or not at all, and tables that are exact and safe to open."""

import datetime
import errno
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hmwave.errors import HmwaveError, InputError
from hmwave.tables.files import FilePath
from hmwave.tables.names import inert, shield

_BLOCK = 200_000  # cells
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^(?:[#%!{\[\s]|//)')
_FULL = "Free some space, or write elsewhere."
_CLOSED = "Check the permissions, close any program that has it open, or write elsewhere."
_REMEDIES = {
    errno.ENOSPC: f"the disk is full. {_FULL}",
    errno.EDQUOT: f"the disk quota is used up. {_FULL}",
    errno.EROFS: "the folder is read-only. Write elsewhere.",
    errno.EACCES: f"the file or its folder is read-only. {_CLOSED}",
    errno.EPERM: f"the file or its folder is read-only. {_CLOSED}",
}


def write_atomically(path: FilePath, data: str | bytes) -> None:
    """Write a file so that, whatever happens, it holds either its old or its new content."""
    _write(path, [data])


def write_table(frame: Any, out: FilePath | None) -> None:
    """Write a DataFrame as CSV at full precision; to standard output if `out` is None or "-"."""
    if out is not None and os.fspath(out) != "-":
        return _write(out, _csv(frame))
    try:
        with _explained("standard output"):
            for text in _csv(frame):
                sys.stdout.write(inert(text) if sys.stdout.isatty() else text)
            sys.stdout.flush()
    except UnicodeError as error:
        raise HmwaveError("Standard output cannot spell the table's text. Use --out.") from error


def _write(path: FilePath, parts: Iterable[str | bytes]) -> None:
    name = inert(os.fspath(path))
    blocks = (p if isinstance(p, bytes) else p.encode(errors="backslashreplace") for p in parts)
    if os.path.isdir(path) or not name:
        raise InputError(f"Cannot write '{name}': it is a folder. Name a file in it.")
    with _explained(name):
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device
            with open(path, "wb") as stream:
                stream.writelines(blocks)
        elif not (target := Path(os.path.realpath(path))).parent.is_dir():
            raise InputError(f"Cannot write {name}: its folder does not exist. Make it first.")
        else:
            _replace(target, blocks)


def _replace(target: Path, blocks: Iterable[bytes]) -> None:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.writelines(blocks)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = _REMEDIES.get(error.errno or 0, f"{error.strerror or error}.")
        raise HmwaveError(f"Cannot write {name}: {cause}") from error


def _csv(frame: Any) -> Iterator[str]:
    yield ",".join(csv_cell(str(name)) for name in frame.columns) + "\n"
    step = max(1, _BLOCK // max(1, frame.shape[1]))
    for start in range(0, len(frame), step):
        columns = [_cells(values) for _, values in frame.iloc[start : start + step].items()]
        yield "".join([(",".join(row) or '""') + "\n" for row in zip(*columns, strict=True)])


def _cells(values: Any) -> list[str]:
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu"
    cells = list(map(repr if plain else csv_cell, values.tolist()))
    for row in np.flatnonzero(values.isna()):
        cells[row] = ""
    return cells


def csv_cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | float | np.number):
        return str(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    text = shield(str(value).replace("\0", "\ufffd"))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
