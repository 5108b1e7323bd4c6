"""The separate parts of a region, from points inside it."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

_HUBS = 300
_BRIDGES = 6  # tried between two parts before they count as separate


def _passable(
    inside: Callable[[np.ndarray], np.ndarray], a: np.ndarray, b: np.ndarray, long: np.ndarray
) -> np.ndarray:
    """Whether each segment stays inside: at its middle and, if it is `long`, all along."""
    result = inside((a + b) / 2)
    if len(again := np.flatnonzero(result & long)):
        shares = np.array([0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9])[:, None, None]
        stops = a[again] + shares * (b - a)[again]
        result[again] = inside(stops.reshape(-1, a.shape[1])).reshape(len(shares), -1).all(axis=0)
    return result


def label_parts(points: np.ndarray, inside: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A label for each point, 0 for the largest part.

    Points are joined along their minimum spanning tree wherever the segment stays `inside`.
    Pieces that it leaves apart get further tries, between their nearest points.
    """
    if len(points) < 2:
        return np.zeros(len(points), dtype=int)
    scaled = points / (points.std(axis=0) + 1e-300)
    hubs = _spread_out(scaled)
    labels = _connect(points[hubs], scaled[hubs], inside)[
        cdist(scaled, scaled[hubs]).argmin(axis=1)
    ]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _spread_out(points: np.ndarray) -> list[int]:
    """Evenly spaced points, which leave smaller gaps than as many random ones."""
    chosen = [0]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < _HUBS:
        gaps = np.minimum(gaps, cdist(points[chosen[-1:]], points)[0])
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
    return chosen


def _connect(
    points: np.ndarray, scaled: np.ndarray, inside: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    if (n := len(points)) == 1:
        return np.zeros(1, dtype=int)
    distances = cdist(scaled, scaled) + 1e-6  # the tree takes zero for no edge
    tree = minimum_spanning_tree(np.triu(distances, 1)).tocoo()
    edges = np.array([tree.row, tree.col])
    long = tree.data > np.quantile(tree.data, 0.95)
    edges = edges[:, _passable(inside, points[edges[0]], points[edges[1]], long)]

    def components() -> np.ndarray:
        graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(n, n))
        return connected_components(graph, directed=False)[1]

    for _ in range(3):
        labels = components()
        if not labels.any():
            break
        outside = np.where(labels[:, None] == labels, np.inf, distances)
        nearest = outside.argmin(axis=1)
        gaps = outside.min(axis=1)
        order = np.lexsort((gaps, labels))
        starts = np.searchsorted(labels[order], labels[order])
        tried = order[np.arange(n) - starts < _BRIDGES]
        distances[tried, nearest[tried]] = distances[nearest[tried], tried] = np.inf
        good = _passable(inside, points[tried], points[nearest[tried]], np.ones(len(tried), bool))
        edges = np.hstack([edges, [tried[good], nearest[tried[good]]]])
    return components()
