"""Every run's values of a number or a series, for a forecast."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hmwave.axes.axis import Axis
from hmwave.errors import InputError, suggest
from hmwave.fit.training import raw_outputs
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import Points, SeriesReader, Wanted, point_of
from hmwave.tables import listing

_POLLED = 15  # runs, whose commonest index is taken for the series'
_MOST_RUNS = 1000  # that a series is emulated from, as each of its components costs their cube
_MOST_VALUES = 2**24  # that are held at once, unless that leaves under `_FEWEST_READ` runs
_FEWEST_READ = 100


class Values(NamedTuple):
    """Every run's values `y` (runs, points) of an output, and the points that were `asked` for.

    `at` has the label of each of those, which is NaN for a number. `columns` has the place of each
    point among the wave's outputs, or −1 if it is not one.
    """

    y: np.ndarray
    columns: np.ndarray
    asked: np.ndarray
    at: np.ndarray


def check_output(definition: Definition, runs: Iterable[Run], output: str) -> None:
    """Refuse a name that is of no output of the runs, nor of a point of one."""
    known = dict.fromkeys(name for run in runs for name in (*sorted(run.series), *run.outputs))
    known |= dict.fromkeys(definition.problem.derived if known else ())
    point = point_of(str(output))
    if known and output not in known and not (point and point[0] in known):
        hint = suggest(str(output), known) or f" They gave {listing(list(known))}."
        raise InputError(f"No run gave an output {output!r}.{hint}")


def names_in(given: str | Iterable[str], argument: str) -> list[str]:
    """The distinct names of an `argument` that may be one name or several."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f'{argument} must be a name or a list of names, as in ["y"], not {given!r}.'
        )
    return list(dict.fromkeys(names))


def checked_outputs(
    definition: Definition, runs: list[Run], outputs: str | Iterable[str]
) -> list[str]:
    """The names of some outputs that a user chose."""
    names = names_in(outputs, "outputs")
    for name in names:
        check_output(definition, runs, name)
    return names


def _nearest_first(fit: WaveFit) -> list[Run]:
    return [fit.training.runs[row] for row in np.argsort(fit.training.misfit, kind="stable")]


def usual_axis(fit: WaveFit, name: str, read: SeriesReader) -> Axis:
    """The index that most of the nearest runs share, or else the longest. Forecasts lie on it."""
    ids = [run.id for run in _nearest_first(fit) if name in run.series][:_POLLED]
    polled = [series.axis for _, series in read(name, ids)]
    if not polled:
        raise InputError(f"'{name}' is a grid, which has no named points. Forecast all of it.")
    counts = Counter(axis.at.tobytes() for axis in polled)
    return max(polled, key=lambda axis: (counts[axis.at.tobytes()], len(axis)))


def values_of(fit: WaveFit, output: str, read: SeriesReader) -> Values:
    """The values behind an output.

    A point of a series brings the whole series, so that it gets the same forecast either way.
    """
    runs = fit.training.runs
    names = fit.problem.output_names
    column = names.index(output) if output in names else -1
    point = point_of(output)
    with_series = {name for run in runs for name in run.series}
    name = output if output in with_series or not point else point[0]
    if name not in with_series or (name != output and any(output in run.outputs for run in runs)):
        return Values(
            raw_outputs([output], runs), np.array([column]), np.zeros(1, int), np.array([np.nan])
        )
    axis = usual_axis(fit, name, read)
    groups = [Points([], axis, "none")]
    columns = _emulated(fit.problem, name, axis)
    asked = np.arange(len(axis))
    at = axis.column()
    if point and name != output:
        own = _points_for(fit.problem, name, output, point[1])
        asked = own.lookup(axis).source
        at = own.axis.column()
        if asked[0] < 0 or column not in (-1, columns[asked[0]]):  # it is none of the series' own
            groups.append(own)
            columns = np.append(columns, column)
            asked = np.array([len(axis)])
    y = np.full((len(runs), len(columns)), np.nan)
    for run_id, series in read(name, _affordable(fit, len(columns))):
        parts = [points.lookup(series.axis)(series.values) for points in groups]
        y[fit.training.row_of[run_id]] = np.concatenate(parts)
    return Values(y, columns, asked, at)


def _points_for(problem: Problem, name: str, output: str, place: Axis) -> Points:
    """One point, which is read as its target is, if it has one."""
    wanted = problem.points.get(name, Wanted([], []))
    for points in wanted.groups:
        for position, row in enumerate(points.rows):
            if wanted.names[row] == output:
                return Points([row], points.axis[[position]], points.period)
    return Points([], place, None)


def _emulated(problem: Problem, name: str, axis: Axis) -> np.ndarray:
    """For each of a series' own points, the wave's output that is just that point, or −1."""
    columns = np.full(len(axis), -1)
    column_of = {output: column for column, output in enumerate(problem.output_names)}
    wanted = problem.points.get(name, Wanted([], []))
    for points in wanted.groups[::-1]:  # so that a target has the last word
        for row, source in zip(points.rows, points.lookup(axis).source.tolist(), strict=True):
            if source >= 0:
                columns[source] = column_of[wanted.names[row]]
    return columns


def _affordable(fit: WaveFit, points: int) -> list[int]:
    """The ids of the runs to learn a series from: the nearest, and some of the rest."""
    most = max(_MOST_VALUES // points, _FEWEST_READ)
    if not fit.problem.emulator.noisy:  # replicates cost the emulators nothing
        most = min(most, _MOST_RUNS)
    ids = [run.id for run in _nearest_first(fit)]
    rest = np.random.default_rng(0).permutation(ids[most // 2 :]).tolist()
    return (ids[: most // 2] + rest)[:most]
