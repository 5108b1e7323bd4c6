"""The runs that may be wrong, by their ids, with a warning for each kind. None is dropped."""

import numpy as np

from hmwave.advice.runs import fill_warning, misalignment_warning, outlier_warning
from hmwave.emulate.coding import Coding
from hmwave.fit.training import raw_outputs
from hmwave.match.wave import WaveFit
from hmwave.problem.grid_targets import joint_name
from hmwave.problem.missing import fill_values
from hmwave.problem.problem import Problem
from hmwave.schema import Suspect, SuspectKind
from hmwave.screen.misaligned import Misalignment, find_misalignment
from hmwave.screen.outliers import Outlier, find_outliers

_LEADING = 3  # of a grid's components: later ones may be all weather, and fit any rows by chance
_LARGEST = 1e9  # sd: JSON has no infinity


def suspects(fit: WaveFit) -> tuple[list[Suspect], list[str]]:
    """The worst first, and the warnings. Fill values or misaligned rows end the search."""
    runs = fit.training.runs
    names = fit.problem.output_names
    y = fit.training.y
    ids = np.array([run.id for run in runs])
    raw = raw_outputs(names, runs)

    def named(outlier: Outlier, kind: SuspectKind) -> Suspect:
        outputs = [names[j] for j in outlier.columns]
        error = min(outlier.error, _LARGEST)
        return Suspect(run=int(ids[outlier.row]), outputs=outputs, error=error, kind=kind)

    fills = np.transpose([fill_values(column) for column in raw.T])
    if fills.any():
        found = [named(outlier, "fill") for outlier in _among_the_rest(raw, fills)]
        outputs = [names[j] for j in np.flatnonzero(fills.any(axis=0))]
        return found, [fill_warning(ids[fills.any(axis=1)], outputs, raw[fills])]
    x = Coding(fit.problem.inputs.kinds)(fit.training.x)
    # Only a table's rows can be misaligned, and a run from a table has no time.
    waves = np.array([run.wave if run.seconds is None else 0 for run in runs])
    tables = [np.flatnonzero(waves == wave) for wave in np.unique(waves) if wave]
    predictable = y.copy()
    predictable[:, fit.problem.component_columns[_LEADING:]] = np.nan
    misaligned = find_misalignment(x, predictable, tables)
    if misaligned:
        found = [named(outlier, "slipped") for outlier in _out_of_place(y, misaligned)]
        moved = ids[misaligned.rows].tolist()
        wrong = _wrong_outputs(fit.problem, found[:1])
        return found, [misalignment_warning(moved, misaligned.shift, wrong)]
    outliers = find_outliers(x, y, left_out_errors(fit))
    group = [outlier for outlier in outliers if len(outlier.columns) > 1]
    found = [
        named(outlier, "degraded" if len(group) > 1 and outlier in group else "outlier")
        for outlier in outliers
    ]
    return found, [outlier_warning(found, _wrong_outputs(fit.problem, found))] if found else []


def _wrong_outputs(problem: Problem, found: list[Suspect]) -> list[str]:
    """Their names for a sentence, in which the grids' one test stands for its components."""
    grids = joint_name(list(problem.grids.values()))
    names = [name for suspect in found for name in suspect["outputs"]]
    return list(dict.fromkeys(grids if name in problem.components else name for name in names))


def left_out_errors(fit: WaveFit) -> np.ndarray:
    """(runs, outputs): the standardised errors of the emulators of all runs, or else NaN."""
    errors = np.full(fit.training.y.shape, np.nan)
    for fitted in fit.regime.models:
        if fitted.level == 0:
            errors[np.ix_(fitted.rows, fitted.columns)] = fitted.errors
    return errors


def _among_the_rest(values: np.ndarray, marked: np.ndarray) -> list[Outlier]:
    """The runs with `marked` values, each by how many of the other values' sds it lies out."""
    values = values.clip(-1e100, 1e100)
    rest = np.ma.masked_invalid(np.where(marked, np.nan, values))
    errors = (np.abs(values - rest.mean(axis=0)) / rest.std(axis=0)).filled(_LARGEST)
    found = [
        Outlier(row, np.flatnonzero(marked[row]).tolist(), float(errors[row, marked[row]].max()))
        for row in np.flatnonzero(marked.any(axis=1)).tolist()
    ]
    return sorted(found, key=lambda outlier: -outlier.error)


def _out_of_place(y: np.ndarray, misaligned: Misalignment) -> list[Outlier]:
    """Each run by how far its outputs are from those that it should have, in the outputs' sd."""
    values = np.ma.masked_invalid(y[:, misaligned.columns])
    moved = values[np.roll(misaligned.rows, -misaligned.shift)] - values[misaligned.rows]
    errors = (np.abs(moved) / values.std(axis=0)).max(axis=1).filled(0.0)
    order = np.argsort(-errors, kind="stable")
    return [Outlier(int(misaligned.rows[i]), misaligned.columns, float(errors[i])) for i in order]
