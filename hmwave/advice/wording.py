"""Numbers and phrases, written the same way everywhere."""

import math
import shlex
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from hmwave.problem.definition import Definition
from hmwave.problem.parameters import spelt
from hmwave.schema import Diagnosis, OutputDiagnosis

_COUNTABLE = 1e-12  # a smaller share has more zeros than a line can spare
CRPS = (
    "CRPS is the continuous ranked probability score: about how far the emulator's predictions "
    "lie from the target, in the output's units."
)
SOBOL = (
    "The percentages are total Sobol indices: the share of an output's variance over the box in "
    "which a parameter has a part. Parameters that act together each count that share, so the "
    "sum can pass 100%."
)


def share(fraction: float) -> str:
    """A share of the box, always as a percentage, to three digits or, if it is tiny, two."""
    rounded = Decimal(f"{100 * fraction:.{3 if fraction >= 1e-4 else 2}g}")
    return f"{rounded:f}%" if fraction >= _COUNTABLE or not fraction else f"{rounded:e}%"


def about(chance: float) -> str:
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"about {chance:.0%}"


def span(low: float, high: float) -> str:
    """An interval, rounded outwards, with enough digits to tell its ends apart."""
    size = max(abs(low), abs(high))
    digits = min(15, 3 + max(0, math.ceil(math.log10(size / (high - low))))) if high > low else 6
    digits = max(digits, min(7, len(str(int(size)))))
    ends = (
        float(Context(digits, way).create_decimal(f"{end:.{max(digits, 13)}g}"))
        for end, way in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    )
    return " to ".join(f"{end:.{digits}g}" for end in ends)


def extent(left: Sequence[Any], shares: Mapping[str, float] | None = None) -> str:
    """What is left of a parameter: an interval, or choices with any `shares`."""
    if len(left) == 2 and not isinstance(left[0], str):
        return span(*left)
    return ", ".join(f"{spelt(c)} {shares[c]:.0%}" if shares else spelt(c) for c in left)


def roughly(value: float) -> str:
    """To two digits, as in 400 rather than 4e+02."""
    return f"{float(f'{value:.2g}'):g}"


def ordinal(rank: int) -> str:
    """As in "2nd"."""
    ending = {1: "st", 2: "nd", 3: "rd"}.get(rank % 10 if rank % 100 // 10 != 1 else 0, "th")
    return f"{rank}{ending}"


def worst_first(diagnosis: Diagnosis) -> list[tuple[str, OutputDiagnosis]]:
    """The outputs' entries, in the order of their verdicts."""
    order = ["failed", "caution", "good"]
    return sorted(diagnosis["outputs"].items(), key=lambda item: order.index(item[1]["verdict"]))


def influences(entry: OutputDiagnosis) -> str:
    """The parameters that move an output most, with their total Sobol indices."""
    names = entry.get("important", [])
    shown = [f"{name} ({min(entry['sobol'][name]['total'], 1):.0%})" for name in names[:4]]
    return ", ".join(shown) + f" and {len(names) - 4} more" * (len(names) > 4)


def another_wave(definition: Definition, wave: int) -> str:
    """The command that adds a wave to this one, even if the study has converged."""
    where = shlex.quote(str(definition.folder))
    if definition.problem.simulator.defined:
        return f"`hmwave run {where} --waves {wave + 1}`"
    return f"`hmwave propose {where} --out next.csv`"


def more_runs(definition: Definition) -> str:
    """How to add runs, to end a sentence with."""
    return f"with `hmwave run {definition.folder}`, or with `hmwave propose` and `hmwave ingest`"
