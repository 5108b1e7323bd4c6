"""Finding the few combinations of its inputs along which an output varies."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hmwave.emulate.gp.optimiser import Optimiser, log_odds
from hmwave.emulate.gp.shape_likelihood import Mode

_MOST = 6  # directions, since each costs d hyperparameters
_TOGETHER = 3  # are tried first, since one alone often explains too little to be seen
_IGNORED = 30.0  # a length at which an input has next to no effect
_ALL_NOISE = -2.0  # a log nugget that takes whatever the directions do not yet explain
_POINTS = 100  # runs at which to take gradients: plenty to show one more direction


def _steepest(gradients: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """The directions (d, count) that `gradients` (m, d) lie along most, besides those `known`."""
    basis = np.linalg.qr(known).Q
    unexplained = gradients - gradients @ basis @ basis.T
    return np.linalg.svd(unexplained, full_matrices=False).Vh[:count].T


def _quadratic_gradients(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The gradients at the runs, up to a factor, of a quadratic in all the inputs.

    It sees a slanted ridge from far fewer runs than a kernel with lengths along the axes does. The
    quadratic is a Gaussian process with the kernel s + bend · s², where s = x·x′ / d.
    """
    x = x / np.sqrt(x.var(axis=0).mean())
    s = x @ x.T / x.shape[1]
    gradients = []
    log_evidences = []
    for bend, noise in product((0.3, 3.0), (0.03, 0.5)):  # a low and a high value of each
        factor, lower = cho_factor(s + bend * s**2 + noise * np.eye(len(x)))
        alpha = cho_solve((factor, lower), y)
        gradients.append((1 + 2 * bend * s) * alpha @ x)
        # R&W 2.30, at the best signal variance.
        log_evidences.append(-len(x) / 2 * np.log(alpha @ y) - np.log(factor.diagonal()).sum())
    return gradients[np.argmax(log_evidences)]


def _in_place_of_axes(optimiser: Optimiser, mode: Mode) -> Mode:
    """The mode nearest to the output's depending on a few directions alone.

    All else starts as noise, which keeps the axes from explaining away a half-found direction.
    """
    shape = mode.shape
    gradients = _quadratic_gradients(mode.kernel.warped(optimiser.x, shape)[0], optimiser.y)
    directions = _steepest(gradients, shape.directions[0], _TOGETHER)
    kernel = replace(mode.kernel, radial=optimiser.usual_radial, directions=_TOGETHER)
    lengths = np.full_like(shape.lengths, _IGNORED)
    start = shape._replace(lengths=lengths, directions=directions[None])
    return optimiser.optimise(kernel, kernel.theta(start, _ALL_NOISE))


def _one_more(optimiser: Optimiser, mode: Mode) -> Mode:
    """With a new direction along the steepest slope that the others leave, if that is better."""
    shape = mode.shape
    w = mode.kernel.warped(optimiser.x[:_POINTS], shape)
    _, gradients = optimiser.process(mode.as_draw()).kernel_mean.in_warped_inputs(w)
    new = _steepest(gradients, shape.directions[0], 1)
    # It takes over the distance that the axes gave along it, and they lengthen to make way. Near
    # zero its gradient would vanish, so it has a least size.
    new *= max(np.linalg.norm(new.T / shape.lengths), 0.3)
    directions = np.dstack([shape.directions, new[None]])
    start = shape._replace(lengths=1.5 * shape.lengths, directions=directions)
    return optimiser.better(mode, start, directions=mode.kernel.directions + 1)


def _one_fewer(optimiser: Optimiser, mode: Mode) -> Mode:
    """Without the weakest direction, if that is better."""
    # Rotating them to their principal axes changes no distance, and puts the weakest last.
    axes, sizes, _ = np.linalg.svd(mode.shape.directions, full_matrices=False)
    start = mode.shape._replace(directions=axes * sizes)
    return optimiser.better(mode, start, directions=mode.kernel.directions - 1)


def _pruned(optimiser: Optimiser, mode: Mode, rival: Mode) -> Mode:
    """Drop directions while that pays, and while the mode could yet overtake the `rival`."""
    spare = mode.kernel.directions - 1
    # A needless direction costs up to about 2d of log evidence.
    if spare and log_odds(mode) > log_odds(rival) - 2 * mode.kernel.inputs * spare:
        fewer = _one_fewer(optimiser, mode)
        if fewer is not mode:
            return _pruned(optimiser, fewer, rival)
    return mode


def with_directions(optimiser: Optimiser, mode: Mode) -> Mode:
    """Try a few directions in place of the axes, and then fewer or more while that pays."""
    d = mode.kernel.inputs
    best = mode
    if d > _TOGETHER and not mode.kernel.directions:
        tried = _in_place_of_axes(optimiser, mode)
        best = max(mode, _pruned(optimiser, tried, rival=mode), key=log_odds)
    while best.kernel.directions < min(_MOST, d - 1) and not optimiser.good_enough(best):
        more = _one_more(optimiser, best)
        if more is best:
            break
        best = more
    return best
