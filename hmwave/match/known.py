"""Settings that need no emulator, because they have been run."""

import numpy as np
from scipy.spatial import KDTree

from hmwave.fit.training import TrainingSet

_GROSS = 10.0  # times the cutoff, which is past any bound on the misses that are forgiven


class KnownSettings:
    """The runs of a deterministic simulator of whole numbers.

    Each stands for a whole cell of the box, so its own result is that cell's verdict. A target
    that is `declared` to be missed without a value is then missed by far.
    """

    def __init__(self, training: TrainingSet, declared: np.ndarray) -> None:
        misfits = training.misfits.copy()
        misfits[np.isnan(misfits) & declared] = _GROSS * training.cutoff
        misfits[:, list(training.set_aside)] = 0
        whole = ~np.isnan(misfits).any(axis=1)
        self._tree = KDTree(training.x[whole])
        self._misfits = misfits[whole]

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `points` that have been run, and their misfits (rows, targets)."""
        gaps, nearest = self._tree.query(points, distance_upper_bound=1e-12)
        rows = np.flatnonzero(np.isfinite(gaps))
        return rows, self._misfits[nearest[rows]]
