"""A wave's scores and verdict, in the user's names and units."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any

import numpy as np

from hmwave.advice.emulators import beyond_bound, wave_warnings
from hmwave.analyse.claims import claims, exhaustion
from hmwave.analyse.default import judge_default
from hmwave.analyse.emptiness import explain
from hmwave.analyse.misfit import check_misfit
from hmwave.analyse.noise import summarise_modes
from hmwave.analyse.ranges import limits_in_the_way, what_is_left
from hmwave.analyse.suspects import suspects
from hmwave.cores import each
from hmwave.design.runnable import Runnable
from hmwave.emulate.protocol import Mixture
from hmwave.fit.training import raw_outputs
from hmwave.match.coverage import Slab
from hmwave.match.crps import crps
from hmwave.match.expectation import has_few_matches
from hmwave.match.prediction import Prediction
from hmwave.match.verdict import has_converged, vagueness
from hmwave.match.wave import WaveFit
from hmwave.problem.parameters import spelt
from hmwave.problem.space import Space
from hmwave.schema import Gap, Scores

_CRPS_POINTS = 200  # enough for a median; each costs the square of the draws
# Of the region that should pass. Below this, a heap at a limit may be the emulators' error.
_TAKING_SHAPE = 0.3
_UNSURE = {"empty", "conflict", "widened"}  # scores with which the next wave still has much to test


def score(
    fit: WaveFit, previous: WaveFit | None, earlier: Sequence[Scores], runnable: Runnable
) -> Scores:
    """`previous` is the fit that chose the new runs, and `earlier` the scores of all before."""
    problem = fit.problem
    goal = fit.definition.goal
    sample = fit.sample
    new = np.flatnonzero(fit.is_new_since(previous)).tolist()
    jobs: list[Callable[[], Any]] = [partial(_by_prediction, fit, previous, new)]
    jobs += [partial(work, fit.portable()) for work in (_left, suspects)]
    (scores, largest_sd, passing), left, (suspected, about_runs) = each(call, jobs)
    scores |= Scores(
        crps_new_runs=_crps_of_runs(fit, previous, new) if previous and new else {},
        verdict="continue",
        warnings=[*about_runs, *wave_warnings(fit, bool(suspected))],
        rules=fit.definition.rules,
    )
    if fit.training.components:
        scores["grids"] = fit.training.components.fits
    if suspected:
        scores["suspects"] = suspected
    if not goal.has_region:
        return scores
    _add_extent(scores, fit, runnable)
    if problem.inputs.defaults:
        scores["default"] = judge_default(fit)
    exhausted = scores.get("exhausted")
    # Runs that explore a new part are a first design for it, which later ones must test.
    tested = bool(new and previous and not previous.unexplored and not fit.unexplored)
    if not sample.found:
        confirmed = exhausted == "box" or (tested and _scouts_agree(fit, previous, new))
        if confirmed and goal.may_end_empty:
            scores["verdict"] = "empty"
        scores["empty"] = explain(fit, fit.region(), sample)
        return _with_misfit(fit, scores, 0.0, earlier)

    fractions = [wave["nroy_fraction"] or 0.0 for wave in (*earlier, scores)]
    if exhausted in ("box", "region") and not fit.unexplored:
        scores["verdict"] = "converged" if passing > 0.5 else "continue"
    elif tested and _is_sound(fit, scores) and has_converged(largest_sd, passing, fractions):
        scores["verdict"] = "converged"
    limits = limits_in_the_way(problem.inputs, sample.points) if passing > _TAKING_SHAPE else []
    if limits:
        scores["at_limits"] = limits
    return _with_misfit(fit, scores | left, passing, earlier)


def _has_region(fit: WaveFit) -> bool:
    return fit.definition.goal.has_region and fit.sample.found


def _by_prediction(
    fit: WaveFit, previous: WaveFit | None, new: Sequence[int]
) -> tuple[Scores, float, float]:
    """The scores that predict the sample, the `_largest_sd`, and the share that should pass."""
    predicted = fit.regime.predict(fit.problem.inputs.snap(fit.sample.points))
    scores = _emulator_scores(fit, predicted.mixture)
    if not _has_region(fit):
        return scores, np.inf, 0.0
    largest_sd = _largest_sd(fit, predicted)
    parts = predicted.parts
    del predicted  # with thousands of outputs, its mixture is most of a wave's memory
    claimed = claims(fit, previous, new, parts)
    return scores | claimed.scores, largest_sd, claimed.where_runs_succeed


def _left(fit: WaveFit) -> Scores:
    """The ranges and parts of any region."""
    if not _has_region(fit):
        return Scores()
    return what_is_left(fit, rough=has_few_matches(fit, fit.sample.points))


def _with_misfit(fit: WaveFit, scores: Scores, passing: float, earlier: Sequence[Scores]) -> Scores:
    """No study converges while its residuals contradict its errors.

    More runs would be wasted once that alone stands in the way, or two waves have both found it.
    """
    scores |= check_misfit(fit, scores, passing)
    would_converge = scores["verdict"] == "converged"
    if would_converge and (scores["misfit"] or "misfit_in_doubt" in scores):
        scores["verdict"] = "continue"
    is_confirmed = "does_not_fit" in scores and any("does_not_fit" in own for own in earlier[-1:])
    is_settled = would_converge or (is_confirmed and not scores.keys() & _UNSURE)
    if scores["misfit"] and is_settled and fit.definition.goal.may_end_empty:
        scores["needs_edit"] = True
    return scores


def _emulator_scores(fit: WaveFit, predicted: Mixture) -> Scores:
    """How sure the emulators are over the wave's sample, and any modes that they found."""
    in_units = Mixture(*fit.scales.moments(*predicted))
    scores = Scores(
        max_sd=_named(fit.problem.output_names, np.sqrt(in_units.variance.max(axis=0))),
        crps=_crps_at_targets(fit, in_units) if fit.definition.goal.has_region else {},
    )
    if scores["max_sd"]:
        scores["worst_output"] = _worst_output(fit, predicted)
    modes = summarise_modes(fit)
    if modes:
        scores["modes"] = modes
    return scores


