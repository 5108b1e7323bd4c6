"""Results that stand a row or two from their parameters, as when a file lacks a line.

If so, moving them back makes the outputs a far smoother function of the inputs. The smoother is a
fixed one, since a fitted emulator would have taken the jumble for noise.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from hmwave.screen.left_out import smoother_residuals

_FEWEST_ROWS = 4  # that have slipped: fewer are found as outliers
_MOST_RUNS, _MOST_OUTPUTS = 1500, 8  # bound the cost; the latest runs are tested
_SHIFTS = (1, -1, 2, -2, 3, -3)
_LENGTHS = (0.15, 0.4, 1.0)  # of the smoothers tried: from rippling outputs to nearly linear ones
# The factor on the mean absolute error, and the gain in log likelihood, that chance does not give.
_BETTER = 0.75
_EVIDENCE = 15.0


class Slip(NamedTuple):
    """The `rows` should have the outputs `columns` that stand `shift` rows further down."""

    rows: np.ndarray
    shift: int
    columns: list[int]
    evidence: float


def _errors_if_moved(maker: np.ndarray, z: np.ndarray, rows: np.ndarray, shift: int) -> np.ndarray:
    """(starts, outputs): the mean error with the outputs moved back from each of `rows` on."""
    changes = z[np.roll(rows, -shift)] - z[rows]
    means = []
    for before, change in zip((maker @ z).T, changes.T, strict=True):
        moved = np.cumsum((maker[:, rows] * change)[:, ::-1], axis=1)[:, ::-1]
        means.append(np.abs(before[:, None] + moved).mean(axis=0))
    return np.transpose(means)


def find_slip(x: np.ndarray, y: np.ndarray, blocks: Sequence[np.ndarray]) -> Slip | None:
    """The likeliest slip, if one is beyond chance. `blocks` have each table's rows, in order."""
    first = max(len(x) - _MOST_RUNS, 0)
    blocks = [own - first for rows in blocks if len(own := rows[rows >= first]) > _FEWEST_ROWS]
    x = x[first:]
    y = y[first:]
    usable = np.flatnonzero(
        (np.isfinite(y).mean(axis=0) > 0.8) & (np.ma.masked_invalid(y).std(axis=0) > 0)
    )
    columns = usable[:: 1 + (len(usable) - 1) // _MOST_OUTPUTS] if len(usable) else usable
    if not blocks or not len(columns):
        return None
    z = np.nan_to_num(rankdata(y[:, columns], axis=0, nan_policy="omit"), nan=len(x) / 2)
    z = z - z.mean(axis=0)
    found = []
    makers = [smoother_residuals(x, length) for length in _LENGTHS]
    now = np.min([np.abs(maker @ z).mean(axis=0) for maker in makers], axis=0)
    for maker, rows, shift in product(makers, blocks, _SHIFTS):
        ratios = _errors_if_moved(maker, z, rows, shift)[: 1 - _FEWEST_ROWS] / now
        start = int(ratios.min(axis=1).argmin())
        evidence = -len(x) * np.log(ratios[start].min())
        if evidence > _EVIDENCE and ratios[start].min() < _BETTER:
            better = columns[ratios[start] < np.sqrt(_BETTER)].tolist()
            found.append(Slip(rows[start:] + first, shift, better, float(evidence)))
    return max(found, key=lambda slip: slip.evidence, default=None)
