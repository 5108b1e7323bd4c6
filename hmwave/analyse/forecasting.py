"""A median and band for an output, or for a whole series, over what the observations leave."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hmwave.analyse.over import check_over, points_over
from hmwave.calibrate.forecast import paths
from hmwave.calibrate.trajectories import Trajectories
from hmwave.errors import InputError, suggest
from hmwave.fit.levels import learner_for
from hmwave.fit.model import FEWEST_TRUSTED_RUNS
from hmwave.fit.predictive import overall_misfit
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import Definition
from hmwave.problem.run import Run
from hmwave.problem.series import Series, as_index, point_of
from hmwave.progress import Progress
from hmwave.tables import counted, listing

_POINTS = 4000  # which place the ends of a 95% band to about 1% of its width
_MOST_RUNS, _MOST_VALUES = 1000, 2**24  # that a series is emulated from; the nearest are kept
_COVERED = 0.5  # of the runs must reach a point of the series for it to be forecast

SeriesReader = Callable[[str, Sequence[int]], Iterator[tuple[int, Series]]]


class ForecastRequest:
    """The arguments of `Study.forecast`, checked before anything is fitted."""

    def __init__(
        self,
        definition: Definition,
        runs: Iterable[Run],
        output: str,
        over: str | None,
        level: float,
    ) -> None:
        known = dict.fromkeys(name for run in runs for name in (*sorted(run.series), *run.outputs))
        point = point_of(str(output))
        if known and output not in known and not (point and point[0] in known):
            hint = suggest(str(output), known) or f" They gave {listing(list(known))}."
            raise InputError(f"No run gave an output {output!r}.{hint}")
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        goal = definition.goal
        over = over or (
            "nroy" if goal.has_region else "posterior" if goal.has_posterior else "prior"
        )
        check_over(definition, "forecast", over)
        self.output: str = output
        self.over: str = over
        self.level: float = float(level)


def _nearest_first(fit: WaveFit, over: str) -> tuple[np.ndarray, bool]:
    """The rows of the runs to learn from, and whether they are ranked by their misfit."""
    training = fit.training
    rows = np.arange(len(fit.training.runs))
    if over == "prior" or not len(training.bands):
        return rows, False
    if fit.problem.emulator.noisy:  # ranking by noisy outputs would hide the noise
        return rows[fit.predictive.mode.runs] if fit.predictive.mode else rows, False
    return np.argsort(overall_misfit(training.y, training.bands), kind="stable"), True


def _values(runs: list[Run], name: str, read: SeriesReader) -> tuple[np.ndarray, np.ndarray]:
    """The index to forecast along, and each run's values there, which are NaN if it has none."""
    if any(name in run.outputs for run in runs) and not any(name in run.series for run in runs):
        return np.array([np.nan]), np.array([[run.outputs.get(name, np.nan)] for run in runs])
    rows = {run.id: row for row, run in enumerate(runs)}
    point = point_of(name)
    if point and not any(name in run.series for run in runs):
        name = point[0]
        at = np.array([point[1]])
        dated = point[2]
    else:  # the index that most of the nearest runs share, or else the longest
        first = [series for _, series in read(name, [r.id for r in runs if name in r.series][:15])]
        counts = Counter(series.at.tobytes() for series in first)
        usual = max(first, key=lambda s: (counts[s.at.tobytes()], len(s.at)), default=None)
        at, dated = (usual.at, usual.dated) if usual else (np.zeros(1), False)
    y = np.full((min(len(runs), max(_MOST_VALUES // len(at), 100)), len(at)), np.nan)
    for run_id, series in read(name, list(rows)[: len(y)]):
        y[rows[run_id]] = series.read(at, dated)
    return as_index(at, dated), y


def _emulated(
    fit: WaveFit,
    request: ForecastRequest,
    read: SeriesReader,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray, Trajectories]:
    """The index, which of its points enough runs reached, and the emulator of those."""
    rows, ranked = _nearest_first(fit, request.over)
    most = len(rows) if fit.problem.emulator.noisy else _MOST_RUNS
    rows = (rows if ranked else rng.permutation(rows))[:most]
    index, y = _values([fit.training.runs[row] for row in rows], request.output, read)
    given = np.isfinite(y)
    reached = given.sum(axis=0) >= max(_COVERED * given.any(axis=1).sum(), 1)
    whole = np.flatnonzero(given[:, reached].all(axis=1))
    if len(whole) < FEWEST_TRUSTED_RUNS or not reached.any():
        raise InputError(
            f"Only {counted(len(whole) * reached.any(), 'run')} gave all of {request.output!r}, "
            "too few to forecast it. Add runs that report it."
        )
    if not reached.all():
        progress.warn(
            f"Most runs lack {counted((~reached).sum(), 'point')} of {request.output!r}, so those "
            "are left blank."
        )
    progress.step(f"Emulating {request.output}")
    learner = learner_for(fit.problem.emulator, True, fit.problem.inputs.kinds)
    x = fit.training.x[rows[whole]]
    values = y[np.ix_(whole, reached)]
    return index, reached, Trajectories.fit(learner, x, values, ranked, rng)


def forecast(
    fit: WaveFit, request: ForecastRequest, read: SeriesReader, progress: Progress
) -> pd.DataFrame:
    """`at`, `lower`, `median` and `upper`."""
    problem = fit.problem
    name = request.output
    rng = fit.problem.rng(fit.wave, "forecast")
    levels = [(1 - request.level) / 2, 0.5, (1 + request.level) / 2]
    with threadpool_limits(1):
        points, _ = points_over(fit, request.over, _POINTS, rng, progress, rough=True)
        if (
            name in problem.output_names
            and fit.predictive.emulated[column := problem.output_names.index(name)]
            and request.over != "prior"
        ):
            point = (
                point_of(name)
                if any(name in own.names for own in problem.points.values())
                else None
            )
            index = (
                as_index(np.array([point[1]]), point[2])
                if point and any(point[0] in r.series for r in fit.training.runs)
                else np.array([np.nan])
            )
            band = np.quantile(paths(fit, column, points, True, rng)[1:], levels)[:, None]
        else:
            index, reached, emulator = _emulated(fit, request, read, rng, progress)
            band = np.full((3, len(index)), np.nan)
            pieces = (np.quantile(piece, levels, axis=0) for piece in emulator.draws(points, rng))
            band[:, reached] = np.hstack(list(pieces))
    table = pd.DataFrame({"at": index, "lower": band[0], "median": band[1], "upper": band[2]})
    table.attrs = {"output": name, "over": request.over, "level": request.level}
    return table
