"""Results among what a program printed, on lines such as `flow = 0.59 m3/s (converged)`.

The last line that gives an output a value counts. If that value is in doubt the run fails, since an
earlier line is likely to hold an earlier iteration.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hmwave.simulate.job import Doubted, RunFailed, folded, shorten
from hmwave.tables.numbers import ambiguous_mark, is_missing, is_number, parse

_COLOURS = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_PAIR = re.compile(r"(?P<name>[^=]*?[^\s=:,;])[\s=:,;]+(?P<value>[^\s=:,;]+)")
_LONGEST_PAIR = 300  # characters, for outputs that the study does not name: the search is quadratic
_AFTER_NAME = re.compile(
    r"""["']?(?:\s*(?:\([^()]*\)|\[[^\[\]]*\]))?"""  # units
    r"""(?:\s*(?P<sign>=>|->|<-|:=|[=:≈]+|\.{2,}\s*[=:]?(?=\s)|(?<=\s)is(?=\s))|\s*[,;|]|(?=\s))"""
    r"""\s*["'\[]?(?P<value>[^\s;|"')\]}]*)(?P<rest>.*)"""
)
# Before a name, these leave it the same name: nothing, a stamp or a counter, or a plain word.
_LEAD = re.compile(
    r"(?:^|[^\w\s]|\d|\b(?:final|converged|last|result|output|computed|the|and|info))\s*$",
    re.IGNORECASE,
)
_COMMENT = ("#", "%", "//", "!")
# After a number, these may change it: more digits, a power of ten, or a value that follows it.
_GOES_ON = re.compile(
    r"\s*(?:[-+.,]?\d(?!/[^\W\d])|[x×*/^eE]\s*[-+]?\d|->|=>|to\s+[-+.\d]|[-+]\s+\d)"
)


class _Mention(NamedTuple):
    """A line that gives a name a value. It is `ours` unless the name may be part of another."""

    number: int
    line: str
    value: str
    rest: str
    signed: bool
    ours: bool


def _mentions(lines: Sequence[str], name: str, others: Sequence[str]) -> Iterator[_Mention]:
    """From the last to the first. Letter case counts only where `others` differ by it alone."""
    exact = any(folded(other) == folded(name) for other in others)
    words = r"\s+".join(map(re.escape, name.split()))
    pattern = re.compile(rf"(?<![\w/])(?<!\w[.-]){words}(?!\w)", 0 if exact else re.IGNORECASE)
    longer = tuple(folded(other) for other in others if folded(name) in folded(other) and not exact)
    for number in reversed(range(len(lines))):
        line = lines[number]
        for found in reversed(list(pattern.finditer(line))):
            if not (after := _AFTER_NAME.match(line, found.end())):
                continue
            before = line[: found.start()]
            value = after["value"]
            signed = bool(after["sign"])
            named = folded(line[: after.start("value")].rstrip("=:,;| \t"))
            if named.endswith(longer) or not (signed or _is_value(value)):
                continue
            ours = bool(_LEAD.search(before)) and not before.startswith(_COMMENT)
            yield _Mention(number, line, value, after["rest"], signed, ours)


def _is_value(text: str) -> bool:
    return bool(text) and (is_missing(text) or bool(re.match(r"[-+−]?\.?\d", text)))


def _value(mention: _Mention, name: str, source: str) -> float:
    text = mention.value.removesuffix(",").removesuffix("%")
    text = text if is_number(text) or is_missing(text) else text.removesuffix(".")
    number = parse(text) if text else None
    split = "," in text and not mention.signed  # the comma may part two cells
    if number is None or split or ambiguous_mark(text) == "," or _GOES_ON.match(mention.rest):
        raise RunFailed(
            f"{source}, line {mention.number + 1}: the last value of '{name}' is not plainly one "
            f"number: {shorten(mention.line, 120)!r}. Print it as in {name} = 1234.5"
        )
    return number


def _heads_numbers(lines: Sequence[str], number: int) -> bool:
    """Whether the next line is a row of numbers, as many as this line has cells."""
    cells = [re.split(r"[\s,;|]+", line.strip("| ")) for line in lines[number : number + 3]]
    rows = [row for row in cells[1:] if any(map(is_number, row))]
    return bool(rows) and len(rows[0]) == len(cells[0]) and all(map(_is_value, rows[0]))


def _refuse_later_table(lines: Sequence[str], start: int, name: str, source: str) -> None:
    for number in range(start + 1, len(lines)):
        cells = re.split(r"[\s,;|]+", folded(lines[number]).rstrip(":="))
        if folded(name) in cells and _heads_numbers(lines, number):
            raise RunFailed(
                f"{source} gives '{name}' on line {start + 1}, and again in a table under line "
                f"{number + 1}: {shorten(lines[number], 120)!r}. Print one of them"
            )


def read_printed(text: str, outputs: Sequence[str], source: str) -> Doubted | None:
    """Every name's last value; None if no line gives one of the `outputs` a value."""
    lines = [line.strip() for line in _COLOURS.sub("", text).splitlines()]
    results = Doubted()
    everything = folded(text)
    taken = set[int]()
    results.doubts = {}
    present = [name for name in outputs if folded(name) in everything]
    for name in present:
        doubtful = None
        for mention in _mentions(lines, name, [other for other in present if other != name]):
            if not mention.ours:
                doubtful = doubtful or (mention if _is_value(mention.value) else None)
            # A header such as "y,2020" passes for a name and its value.
            elif mention.signed or not (
                mention.value.isdigit() and _heads_numbers(lines, mention.number)
            ):
                _refuse_later_table(lines, mention.number, name, source)
                results[name] = _value(mention, name, source)
                taken.add(mention.number)
                if doubtful and parse(doubtful.value) != results[name]:
                    results.doubts[name] = (
                        f"'{name}' was read from line {mention.number + 1} of {source}, and a "
                        f"later line passed over: {shorten(doubtful.line, 120)!r}."
                    )
                break
    if not results:
        return None
    others = (line for i, line in enumerate(lines) if i not in taken and len(line) < _LONGEST_PAIR)
    wanted = set(map(folded, outputs))
    for pair in filter(None, map(_PAIR.fullmatch, others)):
        if folded(name := pair["name"].strip('"')) not in wanted and not is_number(name):
            results[name] = math.nan if (number := parse(pair["value"])) is None else number
    return results
