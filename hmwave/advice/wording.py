"""Numbers and phrases, written the same way everywhere."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from hmwave.problem.definition import Definition
from hmwave.problem.parameters import spelt


def share(fraction: float, like: float | None = None) -> str:
    """A share of the box: a percentage while that, or the share it is `like`, is easy to read."""
    size = fraction if like is None else like
    return f"{100 * fraction:.3g}%" if size >= 1e-4 or not fraction else f"{fraction:.1e}"


def span(low: float, high: float) -> str:
    """An interval, with enough digits to tell its ends apart."""
    size = max(abs(low), abs(high))
    digits = min(15, 3 + max(0, math.ceil(math.log10(size / (high - low))))) if high > low else 6
    digits = max(digits, min(7, len(str(int(size)))))
    return f"{low:.{digits}g} to {high:.{digits}g}"


def extent(left: Sequence[Any], shares: Mapping[str, float] | None = None) -> str:
    """What is left of a parameter: an interval, or choices with any `shares`."""
    if len(left) == 2 and not isinstance(left[0], str):
        return span(*left)
    return ", ".join(f"{spelt(c)} {shares[c]:.0%}" if shares else spelt(c) for c in left)


def more_runs(definition: Definition) -> str:
    """How to add runs, to end a sentence with."""
    return f"with `hmwave run {definition.folder}`, or with `hmwave propose` and `hmwave ingest`"
