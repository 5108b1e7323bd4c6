"""Settings that need no emulator, because they have been run."""

import numpy as np
from scipy.spatial import KDTree

from hmwave.problem.targets import Bands

_GROSS = 10.0  # times the cutoff, which is past any bound on the misses that are forgiven


class KnownSettings:
    """The runs `x` of a deterministic simulator of whole numbers, with their outputs `y`.

    Each stands for a whole cell of the box, so its own result is that cell's verdict. A target
    that is `declared` to be missed without a value is then missed by far.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, bands: Bands, declared: np.ndarray) -> None:
        misfits = bands.misfit(y[:, : len(bands)])
        misfits[np.isnan(misfits) & declared] = _GROSS * bands.cutoff
        whole = ~np.isnan(misfits).any(axis=1)
        self._tree = KDTree(x[whole])
        self._misfits = misfits[whole]

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `points` that have been run, and their misfits (rows, targets)."""
        gaps, nearest = self._tree.query(points, distance_upper_bound=1e-12)
        rows = np.flatnonzero(np.isfinite(gaps))
        return rows, self._misfits[nearest[rows]]
