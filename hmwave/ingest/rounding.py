"""How far a number that was printed and read back may lie from the number itself."""

import math
from decimal import Decimal

import numpy as np

from hmwave.problem.parameters import Parameter

_SINGLE = 2.0**-23  # the relative spacing of single-precision numbers


def slack(values: np.ndarray, parameter: Parameter) -> np.ndarray:
    """The largest rounding error in each value of one column; 0 where it is missing.

    A column is printed to a fixed number of decimals or of significant digits. Its longest entries
    show how many, so 0.5 among numbers such as 0.123456 stands for 0.500000.
    """
    known = np.isfinite(values)
    result = np.zeros(len(values))
    if parameter.integer or not known.any():
        return result
    present = values[known]
    texts = list(map(repr, present.tolist()))
    digits = np.array(
        [len(text.split("e")[0].strip("-0.").replace(".", "")) or 1 for text in texts]
    )
    leading = np.array([Decimal(text).adjusted() for text in texts]) * (present != 0)
    finest = (leading - digits + 1).min()
    step = 10.0 ** np.where(present, np.maximum(finest, leading - digits.max() + 1), finest)
    own_step = np.where(present, 10.0 ** (leading - np.maximum(digits, 3) + 1), 0)
    low, high = parameter.range
    size = np.abs(present)
    with np.errstate(over="ignore"):
        span = size * (math.log(high) - math.log(low)) if parameter.scale == "log" else high - low
        single = digits.max() <= 9 or (present.astype(np.float32) == present).all()
        # While they are small, allow too for a shorter format than the column's (spreadsheets mix
        # them), for digits that were cut off, and for single precision.
        rounded = np.maximum(step / 2, np.minimum(own_step / 2, 1e-3 * span))
        extra = np.minimum(0.99 * step / 2 + single * _SINGLE * size, 1e-4 * span)
    result[known] = rounded + extra + 4e-16 * size
    return result


def blur(values: np.ndarray, slacks: np.ndarray, parameter: Parameter) -> np.ndarray:
    """The share of the parameter's range that rounds to each value; 1 where it is missing."""
    low, high = parameter.range
    if parameter.integer:
        return np.ones(len(values))
    with np.errstate(over="ignore"):
        ends = [parameter.to_unit(np.clip(values + side, low, high)) for side in (-slacks, slacks)]
    return np.nan_to_num(ends[1] - ends[0], nan=1.0)


def same_result(first: float, other: float) -> bool:
    """Whether two outputs are equal, or one is the other printed to six digits or more."""
    if math.isclose(first, other, rel_tol=1e-12):
        return True
    if not math.isclose(first, other, rel_tol=5e-6):
        return False
    return any(
        float(f"{first:.{n}e}") == float(f"{other:.{n}e}") in (first, other) for n in range(5, 12)
    )
