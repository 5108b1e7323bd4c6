"""Finding a simulator's shape, and sampling its hyperparameters.

`map_fit` adds parts one at a time while Laplace's evidence rises. Closed-form leave-one-out cannot
check the result, since the shape was fitted to the left-out run too. So `sample` also fits the
shape without each fold of the runs, and the variance is calibrated on those predictions.

A step that finds nothing better returns the very mode that it was given.
"""

from typing import Literal, cast

import numpy as np

from hmwave.emulate.gp.directions import with_directions
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.optimiser import Optimiser, log_odds
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.gp.shape_likelihood import Mode
from hmwave.sampling.ensemble import Laplace, sample_modes

Depth = Literal["none", "warps", "amplitude", "directions"]
"""The last part that a search may add."""

_STEPS = 20  # of a chain: walkers start from Laplace's approximation, so few serve
_DRAWS_A_WALKER = 2  # from the middle and the end of its chain, which halves the cost


def _with_warps(optimiser: Optimiser, mode: Mode) -> Mode:
    """Add the better kind of warp, if the first kind helps: mild ones are much alike."""
    if not mode.kernel.warps:
        mode = optimiser.better(mode, warps="log")
    if mode.kernel.warps:
        mode = optimiser.better(mode, warps="exp" if mode.kernel.warps == "log" else "log")
    return mode


def _with_amplitude(optimiser: Optimiser, mode: Mode) -> Mode:
    """Add an amplitude if it helps. It would scale noise too, so a noisy simulator gets none."""
    if optimiser.noisy or mode.kernel.amplitude or optimiser.good_enough(mode):
        return mode
    return optimiser.better(mode, amplitude=True)


def _with_directions(optimiser: Optimiser, start: Mode) -> Mode:
    """Add directions if they help, and then look again at the other parts."""
    mode = start if optimiser.good_enough(start) else with_directions(optimiser, start)
    if mode is start:
        return start
    # The other parts may have been standing in for the directions.
    if mode.kernel.amplitude:
        mode = optimiser.better(mode, amplitude=False)
    if mode.kernel.warps:
        mode = optimiser.better(mode, warps="")
    # Or the lack of directions may have hidden the right warps.
    dropped_warps = start.kernel.warps and not mode.kernel.warps
    if dropped_warps or optimiser.good_enough(mode):
        return mode
    return _with_warps(optimiser, mode)


def _grow(optimiser: Optimiser, start: Mode, depth: Depth) -> Mode:
    """Add each part that earns its place, up to the `depth`."""
    if depth == "none" or optimiser.good_enough(start):
        return start
    mode = start if start.kernel.warps else _with_warps(optimiser, start)
    if depth != "warps":
        mode = _with_amplitude(optimiser, mode)
    if depth == "directions":
        mode = _with_directions(optimiser, mode)
    return mode if mode is start else optimiser.best_radial(mode)


def _resume(optimiser: Optimiser, guess: Hyperparameters) -> Mode:
    """The mode for these runs that is nearest to an earlier fit's first draw."""
    return optimiser.optimise(cast(ShapedKernel, guess.kernel), guess.thetas[0])


def plain(optimiser: Optimiser) -> Hyperparameters:
    """The likeliest kernel that has no shape, as a single draw."""
    return optimiser.plain().as_draw()


def map_fit(optimiser: Optimiser, start: Hyperparameters | None, depth: Depth) -> Hyperparameters:
    """The likeliest shape, as a single draw."""
    mode = _resume(optimiser, start) if start else optimiser.plain()
    return _grow(optimiser, mode, depth).as_draw()


def trial(optimiser: Optimiser, hint: Hyperparameters | None) -> Hyperparameters:
    """The better of the hint's shape and none, as a single draw with its folds."""
    mode = optimiser.plain()
    if hint and isinstance(hint.kernel, ShapedKernel):
        mode = max(mode, _resume(optimiser, hint), key=log_odds)
    return mode.as_draw(optimiser.fold_modes(mode))


def sample(
    optimiser: Optimiser, fit: Hyperparameters, samples: int, rng: np.random.Generator
) -> Hyperparameters:
    """Draws of the hyperparameters around a MAP `fit`, with its modes on folds."""
    mode = _resume(optimiser, fit)
    likelihood = optimiser.likelihood(mode.kernel)
    laplace = Laplace(mode.theta, likelihood.covariance(mode))
    thetas, r_hat = sample_modes(
        likelihood.log_posterior, [laplace], samples, rng, _STEPS, _DRAWS_A_WALKER
    )
    return Hyperparameters(mode.kernel, thetas, r_hat, optimiser.fold_modes(mode))
