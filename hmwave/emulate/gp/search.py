"""Finding a simulator's shape, and admitting only as much of it as the runs bear out.

Parts are added one at a time while Laplace's evidence rises. Closed-form leave-one-out cannot check
the result, since the shape was fitted to the left-out run too. So the shape is fitted again without
each fold of the runs, and the last part goes unless those runs are then predicted better with it.
"""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np

from hmwave.emulate.gp.climbing import ADMISSION, Climber, worth
from hmwave.emulate.gp.directions import with_directions
from hmwave.emulate.gp.hyperparameters import Hyperparameters, draw_hyperparameters
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.gp.shape_likelihood import Peak
from hmwave.emulate.protocol import log_density
from hmwave.sampling.ensemble import Mode

Depth = Literal["none", "warps", "amplitude", "directions"]
"""The last part that a search may add."""

_WORSE = 1.15  # the factor on the errors that a part may cost, if it says better where they are
_CHAIN, _DRAWS_A_WALKER = 20, 2  # walkers start from Laplace's approximation, so few steps serve


def _with_warps(climber: Climber, peak: Peak) -> Peak:
    """The better kind of warp, if the first kind helps: mild ones are much alike."""
    peak = peak if peak.kernel.warps else climber.better(peak, warps="log")
    other = {"log": "exp", "exp": "log"}.get(peak.kernel.warps)
    return climber.better(peak, warps=other) if other else peak


def _grow(climber: Climber, start: Peak, depth: Depth) -> Peak:
    """Add each part that earns its place, up to the `depth`."""
    if depth == "none" or climber.good_enough(start):
        return start
    peak = start if start.kernel.warps else _with_warps(climber, start)
    # An amplitude would scale a noisy simulator's noise too, which is learned apart.
    wanted = depth != "warps" and not (climber.noisy or peak.kernel.amplitude)
    if wanted and not climber.good_enough(peak):
        peak = climber.better(peak, amplitude=True)
    if depth == "directions" and not climber.good_enough(before := peak):
        peak = with_directions(climber, before)
        if peak is not before:  # the other parts may have been standing in for them, or hidden
            peak = climber.better(peak, amplitude=False) if peak.kernel.amplitude else peak
            peak = climber.better(peak, warps="") if peak.kernel.warps else peak
            if bool(peak.kernel.warps) == bool(before.kernel.warps) and not climber.good_enough(
                peak
            ):
                peak = _with_warps(climber, peak)
    return peak if peak is start else climber.best_radial(peak)


def _resume(climber: Climber, hint: Hyperparameters) -> Peak:
    return climber.resume(cast(ShapedKernel, hint.kernel), hint.thetas[0])


def plain(climber: Climber) -> Hyperparameters:
    """The likeliest kernel that has no shape, as a single draw."""
    peak = climber.plain()
    return Hyperparameters(peak.kernel, peak.theta[None])


def sketch(climber: Climber, start: Hyperparameters | None, depth: Depth) -> Hyperparameters:
    """The likeliest shape, as a single draw, and as yet untested."""
    peak = _grow(climber, _resume(climber, start) if start else climber.plain(), depth)
    return Hyperparameters(peak.kernel, peak.theta[None])


def trial(climber: Climber, hint: Hyperparameters) -> Hyperparameters:
    """The better of the hint's shape and none, as a single draw with its folds."""
    peak = climber.plain()
    if isinstance(hint.kernel, ShapedKernel):
        peak = max(peak, _resume(climber, hint), key=worth)
    return Hyperparameters(peak.kernel, peak.theta[None], folds=climber.folded(peak))


def _borrowed(climber: Climber, peak: Peak, offer: Hyperparameters) -> Peak:
    """The peak, or a better one that starts from another output's warps or directions."""
    kernel = cast(ShapedKernel, offer.kernel)
    best = peak
    theirs = kernel.shape(offer.thetas[:1, :-1])
    if kernel.warps:
        best = climber.better(best, peak.shape._replace(warps=theirs.warps), warps=kernel.warps)
    if kernel.directions:
        best = with_directions(climber, best, theirs.directions[0])
    if worth(best) > worth(peak) + ADMISSION:
        return climber.best_radial(_grow(climber, best, "directions"))
    return best


def _simpler(climber: Climber, peak: Peak) -> Peak:
    """The mode without the last of its parts."""
    kernel = peak.kernel
    shape = peak.shape
    if kernel.directions:  # the axes take their share of the distance back
        peak = climber.changed(peak, shape._replace(lengths=shape.reaches), False, directions=0)
    else:
        warps = kernel.warps if kernel.amplitude else ""
        peak = climber.changed(peak, shape, False, amplitude=False, warps=warps)
    return climber.best_radial(peak)


def _scores(climber: Climber, mean: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Left-out runs' log density, and their root-mean-square error.

    The guard will mend an error in the sd, and predictions that stray from the runs' range, so
    neither counts here.
    """
    y = climber.y
    factors = np.geomspace(0.1, 10, 21)[:, None]
    density = log_density(y, mean, factors * variance).sum(axis=1).max()
    return density, np.sqrt(np.mean((mean.clip(y.min(), y.max()) - y) ** 2))


def _beats(climber: Climber, scores: tuple[float, float], rival: Peak) -> bool:
    def against(mean: np.ndarray, variance: np.ndarray) -> bool:
        density, error = _scores(climber, mean, variance)
        return scores[0] > density + ADMISSION and scores[1] < _WORSE * error

    # The closed form flatters the rival, so beating that saves fitting its folds.
    closed = climber.process(rival).leave_one_out()
    return against(closed.mean, closed.variance) or against(
        *climber.left_out(rival, climber.folded(rival))
    )


def _tested(climber: Climber, peak: Peak) -> tuple[Peak, np.ndarray]:
    """The peak, less the parts that do not help to predict unseen runs; and its folds."""
    folds = climber.folded(peak)
    plain = None
    while peak.kernel.parts:
        scores = _scores(climber, *climber.left_out(peak, folds))
        simpler = _simpler(climber, peak)
        if _beats(climber, scores, simpler) and (
            not simpler.kernel.parts or _beats(climber, scores, plain := plain or climber.plain())
        ):
            break
        peak = simpler
        folds = climber.folded(simpler)
    return peak, folds


def settle(
    climber: Climber,
    own: Hyperparameters,
    offers: Sequence[Hyperparameters],
    samples: int,
    rng: np.random.Generator,
    kept: bool = False,
) -> Hyperparameters:
    """Sample a sketch's hyperparameters. Unless it is `kept`, first try `offers` and test it."""
    peak = _resume(climber, own)
    if kept:
        folds = climber.folded(peak)
    else:
        for offer in offers if not climber.good_enough(peak) else ():
            peak = _borrowed(climber, peak, offer)
        peak, folds = _tested(climber, peak)
    likelihood = climber.likelihood(peak.kernel)
    modes = [Mode(peak.theta, likelihood.covariance(peak))]
    thetas, mixing = draw_hyperparameters(
        likelihood.log_posterior, modes, samples, rng, _CHAIN, _DRAWS_A_WALKER
    )
    return Hyperparameters(peak.kernel, thetas, mixing, folds)
