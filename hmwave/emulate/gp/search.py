"""Finding a simulator's shape, and admitting only as much of it as the runs bear out.

`map_fit` adds parts one at a time while Laplace's evidence rises. Closed-form leave-one-out cannot
check the result, since the shape was fitted to the left-out run too. So `validate_and_sample` fits
the shape again without each fold of the runs, and drops the last part unless those runs are then
predicted better with it.

A step that finds nothing better returns the very mode that it was given.
"""

from typing import Literal, NamedTuple, cast

import numpy as np

from hmwave.emulate.gp.directions import with_directions
from hmwave.emulate.gp.hyperparameters import Hyperparameters
from hmwave.emulate.gp.optimiser import ADMISSION, Optimiser, log_odds
from hmwave.emulate.gp.shape import ShapedKernel
from hmwave.emulate.gp.shape_likelihood import Mode
from hmwave.emulate.protocol import Mixture, log_density
from hmwave.sampling.ensemble import Laplace, sample_modes

Depth = Literal["none", "warps", "amplitude", "directions"]
"""The last part that a search may add."""

_WORSE = 1.15  # the factor on the errors that a part may cost, if it says better where they are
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
    """The likeliest shape, as a single draw, and as yet not validated."""
    mode = _resume(optimiser, start) if start else optimiser.plain()
    return _grow(optimiser, mode, depth).as_draw()


def trial(optimiser: Optimiser, hint: Hyperparameters) -> Hyperparameters:
    """The better of the hint's shape and none, as a single draw with its folds."""
    mode = optimiser.plain()
    if isinstance(hint.kernel, ShapedKernel):
        mode = max(mode, _resume(optimiser, hint), key=log_odds)
    return mode.as_draw(optimiser.fold_modes(mode))


def _simpler(optimiser: Optimiser, mode: Mode) -> Mode:
    """The mode without the last of its parts: the directions, the amplitude or else the warps."""
    shape = mode.shape
    if mode.kernel.directions:  # the axes take their share of the distance back
        start = shape._replace(lengths=shape.effective_lengths)
        mode = optimiser.changed(mode, start, directions=0)
    elif mode.kernel.amplitude:
        mode = optimiser.changed(mode, shape, amplitude=False)
    else:
        mode = optimiser.changed(mode, shape, warps="")
    return optimiser.best_radial(mode)


class _Skill(NamedTuple):
    """How well left-out runs are predicted: their log density, and root-mean-square error."""

    log_density: float
    error: float

    def beats(self, other: "_Skill") -> bool:
        denser = self.log_density > other.log_density + ADMISSION
        return denser and self.error < _WORSE * other.error


def _score(y: np.ndarray, left_out: Mixture) -> _Skill:
    """Variance calibration will mend two faults later, so neither counts here.

    They are a common factor on the variances, and predictions that stray from the runs' range.
    """
    factors = np.geomspace(0.1, 10, 21)[:, None]
    densities = log_density(y, left_out.mean, factors * left_out.variance).sum(axis=1)
    errors = left_out.mean.clip(y.min(), y.max()) - y
    return _Skill(densities.max(), np.sqrt(np.mean(errors**2)))


def _beats(optimiser: Optimiser, score: _Skill, rival: Mode) -> bool:
    """Whether a score on folds is clearly better than the rival's."""
    # The closed form flatters the rival, so beating that saves fitting its folds.
    closed_form = optimiser.process(rival.as_draw()).leave_one_out()
    if score.beats(_score(optimiser.y, closed_form)):
        return True
    return score.beats(_score(optimiser.y, optimiser.left_out(rival, optimiser.fold_modes(rival))))


def _validated(optimiser: Optimiser, mode: Mode) -> tuple[Mode, np.ndarray]:
    """The mode, less the parts that do not help to predict unseen runs; and its folds.

    To stay, a shape must beat both the next simpler one and the kernel with no shape at all.
    """
    folds = optimiser.fold_modes(mode)
    unshaped = None
    while mode.kernel.parts:
        score = _score(optimiser.y, optimiser.left_out(mode, folds))
        simpler = _simpler(optimiser, mode)
        if _beats(optimiser, score, simpler):
            if not simpler.kernel.parts:
                break
            unshaped = unshaped or optimiser.plain()
            if _beats(optimiser, score, unshaped):
                break
        mode = simpler
        folds = optimiser.fold_modes(mode)
    return mode, folds


def validate_and_sample(
    optimiser: Optimiser,
    fit: Hyperparameters,
    samples: int,
    rng: np.random.Generator,
    kept: bool = False,
) -> Hyperparameters:
    """Sample the hyperparameters around a MAP `fit`.

    Unless its shape is to be `kept`, first validate it on folds.
    """
    mode = _resume(optimiser, fit)
    if kept:
        folds = optimiser.fold_modes(mode)
    else:
        mode, folds = _validated(optimiser, mode)
    likelihood = optimiser.likelihood(mode.kernel)
    laplace = Laplace(mode.theta, likelihood.covariance(mode))
    thetas, r_hat = sample_modes(
        likelihood.log_posterior, [laplace], samples, rng, _STEPS, _DRAWS_A_WALKER
    )
    return Hyperparameters(mode.kernel, thetas, r_hat, folds)
