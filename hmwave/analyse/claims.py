"""What can be claimed of a wave's region: how much of it matches, and what stands in the way."""

from collections.abc import Sequence
from dataclasses import dataclass

from hmwave.analyse.emptiness import explain
from hmwave.design.runnable import Runnable
from hmwave.fit.training import unit_inputs
from hmwave.match.conflict import least_unlikely
from hmwave.match.expectation import chances, contradiction
from hmwave.match.prediction import Part
from hmwave.match.wave import WaveFit
from hmwave.schema import Exhaustion, Lacking, Scores

_UNLIKELY = 0.05  # of the region: if more should match, the targets cannot be in conflict
_FEWEST_FAILURES = 3  # inside the region, before it is taken to be out of the simulator's reach
_NEGLIGIBLE = 0.02  # of the matches, which may lie on the blurred edge of where runs fail


@dataclass(frozen=True)
class Claims:
    """The `scores`, and the share that should pass the `nth` rule `where_runs_succeed`."""

    scores: Scores
    where_runs_succeed: float


def claims(
    fit: WaveFit, previous: WaveFit | None, new: Sequence[int], predicted: Sequence[Part]
) -> Claims:
    """For a region that was found. `new` are the rows of the runs that `previous` had not seen.

    `predicted` is the first regime's prediction at the points of the fit's sample.
    """
    problem = fit.problem
    regime = fit.regime
    training = fit.training
    points = problem.inputs.snap(fit.sample.points)
    rng = problem.rng(fit.wave, "claims")
    expected = chances(fit, points, rng, predicted=predicted)
    runs = ~fit.failures.expected(points)
    defined = fit.undefined.chance(points)
    scores = Scores(expected_matches=float((expected.every * defined * runs).mean()))
    if regime.nth > 1:
        scores["expected_within_nth"] = float((expected.passes * defined * runs).mean())
    if len(fit.undefined.undeclared):
        names = list(problem.targets)
        outputs = problem.as_stated([names[column] for column in fit.undefined.undeclared])
        scores["undefined"] = Lacking(outputs=outputs, share=float(1 - defined.mean()))
    if not runs.all():
        scores["expected_failures"] = float(1 - runs.mean())
    absent = [name for j, name in enumerate(problem.targets) if not regime.emulated[j]]
    if absent:
        return Claims(scores | {"unemulated": problem.as_stated(absent)}, 0.0)
    if previous and previous.regime.emulated[: len(regime.bands)].all():
        x, y = fit.observed_runs(previous, new)
        counts = contradiction(previous, x, y, rng)
        if counts:
            scores["contradiction"] = counts
    # One noisy run inside a band is no proof that the simulator's mean can be near it.
    _, passed = fit.verdicts(training.misfits)
    if problem.emulator.noisy or not passed.any():
        if expected.passes @ runs <= _NEGLIGIBLE * expected.passes.sum() and _only_failures(fit):
            scores["blocked"] = True
        elif expected.passes.mean() < _UNLIKELY:
            hopeful = fit.region().hopeful()
            closest = least_unlikely(hopeful, fit.sample, rng)
            if closest:
                scores["conflict"] = explain(fit, hopeful, closest)
    if len(fit.near_misses):
        scores["near_misses"] = len(fit.near_misses)
    # No run can rule out a point where an undeclared output has no value, nor one where runs fail.
    counted = runs * defined if "undefined" in scores else runs
    return Claims(scores, float((expected.passes * defined) @ runs / (counted.sum() + 1e-300)))


def _only_failures(fit: WaveFit) -> bool:
    """Whether every run of the latest wave failed, and the region has had a fair trial."""
    if any(run.wave == fit.wave for run in fit.training.runs) or not fit.training.failed:
        return False
    failed = unit_inputs(fit.problem, fit.training.failed)
    return bool(fit.region().contains(failed).sum() >= _FEWEST_FAILURES)


def exhaustion(fit: WaveFit, runnable: Runnable) -> Exhaustion | None:
    """What has no setting left to run, if anything."""
    if runnable.covers_box:
        return "box"
    if not fit.sample.found or len(runnable.nearest(fit.sample.points)):
        return None
    return "table" if fit.problem.simulator.table else "region" if fit.known else None
