"""Learning where the simulator fails. That steers new runs, and never rules a point out."""

from collections.abc import Callable

import numpy as np

from hmwave.emulate.learning import Learner

_MOST_RUNS = 600  # more would place the edge a little better, at cubic cost
_RISK = 0.2  # above that of the safest runs


def feasibility(
    done: np.ndarray, failed: np.ndarray, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """A test of whether points are likely to run, from a regression on the runs' failures.

    Failures that strike at random raise the risk everywhere alike, so they exclude nothing.
    """
    if not len(failed) or not len(done):
        return lambda points: np.ones(len(points), dtype=bool)
    x = np.vstack([done, failed])
    labels = np.repeat([0.0, 1.0], [len(done), len(failed)])
    used = rng.permutation(len(x))[:_MOST_RUNS]
    model = Learner("matern32", samples=8, noisy=True).fit(x[used], labels[used], rng)
    limit = max(np.median(model.predict(done[:_MOST_RUNS]).mean), 0) + _RISK
    return lambda points: model.predict(points).mean <= limit


def likely_to_run(points: np.ndarray, feasible: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Those of the points that should not fail; all of them, if none is safe."""
    safe = feasible(points)
    return points[safe] if safe.any() else points
