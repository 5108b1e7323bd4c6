"""The likelihood ratio, which weighs inputs by how unusual their output is."""

from functools import partial

import numpy as np

from hmwave.calibrate.density import KernelDensity
from hmwave.calibrate.density_tails import Output, tail_sample
from hmwave.problem.space import Space

_POINTS = 4096  # a design needs only the ratio's rough shape, and makes one for each emulator


class Ratio:
    """w(x) = p(x) / p_μ(μ(x)), scaled to integrate to one (Blanchard and Sapsis 2021, 3.1).

    Here p is the prior density, μ is the emulator's `mean`, and p_μ is the density of μ under the
    prior. So w gives every value of the output the same weight, out to where densities end.

    Attributes
    ----------
    points, weights : a weighted sample of w
    """

    def __init__(self, space: Space, mean: Output, rng: np.random.Generator) -> None:
        self._space = space
        self._mean = mean
        sample = tail_sample(space, mean, _POINTS, rng)
        kernel = KernelDensity.of(sample.values, sample.weights, sample.size)
        density = kernel(sample.values, sample.weights)
        # Where p_μ is zero, it is interpolated from either side, which keeps the ratio finite.
        self._output_density = partial(
            np.interp, xp=kernel.grid[density > 0], fp=density[density > 0]
        )
        weights = sample.weights / self._output_density(sample.values)
        self._integral = weights.sum()
        self.points = sample.points
        self.weights = weights / self._integral

    def __call__(self, points: np.ndarray) -> np.ndarray:
        prior = np.exp(self._space.log_prior(np.clip(points, 0, 1)))
        return prior / self._output_density(self._mean(points)) / self._integral
