"""Uniform points from any region of a box, however small, with the region's volume."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hmwave.errors import InputError
from hmwave.sampling.anneal import anneal
from hmwave.sampling.importance import ENOUGH, Volume, weigh
from hmwave.sampling.moves import Population, mix

_FEWEST_CHAINS = 200


@dataclass(frozen=True)
class RegionSample:
    """What `sample_region` found.

    Attributes
    ----------
    points : (n, d) array, or (0, d) if no part of the region was found
    fraction, interval : the region's share of the box, and a 95% interval for it
    levels : each annealing level's points, from the whole box to the last
    closest, closest_excess : the point with the least excess of all that were tried, and its excess
    evaluations : the number of points given to `excess`
    """

    points: np.ndarray
    fraction: float
    interval: tuple[float, float]
    levels: list[np.ndarray]
    closest: np.ndarray
    closest_excess: float
    evaluations: int


class _BoxEnergy:
    """max(excess, 0) as a function on the unit cube, which remembers the best point."""

    def __init__(self, excess: Callable[[np.ndarray], ArrayLike], bounds: ArrayLike) -> None:
        box = np.atleast_2d(np.asarray(bounds, dtype=float))
        if box.shape[1:] != (2,) or not np.isfinite(box).all() or (np.diff(box) <= 0).any():
            raise InputError("bounds must hold one finite (low, high) pair a dimension, low first.")
        self.excess = excess
        self.low = box[:, 0]
        self.high = box[:, 1]
        self.closest = box.mean(axis=1)
        self.least = np.inf
        self.evaluations = 0

    def to_box(self, unit: np.ndarray) -> np.ndarray:
        return np.minimum(self.low + unit * (self.high - self.low), self.high)

    def __call__(self, unit: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
        values = np.asarray(self.excess(self.to_box(unit)), dtype=float)
        if values.shape != (len(unit),):
            raise InputError(
                f"excess must return one number a point: given shape {unit.shape} it returned "
                f"shape {values.shape}."
            )
        values = np.where(np.isnan(values), np.inf, values)
        self.evaluations += len(unit)
        if values.min() < self.least:
            self.closest = self.to_box(unit[values.argmin()])
            self.least = float(values.min())
        return np.maximum(values, 0)


def sample_region(
    excess: Callable[[np.ndarray], ArrayLike],
    bounds: ArrayLike,
    n: int = 2000,
    rng: np.random.Generator | int | None = None,
) -> RegionSample:
    """Draw `n` points uniformly from where `excess <= 0`, by annealed slice sampling.

    Parameters
    ----------
    excess : callable
        From points (m, d) to values (m,). It should grow about linearly away from the region, as
        implausibility less the cutoff does. NaN counts as outside.
    bounds : array_like, shape (d, 2)
        Each dimension's low and high end.
    n : int
        The number of points. The volume's relative error falls as 1/√n.
    rng : int or numpy.random.Generator, optional
        A seed or a generator.

    Returns
    -------
    RegionSample
        With the `points`, the region's `fraction` of the box, and a 95% `interval` for that.
    """
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"n must be a whole number of at least 1, not {n!r}.")
    random = np.random.default_rng(rng)
    energy = _BoxEnergy(excess, bounds)
    chains = max(n, _FEWEST_CHAINS)
    d = len(energy.low)
    start = random.random((chains, d))
    sweeps = min(2 + 2 * d, 60)
    search = anneal(energy, Population(start, energy(start)), chains, random, sweeps=sweeps)
    population = search.population
    volume = Volume(search.fraction, search.log_variance)
    if search.reached:
        if len(search.levels) > 2:  # else the points are independent draws already
            budget = energy.evaluations // 2
            wanted = max(chains, ENOUGH)
            weighed = weigh(lambda x: energy(x) == 0, population.points, budget, random, wanted)
            if better := weighed.improving(volume):
                volume = better
                if weighed.worth >= wanted / 4:
                    population = Population(weighed.uniform(chains, random), np.zeros(chains))
        mix(energy, population, np.inf, sweeps, random)  # part the last copies
        search.levels[-1] = population.points
    return RegionSample(
        energy.to_box(population.points[: n if search.reached else 0]),
        volume.fraction,
        volume.interval,
        [energy.to_box(level) for level in search.levels],
        energy.closest,
        energy.least,
        energy.evaluations,
    )
