"""Which version of a simulator made a run: a digest of each of its parts, by name."""

import functools
import hashlib
import inspect
import io
import json
import os
import re
import sys
import tokenize
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType

Version = dict[str, str]

_SCRIPTS = (".py", ".r", ".jl", ".m", ".sh", ".bash", ".pl")
_LARGEST = 2**26  # bytes of a program that are read; with its size, they tell two builds apart
_MOST_FILES = 50  # each run stores the list
_IMPORT = re.compile(r"^\s*(?:from\s+\.?([\w.]*)\s+)?import\s+([\w., ]+)", re.MULTILINE)
_FILE_NAME = re.compile(r"[\w.-]+(?:/[\w.-]+)*")


def digest(content: object) -> str:
    data = content if isinstance(content, bytes) else ascii(content).encode()
    return hashlib.sha256(data).hexdigest()[:8]


def encode(version: Version) -> str | None:
    return json.dumps(version, sort_keys=True) if version else None


def differences(first: str, other: str) -> list[str]:
    """The parts that two encoded versions both have, and in which they differ."""
    with suppress(ValueError, AttributeError):
        ours = json.loads(first)
        theirs = json.loads(other)
        return sorted(name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name])
    return []


def is_script(path: Path) -> bool:
    return os.path.isfile(path) and (path.suffix.lower() in _SCRIPTS or os.access(path, os.X_OK))


def of_files(paths: Iterable[Path], root: Path) -> Version:
    """Of these files, and of the scripts beside them that they import or name."""
    version = Version()
    waiting = list(paths)
    while waiting and len(version) < _MOST_FILES:
        path = Path(os.path.normpath(waiting.pop()))
        name = path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name
        with suppress(OSError):
            if name not in version:
                stat = path.stat()
                version[name], used = _examined(path, stat.st_size, stat.st_mtime_ns)
                waiting += used
    return version


@functools.lru_cache(256)
def _examined(path: Path, size: int, _modified: int) -> tuple[str, list[Path]]:
    with path.open("rb") as file:
        content = file.read(_LARGEST)
    if b"\0" in content:
        return digest(content + str(size).encode()), []
    text = content.decode(errors="replace").replace("\r\n", "\n")
    code = _without_comments(text) if path.suffix == ".py" else text
    return digest(code), list(filter(is_script, dict.fromkeys(_named_in(code, text, path.parent))))


def _without_comments(source: str) -> str:
    with suppress(tokenize.TokenError, SyntaxError):
        tokens = tokenize.generate_tokens(io.StringIO(source).readline)
        marks = {tokenize.NEWLINE: "\n", tokenize.INDENT: "{", tokenize.DEDENT: "}"}
        spare = (tokenize.COMMENT, tokenize.NL)
        return "".join(marks.get(t.type, t.string) for t in tokens if t.type not in spare)
    return source


def _named_in(code: str, text: str, folder: Path) -> Iterator[Path]:
    for package, names in _IMPORT.findall(text):
        for module in (package, *(f"{package}.{name}" for name in re.findall(r"[\w.]+", names))):
            stem = module.strip(".").replace(".", "/")
            yield from (folder / f"{stem}.py", folder / stem / "__init__.py") if stem else ()
    for word in set(_FILE_NAME.findall(code)):
        if len(word) < 200:
            yield from (folder / word, folder / word.rpartition("/")[2])


def of_name(spec: str, study: Path) -> Version:
    """Of a function such as "model.py:simulate", which has been loaded."""
    module, _, name = spec.rpartition(":")
    file = module if module.endswith(".py") else getattr(sys.modules[module], "__file__", None)
    path = study / (file or "")
    return of_files([path], path.parent) | {"simulator.python": digest(name)}


def of_function(function: Callable) -> Version:
    """Of its module's file or, in a script or notebook that does more, of its own code."""
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    scope = getattr(function, "__globals__", {})
    code = getattr(function, "__code__", None)
    file = Path(scope.get("__file__") or "")
    if scope.get("__name__") != "__main__" and file.is_file():
        return of_files([file], file.parent)
    if not code or code.co_name == "<lambda>":
        return {}
    return {f"the function {code.co_name}": digest(_meaning(code, scope, {code.co_name}))}


def _meaning(code: CodeType, scope: dict, seen: set[str]) -> list[object]:
    """A function's code without its line numbers, with the helpers and constants that it uses."""
    parts: list[object] = [code.co_code, code.co_names]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant = _meaning(constant, scope, seen)
        parts.append(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
    for name in code.co_names:
        used = None if name in seen else scope.get(name)
        seen.add(name)
        if inspect.isfunction(used) and used.__globals__ is scope:
            parts.append(_meaning(used.__code__, scope, seen))
        elif isinstance(used, float) or (name.isupper() and isinstance(used, int | str)):
            parts.append(used)
    return parts
