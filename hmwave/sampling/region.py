"""Uniform points from any region of a box, however small, with the region's volume."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hmwave.errors import InputError
from hmwave.sampling.anneal import Annealed, anneal
from hmwave.sampling.importance import ENOUGH, Volume, importance_sample
from hmwave.sampling.moves import Population, mix

_FEWEST_CHAINS = 200  # however few points are wanted: fewer lose small parts of the region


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
        self.low, self.high = box.T
        self.closest = box.mean(axis=1)
        self.least = np.inf
        self.evaluations = 0

    def to_box(self, unit: np.ndarray) -> np.ndarray:
        return np.minimum(self.low + unit * (self.high - self.low), self.high)

    def __call__(self, unit: np.ndarray, _limits: object = None) -> np.ndarray:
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


def _measured(
    energy: _BoxEnergy, search: Annealed, rng: np.random.Generator
) -> tuple[Population, Volume]:
    """The annealed points and volume, or those of importance sampling where they are better."""
    population = search.population
    volume = Volume(search.fraction, search.log_variance)
    if not search.reached or len(search.levels) <= 2:  # one level gives independent draws already
        return population, volume
    chains = len(population.points)
    wanted = max(chains, ENOUGH)
    budget = energy.evaluations // 2  # so that it adds at most half to the cost
    sample = importance_sample(lambda x: energy(x) == 0, population.points, budget, rng, wanted)
    surer = sample.volume_if_surer(volume.log_variance)
    if surer and sample.effective_size >= wanted / 4:  # else too many points would be repeats
        population = Population(sample.uniform(chains, rng), np.zeros(chains))
    return population, surer or volume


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
    rng = np.random.default_rng(rng)
    energy = _BoxEnergy(excess, bounds)
    chains = max(n, _FEWEST_CHAINS)
    d = len(energy.low)
    sweeps = min(2 + 2 * d, 60)  # a point needs about d moves to forget where it was
    start = rng.random((chains, d))
    search = anneal(energy, Population(start, energy(start)), chains, rng, sweeps=sweeps)
    population, volume = _measured(energy, search, rng)
    if search.reached:
        mix(energy, population, np.inf, sweeps, rng)  # move the last copies apart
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
