"""Whether the other runs contradict some suspects in one output.

A bad run bends any emulator that is fitted to it, and several hide each other. So the emulator is
fitted without the suspects, and again without its worst runs, as in least trimmed squares.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import mannwhitneyu

from hmwave.screen.refit import FEWEST_RUNS, Errors, errors_without
from hmwave.screen.smoother import residual_makers

FEW = 4  # suspects in one output: a bad run or three, and a neighbour that they spoil
GAP = 3  # a factor between one run's error and the next that sound runs seldom show
MOST_REFITTED = 150  # runs: those nearest the suspects decide, and the cost grows as the cube
_FAR = 8  # sd: a sound run seldom reaches it, and hardly ever GAP times it
# The oddest of n outputs errs further, by about this power of n: sound runs of 1,000 daily flows
# reach 10 sd. A larger power misses series that are twice too large.
_SEARCH_POWER = 0.05
_SLIGHT = 0.02  # of an output's sd: an error that is not worth a look
_SEPARATED = 0.93  # the area under the ROC curve from which the inputs tell odd runs from others


def largest(sizes: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` largest sizes, largest first."""
    return np.argsort(-sizes, kind="stable")[:count]


def above_a_gap(sizes: np.ndarray, gap: float, most: int) -> np.ndarray:
    """The rows, as many as possible up to `most`, whose sizes are over `gap` times all others."""
    rows = largest(sizes, most + 1)
    counts = 1 + np.flatnonzero(sizes[rows[:-1]] > gap * sizes[rows[1:]])
    return rows[: counts.max(initial=0)]


def _explained_by_inputs(x: np.ndarray, rows: np.ndarray) -> bool:
    """Whether several runs lie together or past an edge, as at a cliff. Mistakes fall anywhere.

    Each run is scored by how odd its neighbours are, and by each input. The Mann-Whitney test says
    whether the `rows` score higher. Its level is a lenient 0.2, since two runs prove little.
    """
    if len(rows) < 2:
        return False
    odd = np.isin(np.arange(len(x)), rows)
    centred = odd - odd.mean()
    from_neighbours = [centred - maker @ centred for maker in residual_makers(x)]
    scores = np.column_stack([*from_neighbours, x, -x])
    test = mannwhitneyu(scores[odd], scores[~odd], alternative="greater")
    area = test.statistic / (len(rows) * (len(x) - len(rows)))
    bonferroni = test.pvalue * scores.shape[1]
    return bool(np.any((area > _SEPARATED) & (bonferroni < 0.2)))


def _with_their_like(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Several `rows`, joined by the runs whose values lie as far out. They may share one cliff."""
    far_out = above_a_gap(np.abs(y - np.median(y)), GAP, len(y) // 4)
    return far_out if len(rows) > 1 and np.isin(rows, far_out).all() else rows


def _retrimmed(x: np.ndarray, y: np.ndarray, errors: Errors, count: int) -> Errors:
    """The errors without the `count` worst runs, which include any that the first suspects hid.

    A hidden run swells the sd around it, so among a few the absolute error counts too. Among many
    that would crowd out the bad runs whose outputs are small.
    """
    sizes = errors.in_sd if count > FEW else errors.in_sd * errors.share
    return errors_without(x, y, largest(sizes, count))


def _wrong(x: np.ndarray, y: np.ndarray, count: int, searched: int) -> np.ndarray:
    """As `contradicted`, for complete runs of which the first `count` are the suspects."""
    errors = errors_without(x, y, np.arange(count))
    if errors.in_sd.max() > _FAR:
        errors = _retrimmed(x, y, errors, count)
    apart = above_a_gap(errors.in_sd, GAP, count)
    if not len(apart):  # at a cliff or in a corner the sd is too wide to show it
        apart = above_a_gap(errors.share, GAP, 1)
    apart = apart[errors.in_sd[apart] > GAP]
    if not len(apart) or _explained_by_inputs(x, _with_their_like(y, apart)):
        return np.zeros(len(y))
    # Trimming sound runs flatters the emulator, so the cleared ones go back in for the verdict.
    in_sd, share = errors_without(x, y, apart)
    alone = in_sd > GAP * np.delete(in_sd, apart).max()
    gross = share > max(1, GAP * np.delete(share, apart).max())
    # A very large error, or one of many, needs fewer sd: steep runs are seldom either.
    fewer_sds = _FAR if len(apart) > FEW else _FAR * searched**_SEARCH_POWER
    far = in_sd > np.where(gross | (len(apart) > FEW), fewer_sds, GAP * _FAR)
    return np.where(far & (alone | gross) & (share > _SLIGHT), in_sd, 0.0)


def contradicted(
    x: np.ndarray, y: np.ndarray, suspects: np.ndarray, searched: int = 1
) -> np.ndarray:
    """Each run's error in sd if it is wrong, and otherwise 0.

    The rows `suspects` come worst first. `y` is one output, and is NaN where a run lacks it. It was
    picked as the oddest of so many `searched` outputs.
    """
    errors = np.zeros(len(y))
    given = np.flatnonzero(np.isfinite(y))
    suspects = suspects[np.isin(suspects, given)][: len(given) // 4]
    if len(given) < FEWEST_RUNS or not len(suspects):
        return errors
    others = np.setdiff1d(given, suspects)
    distances = cdist(x[others], x[suspects]).min(axis=1)
    rows = np.append(suspects, others[largest(-distances, MOST_REFITTED)])
    errors[rows] = _wrong(x[rows], y[rows], len(suspects), searched)
    return errors
