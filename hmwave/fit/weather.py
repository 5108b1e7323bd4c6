"""Weather: scatter in a simulator's grids that no parameter explains, as in a climate model.

Such a simulator may be deterministic, so nobody calls it noisy. But its components must be emulated
as noisy outputs are, and the observations have the same scatter.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.covariance import ledoit_wolf

from hmwave.emulate.learning import Learner
from hmwave.fit.levels import Fitter
from hmwave.fit.model import FittedModel
from hmwave.fit.warm_start import WarmStart

_TRIED = 3  # leading components, whose signal is strong enough to tell scatter from roughness
_MOSTLY = 0.4  # of a left-out error's variance: an exact simulator's emulators put less in a nugget
_MATTERS = 0.3  # of the errors' variance: less widens the region by under 15% a parameter
_QUICK_RUNS = 300  # which are enough to judge by
_FEWEST_BEST = 20  # runs, at which the noise stands for that at a match


def has_weather(learner: Learner, x: np.ndarray, scores: np.ndarray, errors: np.ndarray) -> bool:
    """Whether quick emulators of the first `scores` (runs, q) are mostly unsure through scatter.

    `errors` (q,) are the components' variances without it.
    """
    if learner.noisy:
        return True
    learner = replace(learner, shaped=True)
    step = 1 + len(x) // _QUICK_RUNS
    x = x[::step]
    votes = []
    for y, variance in zip(scores[::step].T[:_TRIED], errors, strict=False):
        if learner.can_shape(x, y):
            process = learner.process(x, y, learner.quick_fit(x, y))
            nugget = np.median(process.noise(process.x))
            left_out = np.median(process.leave_one_out().variance)
            votes.append(nugget > max(_MOSTLY * left_out, _MATTERS * variance))
    return bool(2 * sum(votes) > len(votes))


def fit_with_weather(
    fitter: Fitter, y: np.ndarray, start: WarmStart, columns: Sequence[int]
) -> list[FittedModel]:
    """As `Fitter.fit`, but the outputs `columns` are noisy, and so have no focus levels."""
    is_noisy = np.isin(range(y.shape[1]), columns)
    if not is_noisy.any():
        return fitter.fit(y, start)
    noisy = replace(fitter, learner=replace(fitter.learner, noisy=True), focus=False)
    return [
        *noisy.fit(np.where(is_noisy, y, np.nan)),
        *fitter.fit(np.where(is_noisy, np.nan, y), start),
    ]


def weather_of(models: Sequence[FittedModel], x: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """Its covariance (q, q), from the components' `models` of the runs `x`.

    The sds are those of the emulators' noise at the best runs. The correlations are those of their
    left-out errors, shrunk towards none (Ledoit and Wolf 2004). The inverse of a covariance from n
    runs is too large by about n / (n − q), which is put back.
    """
    best = np.argsort(misfit, kind="stable")[: max(len(x) // 4, _FEWEST_BEST)]
    sds = np.array([np.sqrt(own.model.noise(x[best]).variance.mean()) for own in models])
    errors = np.hstack([own.errors for own in models])
    standard = errors / (np.sqrt(np.mean(errors**2, axis=0)) + 1e-300)
    correlations = ledoit_wolf(standard, assume_centered=True)[0]
    count = len(errors)
    return correlations * np.outer(sds, sds) * count / max(count - np.count_nonzero(sds), count / 2)
