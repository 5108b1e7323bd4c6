"""Learning where the simulator fails. That steers new runs, and never rules a point out."""

from collections.abc import Callable, Sequence

import numpy as np

from hmwave.emulate.coding import coded
from hmwave.emulate.learning import Learner

_MOST_RUNS = 600  # more would place the edge a little better, at cubic cost
_LEFT = 0.7  # of the failures' variance: a regression that leaves more may be following chance
_RISK = 0.2  # above that of the safest runs


class Failures:
    """A regression on which runs failed.

    Failures that strike at random raise the risk everywhere alike, so they single out no place.
    """

    def __init__(
        self,
        done: np.ndarray,
        failed: np.ndarray,
        rng: np.random.Generator,
        kinds: Sequence[int] = (),
    ) -> None:
        self._risk: Callable[[np.ndarray], np.ndarray] = lambda points: np.zeros(len(points))
        self._by_place = False
        if len(failed) and len(done):
            used = rng.permutation(len(done) + len(failed))[:_MOST_RUNS]
            x = np.vstack([done, failed])[used]
            labels = (used >= len(done)).astype(float)
            model = coded(Learner("matern32", samples=8, noisy=True), kinds).fit(x, labels, rng)
            errors = labels - model.leave_one_out().mean.clip(0, 1)
            self._risk = model.mean
            self._by_place = np.mean(errors**2) < _LEFT * labels.var()
        self._usual = max(np.median(self._risk(done[:_MOST_RUNS])), 0) if len(done) else 0.0

    def safe(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is about as likely to run as the runs that did."""
        return self._risk(points) <= self._usual + _RISK

    def expected(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is more likely than not to lie where the simulator cannot run."""
        return self._by_place & (self._risk(points) > (1 + self._usual) / 2)


def likely_to_run(points: np.ndarray, feasible: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Those of the points that should not fail; all of them, if none is safe."""
    safe = feasible(points)
    return points[safe] if safe.any() else points
