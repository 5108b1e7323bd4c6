"""The likelihood ratio, which weighs inputs by how unusual their output is."""

import numpy as np

from hmwave.calibrate.density import Smoother
from hmwave.calibrate.density_tails import Output, tail_sample
from hmwave.problem.space import Space

_POINTS = 4096


class Ratio:
    """w(x) = p(x) / p_μ(μ(x)), scaled to integrate to one (Blanchard and Sapsis 2021, 3.1).

    It gives every value of the output `mean` the same weight, out to where densities end.

    Attributes
    ----------
    points, weights : a weighted sample of w
    """

    def __init__(self, space: Space, mean: Output, rng: np.random.Generator) -> None:
        self._space = space
        self._mean = mean
        self.points, prior = tail_sample(space, mean, _POINTS, rng)
        values = mean(self.points)
        smoother = Smoother.of(values, prior, _POINTS)
        density = smoother(values, prior)
        self._grid = smoother.grid[density > 0]
        self._density = density[density > 0]
        weights = prior / np.interp(values, self._grid, self._density)
        self._density *= weights.sum()
        self.weights = weights / weights.sum()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        prior = np.exp(self._space.log_prior(np.clip(points, 0, 1)))
        return prior / np.interp(self._mean(points), self._grid, self._density)
