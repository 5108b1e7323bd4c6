"""How far a region reaches along each axis of the unit cube."""

from collections.abc import Callable, Sequence

import numpy as np

Inside = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Whether each of (m, d) points lies in the part with its number, (m,)."""

_WALKERS, _MOST_STEPS = 6, 50  # for each end; more of either cost in step and gain little
_PULL = 0.3  # at most, towards the middle of an end's walkers, where there is most room
_ACCEPTED = 0.35  # the share of steps that stay inside, to which their length is tuned
_SLICE = 0.1  # of a sample, which measures a density to about a tenth
_PILED = 2.0  # times the density of a sample that is even over the whole range
_OF_THE_PEAK = 0.65  # a flat density's last slice passes this; the foot of a hill does not


def outermost(
    samples: Sequence[np.ndarray], inside: Inside, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each part's uniform sample, points as far out on each axis as a search from it finds.

    The sample itself stops well short of a pointed end, and the more so in many dimensions.
    """
    searches = [_Search(sample) for sample in samples]
    for _ in range(min(5 * samples[0].shape[1], _MOST_STEPS)):  # about as far as 100,000 points go
        tried = [search.propose(rng) for search in searches]
        parts = np.repeat(np.arange(len(tried)), [len(own) for own in tried])
        if not len(parts):
            break
        moved = inside(np.vstack(tried), parts)
        for part, search in enumerate(searches):
            search.accept(tried[part], moved[parts == part])
    return [search.found() for search in searches]


class _Search:
    """Walkers (2d, k, d), which make for the lower end of each axis and then for each upper one."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        d = points.shape[1]
        self._axes = np.tile(np.arange(d), 2)
        self._signs = np.repeat([-1, 1], d)
        # The way from the middle of an ellipsoid to each of its ends, one sd long.
        spread = np.cov(points.T, ddof=0).reshape(d, d)
        ways = spread / np.sqrt(spread.diagonal() + 1e-300)[:, None]
        self._ways = self._signs[:, None] * ways[self._axes]
        order = np.argsort(-self._signs * points[:, self._axes], axis=0, kind="stable")
        self._walkers = points[order[:_WALKERS].T]
        self._lengths = np.full((2 * d, 1, 1), 0.5 / np.sqrt(d))
        self._going = np.arange(2 * d)

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        """A point for each walker, but for the ends where one has reached a wall."""
        heights = self._signs[:, None] * self._walkers[np.arange(len(self._axes)), :, self._axes]
        going = self._going = np.flatnonzero(heights.max(axis=1) < (self._signs > 0))
        own = self._walkers[going]
        way = self._ways[going]
        axis = self._axes[going]
        rows = np.arange(len(going))
        shape = own.shape[:2]
        # A walker moves across its axis to find room, and only ever outwards along it.
        across = np.subtract(*self._points[rng.integers(len(self._points), size=(2, *shape))])
        rise = across[rows, :, axis] / (way[rows, axis, None] + 1e-300)
        steps = across + (np.abs(rise) - rise)[..., None] * way[:, None]
        steps *= self._lengths[going] * rng.uniform(0.3, 1.7, (*shape, 1))
        pull = rng.random((*shape, 1)) * _PULL * (own.mean(axis=1, keepdims=True) - own)
        return np.clip(own + pull + steps, 0, 1).reshape(-1, own.shape[2])

    def accept(self, tried: np.ndarray, inside: np.ndarray) -> None:
        own = self._walkers[self._going]
        moved = inside.reshape(*own.shape[:2], 1)
        self._walkers[self._going] = np.where(moved, tried.reshape(own.shape), own)
        self._lengths[self._going] *= np.exp(0.5 * (moved.mean(axis=1, keepdims=True) - _ACCEPTED))

    def found(self) -> np.ndarray:
        points = np.vstack([self._points, *self._walkers])
        return points[np.unique([points.argmin(axis=0), points.argmax(axis=0)])]


def piled_ends(along: np.ndarray) -> list[int]:
    """The ends of [0, 1] that a uniform sample of a region is heaped against."""
    widths = np.diff([0, *np.quantile(along, np.arange(_SLICE, 0.99, _SLICE)), 1])
    widest = min(_SLICE / _PILED, widths.min() / _OF_THE_PEAK)
    return [end for end in (0, 1) if widths[-end] <= widest]