def _add_extent(scores: Scores, fit: WaveFit, runnable: Runnable) -> None:
    """Add the region's volume, the bound on its misses, and what is unexplored or used up."""
    problem = fit.problem
    scores["nroy_fraction"] = fit.sample.fraction
    scores["nroy_interval"] = list(fit.sample.interval)
    usual_bound = problem.bound
    if np.isfinite(fit.bound):
        scores["largest_miss"] = fit.bound
    elif fit.sample.found and usual_bound:
        scores["warnings"].append(beyond_bound(_always_missed(fit), usual_bound, problem.nth))
    if np.any(fit.regime.margin):
        scores["widened"] = True
    if fit.unexplored:
        scores["unexplored"] = [_gap(problem.inputs, slab) for slab in fit.unexplored]
    exhausted = exhaustion(fit, runnable)
    if exhausted:
        scores["exhausted"] = exhausted


def _largest_sd(fit: WaveFit, predicted: Prediction) -> float:
    """The `vagueness` that 99% of the region is within.

    New runs cannot improve the emulators where the simulator fails, so they are judged elsewhere.
    """
    worst = vagueness(fit.regime.bands, predicted).max(axis=1)
    safe = fit.feasible(fit.sample.points)
    return float(np.quantile(worst[safe] if safe.any() else worst, 0.99))


def _is_sound(fit: WaveFit, scores: Scores) -> bool:
    """Whether the emulators are trusted and uncontradicted, and no table looks misread.

    Some run must have passed too, unless noise makes that a matter of luck.
    """
    if not (fit.training.noisy or fit.verdicts(fit.training.misfits)[1].any()):
        return False
    trusted = fit.regime.trusted[: len(fit.problem.targets)].all()
    misread = any(run["kind"] in ("fill", "slipped") for run in scores.get("suspects", []))
    return bool(trusted and not misread and not scores.keys() & {"contradiction", "near_misses"})


def _scouts_agree(fit: WaveFit, previous: WaveFit | None, new: list[int]) -> bool:
    """Whether the wave before left nothing but its margin, and the new runs bear that out."""
    if previous is None or (previous.sample.found and not np.any(previous.regime.margin)):
        return False
    return previous.is_borne_out(*fit.observed_runs(previous, new))


def _gap(space: Space, slab: Slab) -> Gap:
    parameter = space.parameters[slab.axis]
    ends = np.array([slab.low, slab.high])
    if parameter.choices:
        return Gap(
            parameter=space.names[slab.axis],
            range=[spelt(parameter.setting(int(parameter.from_unit(ends.mean()))))],
        )
    return Gap(parameter=space.names[slab.axis], range=parameter.from_unit(ends).tolist())


def _named(names: Sequence[str], values: np.ndarray) -> dict[str, float]:
    return {name: float(v) for name, v in zip(names, values, strict=True) if np.isfinite(v)}


def _worst_output(fit: WaveFit, prediction: Mixture) -> str:
    """The target whose largest sd is the most target units; without any, the most sds of runs."""
    bands = fit.training.bands
    sd = np.sqrt(prediction.variance.max(axis=0))
    units = bands.unit if len(bands) else np.ma.masked_invalid(fit.training.y).std(axis=0).filled(1)
    relative = np.nan_to_num(sd[: len(units)] / (units + 1e-150), nan=-1.0)
    return fit.problem.output_names[relative.argmax()]


def _always_missed(fit: WaveFit) -> list[str]:
    """The targets that `nth` forgives most often, over the region."""
    missed = fit.region().assess(fit.sample.points).by_target > fit.problem.waves.cutoff
    counts = missed.sum(axis=0)
    names = list(fit.problem.targets)
    return [names[j] for j in np.argsort(-counts, kind="stable") if counts[j] >= counts.max() / 2]


def _crps_at_targets(fit: WaveFit, in_units: Mixture) -> dict[str, float]:
    """The median over the sample, at each value or interval's middle."""
    problem = fit.problem
    ends = np.ma.masked_invalid([target.ends for target in problem.targets.values()])
    part = Mixture(*(moment[:, :_CRPS_POINTS, : len(ends)] for moment in in_units))
    return _named(list(problem.targets), np.median(crps(ends.mean(axis=1).data, part), axis=0))


def _crps_of_runs(fit: WaveFit, previous: WaveFit, rows: list[int]) -> dict[str, float]:
    """The mean over the new runs, under emulators that had not seen them."""
    problem = fit.problem
    rows = rows[:_CRPS_POINTS]
    (means, variances), noise, _ = previous.predictive.overall(fit.training.x[rows])
    values = raw_outputs(problem.output_names, [fit.training.runs[row] for row in rows])
    components = problem.component_columns
    values[:, components] = fit.outputs_for(previous, rows)[:, components]
    predicted = Mixture(*previous.scales.moments(means, variances + noise))
    each = np.ma.masked_invalid(crps(values, predicted))
    return _named(problem.output_names, each.mean(axis=0).filled(np.nan))
