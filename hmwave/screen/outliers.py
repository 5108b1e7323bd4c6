"""Runs that the other runs contradict: a wrong result, or a group that spoils several outputs.

Cheap signs give leads, each of which is an output and some suspects. `contradicted` tests a lead,
at the price of a fit or more.
"""

from typing import NamedTuple

import numpy as np

from hmwave.screen.refit import FEWEST_RUNS
from hmwave.screen.verdict import FEW, GAP, MOST_REFITTED, above_a_gap, contradicted, largest

_HEAVY_TAIL = 10  # times the median error. Of a thousand normal errors the largest is about 5
_MOST_IN_VAIN = 2  # leads in single outputs that may come to nothing, which bounds the cost
_WILD = 30  # times any other run's distance from the median. A typo gives 10


class Outlier(NamedTuple):
    """A run's `row`, the `columns` in which it is wrong, and its largest `error` in sd."""

    row: int
    columns: list[int]
    error: float


_Lead = tuple[int, np.ndarray]  # an output's column, and the rows of its suspects


def _deviations(y: np.ndarray) -> np.ndarray:
    """Each value's distance from its column's median, and 0 where it is missing."""
    values = np.ma.masked_invalid(y)
    return np.abs(values - np.ma.median(values, axis=0)).filled(0.0)


def _extreme_values(y: np.ndarray) -> list[_Lead]:
    """Values far outside the others. An emulator can take these for a peak, and fit them well."""
    return [
        (column, largest(own, FEW))
        for column, own in enumerate(_deviations(y).T)
        if len(above_a_gap(own, GAP, FEW))
    ]


def _large_errors(sizes: np.ndarray) -> list[_Lead]:
    """The worst runs of the outputs whose errors have a heavy tail, heaviest first."""
    tails = sizes.max(axis=0)
    columns = largest(tails, (tails > _HEAVY_TAIL).sum()).tolist()
    return [(column, largest(sizes[:, column], FEW)) for column in columns]


def _shared_errors(sizes: np.ndarray) -> list[_Lead]:
    """The quarter of the runs that is worst over all outputs, in the few where it is worst.

    A group passes for noise in each output, so it leaves no heavy tail.
    """
    if sizes.shape[1] < 2:
        return []
    rows = largest(np.log1p(sizes).sum(axis=1), min(len(sizes) // 4, MOST_REFITTED))
    return [(column, rows) for column in largest(sizes[rows].mean(axis=0), FEW).tolist()]


def find_outliers(x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> list[Outlier]:
    """The runs that the others contradict, worst first.

    `errors` are the standardised leave-one-out errors of the wave's emulators. Like `y`, they have
    the shape (runs, outputs), and are NaN where missing.
    """
    if len(y) < FEWEST_RUNS:
        return []
    magnitudes = np.abs(np.ma.masked_invalid(errors))
    sizes = (magnitudes / np.ma.median(magnitudes, axis=0)).filled(0.0)
    wrong = np.zeros(y.shape)  # the errors in sd that were confirmed

    def follow(column: int, suspects: np.ndarray) -> None:
        values = np.where(wrong[:, column], np.nan, y[:, column])
        wrong[:, column] += contradicted(x, values, suspects, y.shape[1])

    in_vain = 0
    for column, suspects in _extreme_values(y) + _large_errors(sizes):
        known = wrong.max(axis=1) > 0
        if in_vain < _MOST_IN_VAIN and not known[suspects[0]]:
            follow(column, suspects)
            in_vain += not wrong[~known].any()
    for column, suspects in _shared_errors(sizes):
        follow(column, suspects)
        if not wrong[:, column].any():
            break
    worst = wrong.max(axis=1)
    # A run that is wrong in one output needs no fit to be named in others.
    named = (wrong > 0) | (sizes > _HEAVY_TAIL)
    return [
        Outlier(row, np.flatnonzero(named[row]).tolist(), float(worst[row]))
        for row in largest(worst, (worst > 0).sum()).tolist()
    ]


def wild_runs(x: np.ndarray, y: np.ndarray) -> list[int]:
    """The rows of the runs whose series the other runs contradict grossly. It needs no wave's fit.

    `x` (runs, d) is in the unit cube, and `y` (runs, points) is NaN where missing. A run is tested
    only if it strays far further from the median than the others do at any point. So the tail of
    an epidemic is safe, where one run may well be a million times the rest.
    """
    reach = _deviations(y).max(axis=1)
    suspects = above_a_gap(reach, _WILD, len(x) // 4)
    others = np.delete(reach, suspects)
    if not len(suspects) or not others.any():  # among equal runs, a rare event would look wild
        return []
    # The arcsinh is a logarithm that takes zeros, so exponential growth looks linear.
    errors = contradicted(x, np.arcsinh(reach / np.median(others[others > 0])), suspects)
    return sorted(suspects[errors[suspects] > 0].tolist())
