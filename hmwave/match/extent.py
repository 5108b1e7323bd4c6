"""How far a region reaches along each axis of the unit cube."""

from collections.abc import Callable

import numpy as np

_WALKERS = 6  # for each end
_PULL = 0.3  # at most, towards the middle of an end's walkers, where there is most room
_ACCEPTED = 0.35  # the share of steps that stay inside, to which their length is tuned
_SLICE = 0.1  # of a sample, which measures a density to about a tenth
_PILED = 2.0  # times the density of a sample that is even over the whole range
_OF_THE_PEAK = 0.65  # a flat density's last slice passes this; the foot of a hill does not


def outermost(
    points: np.ndarray, inside: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Points that are `inside`, as far out as a search from a uniform sample finds on each axis.

    The sample itself stops well short of a pointed end, and the more so in many dimensions.
    """
    n, d = points.shape
    if n <= _WALKERS:
        return points
    axes, signs = np.tile(np.arange(d), 2), np.repeat([-1, 1], d)
    # The way from the middle of an ellipsoid to each of its ends, one sd long.
    spread = np.cov(points.T).reshape(d, d)
    ways = signs[:, None] * (spread / np.sqrt(spread.diagonal() + 1e-300)[:, None])[axes]
    walkers = points[np.argsort(-signs * points[:, axes], axis=0, kind="stable")[:_WALKERS].T]
    ends, lengths = np.arange(2 * d), np.full((2 * d, 1, 1), 0.5 / np.sqrt(d))
    for _ in range(min(15 + 4 * d, 50)):  # about as far as a sample of 100,000 reaches
        heights = signs[:, None] * walkers[ends, :, axes]
        if not len(going := np.flatnonzero(heights.max(axis=1) < (signs > 0))):  # not at a wall
            break
        own, shape = walkers[going], (len(going), _WALKERS)
        # A walker moves across its axis to find room, and only ever outwards along it.
        across = np.subtract(*points[rng.integers(n, size=(2, *shape))])
        way, axis = ways[going], axes[going]
        rows = np.arange(len(going))
        rise = across[rows, :, axis] / (way[rows, axis, None] + 1e-300)
        steps = across + (np.abs(rise) - rise)[..., None] * way[:, None]
        pull = rng.random((*shape, 1)) * _PULL * (own.mean(axis=1, keepdims=True) - own)
        tried = np.clip(
            own + pull + lengths[going] * rng.uniform(0.3, 1.7, (*shape, 1)) * steps, 0, 1
        )
        moved = inside(tried.reshape(-1, d)).reshape(shape)
        walkers[going] = np.where(moved[..., None], tried, own)
        lengths[going] *= np.exp(0.5 * (moved.mean(axis=1) - _ACCEPTED))[:, None, None]
    found = np.vstack([points, *walkers])
    return found[np.unique([found.argmin(axis=0), found.argmax(axis=0)])]


def piled_ends(along: np.ndarray) -> list[int]:
    """The ends of [0, 1] that a uniform sample of a region is heaped against."""
    widths = np.diff([0, *np.quantile(along, np.arange(_SLICE, 0.99, _SLICE)), 1])
    widest = min(_SLICE / _PILED, widths.min() / _OF_THE_PEAK)
    return [end for end in (0, 1) if widths[-end] <= widest]
