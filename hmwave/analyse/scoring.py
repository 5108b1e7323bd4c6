"""A wave's scores and verdict, in the user's names and units."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hmwave.advice.emulators import beyond_bound, wave_warnings
from hmwave.analyse.claims import claims, exhaustion
from hmwave.analyse.emptiness import explain
from hmwave.analyse.noise import summarise_modes
from hmwave.analyse.ranges import limits_in_the_way, what_is_left
from hmwave.analyse.suspects import suspects
from hmwave.design.runnable import Runnable
from hmwave.emulate.protocol import Mixture
from hmwave.fit.training import raw_outputs
from hmwave.match.coverage import Slab
from hmwave.match.crps import crps
from hmwave.match.verdict import has_converged, scouts_agree, vagueness
from hmwave.match.wave import WaveFit
from hmwave.problem.parameters import spelt
from hmwave.problem.space import Space
from hmwave.schema import Gap, Scores
from hmwave.threads import both

_CRPS_POINTS = 200  # enough for a median; each costs the square of the draws
# Of the region that should pass. Below this, a heap at a limit may be only the emulators' doubt.
_TAKING_SHAPE = 0.3


def score(
    fit: WaveFit, previous: WaveFit | None, earlier: Sequence[Scores], runnable: Runnable
) -> Scores:
    """`previous` is the fit that chose the new runs, and `earlier` the scores of all before."""
    problem = fit.problem
    goal = fit.definition.goal
    sample = fit.sample
    suspicion, predicted = both(
        partial(suspects, fit), partial(fit.regime.predict, problem.inputs.snap(sample.points))
    )
    doubted, about_runs = suspicion
    in_units = Mixture(*fit.scales.moments(*predicted.mixture))
    seen = {run.id for run in previous.training.runs} if previous else set()
    new = [row for row, run in enumerate(fit.training.runs) if run.id not in seen]
    scores = Scores(
        max_sd=_named(problem.output_names, np.sqrt(in_units.variance.max(axis=0))),
        crps=_crps_at_targets(fit, in_units) if goal.has_region else {},
        crps_new_runs=_crps_of_runs(fit, previous, new) if previous and new else {},
        verdict="continue",
        warnings=[*about_runs, *wave_warnings(fit, bool(doubted))],
        rules=fit.definition.rules,
    )
    if scores["max_sd"]:
        scores["worst_output"] = _worst_output(fit, predicted.mixture)
    if doubted:
        scores["suspects"] = doubted
    if modes := summarise_modes(fit):
        scores["modes"] = modes
    if not goal.has_region:
        return scores
    scores["nroy_fraction"] = sample.fraction
    scores["nroy_interval"] = list(sample.interval)
    if np.isfinite(fit.bound):
        scores["largest_miss"] = fit.bound
    elif sample.found and (bound := problem.waves.bound(len(problem.targets))):
        scores["warnings"].append(beyond_bound(_always_missed(fit), bound, problem.nth))
    if fit.unexplored:
        scores["unexplored"] = [_gap(problem.inputs, slab) for slab in fit.unexplored]
    if exhausted := exhaustion(fit, runnable):
        scores["exhausted"] = exhausted
    # Runs that explore a new part are a first design for it, which later ones must test.
    tested = bool(new and previous and not previous.unexplored and not fit.unexplored)
    if not sample.found:
        confirmed = exhausted == "box" or (tested and _scouts_agree(fit, previous, new))
        if confirmed and goal.may_end_empty:
            scores["verdict"] = "empty"
        return scores | {"empty": explain(fit, fit.region(), sample)}

    # New runs cannot improve the emulators where the simulator fails, so judge them elsewhere.
    worst = vagueness(fit.regime.bands, predicted).max(axis=1)
    del predicted, in_units  # with thousands of outputs they are most of a wave's memory
    claimed, left = both(partial(claims, fit, previous, new), partial(what_is_left, fit))
    scores |= claimed.scores
    safe = fit.feasible(sample.points)
    largest_sd = float(np.quantile(worst[safe if safe.any() else ~safe], 0.99))
    fractions = [wave["nroy_fraction"] or 0.0 for wave in (*earlier, scores)]
    sound = fit.regime.trusted[: len(problem.targets)].all() and "contradiction" not in scores
    sound &= not any(suspect["kind"] in ("fill", "slipped") for suspect in doubted)
    if exhausted in ("box", "region") and not fit.unexplored:
        scores["verdict"] = "converged" if claimed.where_runs_succeed > 0.5 else "continue"
    elif tested and sound and has_converged(largest_sd, claimed.where_runs_succeed, fractions):
        scores["verdict"] = "converged"
    if claimed.where_runs_succeed > _TAKING_SHAPE and (
        limits := limits_in_the_way(problem.inputs, sample.points)
    ):
        scores["at_limits"] = limits
    return scores | left


def _scouts_agree(fit: WaveFit, previous: WaveFit | None, new: list[int]) -> bool:
    if previous is None or previous.sample.found:
        return False
    x, y = fit.observed_runs(new)
    scouted = previous.scores["verdict"] == "empty"
    return scouts_agree(previous.region(), previous.sample, x, y, scouted)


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
    each = np.ma.masked_invalid(
        crps(values, Mixture(*previous.scales.moments(means, variances + noise)))
    )
    return _named(problem.output_names, each.mean(axis=0).filled(np.nan))
