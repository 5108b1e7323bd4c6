"""Finding a simulator's shape, and admitting only as much of it as the runs bear out.

Parts are added one at a time while Laplace's evidence rises. Closed-form leave-one-out cannot check
the result, since the shape was fitted to the left-out run too. So the shape is fitted again without
each fold of the runs, and the last part goes unless those runs are then predicted better with it.
"""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np

from hmwave.emulate.gp.directions import with_directions
from hmwave.emulate.gp.hyperparameters import Hyperparameters, draw_hyperparameters
from hmwave.emulate.gp.optimiser import ADMISSION, Optimiser, worth
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.gp.shape_likelihood import Peak
from hmwave.emulate.protocol import log_density
from hmwave.sampling.ensemble import Mode

Depth = Literal["none", "warps", "amplitude", "directions"]
"""The last part that a search may add."""

_WORSE = 1.15  # the factor on the errors that a part may cost, if it says better where they are
_CHAIN, _DRAWS_A_WALKER = 20, 2  # walkers start from Laplace's approximation, so few steps serve


def _with_warps(optimiser: Optimiser, peak: Peak) -> Peak:
    """The better kind of warp, if the first kind helps: mild ones are much alike."""
    peak = peak if peak.kernel.warps else optimiser.better(peak, warps="log")
    other = {"log": "exp", "exp": "log"}.get(peak.kernel.warps)
    return optimiser.better(peak, warps=other) if other else peak


def _grow(optimiser: Optimiser, start: Peak, depth: Depth) -> Peak:
    """Add each part that earns its place, up to the `depth`."""
    if depth == "none" or optimiser.good_enough(start):
        return start
    peak = start if start.kernel.warps else _with_warps(optimiser, start)
    # An amplitude would scale a noisy simulator's noise too, which is learned apart.
    wanted = depth != "warps" and not (optimiser.noisy or peak.kernel.amplitude)
    if wanted and not optimiser.good_enough(peak):
        peak = optimiser.better(peak, amplitude=True)
    if depth == "directions" and not optimiser.good_enough(before := peak):
        peak = with_directions(optimiser, before)
        if peak is not before:  # the other parts may have been standing in for them, or hidden
            peak = optimiser.better(peak, amplitude=False) if peak.kernel.amplitude else peak
            peak = optimiser.better(peak, warps="") if peak.kernel.warps else peak
            if bool(peak.kernel.warps) == bool(before.kernel.warps) and not optimiser.good_enough(
                peak
            ):
                peak = _with_warps(optimiser, peak)
    return peak if peak is start else optimiser.best_radial(peak)


def _resume(optimiser: Optimiser, hint: Hyperparameters) -> Peak:
    return optimiser.resume(cast(ShapedKernel, hint.kernel), hint.thetas[0])


def plain(optimiser: Optimiser) -> Hyperparameters:
    """The likeliest kernel that has no shape, as a single draw."""
    peak = optimiser.plain()
    return Hyperparameters(peak.kernel, peak.theta[None])


def map_fit(optimiser: Optimiser, start: Hyperparameters | None, depth: Depth) -> Hyperparameters:
    """The likeliest shape, as a single draw, and as yet untested."""
    peak = _grow(optimiser, _resume(optimiser, start) if start else optimiser.plain(), depth)
    return Hyperparameters(peak.kernel, peak.theta[None])


def trial(optimiser: Optimiser, hint: Hyperparameters) -> Hyperparameters:
    """The better of the hint's shape and none, as a single draw with its folds."""
    peak = optimiser.plain()
    if isinstance(hint.kernel, ShapedKernel):
        peak = max(peak, _resume(optimiser, hint), key=worth)
    return Hyperparameters(peak.kernel, peak.theta[None], folds=optimiser.folded(peak))


def _borrowed(optimiser: Optimiser, peak: Peak, offer: Hyperparameters) -> Peak:
    """The peak, or a better one that starts from another output's warps or directions."""
    kernel = cast(ShapedKernel, offer.kernel)
    best = peak
    theirs = kernel.shape(offer.thetas[:1, :-1])
    if kernel.warps:
        best = optimiser.better(best, peak.shape._replace(warps=theirs.warps), warps=kernel.warps)
    if kernel.directions:
        best = with_directions(optimiser, best, theirs.directions[0])
    if worth(best) > worth(peak) + ADMISSION:
        return optimiser.best_radial(_grow(optimiser, best, "directions"))
    return best


def _simpler(optimiser: Optimiser, peak: Peak) -> Peak:
    """The mode without the last of its parts."""
    kernel = peak.kernel
    shape = peak.shape
    if kernel.directions:  # the axes take their share of the distance back
        peak = optimiser.changed(peak, shape._replace(lengths=shape.reaches), False, directions=0)
    else:
        warps = kernel.warps if kernel.amplitude else ""
        peak = optimiser.changed(peak, shape, False, amplitude=False, warps=warps)
    return optimiser.best_radial(peak)


def _scores(optimiser: Optimiser, mean: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Left-out runs' log density, and their root-mean-square error.

    The guard will mend an error in the sd, and predictions that stray from the runs' range, so
    neither counts here.
    """
    y = optimiser.y
    factors = np.geomspace(0.1, 10, 21)[:, None]
    density = log_density(y, mean, factors * variance).sum(axis=1).max()
    return density, np.sqrt(np.mean((mean.clip(y.min(), y.max()) - y) ** 2))


def _beats(optimiser: Optimiser, scores: tuple[float, float], rival: Peak) -> bool:
    def against(mean: np.ndarray, variance: np.ndarray) -> bool:
        density, error = _scores(optimiser, mean, variance)
        return scores[0] > density + ADMISSION and scores[1] < _WORSE * error

    # The closed form flatters the rival, so beating that saves fitting its folds.
    closed = optimiser.process(rival).leave_one_out()
    return against(closed.mean, closed.variance) or against(
        *optimiser.left_out(rival, optimiser.folded(rival))
    )


def _tested(optimiser: Optimiser, peak: Peak) -> tuple[Peak, np.ndarray]:
    """The peak, less the parts that do not help to predict unseen runs; and its folds."""
    folds = optimiser.folded(peak)
    plain = None
    while peak.kernel.parts:
        scores = _scores(optimiser, *optimiser.left_out(peak, folds))
        simpler = _simpler(optimiser, peak)
        if _beats(optimiser, scores, simpler) and (
            not simpler.kernel.parts
            or _beats(optimiser, scores, plain := plain or optimiser.plain())
        ):
            break
        peak = simpler
        folds = optimiser.folded(simpler)
    return peak, folds


def validate_and_sample(
    optimiser: Optimiser,
    own: Hyperparameters,
    offers: Sequence[Hyperparameters],
    samples: int,
    rng: np.random.Generator,
    kept: bool = False,
) -> Hyperparameters:
    """Sample a sketch's hyperparameters. Unless it is `kept`, first try `offers` and test it."""
    peak = _resume(optimiser, own)
    if kept:
        folds = optimiser.folded(peak)
    else:
        for offer in offers if not optimiser.good_enough(peak) else ():
            peak = _borrowed(optimiser, peak, offer)
        peak, folds = _tested(optimiser, peak)
    likelihood = optimiser.likelihood(peak.kernel)
    modes = [Mode(peak.theta, likelihood.covariance(peak))]
    thetas, mixing = draw_hyperparameters(
        likelihood.log_posterior, modes, samples, rng, _CHAIN, _DRAWS_A_WALKER
    )
    return Hyperparameters(peak.kernel, thetas, mixing, folds)
