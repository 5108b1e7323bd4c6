"""What is left of each parameter, in the whole region and in each of its parts."""

import numpy as np
from scipy.spatial.distance import cdist

from hmwave.match.extent import outermost, piled_ends
from hmwave.match.parts import label_parts
from hmwave.match.region import Region
from hmwave.match.wave import WaveFit
from hmwave.problem.parameters import spelt
from hmwave.problem.space import Space
from hmwave.schema import Limit, Part, Ranges, Scores

# A few stray points are no evidence of a separate part. In more dimensions the points lie further
# apart, and more of them have no straight path to the rest of a curved region.
_SMALLEST_PART = 0.005
_PART_A_DIMENSION = 0.0015
_DRAWS = 2  # of each mixture; the margin on a range covers what the others would change
_FURTHER = 0.25  # of what the search gained on the sample, since it too stops short of a sharp tip
_SEARCHED_PARTS = 3  # as many as are shown; the others' ranges are those of the sample


class Parts:
    """The separate parts of a region that has been found.

    Attributes
    ----------
    labels : the part of each point of the fit's sample, 0 being the largest
    shares : of the parts that are large enough to list
    """

    def __init__(self, fit: WaveFit) -> None:
        space = fit.problem.inputs
        self._points = fit.sample.points
        self._scale = self._points.std(axis=0) + 1e-300
        self.labels = _labels(space, self._points, fit.region())
        counts = np.bincount(self.labels)
        smallest = np.clip(_PART_A_DIMENSION * space.dimension, _SMALLEST_PART, 10 * _SMALLEST_PART)
        counts = counts[counts >= min(smallest * len(self._points), counts[0])]
        self.shares = counts / counts.sum()

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The label of the sample's nearest point to each."""
        if not self.labels.any():
            return np.zeros(len(points), dtype=int)
        return self.labels[cdist(points / self._scale, self._points / self._scale).argmin(axis=1)]


def what_is_left(fit: WaveFit, rough: bool) -> Scores:
    """The `ranges`, `choices` and `parts` of a region that has been found.

    A search finds how far it reaches past its sample. If it is `rough`, a generous guess serves.
    """
    space = fit.problem.inputs
    points = fit.sample.points
    parts = Parts(fit)
    groups = np.minimum(parts.labels, _SEARCHED_PARTS)  # the smaller parts are searched as one
    samples = [points[groups == label] for label in np.unique(groups)]
    far = list(map(_beyond, samples)) if rough else _searched(fit, parts, samples)
    listed = []
    for label, share in enumerate(parts.shares.tolist()):
        own = points[parts.labels == label]
        reached = np.vstack([own, far[label]]) if label < _SEARCHED_PARTS else own
        listed.append(Part(share=share, ranges=_ranges(space, reached, own)))
    return Scores(
        ranges=_ranges(space, np.vstack([points, *far]), points),
        choices=_shares(space, points),
        parts=listed,
    )


def _searched(fit: WaveFit, parts: Parts, samples: list[np.ndarray]) -> list[np.ndarray]:
    """The outermost points of each group of parts."""
    region = fit.region()

    def inside(tried: np.ndarray, group: np.ndarray) -> np.ndarray:
        in_group = np.minimum(parts.nearest(tried), _SEARCHED_PARTS) == group
        return (region.energy(tried, 0.0, _DRAWS) == 0) & in_group

    return outermost(samples, inside, fit.problem.rng(fit.wave, "extent"))


def _beyond(sample: np.ndarray) -> np.ndarray:
    """Two corners that lie as far past the sample as its outermost tenths are long."""
    ends = np.quantile(sample, [0, 1], axis=0)
    return np.clip(2 * ends - np.quantile(sample, [0.1, 0.9], axis=0), 0, 1)


def limits_in_the_way(space: Space, points: np.ndarray) -> list[Limit]:
    """The ends of ranges that a region's sample is heaped against."""
    # A constraint shapes the sample whatever the targets, and a heap of its making says nothing.
    unmatched = space.draw(len(points), np.random.default_rng(0))
    limits = []
    for axis in space.varied:
        parameter = space.parameters[axis]
        for end in () if parameter.choices else piled_ends(points[:, axis]):
            if space.allowed and _depth(unmatched[:, axis], end) < 2 * _depth(points[:, axis], end):
                continue
            side = ("lower", "upper")[end]
            limits.append(Limit(parameter=space.names[axis], end=side, value=parameter.range[end]))
    return limits


def _depth(along: np.ndarray, end: int) -> float:
    """The distance from an end within which a tenth of the points lie."""
    return float(np.quantile(np.abs(along - end), 0.1))


def _shares(space: Space, points: np.ndarray) -> dict[str, dict[str, float]]:
    """For each parameter with choices, each one's share of the points."""
    axes = zip(space.names, space.parameters, space.from_unit(points).T, strict=True)
    return {
        name: {spelt(choice): float((along == i).mean()) for i, choice in enumerate(p.choices)}
        for name, p, along in axes
        if p.choices
    }


def _ranges(space: Space, points: np.ndarray, sample: np.ndarray) -> Ranges:
    """Each varied parameter's least and largest value, or its choices that the `sample` has."""
    ends, sampled = (np.array([own.min(axis=0), own.max(axis=0)]) for own in (points, sample))
    # n uniform points stop short of a blunt end by about 1/n of their span.
    margins = _FURTHER * (ends - sampled) + (ends - ends[::-1]) / len(sample)
    ends = np.clip(ends + margins * [not p.integer for p in space.parameters], 0, 1)
    ranges = dict(zip(space.names, space.from_unit(ends).T.tolist(), strict=True))
    ranges |= {n: [c for c in own if own[c]] for n, own in _shares(space, sample).items()}
    return {name: given for name, given in ranges.items() if name not in space.fixed}


def _labels(space: Space, points: np.ndarray, region: Region) -> np.ndarray:
    """Each point's part, 0 being the largest."""
    # Choices are not next to each other, so a part has one of each.
    chosen = space.snap(points)[:, np.greater(space.kinds, 1)]
    labels = np.zeros(len(points), dtype=int)
    count = 0
    for choices in np.unique(chosen, axis=0) if chosen.size else chosen[:1]:
        rows = (chosen == choices).all(axis=1)
        own = points[rows] if not any(space.kinds) else space.snap(points[rows])
        labels[rows] = count + label_parts(own, region.contains)
        count = labels.max() + 1
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
