"""Targets that stand in each other's way, or that no setting reaches."""

from functools import partial

import numpy as np

from hmwave.match.explore import Sample
from hmwave.match.region import Region
from hmwave.sampling.anneal import Annealed, anneal
from hmwave.sampling.moves import Population

_MOST_SEARCHES = 8  # targets that are searched alone, at the cost of an annealing each
_CHAINS, _DRAWS = 100, 2  # enough to find a point, though not to measure a region


def _search(region: Region, points: np.ndarray, rng: np.random.Generator) -> Annealed:
    energy = partial(region.energy, draws=_DRAWS)
    return anneal(
        energy, Population(points, energy(points)), _CHAINS, rng, sweeps=2, tolerance=0.05
    )


def least_unlikely(hopeful: Region, sample: Sample, rng: np.random.Generator) -> Sample | None:
    """Points from the closest on, if a search from the `sample` finds none that is `hopeful`."""
    if hopeful.contains(sample.points).any():
        return None
    search = _search(hopeful, sample.points, rng)
    points = np.vstack([search.population.points, sample.points[: 2 * _CHAINS]])
    energies = hopeful.energy(points)
    if search.reached or not energies.all():
        return None
    return Sample(points[np.argsort(energies, kind="stable")], False)


def unreachable_alone(
    region: Region, sample: Sample, columns: np.ndarray, rng: np.random.Generator
) -> list[int]:
    """Those of the targets `columns` that no point meets, even with the others set aside."""
    points = np.vstack([sample.points[:200], region.space.draw(800, rng)])
    missed = region.assess(points, _DRAWS).by_target > region.bands.cutoff
    suspects = [int(column) for column in columns if missed[:, column].all()]
    return [
        column
        for column in suspects[:_MOST_SEARCHES]
        if _search(region.for_target(column), points, rng).population.energies.all()
    ]
