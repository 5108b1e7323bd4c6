"""The runs that may be wrong, by their ids, with a warning for each kind. None is dropped."""

import numpy as np

from hmwave.advice.runs import fill_warning, outlier_warning, slip_warning
from hmwave.emulate.coding import Coding
from hmwave.fit.training import raw_outputs
from hmwave.match.wave import WaveFit
from hmwave.problem.missing import fill_values
from hmwave.schema import Suspect, SuspectKind
from hmwave.screen.misaligned import Slip, find_slip
from hmwave.screen.outliers import Outlier, find_outliers

_LARGEST = 1e9  # sd: JSON has no infinity


def suspects(fit: WaveFit) -> tuple[list[Suspect], list[str]]:
    """The worst first, and the warnings. A fill value or a slip spoils the search for outliers."""
    runs = fit.training.runs
    names = fit.problem.output_names
    y = fit.training.y
    ids = np.array([run.id for run in runs])
    raw = raw_outputs(names, runs)

    def named(outlier: Outlier, kind: SuspectKind) -> Suspect:
        outputs = [names[j] for j in outlier.columns]
        error = min(outlier.error, _LARGEST)
        return Suspect(run=int(ids[outlier.row]), outputs=outputs, error=error, kind=kind)

    if (fills := np.transpose([fill_values(column) for column in raw.T])).any():
        found = [named(outlier, "fill") for outlier in _among_the_rest(raw, fills)]
        outputs = [names[j] for j in np.flatnonzero(fills.any(axis=0))]
        return found, [fill_warning(ids[fills.any(axis=1)], outputs, raw[fills])]
    x = Coding(fit.problem.inputs.kinds)(fit.training.x)
    # Only a table's rows can slip, and a run from a table has no time.
    waves = np.array([run.wave if run.seconds is None else 0 for run in runs])
    if slip := find_slip(
        x, y, [np.flatnonzero(waves == wave) for wave in np.unique(waves) if wave]
    ):
        found = [named(outlier, "slipped") for outlier in _slipped(y, slip)]
        return found, [slip_warning(ids[slip.rows].tolist(), slip.shift, found[0]["outputs"])]
    outliers = find_outliers(fit.predictive.models, x, y)
    found = [named(each, "degraded" if each.in_a_group else "outlier") for each in outliers]
    return found, [outlier_warning(found)] if found else []


def _among_the_rest(values: np.ndarray, marked: np.ndarray) -> list[Outlier]:
    """The runs with `marked` values, each by how many of the other values' sds it lies out."""
    rest = np.ma.masked_invalid(np.where(marked, np.nan, values.clip(-1e100, 1e100)))
    errors = (np.abs(values.clip(-1e100, 1e100) - rest.mean(axis=0)) / rest.std(axis=0)).filled(
        _LARGEST
    )
    found = [
        Outlier(row, np.flatnonzero(marked[row]).tolist(), float(errors[row, marked[row]].max()))
        for row in np.flatnonzero(marked.any(axis=1)).tolist()
    ]
    return sorted(found, key=lambda outlier: -outlier.error)


def _slipped(y: np.ndarray, slip: Slip) -> list[Outlier]:
    """Each run by how far its outputs are from those that it should have, in the outputs' sd."""
    values = np.ma.masked_invalid(y[:, slip.columns])
    moved = values[np.roll(slip.rows, -slip.shift)] - values[slip.rows]
    errors = (np.abs(moved) / values.std(axis=0)).max(axis=1).filled(0.0)
    order = np.argsort(-errors, kind="stable")
    return [Outlier(int(slip.rows[i]), slip.columns, float(errors[i]), True) for i in order]
