"""Results that stand a row or two from their parameters, as when a file lacks a line.

If so, moving them back makes the outputs a far smoother function of the inputs. The smoother is a
fixed one, since a fitted emulator would have taken the jumble for noise.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from hmwave.screen.smoother import residual_makers, roughness
from hmwave.screen.verdict import FEW

_MOST_RUNS = 1500  # the latest are tested, at cubic cost
_MOST_OUTPUTS = 8  # evenly spread: one is enough to show a shift, and each adds to the cost
_SHIFTS = (1, -1, 2, -2, 3, -3)
_SMOOTHER = 0.75  # a factor on the mean absolute error that chance does not give among many runs
_EVIDENCE = 15.0  # a gain in Laplace log likelihood that it does not give among few


class Misalignment(NamedTuple):
    """The `rows` should have the outputs `columns` that stand `shift` rows further down."""

    rows: np.ndarray
    shift: int
    columns: list[int]


def _errors_if_moved(maker: np.ndarray, z: np.ndarray, rows: np.ndarray, shift: int) -> np.ndarray:
    """(starts, outputs): the mean error with the outputs moved back from each of `rows` on.

    The errors are linear in the outputs, so each earlier start adds one term to a running sum.
    """
    changes = z[np.roll(rows, -shift)] - z[rows]
    means = []
    for before, change in zip((maker @ z).T, changes.T, strict=True):
        moved = np.cumsum((maker[:, rows] * change)[:, ::-1], axis=1)[:, ::-1]
        means.append(np.abs(before[:, None] + moved).mean(axis=0))
    return np.transpose(means)


def find_misalignment(
    x: np.ndarray, y: np.ndarray, tables: Sequence[np.ndarray]
) -> Misalignment | None:
    """The likeliest one, if any is beyond chance. `tables` have each table's rows, in order."""
    first = max(len(x) - _MOST_RUNS, 0)
    y = y[first:]
    tables = [rows[rows >= first] - first for rows in tables]
    tables = [rows for rows in tables if len(rows) > FEW]
    if not tables:
        return None
    varies = np.ma.masked_invalid(y).std(axis=0) > 0
    usable = np.flatnonzero((np.isfinite(y).mean(axis=0) > 0.8) & varies)
    if not len(usable):
        return None
    columns = usable[:: 1 + (len(usable) - 1) // _MOST_OUTPUTS]
    # Ranks keep one wild value from deciding. A missing value gets the middle rank.
    z = np.nan_to_num(rankdata(y[:, columns], axis=0, nan_policy="omit"), nan=len(y) / 2)
    z -= z.mean(axis=0)
    makers = residual_makers(x[first:])
    unmoved = roughness(makers, z)
    best = None
    to_beat = min(_SMOOTHER, np.exp(-_EVIDENCE / len(z)))
    for maker, rows, shift in product(makers, tables, _SHIFTS):
        # Fewer than FEW misaligned rows are found as outliers.
        ratios = _errors_if_moved(maker, z, rows, shift)[: 1 - FEW] / unmoved
        start = ratios.min(axis=1).argmin()
        if ratios[start].min() < to_beat:
            to_beat = ratios[start].min()
            smoother = ratios[start] < np.sqrt(_SMOOTHER)  # other outputs need half the gain
            best = Misalignment(rows[start:] + first, shift, columns[smoother].tolist())
    return best
