"""The points of the region that are likeliest to match, as a table."""

import numpy as np
import pandas as pd

from hmwave.analyse.frames import points_frame
from hmwave.analyse.points import need_region
from hmwave.analyse.ranges import Parts
from hmwave.cores import one_blas_thread
from hmwave.match.expectation import chances
from hmwave.match.likely import likely_points, match_energy
from hmwave.match.wave import WaveFit
from hmwave.progress import Progress, working_on

_SPARE = 1.25  # points drawn for each one wanted, as a few repeat others or leave the region
_DRAWS = 400  # of the emulators' errors, which give a chance to within 0.025


def likely_frame(fit: WaveFit, n: int, progress: Progress) -> pd.DataFrame:
    """Up to `n` distinct points, the likeliest first, with each one's `chance` of a match.

    Each part of the region is annealed by itself, so that one where the emulators are less sure is
    not lost. Half of the points are shared out equally among the parts, and half by their sizes.
    """
    need_region(fit)
    rng = fit.problem.rng(fit.wave, "sample")
    with one_blas_thread(), working_on(progress, f"Seeking {n:,} likely points"):
        parts = Parts(fit)
        shares = (parts.shares + 1 / len(parts.shares)) / 2
        counts = np.diff(np.ceil(n * np.cumsum(shares) - 1e-6).astype(int), prepend=0)
        points = np.vstack(
            [_in_part(fit, parts, label, count, rng) for label, count in enumerate(counts) if count]
        )
        pieces = np.array_split(points, 1 + len(points) // fit.regime.chunk)
        chance = np.hstack([chances(fit, own, rng, draws=_DRAWS).every for own in pieces])
        chance *= fit.undefined.chance(points) * ~fit.failures.expected(points)
    order = np.argsort(-chance, kind="stable")
    frame = points_frame(fit.problem.inputs, points[order])
    frame["chance_of_match" if "chance" in frame else "chance"] = chance[order].round(3)
    return frame


def _in_part(
    fit: WaveFit, parts: Parts, label: int, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `n` distinct likely points of one part. Its uniform points make up for any lack."""
    anywhere = match_energy(fit)

    def energy(points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return np.where(parts.nearest(points) == label, anywhere(points, limits), np.inf)

    likely = likely_points(fit, energy, int(_SPARE * n), rng)
    uniform = fit.sample.points[parts.labels == label]
    points = fit.problem.inputs.snap(np.vstack([likely[fit.region().contains(likely)], uniform]))
    _, first = np.unique(points, axis=0, return_index=True)
    return points[np.sort(first)[:n]]
