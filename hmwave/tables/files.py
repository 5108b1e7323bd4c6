"""From a path to text: unpacking, the size limits and the encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from hmwave.errors import InputError, suggest, warn
from hmwave.tables.limits import MAX_BYTES, MAX_TEXT_BYTES, MIB, too_large
from hmwave.tables.names import inert, name_key, quote

FilePath = str | os.PathLike[str]

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *(f"cp{page}" for page in (*range(1252, 1259), 1250, 1251, 874, 932, 936, 949, 950, 850, 437)),
    *("mac_roman", "iso8859_2", "iso8859_15", "koi8_r", "euc_jp", "utf-8"),
]


def named_in(folder: Path, name: str) -> Path:
    """A file that a study names. `..` leads out of its folder even before that has been made."""
    return folder / name if folder.exists() else (folder / name).resolve()


def origin_of(path: FilePath) -> str:
    """How messages name a file."""
    return "standard input" if os.fspath(path) == "-" else inert(os.fspath(path))


@contextmanager
def open_bytes(path: FilePath) -> Iterator[IO[bytes]]:
    """The unpacked content of a file, a pipe or standard input ("-"), ready to be read twice."""
    origin = origin_of(path)
    try:
        with ExitStack() as stack:
            piped = os.fspath(path) == "-"
            stream: IO[bytes] = _standard_input() if piped else stack.enter_context(_open(path))
            if piped or not os.path.isfile(path):
                copy = stack.enter_context(tempfile.SpooledTemporaryFile(32 * MIB))
                for block in _blocks(stream, origin, MAX_BYTES):
                    copy.write(block)
                stream = copy
            elif os.path.getsize(path) > MAX_BYTES and not is_netcdf(stream):  # that is read lazily
                raise too_large(origin, MAX_BYTES, "bytes")
            start = peek(stream, 8)
            for magic, unpack in _PACKED.items():
                if start.startswith(magic):
                    stream = stack.enter_context(unpack(stream))
            yield stream
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{origin} is damaged or cut short ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"Cannot read {origin}: {error.strerror or error}.") from error


def _standard_input() -> IO[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
    return getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())


def _open(path: FilePath) -> IO[bytes]:
    file = Path(path)
    origin = origin_of(path)
    if not file.exists():
        nearby = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        raise InputError(f"There is no file {origin}.{inert(suggest(file.name, nearby))}")
    if file.is_dir():
        raise InputError(f"{origin} is a folder. Name a file in it.")
    return file.open("rb")


def peek(stream: IO[bytes], size: int) -> bytes:
    """The first bytes of a stream, which is left at its start."""
    stream.seek(0)
    start = stream.read(size)
    stream.seek(0)
    return start


def is_netcdf(stream: IO[bytes]) -> bool:
    return peek(stream, 8).startswith(_NETCDF)


def _blocks(stream: IO[bytes], origin: str, limit: int) -> Iterator[bytes]:
    size = 0
    while block := stream.read(MIB):
        if (size := size + len(block)) > limit:
            raise too_large(origin, limit, "bytes")
        yield block


def _survey(stream: IO[bytes], origin: str, max_bytes: int, max_lines: int) -> bool:
    """Check the size in one pass that keeps nothing, and say whether it is all UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    valid = True
    lines = 0
    for block in _blocks(stream, origin, max_bytes):
        lines += block.count(b"\n") or block.count(b"\r")
        if lines > max_lines:
            raise too_large(origin, max_lines, "lines")
        try:
            if valid:
                decoder.decode(block)
        except UnicodeDecodeError:
            valid = False
    return valid and not decoder.getstate()[0]


def refuse_many_rows(stream: IO[bytes], origin: str, max_rows: int) -> None:
    """Count the lines that end in a digit, as rows do, which is far quicker than reading them."""
    stream.seek(0)
    stream.readline(MIB)  # the header
    rows = 0
    for block in _blocks(stream, origin, MAX_BYTES):
        codes = np.frombuffer(block + stream.readline(MIB), np.uint8)
        is_digit = (codes[:-1] >= ord("0")) & (codes[:-1] <= ord("9"))
        rows += int((is_digit & np.isin(codes[1:], list(b"\r\n"))).sum())
        if rows > max_rows:
            raise too_large(origin, max_rows, "rows")


def _marked_encoding(start: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[:4096:2].count(0)
    odd = start[1:4096:2].count(0)
    if max(even, odd) > max(min(len(start), 4096) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(start: bytes, expected: Sequence[str]) -> str:
    """The legacy encoding that spells most of the expected names; Western on a tie."""
    as_utf8 = start.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f]", as_utf8)) > 2 * as_utf8.count("\ufffd"):
        return "utf-8"  # with a stray byte
    telling = {name_key(name) for name in expected if not name.isascii()}
    if not telling:
        return _CODE_PAGES[0]
    words = b"\n".join(word for word in re.split(rb"[,;\t\r\n]", start) if not word.isascii())

    def spelt(page: str) -> int:
        text = name_key(words.decode(page, "replace"))
        return sum(name in text for name in telling)

    return max(_CODE_PAGES, key=spelt)


@contextmanager
def decode(
    stream: IO[bytes],
    origin: str,
    encoding: str | None,
    expected: Sequence[str],
    max_bytes: int,
    max_lines: int,
) -> Iterator[io.TextIOWrapper]:
    """The stream as text in which every line ends in a newline alone.

    A byte that does not decode becomes U+FFFD. That can spoil a name or a number, which is then
    refused where it is used, but cannot turn one number into another.
    """
    stream.seek(0)
    is_utf8 = _survey(stream, origin, max_bytes, max_lines)
    start = peek(stream, MIB)
    encoding = _marked_encoding(start) or encoding
    encoding = encoding or ("utf-8" if is_utf8 else _code_page(start, expected))
    try:
        codecs.getincrementaldecoder(encoding)("replace").decode(start)
    except UnicodeError:
        raise InputError(f"{origin} is not in {encoding}. Leave out the encoding.") from None
    text = io.TextIOWrapper(stream, encoding, "replace")
    try:
        yield text
    finally:
        text.detach()


def read_text(path: FilePath) -> str:
    """A small text file, whatever its encoding and line ends.

    A legacy one is read as Western, with a warning if that matters outside # comments.
    """
    limit = MAX_TEXT_BYTES
    with (
        open_bytes(path) as stream,
        decode(stream, origin_of(path), None, (), limit, limit) as text,
    ):
        content = text.read().lstrip("\ufeff").rstrip("\x1a")
        is_guess = text.encoding == "cp1252"
    if is_guess and (match := re.search(r"(?m)^[^#\n]*?[^\0-\x7f]", content)):
        line = content.count("\n", 0, match.start()) + 1
        shown = quote(content[match.start() :].partition("\n")[0])
        warn(
            f"{origin_of(path)} is not UTF-8, so line {line} was read as Windows Western: "
            f"{shown}. If that is garbled, save it as UTF-8."
        )
    return content
