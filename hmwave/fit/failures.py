"""Where the simulator fails. That steers new runs, and never rules a point out."""

from collections.abc import Callable

import numpy as np

from hmwave.emulate.classifier import Classifier
from hmwave.emulate.coding import Coding

BY_PLACE = 0.3  # of the labels' variance: a classifier that predicts less may be following chance
_RISK = 0.2  # above that of a typical successful run, from which a point is avoided


class Failures:
    """The chance that a run fails, from the runs that are `done` and those that `failed`.

    Failures that strike at random raise the risk everywhere alike, so they single out no place.
    """

    def __init__(self, done: np.ndarray, failed: np.ndarray, coding: Coding) -> None:
        self._risk: Callable[[np.ndarray], np.ndarray] = lambda points: np.zeros(len(points))
        self._usual = 0.0
        self._by_place = False
        if len(failed) and len(done):
            x = np.vstack([done, failed])
            classifier = Classifier(x, np.arange(len(x)) >= len(done), coding)
            self._risk = classifier.chance
            self._usual = float(np.median(classifier.chance(done)))
            self._by_place = classifier.skill > BY_PLACE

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
