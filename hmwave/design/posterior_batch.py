"""What the criteria that learn the posterior share: candidates, and a batch from their scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hmwave.calibrate.covariance import described
from hmwave.calibrate.from_wave import WORK_TO_CHOOSE, target_surrogate
from hmwave.calibrate.surrogate import Surrogate
from hmwave.design.maximin import best_then_maximin, maximin
from hmwave.design.protocol import Batch, Context, Ranking
from hmwave.fit.failures import likely_to_run
from hmwave.sampling.posterior import temper

POINTS = 400  # candidates, and reference points: a pick's cost is their product
_MOST_GREEDY = 256  # beyond this many runs a batch is filled by maximin


class Scorer(Protocol):
    """Scores of a fixed list of runs, which change as runs are assumed to have been made."""

    def log_scores(self) -> np.ndarray: ...

    def believe(self, run: int, liar: bool) -> None: ...


@dataclass(frozen=True, eq=False)
class Posterior:
    """The surrogate posterior, and points drawn from it."""

    surrogate: Surrogate
    points: np.ndarray


def prior_points(context: Context, n: int) -> np.ndarray:
    """Draws from the priors, with any controls at the field's sites."""
    space = context.problem.inputs
    rng = context.rng
    points = space.draw_prior(n, rng)
    field = context.fit.definition.field
    if field is not None:
        sites = np.unique(field.sites, axis=0)
        points[:, -sites.shape[1] :] = sites[rng.integers(len(sites), size=n)]
    return points


def usable(context: Context, points: np.ndarray) -> np.ndarray:
    """The distinct runnable points that should not fail; all of them, if none is safe."""
    return likely_to_run(context.runnable.nearest(points), context.fit.feasible)


def annealed_pool(levels: list[np.ndarray], n: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `n` points: half from the posterior, half from the ever wider levels before it."""
    wider = rng.permutation(np.vstack(levels[:-1]))[: n - n // 2]
    return rng.permutation(np.vstack([levels[-1][: n // 2], wider]))


def choose_batch(
    context: Context, n: int, pool: np.ndarray, scorer_of: Callable[[np.ndarray], Scorer]
) -> Batch:
    """Choose from `pool` by believer or liar, or from the NROY candidates by cutoff and maximin."""
    method = context.problem.waves.batch
    in_region = method == "maximin" and len(context.candidates) > 0
    pool = context.candidates[: max(POINTS, 3 * n)] if in_region else usable(context, pool)
    candidates = pool[: max(POINTS, 3 * min(n, _MOST_GREEDY))]
    if not len(candidates):
        return Batch(candidates)
    scorer = scorer_of(np.vstack([candidates, context.runnable.pending]))
    for pending in range(len(context.runnable.pending)):
        scorer.believe(len(candidates) + pending, method == "liar")
    logs = scorer.log_scores()[: len(candidates)]
    scores = np.exp(logs - logs.max())
    if in_region and n <= _MOST_GREEDY:
        return best_then_maximin(replace(context, candidates=candidates), scores, n)
    chosen = [int(logs.argmax())]
    while len(chosen) < min(n, len(candidates), _MOST_GREEDY):
        scorer.believe(chosen[-1], method == "liar")
        logs = scorer.log_scores()[: len(candidates)]
        logs[chosen] = -np.inf
        chosen.append(int(logs.argmax()))
    earlier = np.vstack([context.runnable.tried, pool[chosen]])
    rest = maximin(np.delete(pool, chosen, axis=0), earlier, n - len(chosen))
    return Batch(np.vstack([pool[chosen], rest]), Ranking(candidates, scores))


@dataclass(frozen=True)
class PosteriorCriterion:
    """A criterion that scores runs by the surrogate posterior."""

    scorer: Callable[[Context, Posterior, np.ndarray], Scorer]

    def choose(self, context: Context, n: int) -> Batch:
        problem = context.problem
        rng = context.rng
        surrogate, errors = target_surrogate(context.fit, WORK_TO_CHOOSE, rng)
        count = max(POINTS, 3 * n)
        levels = temper(surrogate.log_density, problem.inputs.draw, POINTS + count // 2, rng)
        # A candidate that is also a reference point would be credited with that point's weight.
        posterior = Posterior(surrogate, problem.inputs.snap(levels[-1][-POINTS:]))
        pool = annealed_pool(levels, count, rng)
        batch = choose_batch(context, n, pool, lambda runs: self.scorer(context, posterior, runs))
        return replace(batch, notes=(*batch.notes, *described(errors)))
