"""The trade between targets that conflict.

A single number cannot tell a discrepancy from a change in the parameters. What can be said is by
how much each target would be missed, if it alone were to blame.
"""

from collections.abc import Sequence

import numpy as np

from hmwave.match.closest import FitSearch
from hmwave.match.wave import WaveFit
from hmwave.sampling.descent import descend
from hmwave.schema import ByName

_MOST_TARGETS = 4  # each costs a search, and a sentence bears no more
_STEPS = 30  # of a search, which has a wall to follow
_TOLERANCE = 1e-3  # in its sum of squares, which gives a miss to about a thousandth
_MET = (
    1.0  # sd, within which the other targets are held: at the cutoff, the region would be a point
)
_WALL = 10.0  # the weight of their misses beyond that


def trade(fit: WaveFit, start: np.ndarray, columns: Sequence[int]) -> ByName:
    """By name, the least miss of each of some targets when all the others are met.

    A target is left out if the others conflict without it. `start` (1, d) is a point that is close.
    """
    problem = fit.problem
    space = problem.inputs
    bands = fit.training.bands
    search = FitSearch(space, fit.regime, fit.training)
    names = list(problem.targets)
    misses: ByName = {}
    for column in sorted(columns[:_MOST_TARGETS]) if len(names) > 1 else ():

        def residuals(points: np.ndarray, column: int = column) -> np.ndarray:
            y = search.outputs(space.snap(points))
            result = _WALL * np.maximum(bands.misfit(y) - _MET, 0)
            result[:, column] = np.arcsinh(bands.misfit(y)[:, column])
            return np.nan_to_num(result)

        point = space.snap(descend(residuals, start, space.admits, _STEPS, _TOLERANCE))
        y = search.outputs(point)[0]
        if not (np.delete(bands.misfit(y), column) > bands.cutoff).any():
            target = problem.targets[names[column]]
            output = float(target.scale.inverse(y[column]))
            miss = max(target.ends[0] - output, output - target.ends[1])
            misses |= {names[column]: miss} if miss > 0 else {}
    return misses
