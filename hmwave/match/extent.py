"""How far a region reaches along each axis of the unit cube."""

from collections.abc import Callable, Sequence

import numpy as np

Inside = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Whether each of (m, d) points lies in the part with its number, (m,)."""

# With these, the worst range of a cube on its corner is 5% short in 4 dimensions, and 16% in 9.
_WALKERS = 12  # for each end: more cost in proportion, and gain little
_MOST_STEPS = 50  # likewise
_STEPS_AN_AXIS = 9  # likewise
_PULL = 0.3  # at most, towards the middle of an end's walkers, where there is most room
_ACCEPTED = 0.35  # the share of steps that stay inside, to which their length is tuned
_SLICE = 0.1  # of a sample, which measures a density to about a tenth
_PILED = 2.0  # times the density of a sample that is even over the whole range
_OF_THE_HIGHEST = 0.65  # a flat density's last slice passes this; the foot of a hill does not


def outermost(
    samples: Sequence[np.ndarray], inside: Inside, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each part's uniform sample, points as far out on each axis as a search from it finds.

    The sample itself stops well short of a pointed end, and the more so in many dimensions. All
    parts step together, so that each call of `inside` gets many points.
    """
    searches = [_Search(sample) for sample in samples]
    d = samples[0].shape[1]
    for _ in range(min(_STEPS_AN_AXIS * d, _MOST_STEPS)):
        trials = [search.propose(rng) for search in searches]
        parts = np.repeat(np.arange(len(trials)), [len(own) for own in trials])
        if not len(parts):
            break
        accepted = inside(np.vstack(trials), parts)
        for part, search in enumerate(searches):
            search.accept(trials[part], accepted[parts == part])
    return [search.extremes() for search in searches]


class _Search:
    """Walkers that make for the 2d ends of one part: each axis's lower end, and then each upper.

    Every array has one row an end. The walkers have the shape (ends, walkers, d).
    """

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        d = points.shape[1]
        self._open_ends = np.arange(2 * d)  # those at which no walker has reached the cube's face
        self._axes = self._open_ends % d
        self._signs = np.repeat([-1, 1], d)[:, None]
        # An ellipsoid with the covariance C ends on axis i in the direction Cᵢ / √Cᵢᵢ.
        covariance = np.cov(points.T, ddof=0).reshape(d, d)
        to_upper_ends = covariance / np.sqrt(covariance.diagonal() + 1e-300)[:, None]
        self._outwards = self._signs * to_upper_ends[self._axes]
        furthest_first = np.argsort(-self._signs * points.T[self._axes], kind="stable")
        self._walkers = points[furthest_first[:, :_WALKERS]]
        self._step_sizes = np.full((2 * d, 1, 1), 0.5 / np.sqrt(d))  # a first guess, soon tuned

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        """A trial point for each walker of the open ends, one a row."""
        along_axis = self._walkers[np.arange(len(self._axes)), :, self._axes]
        at_face = np.where(self._signs > 0, along_axis >= 1, along_axis <= 0)
        ends = self._open_ends = np.flatnonzero(~at_face.any(axis=1))
        walkers = self._walkers[ends]
        outwards = self._outwards[ends]
        axes = self._axes[ends]
        count, each, d = walkers.shape
        rows = np.arange(count)

        # A step is the difference of two points of the sample. It crosses the axis to find room,
        # and any part of it that goes inwards is reflected outwards.
        first, second = self._points[rng.integers(len(self._points), size=(2, count, each))]
        steps = first - second
        progress = steps[rows, :, axes] / (outwards[rows, axes, None] + 1e-300)
        steps += (np.abs(progress) - progress)[..., None] * outwards[:, None]
        steps *= self._step_sizes[ends] * rng.uniform(0.3, 1.7, (count, each, 1))
        to_middle = walkers.mean(axis=1, keepdims=True) - walkers
        pull = rng.random((count, each, 1)) * _PULL * to_middle
        return np.clip(walkers + pull + steps, 0, 1).reshape(-1, d)

    def accept(self, trials: np.ndarray, inside: np.ndarray) -> None:
        """Move the walkers whose trials are `inside`, and tune each end's step size."""
        ends = self._open_ends
        walkers = self._walkers[ends]
        moved = inside.reshape(*walkers.shape[:2], 1)
        self._walkers[ends] = np.where(moved, trials.reshape(walkers.shape), walkers)
        self._step_sizes[ends] *= np.exp(0.5 * (moved.mean(axis=1, keepdims=True) - _ACCEPTED))

    def extremes(self) -> np.ndarray:
        """The points that are lowest or highest on some axis."""
        points = np.vstack([self._points, *self._walkers])
        return points[np.union1d(points.argmin(axis=0), points.argmax(axis=0))]


def piled_ends(along: np.ndarray) -> list[int]:
    """The ends of [0, 1] that a uniform sample of a region is heaped against.

    The sample is cut into slices of equal count, so the narrower a slice is, the denser.
    """
    cuts = np.quantile(along, np.arange(_SLICE, 0.99, _SLICE))
    widths = np.diff([0, *cuts, 1])
    widest = min(_SLICE / _PILED, widths.min() / _OF_THE_HIGHEST)
    return [end for end, width in enumerate(widths[[0, -1]]) if width <= widest]
