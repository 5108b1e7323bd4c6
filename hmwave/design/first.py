"""The first design: a space-filling Latin hypercube."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import qmc

_WORK = 2e7  # pairs of points looked at while improving one design


def _crowding(squared_distances: np.ndarray) -> np.ndarray:
    """distance⁻⁸. Squaring twice is far quicker than a power."""
    inverse = 1 / squared_distances
    inverse *= inverse
    return inverse * inverse


def latin_hypercube(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """`n` points, one in each of `n` slices of every axis, with crowded points moved apart.

    Exchanges within a column keep the slices and lower Σ distance⁻⁸ (Morris and Mitchell 1995).
    """
    points = qmc.LatinHypercube(d, rng=rng).random(n)
    steps = min(6 * n, int(_WORK / max(n, 1) ** 2))
    if d == 1 or n < 3 or not steps:
        return points
    squares = cdist(points, points, "sqeuclidean") + np.diag(np.full(n, np.inf))
    for axis in rng.integers(d, size=steps):
        # Pick a crowded point i, and find what exchanging with each j would add to the sum.
        now = _crowding(squares)
        load = now.sum(axis=1)
        i = rng.choice(n, p=load / load.sum())
        along = (points[:, axis, None] - points[:, axis]) ** 2
        rest = np.maximum(squares - along, 1e-12)
        after = _crowding(rest[i] + along) + _crowding(rest + along[i])  # row j: i and j exchange
        np.fill_diagonal(after, 0)
        after[:, i] = 0
        change = after.sum(axis=1) + 2 * now[i] - load[i] - load
        change[i] = 0
        j = change.argmin()
        if change[j] < 0:
            points[[i, j], axis] = points[[j, i], axis]
            squares[[i, j]] = cdist(points[[i, j]], points, "sqeuclidean")
            squares[[i, j], [i, j]] = np.inf
            squares[:, [i, j]] = squares[[i, j]].T
    return points


def at_sites(points: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Move the last coordinates of each point to a near site, using the sites about equally."""
    sites = np.unique(sites, axis=0)
    slots = np.tile(sites, (-(-len(points) // len(sites)), 1))
    controls = slice(-sites.shape[1], None)
    rows, chosen = linear_sum_assignment(cdist(points[:, controls], slots, "sqeuclidean"))
    moved = points.copy()
    moved[rows, controls] = slots[chosen]
    return moved
