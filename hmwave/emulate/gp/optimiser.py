"""One output's runs, and the climbs from one shaped kernel's mode to another's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmwave.emulate.gp.hyperparameters import (
    LOG_ODDS,
    MOST_RUNS,
    Hyperparameters,
    standardise,
    usable_mean,
)
from hmwave.emulate.gp.kernels import Radial
from hmwave.emulate.gp.likelihood import starting_points
from hmwave.emulate.gp.process import GaussianProcess
from hmwave.emulate.gp.shape import Shape, ShapedKernel
from hmwave.emulate.gp.shape_likelihood import Peak, ShapeLikelihood
from hmwave.emulate.protocol import negligible

FOLDS = 5  # more would refit on more of the runs, at a climb each
ADMISSION = 3.0  # the log evidence that a part must add: odds of twenty to one
_STEPS, _FOLD_STEPS = 40, 6  # of a climb from afar, and of one from the mode of all the runs
_FEWEST_RUNS = 15  # with fewer, no fold can test a shape
_FRESH_NUGGET = -12.0  # the least log nugget to start another kernel from, which fits less well
_EXACT = 1e-5  # of the output's sd: an error that no shape need improve on
_ROUGHER = 1.6  # about how much longer the lengths are under the next rougher kernel


def _log_odds(kernel: ShapedKernel) -> float:
    return LOG_ODDS.get(kernel.name, 0) - ADMISSION * kernel.parts


def worth(peak: Peak) -> float:
    """The log evidence, with the prior odds of the kernel and of its parts."""
    return peak.evidence + _log_odds(peak.kernel)


class Optimiser:
    """Finds modes for the runs `x` with outputs `y`. The `radials` go from smooth to rough.

    `tolerance` is the error that would not matter at each run, and `weights` the factor on its
    nugget. Nothing may be asked of a climber whose runs are not `testable`.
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
        self.usual_radial = radials[(len(radials) - 1) // 2]
        # Of very many runs every climb gets the same choice, so that their evidence compares.
        rows = np.sort(
            np.random.default_rng(0).permutation(len(x))[: max(MOST_RUNS, 4 * x.shape[1])]
        )
        self.x = x[rows]
        self._folds = rows % FOLDS
        self.y, _, sd = standardise(y[rows])
        self._tolerance = np.broadcast_to(np.maximum(tolerance / sd, _EXACT), len(x))[rows]
        self._weights = np.broadcast_to(weights, len(x))[rows]
        self.testable = len(rows) >= _FEWEST_RUNS and bool(self.y.any())

    def likelihood(self, kernel: ShapedKernel, without_fold: int = -1) -> ShapeLikelihood:
        rows = self._folds != without_fold
        return ShapeLikelihood(
            kernel, self.x[rows], self.y[rows], self.mean, self.noisy, self._weights[rows]
        )

    def process(self, peak: Peak) -> GaussianProcess:
        drawn = Hyperparameters(peak.kernel, peak.theta[None])
        return GaussianProcess(self.x, self.y, drawn, self.mean, self.noisy, self._weights)

    def good_enough(self, peak: Peak) -> bool:
        """Whether to look for no more shape."""
        return bool(negligible(self.process(peak).leave_one_out(), self.y, self._tolerance))

    def resume(self, kernel: ShapedKernel, theta: np.ndarray, rival: Peak | None = None) -> Peak:
        """Climb from `theta`, but not all the way if it will clearly lose to the `rival`."""
        bar = worth(rival) - _log_odds(kernel) if rival else -np.inf
        return self.likelihood(kernel).climb(theta, _STEPS, bar)

    def changed(
        self, peak: Peak, shape: Shape | None = None, to_beat: bool = True, **parts: Any
    ) -> Peak:
        """The mode of the kernel with other `parts`, climbed to from this peak or a `shape`."""
        kernel = replace(peak.kernel, **parts)
        theta = np.append(kernel.theta(shape or peak.shape), max(peak.theta[-1], _FRESH_NUGGET))
        return self.resume(kernel, theta, peak if to_beat else None)

    def better(self, peak: Peak, shape: Shape | None = None, **parts: Any) -> Peak:
        """The `changed` peak if it is worth more, and otherwise this one."""
        return max(peak, self.changed(peak, shape, **parts), key=worth)

    def plain(self) -> Peak:
        """The best kernel that has no shape."""
        likelihood = self.likelihood(ShapedKernel(self.usual_radial, self.x.shape[1]))
        starts = starting_points(likelihood.prior_mean, likelihood.log_posterior)
        return self.best_radial(max((likelihood.climb(s, _STEPS) for s in starts), key=worth))

    def _with_radial(self, peak: Peak, radial: Radial, way: int) -> Peak:
        """The mode under the next smoother (−1) or rougher (1) kernel.

        The smoothest can have a far higher mode at much shorter lengths, so several are tried.
        """
        kernel = replace(peak.kernel, radial=radial)
        lengths, warps, directions, slopes = peak.shape
        factors = _ROUGHER ** (way * np.array([1, 2.5, 4] if radial is self.radials[0] else [1]))
        shapes = [Shape(lengths * f, warps, directions / f, slopes) for f in factors]
        nuggets = {peak.theta[-1], max(peak.theta[-1], _FRESH_NUGGET)}
        starts = np.array([np.append(kernel.theta(s), n) for s in shapes for n in sorted(nuggets)])
        return self.resume(
            kernel, starts[self.likelihood(kernel).log_posterior(starts).argmax()], peak
        )

    def best_radial(self, start: Peak) -> Peak:
        """Go to smoother kernels while that pays or else, unless noise is, to rougher ones."""
        peak = start
        for way in (-1, 1)[: 1 + (not self.noisy or start.kernel.radial is self.radials[0])]:
            while 0 <= (place := self.radials.index(peak.kernel.radial) + way) < len(self.radials):
                if worth(tried := self._with_radial(peak, self.radials[place], way)) <= worth(peak):
                    break
                peak = tried
            if peak is not start:
                break
        return peak

    def folded(self, peak: Peak) -> np.ndarray:
        """The mode without each fold of the runs, one a row."""
        likelihoods = (self.likelihood(peak.kernel, fold) for fold in range(FOLDS))
        return np.array([each.climb(peak.theta, _FOLD_STEPS).theta for each in likelihoods])

    def left_out(self, peak: Peak, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each run's mean and variance from the other runs, with a mode that never saw it."""
        result = np.empty((2, len(self.y)))
        for fold, theta in enumerate(folds):
            rows = self._folds == fold
            result[:, rows] = np.array(self.process(replace(peak, theta=theta)).leave_one_out())[
                :, 0, rows
            ]
        return result[0], result[1]
