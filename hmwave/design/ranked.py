"""Runs that should beat the best so far, by one emulator of the runs' ranks.

Until runs have come near a match, the outputs' emulators are shaped by runs that miss by far, and
by plateaus. A run's rank is free of both, and of the outputs' scales, so it is a second guide.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri
from scipy.stats import rankdata

from hmwave.emulate.coding import Coding
from hmwave.emulate.learning import Learner
from hmwave.match.wave import WaveFit
from hmwave.sampling.moves import Energy

_MOST_RUNS = 600  # the best ones: worse runs say little about how to improve, at a cubic cost
_TO_BEAT = 3  # the place of the run to beat, as the very best may be a fluke


def improvement_energy(fit: WaveFit) -> Energy:
    """−log of the chance that a run would be among the best three.

    Runs are ranked by their root-mean-square misfit, after those that lack fewer outputs. The
    emulator is of the ranks' normal scores.
    """
    training = fit.training
    space = fit.problem.inputs
    misfits = training.misfits
    by_size = rankdata(np.nansum(misfits**2, axis=1))
    ranks = rankdata(np.isnan(misfits).sum(axis=1) * len(misfits) + by_size)
    best = np.argsort(ranks, kind="stable")[:_MOST_RUNS]
    x = training.x[best]
    scores = ndtri((ranks[best] - 0.5) / len(ranks))
    learner = Learner(shaped=True, coding=Coding(space.kinds))
    emulator = learner.build(x, scores, learner.quick_fit(x, scores))
    to_beat = scores[:_TO_BEAT].max()

    def energy(points: np.ndarray, _limits: object = None) -> np.ndarray:
        predicted = emulator.predict(space.snap(points), 1)
        return -log_ndtr((to_beat - predicted.mean) / np.sqrt(predicted.variance))

    return energy
