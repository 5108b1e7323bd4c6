"""One output's runs, and the optimisations that lead from one shaped kernel's mode to another's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmwave.emulate.gp.hyperparameters import (
    LOG_ODDS,
    Hyperparameters,
    most_runs,
    standardise,
    usable_mean,
)
from hmwave.emulate.gp.kernels import Radial
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import Shape, ShapedKernel
from hmwave.emulate.gp.shape_likelihood import Mode, ShapeLikelihood
from hmwave.emulate.protocol import negligible

FOLDS = 5  # more would refit on more of the runs, at one optimisation each
_ADMISSION = 3.0  # the log evidence that a part must add: odds of twenty to one
_STEPS = 40  # at most, of an optimisation from afar, which usually takes some ten
_FOLD_STEPS = 6  # a fold starts from the mode of all the runs, which is near its own
_FEWEST_RUNS = 15  # with fewer, no fold can test a shape
_FRESH_NUGGET = -12.0  # the least log nugget to start another kernel from, which fits less well
_EXACT = 1e-5  # of the output's sd: an error that no shape need improve on
_ROUGHER = 1.6  # about how much longer the lengths are under the next rougher kernel


def _prior_log_odds(kernel: ShapedKernel) -> float:
    return LOG_ODDS.get(kernel.name, 0) - _ADMISSION * kernel.parts


def log_odds(mode: Mode) -> float:
    """A kernel's posterior log odds, by which kernels are compared: log evidence plus log prior."""
    return mode.log_evidence + _prior_log_odds(mode.kernel)


class Optimiser:
    """Finds modes for the runs `x` with outputs `y`. The `radials` go from smooth to rough.

    `tolerance` is the error that would not matter at each run, and `weights` the factor on its
    nugget. Nothing may be asked of an optimiser whose runs are not `testable`.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        radials: Sequence[Radial],
        mean: str,
        noisy: bool,
        tolerance: np.ndarray | float = 0.0,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self.radials = radials
        self.mean = usable_mean(mean, x)
        self.noisy = noisy
        self.usual_radial = radials[(len(radials) - 1) // 2]  # Matérn 5/2, if all are allowed
        # Of very many runs, every optimiser takes the same ones, so that their evidence compares.
        shuffled = np.random.default_rng(0).permutation(len(x))
        rows = np.sort(shuffled[: most_runs(x)])
        self.x = x[rows]
        self.y, _, sd = standardise(y[rows])
        self._fold_of_run = rows % FOLDS
        self._tolerance = np.broadcast_to(np.maximum(tolerance / sd, _EXACT), len(x))[rows]
        self._weights = np.broadcast_to(weights, len(x))[rows]
        self.testable = len(rows) >= _FEWEST_RUNS and bool(self.y.any())

    def likelihood(self, kernel: ShapedKernel, without_fold: int | None = None) -> ShapeLikelihood:
        rows = self._fold_of_run != without_fold
        return ShapeLikelihood(
            kernel, self.x[rows], self.y[rows], self.mean, self.noisy, self._weights[rows]
        )

    def process(self, draws: Hyperparameters) -> GaussianProcess:
        return GaussianProcess(self.x, self.y, draws, self.mean, self.noisy, self._weights)

    def good_enough(self, mode: Mode) -> bool:
        """Whether the leave-one-out errors are too small to look for more shape."""
        left_out = self.process(mode.as_draw()).leave_one_out()
        return bool(negligible(left_out, self.y, self._tolerance))

    def optimise(self, kernel: ShapedKernel, start: np.ndarray, rival: Mode | None = None) -> Mode:
        """Optimise from `start`, but not all the way if it will clearly lose to the `rival`."""
        bar = log_odds(rival) - _prior_log_odds(kernel) if rival else -np.inf
        return self.likelihood(kernel).optimise(start, _STEPS, bar)

    def better(self, mode: Mode, start: Shape | None = None, **parts: Any) -> Mode:
        """The mode of the same kernel with other `parts` if its odds are higher, or else `mode`.

        It is optimised from the shape `start`, which is by default the mode's.
        """
        kernel = replace(mode.kernel, **parts)
        log_nugget = max(mode.theta[-1], _FRESH_NUGGET)
        changed = self.optimise(kernel, kernel.theta(start or mode.shape, log_nugget), rival=mode)
        return max(mode, changed, key=log_odds)

    def plain(self) -> Mode:
        """The best kernel that has no shape."""
        likelihood = self.likelihood(ShapedKernel(self.usual_radial, self.x.shape[1]))
        modes = [likelihood.optimise(start, _STEPS) for start in likelihood.starting_points()]
        return self.best_radial(max(modes, key=log_odds))

    def _walk_radials(self, mode: Mode, way: int) -> Mode:
        """Go to ever smoother (−1) or rougher (1) radial kernels, while the odds rise."""
        place = self.radials.index(mode.kernel.radial) + way
        if not 0 <= place < len(self.radials):
            return mode
        kernel = replace(mode.kernel, radial=self.radials[place])

        # Start from the best of a few guesses. The smoothest kernel can have a far higher mode at
        # much shorter lengths, so it gets more of them.
        powers = np.array([1, 2.5, 4] if place == 0 else [1])
        lengths, warps, directions, slopes = mode.shape
        log_nuggets = sorted({mode.theta[-1], max(mode.theta[-1], _FRESH_NUGGET)})
        starts = [
            kernel.theta(Shape(lengths * stretch, warps, directions / stretch, slopes), log_nugget)
            for stretch in _ROUGHER ** (way * powers)
            for log_nugget in log_nuggets
        ]
        best = self.likelihood(kernel).log_posterior(np.array(starts)).argmax()

        tried = self.optimise(kernel, starts[best], rival=mode)
        return mode if log_odds(tried) <= log_odds(mode) else self._walk_radials(tried, way)

    def best_radial(self, mode: Mode) -> Mode:
        """The same shape under a smoother radial kernel if that pays, or else a rougher one."""
        smoother = self._walk_radials(mode, -1)
        # A rough kernel would take noise for signal, so with noise only the smoothest roughens.
        if smoother is not mode or (self.noisy and mode.kernel.radial is not self.radials[0]):
            return smoother
        return self._walk_radials(mode, 1)

    def fold_modes(self, mode: Mode) -> np.ndarray:
        """The hyperparameters at the mode without each fold of the runs, one a row."""
        likelihoods = (self.likelihood(mode.kernel, fold) for fold in range(FOLDS))
        return np.array([each.optimise(mode.theta, _FOLD_STEPS).theta for each in likelihoods])
