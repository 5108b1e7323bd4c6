"""The separate parts of a region, from points inside it."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from hmwave.emulate.surface import spread_out

Contains = Callable[[np.ndarray], np.ndarray]
"""Whether each of (m, d) points is in the region."""

_HUBS = 300  # points that stand for the rest: each costs about one test of the region
_BRIDGES = 6  # tried from each piece in a round, before it counts as separate
_ROUNDS = 3  # of bridges, since pieces that have been joined have new nearest neighbours
_STOPS = np.array([0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9])  # along a segment, besides its middle


def label_parts(points: np.ndarray, inside: Contains) -> np.ndarray:
    """A label for each point, 0 for the largest part.

    Evenly spread hubs are joined wherever the segment between them stays `inside`. Every point
    then takes the label of its nearest hub.
    """
    if len(points) < 2:
        return np.zeros(len(points), dtype=int)
    scaled = points / (points.std(axis=0) + 1e-300)
    hubs = spread_out(scaled, _HUBS)
    hub_labels = _connect(points[hubs], scaled[hubs], inside)
    labels = hub_labels[cdist(scaled, scaled[hubs]).argmin(axis=1)]
    largest_first = np.argsort(-np.bincount(labels), kind="stable")
    return np.argsort(largest_first)[labels]


def _passable(
    inside: Contains, a: np.ndarray, b: np.ndarray, long: np.ndarray | bool = True
) -> np.ndarray:
    """Whether each segment stays inside: at its middle and, if it is `long`, all along."""
    passable = inside((a + b) / 2)
    again = passable & long
    if again.any():
        stops = a[again] + _STOPS[:, None, None] * (b - a)[again]
        passable[again] = inside(np.vstack(stops)).reshape(len(_STOPS), -1).all(axis=0)
    return passable


def _connect(points: np.ndarray, scaled: np.ndarray, inside: Contains) -> np.ndarray:
    """A label for each point, which it shares with those that passable segments lead to."""
    n = len(points)
    if n == 1:
        return np.zeros(1, dtype=int)
    distances = cdist(scaled, scaled) + 1e-6  # the tree takes zero for no edge
    joined = np.zeros((n, n), dtype=bool)

    # First try the minimum spanning tree. Only its longest edges are likely to span a gap.
    tree = minimum_spanning_tree(np.triu(distances, 1)).tocoo()
    long = tree.data > np.quantile(tree.data, 0.95)
    joined[tree.row, tree.col] = _passable(inside, points[tree.row], points[tree.col], long)
    pieces, labels = connected_components(csr_array(joined), directed=False)

    # An edge may only have cut a corner, so try the shortest other bridges from each piece.
    for _ in range(_ROUNDS):
        if pieces == 1:
            break
        to_other_pieces = np.where(labels[:, None] == labels, np.inf, distances)
        order = np.lexsort((to_other_pieces.min(axis=1), labels))  # by piece, and then by gap
        rank_in_piece = np.arange(n) - np.searchsorted(labels[order], labels[order])
        starts = order[rank_in_piece < _BRIDGES]
        ends = to_other_pieces[starts].argmin(axis=1)
        distances[starts, ends] = distances[ends, starts] = np.inf  # so as not to try them again
        joined[starts, ends] |= _passable(inside, points[starts], points[ends])
        pieces, labels = connected_components(csr_array(joined), directed=False)
    return labels
