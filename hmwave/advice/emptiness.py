"""Why nothing is left, in words."""

import math

from hmwave.advice.misfit import trade_off
from hmwave.schema import ByName
from hmwave.tables import listing

_LISTED = 6  # discrepancies, which is as many as a sentence bears


def why_empty(
    alone: list[str],
    together: list[str],
    series: list[str],
    needed: ByName,
    misses: ByName,
    joint: bool,
) -> str:
    """From the single targets and the `series` in the way, and whether it is their pattern.

    `needed` are the discrepancies that admit the closest point, and `misses` the trade.
    """
    sentences = []
    if series:
        sentences.append(f"No setting meets the readings of {listing(series)}.")
    if alone:
        sentences.append(
            f"No setting meets {listing(alone)}, even with the other targets set aside."
        )
    if together and not alone:
        company = "together" if len(together) > 1 else "together with the other targets"
        sentences.append(f"No setting meets {listing(together)} {company}.")
    if joint:
        sentences.append("The pattern of the misses is too unlikely under the error covariance.")
    if needed:
        amounts = ", ".join(
            f"{_round_up(v):g} for '{k}'" for k, v in list(needed.items())[:_LISTED]
        )
        more = " and so on (`hmwave status --json` lists all)" if len(needed) > _LISTED else ""
        sentences.append(f"The closest point would match with a discrepancy of {amounts}{more}.")
    sentences += trade_off(misses)
    remedy = 'give that target discrepancy = "estimate"' if series else "add a discrepancy"
    sentences.append(f"Check the targets and their units, widen the ranges, or {remedy}.")
    return " ".join(sentences)


def not_yet_near(missed: list[str]) -> str:
    """For targets that are `missed` only where the emulators extrapolate."""
    return (
        f"The emulators expect the closest point to miss {listing(missed, 4)}. But they are "
        "extrapolating beyond the runs and may be wrong, so the next wave scouts there."
    )


def _round_up(value: float) -> float:
    """To three digits, and far enough up that the figure shown admits a point."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(1.005 * value / step) * step
