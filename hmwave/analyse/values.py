"""Every run's values of a number or a series, for a forecast."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from hmwave.fit.training import raw_outputs
from hmwave.match.wave import WaveFit
from hmwave.problem.run import Run
from hmwave.problem.series import SeriesReader, as_index, point_of

_POLLED = 15  # runs, whose commonest index is taken for the series'
_MOST_RUNS = 1000  # that a series is emulated from, as each of its components costs their cube
_MOST_VALUES = 2**24  # that are held at once, unless that leaves under `_FEWEST_READ` runs
_FEWEST_READ = 100


class Values(NamedTuple):
    """An output's index `at`, which is NaN for a number, and every run's values `y` (runs, index).

    `columns` has the place of each point among the wave's outputs, or −1 if it is not one.
    """

    at: np.ndarray
    y: np.ndarray
    columns: np.ndarray


def _usual_index(runs: list[Run], name: str, read: SeriesReader) -> tuple[np.ndarray, bool]:
    """The index that most of the first runs share, or else the longest; and whether it is dated."""
    ids = [run.id for run in runs if name in run.series][:_POLLED]
    polled = [series for _, series in read(name, ids)]
    counts = Counter(series.at.tobytes() for series in polled)
    usual = max(polled, key=lambda series: (counts[series.at.tobytes()], len(series.at)))
    return usual.at, usual.dated


def values_of(fit: WaveFit, output: str, read: SeriesReader) -> tuple[Values, np.ndarray]:
    """The values behind an output, and the places among them of those that were asked for.

    A point of a series brings the whole series, so that it gets the same forecast either way.
    """
    runs = fit.training.runs
    names = fit.problem.output_names
    point = point_of(output)
    with_series = {name for run in runs for name in run.series}
    name = output if output in with_series or not point else point[0]
    if name not in with_series or (name != output and any(output in run.outputs for run in runs)):
        column = names.index(output) if output in names else -1
        values = Values(np.array([np.nan]), raw_outputs([output], runs), np.array([column]))
        return values, np.zeros(1, dtype=int)
    nearest_first = [runs[row] for row in np.argsort(fit.training.misfit, kind="stable")]
    at, dated = _usual_index(nearest_first, name, read)
    asked = np.arange(len(at))
    if point and name != output:
        at = np.union1d(at, [point[1]])
        asked = np.flatnonzero(at == point[1])
    y = np.full((len(runs), len(at)), np.nan)
    for run_id, series in read(name, _affordable(fit, nearest_first, len(at))):
        y[fit.training.row_of[run_id]] = series.read(at, dated)
    emulated = {point_of(own): column for column, own in enumerate(names)}
    columns = np.array([emulated.get((name, place, dated), -1) for place in at.tolist()])
    return Values(as_index(at, dated), y, columns), asked


def _affordable(fit: WaveFit, nearest_first: list[Run], points: int) -> list[int]:
    """The ids of the runs to learn a series from: the nearest, and some of the rest."""
    most = max(_MOST_VALUES // points, _FEWEST_READ)
    if not fit.problem.emulator.noisy:  # replicates cost the emulators nothing
        most = min(most, _MOST_RUNS)
    ids = [run.id for run in nearest_first]
    rest = np.random.default_rng(0).permutation(ids[most // 2 :]).tolist()
    return (ids[: most // 2] + rest)[:most]
