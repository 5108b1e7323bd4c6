"""Where a target's output has no value, as a latency has none without a spike.

The output's emulator learns only from the runs that gave it, and predicts a value everywhere. So a
classifier of the runs says where there is one to predict.
"""

import numpy as np

from hmwave.emulate.classifier import Classifier
from hmwave.emulate.coding import Coding
from hmwave.fit.failures import BY_PLACE


class Undefined:
    """From the runs `x`, and whether each is `lacking` each target's output (runs, targets).

    A target is `declared` if it has undefined = "miss". Another one counts only if the place tells
    which runs lack it, since a gap in the records says nothing of the simulator.

    Attributes
    ----------
    declared, undeclared : the columns of such targets that some runs lack, and others give
    ruling : the chance that fewer than `nth` declared targets are undefined; None if it is certain
    """

    def __init__(
        self, x: np.ndarray, lacking: np.ndarray, declared: np.ndarray, nth: int, coding: Coding
    ) -> None:
        partly = lacking.any(axis=0) & ~lacking.all(axis=0)
        self.declared = np.flatnonzero(partly & declared)
        self.undeclared = np.flatnonzero(partly & ~declared)
        self._x = x
        self._coding = coding
        self._classifiers: dict[bytes, Classifier] = {}
        self.ruling = self._classifier(lacking[:, self.declared].sum(axis=1) < nth)
        others = self._classifier(lacking[:, self.undeclared].sum(axis=1) == 0)
        if not (others and others.skill > BY_PLACE):
            self.undeclared = self.undeclared[:0]
        counted = [*self.declared, *self.undeclared]
        self._whole = self._classifier(lacking[:, counted].sum(axis=1) == 0)

    def _classifier(self, labels: np.ndarray) -> Classifier | None:
        """One for each distinct set of labels, and none for labels that are all alike."""
        if labels.all() or not labels.any():
            return None
        key = labels.tobytes()
        if key not in self._classifiers:
            self._classifiers[key] = Classifier(self._x, labels, self._coding)
        return self._classifiers[key]

    def chance(self, points: np.ndarray) -> np.ndarray:
        """The chance that every target's output has a value at each point."""
        return self._whole.chance(points) if self._whole else np.ones(len(points))
