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


def what_is_left(fit: WaveFit) -> Scores:
    """The `ranges`, `choices` and `parts` of a region that has been found."""
    space = fit.problem.inputs
    points = fit.sample.points
    region = fit.region()
    labels = _labels(space, points, region)
    rng = fit.problem.rng(fit.wave, "extent")
    counts = np.bincount(labels)
    smallest = np.clip(_PART_A_DIMENSION * space.dimension, _SMALLEST_PART, 10 * _SMALLEST_PART)
    counts = counts[counts >= min(smallest * len(points), counts[0])]
    scale = points.std(axis=0) + 1e-300

    def inside(tried: np.ndarray, label: np.ndarray) -> np.ndarray:
        kept = region.energy(tried, 0.0, _DRAWS) == 0
        if labels.any():
            nearest = labels[cdist(tried / scale, points / scale).argmin(axis=1)]
            kept &= np.minimum(nearest, _SEARCHED_PARTS) == label
        return kept

    groups = np.minimum(labels, _SEARCHED_PARTS)  # the smaller parts are searched as one
    far = outermost([points[groups == label] for label in np.unique(groups)], inside, rng)
    parts = [points[labels == label] for label in range(len(counts))]
    for label, own in enumerate(parts[:_SEARCHED_PARTS]):
        parts[label] = np.vstack([own, far[label]])
    return Scores(
        ranges=_ranges(space, np.vstack([points, *far]), points),
        choices=_shares(space, points),
        parts=[
            Part(share=float(count / counts.sum()), ranges=_ranges(space, own, own[:count]))
            for count, own in zip(counts, parts, strict=True)
        ],
    )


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
