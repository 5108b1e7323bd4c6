"""A skill score emulated through the series behind it.

A score is a sum of squares, whose peak an emulator of the score itself flattens. The series' mean,
its multiple of the observed pattern and a few principal components of the rest are far smoother.
With the variance that those leave out, they give the score exactly.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hmwave.cores import each
from hmwave.emulate.ensemble import Ensemble, spectrum
from hmwave.fit.levels import Fitter
from hmwave.fit.model import FittedModel, build
from hmwave.fit.stored import SeriesParts, StoredModel
from hmwave.fit.tasks import FitTask
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import GridReader
from hmwave.problem.summaries import Skill
from hmwave.progress import tracked
from hmwave.scale import Scale

_COMPONENTS = 6  # twice as many predict a river's flow no better, at twice the cost
_FEWEST_RUNS = 20  # with fewer, the components are the runs themselves
_MOST_RUNS = 1000  # as each part costs their cube
_MOST_VALUES = 2**26  # of all the runs' series, which then take 512 MiB
_ACCURATE = 0.1  # of its target's unit: a score's own emulator that errs less needs no help
_PAST = 1e-3  # of the runs' typical distance from a perfect score, to where its log scale starts
_LEFT_OUT = 1e-6  # of the rest's variance: a floor, so that what is left out has a logarithm


def with_series(
    problem: Problem,
    runs: Sequence[Run],
    y: np.ndarray,
    read: GridReader,
    fitter: Fitter,
    models: list[FittedModel],
) -> list[FittedModel]:
    """The `models`, with one more level for each score that its series predicts better."""
    added = []
    for column, (name, target) in enumerate(problem.targets.items()):
        comparison = problem.derived[name].comparison if name in problem.derived else None
        levels = [own for own in models if own.columns.tolist() == [column]]
        if not (comparison and levels and target.transform == "auto" and not target.scale):
            continue
        finest = levels[-1]
        rows = levels[0].rows
        size = len(rows) * len(comparison.record.observed)
        if not _FEWEST_RUNS <= len(rows) <= _MOST_RUNS or size > _MOST_VALUES:
            continue
        judged = _best_quarter(finest, y[:, column], comparison.kind)
        if _error(finest, y, judged) < _ACCURATE * fitter.bands.unit[column]:
            continue
        with np.errstate(all="ignore"):
            series = dict(read(comparison.output, [runs[row].id for row in rows]))
            pairs = [comparison.pairs(series.pop(runs[row].id)) for row in rows]
        skill = pairs[0][0]
        if all(np.array_equal(own.observed, skill.observed) for own, _ in pairs):
            scale = _log_scale(skill.kind, y[rows, column], target.band(fitter.bands.cutoff))
            stored = StoredModel(finest.level + 1, rows, np.array([column]), scale)
            fitted = _fit(fitter, y, stored, skill, np.array([own for _, own in pairs]))
            is_better = fitted.density(judged)[0] > finest.density(judged)[0]
            if fitted.trusted[0] and (is_better or not finest.trusted[0]):
                added.append(fitted)
    return [*models, *added]


def _best_quarter(fitted: FittedModel, scores: np.ndarray, kind: str) -> np.ndarray:
    """The rows of the model's runs that have the best scores."""
    own = scores[fitted.rows] * (1 if kind == "rmse" else -1)
    return fitted.rows[np.argsort(own, kind="stable")[: max(len(own) // 4, _FEWEST_RUNS // 2)]]


def _error(fitted: FittedModel, y: np.ndarray, rows: np.ndarray) -> float:
    """The root-mean-square error at some of its runs, each left out."""
    errors = (
        fitted.scale.inverse(fitted.model.leave_one_out().mean) - y[fitted.rows][:, fitted.columns]
    )
    return float(np.sqrt(np.mean(errors[np.isin(fitted.rows, rows)] ** 2)))


def _log_scale(kind: str, scores: np.ndarray, band: tuple[float, float]) -> Scale:
    """The log of the distance from a perfect score, or from just past it or the target's band."""
    perfect, sign = (0.0, 1) if kind == "rmse" else (1.0, -1)
    past = max(sign * (perfect - end) for end in (perfect, *band) if np.isfinite(end))
    past += _PAST * np.median(np.abs(scores - perfect))
    return Scale("log", perfect - sign * past, sign)


def _parts(skill: Skill, simulated: np.ndarray, log_misses: np.ndarray) -> np.ndarray:
    """The values (runs, parts) that `Score.of_components` takes. The best runs choose the basis."""
    mean, along, rest = skill.parts(simulated)
    ensemble = Ensemble(rest)
    squares, coefficients = spectrum(
        ensemble.gram(skill.weights),
        np.exp(-2 * (log_misses - np.quantile(log_misses, 0.1)).clip(0)),
    )
    count = min(_COMPONENTS, np.count_nonzero(squares))
    roots = np.sqrt(skill.weights)
    patterns = np.linalg.qr((ensemble.mix(coefficients[:count]) * roots).T).Q
    components = rest * roots @ patterns
    variance = rest**2 @ skill.weights
    left_out = np.maximum(variance - np.vecdot(components, components), 0)
    left_out += _LEFT_OUT * np.median(variance) + 1e-100
    return np.column_stack([mean, along, np.log(left_out), components])


def _fit(
    fitter: Fitter, y: np.ndarray, stored: StoredModel, skill: Skill, simulated: np.ndarray
) -> FittedModel:
    z = stored.outputs(y)[:, 0]
    values = _parts(skill, simulated, z)
    x = fitter.x[stored.rows]
    tasks = [
        FitTask(
            fitter.learner,
            x,
            own,
            np.full(len(x), 1e-3 * own.std()),
            (*fitter.seed, *stored.key, j),
        )
        for j, own in enumerate([z, *values.T])
    ]
    fits = tracked(each(FitTask.run, tasks), "the series of a score", len(tasks))
    own, *of_parts = (fit.learned for fit in fits if fit)  # with no bar, each gives one
    stored = replace(stored, learned=[own], series=SeriesParts(skill.score, values, of_parts))
    return build(stored, fitter.x, y, fitter.bands, fitter.learner)
