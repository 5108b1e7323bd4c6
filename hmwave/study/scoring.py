"""A wave's scores and verdict, in the user's names and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hmwave.design.criteria import may_end_empty
from hmwave.emulate.mixture import Mixture
from hmwave.match.crps import crps
from hmwave.match.guard import NEARLY_EXACT
from hmwave.match.parts import label_parts
from hmwave.match.region import Region
from hmwave.match.verdict import Sharpness, has_converged, scouts_agree
from hmwave.problem.parameters import Space
from hmwave.problem.problem import Problem
from hmwave.sampling.ensemble import POOR_MIXING
from hmwave.study.data import raw_outputs
from hmwave.study.emptiness import explain
from hmwave.study.fit import Fit
from hmwave.study.units import in_user_units
from hmwave.tables import listing

_CRPS_POINTS = 200
_SMALLEST_PART = 0.005  # a few stray points are no evidence of a separate part


def score(fit: Fit, previous: Fit | None, earlier: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """`previous` is the fit that chose the new runs, and `earlier` the scores of all before."""
    problem = fit.definition.problem
    found, source = fit.focus.trace(problem.inputs.snap(fit.sample.points))
    user = in_user_units(problem, found)
    seen = {run.id for run in previous.data.runs} if previous else set()
    new = [row for row, run in enumerate(fit.data.runs) if run.id not in seen]
    scores: dict[str, Any] = {
        "max_sd": _named(problem.output_names, np.sqrt(user.variance.max(axis=0))),
        "crps": _crps_at_targets(fit, user),
        "crps_new_runs": _crps_of_runs(fit, previous, new) if previous and new else {},
        "verdict": "continue",
        "warnings": _warnings(fit),
    }
    if not problem.targets:
        return scores
    region, sample = fit.region(), fit.sample
    scores |= {"nroy_fraction": sample.fraction, "nroy_interval": list(sample.interval)}
    if not sample.found:
        if previous and not previous.sample.found and may_end_empty(problem):
            x, y, scouted = fit.data.x[new], fit.data.y[new], previous.scores["verdict"] == "empty"
            if scouts_agree(previous.region(), previous.sample, x, y, scouted):
                scores["verdict"] = "empty"
        return scores | {"empty": explain(fit)}

    # New runs cannot improve the emulators where the simulator fails, so judge them elsewhere.
    runnable = fit.feasible(sample.points)
    judged = np.ix_(runnable if runnable.any() else ~runnable, np.arange(len(problem.targets)))
    sd, noise = np.sqrt(found.variance[judged]), fit.focus.noise(source)[judged]
    sharpness = Sharpness.of(region, found.mean[judged], sd, noise)
    fractions = [one["nroy_fraction"] for one in (*earlier, scores)]
    if new and not _untrusted(fit) and has_converged(sharpness, fractions):
        scores["verdict"] = "converged"
    return scores | {
        "expected_matches": sharpness.sure,
        "ranges": _ranges(problem.inputs, sample.points),
        "parts": _parts(problem.inputs, sample.points, region),
    }


def _named(names: Sequence[str], values: np.ndarray) -> dict[str, float]:
    return {name: float(v) for name, v in zip(names, values, strict=True) if np.isfinite(v)}


def _crps_at_targets(fit: Fit, user: Mixture) -> dict[str, float]:
    """The median over the sample, at each value or interval's middle."""
    problem = fit.definition.problem
    if not problem.targets:
        return {}
    ends = np.ma.masked_invalid([target.ends for target in problem.targets.values()])
    part = Mixture(*(one[:, :_CRPS_POINTS, : len(ends)] for one in user))
    return _named(list(problem.targets), np.median(crps(ends.mean(axis=1).data, part), axis=0))


def _crps_of_runs(fit: Fit, previous: Fit, rows: list[int]) -> dict[str, float]:
    """The mean over the new runs, under emulators that had not seen them."""
    problem, rows = fit.definition.problem, rows[:_CRPS_POINTS]
    found, source = previous.focus.trace(fit.data.x[rows])
    found = Mixture(found.means, found.variances + previous.focus.noise(source))
    values = raw_outputs(problem.output_names, [fit.data.runs[row] for row in rows])
    each = np.ma.masked_invalid(crps(values, in_user_units(problem, found)))
    return _named(problem.output_names, each.mean(axis=0).filled(np.nan))


def _ranges(space: Space, points: np.ndarray) -> dict[str, list[float]]:
    # n uniform points stop short of each end by about 1/n of their span.
    margin = np.ptp(points, axis=0) / len(points) * [not p.integer for p in space.parameters]
    ends = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
    ends = np.where(ends < 5 * margin, 0, np.where(ends > 1 - 5 * margin, 1, ends))
    return dict(zip(space.names, space.from_unit(ends).T.tolist(), strict=True))


def _parts(space: Space, points: np.ndarray, region: Region) -> list[dict[str, Any]]:
    labels = label_parts(points, region.contains)
    counts = np.bincount(labels)
    counts = counts[counts >= min(_SMALLEST_PART * len(points), counts[0])]
    return [
        {"share": float(count / counts.sum()), "ranges": _ranges(space, points[labels == label])}
        for label, count in enumerate(counts)
    ]


def _names(problem: Problem, columns: Sequence[int] | np.ndarray) -> list[str]:
    return [problem.output_names[column] for column in sorted(set(columns))]


def _untrusted(fit: Fit) -> list[str]:
    """The targets that no emulator may rule anything out by."""
    problem = fit.definition.problem
    trusted = {c for one in fit.focus.models for c in one.model.columns[one.best.trusted]}
    return _names(problem, [c for c in range(len(problem.targets)) if c not in trusted])


def _warnings(fit: Fit) -> list[str]:
    problem = fit.definition.problem
    absent = _names(problem, np.flatnonzero(~fit.focus.emulated))
    unmixed = [
        column
        for one in fit.focus.models
        if any(e.hyperparameters.mixing > POOR_MIXING for e in one.best.model.emulators)
        for column, skill in zip(one.model.columns, one.best.skill, strict=True)
        if skill < NEARLY_EXACT
    ]
    complaints = {
        "Too few runs gave {} to emulate it, so it rules nothing out yet.": absent,
        "The emulator of {} failed its leave-one-out check, so it rules nothing out this wave. "
        "`hmwave diagnose` suggests a remedy.": [n for n in _untrusted(fit) if n not in absent],
        "The hyperparameter sampler mixed poorly for {}. See `hmwave diagnose`.": _names(
            problem, unmixed
        ),
        "Some runs gave {} at or below zero, which has no logarithm, so they count as just below "
        "the smallest positive value. If that is common, remove the transform.": fit.data.floored,
    }
    found = [text.format(listing(names)) for text, names in complaints.items() if names]
    if all(run.wave < fit.wave for run in fit.data.runs) and any(
        r.wave == fit.wave for r in fit.failed
    ):
        found.append(f"No run of wave {fit.wave} succeeded. `hmwave status` gives the reasons.")
    return found
