"""Names and other text: when two are the same, and how they stay plain text wherever they go."""

import re
import unicodedata
from collections.abc import Sequence

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\xad"))
_CONTROL = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
)
# What a spreadsheet takes for a formula, or our reader for a comment, after any apostrophes.
_ACTIVE = re.compile(r"['\s]*(?:[=+\-@\t\r＝＋－＠]|# )")


def tidy(name: str) -> str:
    """A name in Unicode's composed form, without invisible marks or surrounding spaces."""
    return unicodedata.normalize("NFC", name.translate(_INVISIBLE)).strip()


def name_key(name: str) -> str:
    """The form under which two names are the same: letter case, spacing and Unicode folded."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", tidy(name))
        return " ".join(unicodedata.normalize("NFKC", name.casefold()).split())
    return " ".join(name.lower().split())


def inert(text: str) -> str:
    """Text that cannot steer a terminal: control codes but newline and tab are spelt out."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def quote(text: str) -> str:
    """A short, harmless quotation of a user's text, for a message."""
    text = inert(text if len(text) <= 60 else text[:57] + "...")
    return "'" + text.replace("\n", "\\n") + "'"


def listing(names: Sequence[str], most: int = 12) -> str:
    """The first few names, quoted, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + more


def counted(count: int, noun: str) -> str:
    """A number and its noun, such as "1 run" or "2 matches"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")


def shield(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. `unshield` undoes it."""
    return "'" + text if _ACTIVE.match(text) else text


def unshield(cell: str) -> str:
    """The text of a cell, without surrounding spaces or the apostrophe that `shield` adds."""
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and _ACTIVE.match(cell) else cell
