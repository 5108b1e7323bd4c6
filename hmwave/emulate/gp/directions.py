"""Finding the few combinations of its inputs along which an output varies."""

from dataclasses import replace
from itertools import product
from operator import itemgetter

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hmwave.emulate.gp.optimiser import Optimiser, worth
from hmwave.emulate.gp.shape_likelihood import Peak

_MOST = 6  # each costs d hyperparameters
_TOGETHER = 3  # are tried first, since one alone often explains too little to be seen
_IGNORED = 30.0  # a length at which an input has next to no effect
_ALL_NOISE = -2.0  # a log nugget that takes whatever the directions do not yet explain
_POINTS = 100  # at which slopes are taken


def _steepest(slopes: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """The directions (d, count) that gradients (m, d) lie along most, besides those `known`."""
    known = np.linalg.qr(known)[0]
    return np.linalg.svd(slopes - slopes @ known @ known.T, full_matrices=False)[2][:count].T


def _quadratic_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The gradients at the runs of a quadratic in all inputs, shrunk by its evidence.

    It sees a slanted ridge from far fewer runs than a kernel with lengths along the axes does.
    """
    x = x / np.sqrt(x.var(axis=0).mean())
    products = x @ x.T / x.shape[1]
    fits = []
    for bend, noise in product((0.3, 3.0), (0.03, 0.5)):
        factor = cho_factor(products + bend * products**2 + noise * np.eye(len(x)))
        weights = cho_solve(factor, y)
        height = -len(x) * np.log(weights @ y) - 2 * np.log(factor[0].diagonal()).sum()
        fits.append((height, (1 + 2 * bend * products) * weights @ x))
    return max(fits, key=itemgetter(0))[1]


def _in_place_of_axes(optimiser: Optimiser, peak: Peak, known: np.ndarray) -> Peak:
    """The mode nearest to the output's depending on a few directions alone, the `known` first.

    All else starts as noise, which keeps the axes from explaining away a half-found direction.
    """
    shape = peak.shape
    known = np.linalg.qr(known)[0]
    slopes = _quadratic_slopes(peak.kernel.warped(optimiser.x, shape)[0], optimiser.y)
    lines = np.hstack([known, _steepest(slopes, known, max(_TOGETHER - known.shape[1], 0))])
    kernel = replace(peak.kernel, radial=optimiser.usual_radial, directions=lines.shape[1])
    shape = shape._replace(lengths=np.full_like(shape.lengths, _IGNORED), directions=lines[None])
    return optimiser.resume(kernel, np.append(kernel.theta(shape), _ALL_NOISE))


def _one_more(optimiser: Optimiser, peak: Peak) -> Peak:
    """With a new direction along the steepest slope that the others leave, if that is better."""
    shape = peak.shape
    slopes = optimiser.process(peak).slopes(optimiser.x[:_POINTS])
    new = _steepest(slopes, shape.directions[0], 1)
    new *= max(np.linalg.norm(new.T / shape.lengths), 0.3)  # the axes' share of the distance
    lines = np.dstack([shape.directions, new[None]])
    shape = shape._replace(lengths=1.5 * shape.lengths, directions=lines)
    return optimiser.better(peak, shape, directions=lines.shape[2])


def _one_fewer(optimiser: Optimiser, peak: Peak) -> Peak:
    """Without the weakest direction, if that is better."""
    lines, sizes, _ = np.linalg.svd(peak.shape.directions, full_matrices=False)
    shape = peak.shape._replace(directions=lines * sizes)
    return optimiser.better(peak, shape, directions=peak.kernel.directions - 1)


def with_directions(optimiser: Optimiser, peak: Peak, offered: np.ndarray | None = None) -> Peak:
    """Try a few directions in place of the axes, and then fewer or more while that pays.

    `offered` (d, r) are another output's. If they do not help, nothing further is tried.
    """
    d = optimiser.x.shape[1]
    best = peak
    if d > _TOGETHER and not peak.kernel.directions:
        tried = _in_place_of_axes(optimiser, peak, np.empty((d, 0)) if offered is None else offered)
        # A spare direction costs up to about 2d of evidence, so the rest may pay once it is gone.
        while (spare := tried.kernel.directions - 1) and worth(tried) > worth(peak) - 2 * d * spare:
            if (fewer := _one_fewer(optimiser, tried)) is tried:
                break
            tried = fewer
        best = max(peak, tried, key=worth)
    if offered is not None and best is peak:
        return peak
    while best.kernel.directions < min(_MOST, d - 1) and not optimiser.good_enough(best):
        if (more := _one_more(optimiser, best)) is best:
            break
        best = more
    return best
