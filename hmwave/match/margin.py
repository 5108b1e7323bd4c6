"""The margin for extrapolation, which widens the targets until some runs have come near them.

Left-out runs test an emulator only where there are runs. Where the targets are met and no run has
been, a learned scale or shape can be out by hundreds of its own sd, so no factor on that sd is
safe. The margin is therefore in the output's own units, and owes nothing to the emulator's sd.
"""

import numpy as np

from hmwave.fit.model import FittedModel
from hmwave.fit.training import TrainingSet
from hmwave.match.implausibility import nth_largest
from hmwave.match.regime import Regime

_WITNESSES = 5  # runs that must reach a value, since one or two may be a fluke of one place
_BEST = 10  # runs, whose errors stand for those at a match: fewer are too often lucky
_SHORTFALLS = 2.0  # once would rule out a match that is predicted just worse than the fifth run
_GAPS = 3.0  # once takes the band only as far as the best runs, which an emulator underrates too
_ERRORS = 3.0  # as many left-out errors as the usual cutoff has sds
# An error above so many of a target's units grows as its square. Such an emulator has not resolved
# the place where the target is met, and its errors there have far heavier tails.
_UNRESOLVED = 2.0
_NEGLIGIBLE = 1.0  # of a target's unit: an emulator that is so accurate is taken at its word
_FAR = 1e100  # in the targets' units: further than any margin, and yet finite
_NO_CLOSER = 0.9  # of the best miss so far: at that pace, a match is many waves away
_INEXACT = 0.03  # an error, as a share of the output's sd, from which a gap counts in full


def margins(training: TrainingSet, regime: Regime) -> np.ndarray:
    """How far past its band each target's prediction may lie, and rule nothing out.

    It is min(2t, 3g + 3e). t is the fifth-best run's miss, so a point is spared only if it should
    be about as good, and there is no margin once five runs pass. g is the target's gap from the
    runs, which an all but exact emulator is trusted to cross. e is the emulator's left-out error.
    """
    unit = training.bands.unit
    doubt = np.zeros(len(unit))
    if not regime.target_groups:
        return doubt
    gap = gaps(training)
    for levels in regime.target_groups:
        coarsest = levels[0]
        columns = coarsest.columns
        inexactness = np.minimum(np.sqrt(np.maximum(1 - coarsest.skill, 0)) / _INEXACT, 1)
        error = _error_at_target(training, levels[-1])
        error *= np.maximum(error / (_UNRESOLVED * unit[columns]), 1)
        own = _GAPS * gap[columns] * inexactness + _ERRORS * error
        # The outputs of one basis err together, so they share the largest, in their units.
        doubt[columns] = (own / unit[columns]).max() * unit[columns]
    doubt[doubt < _NEGLIGIBLE * unit] = 0
    return np.minimum(doubt, _SHORTFALLS * shortfall(training, regime.nth) * unit)


def _past_cutoff(training: TrainingSet, nth: int) -> np.ndarray:
    """How far each run is from passing, in the targets' units. A missing output is far indeed."""
    bands = training.bands
    misfits = np.nan_to_num(training.misfits, nan=_FAR)
    return (nth_largest(misfits, nth) - bands.cutoff).clip(0, _FAR)


def shortfall(training: TrainingSet, nth: int) -> float:
    """How far the fifth-best run is from passing; 0 once five runs pass."""
    return float(np.sort(_past_cutoff(training, nth))[:_WITNESSES].max(initial=0))


def has_stalled(training: TrainingSet, nth: int, is_new: np.ndarray) -> bool:
    """Whether some runs are new, and came no clearly closer to passing than the others had."""
    past = _past_cutoff(training, nth)
    before = past[~is_new].min(initial=np.inf)
    return bool(is_new.any() and past[is_new].min() > _NO_CLOSER * before)


def gaps(training: TrainingSet) -> np.ndarray:
    """How far each target's band lies beyond all but four of the runs; 0 if five reach it."""
    bands = training.bands
    y = training.y[:, : len(bands)]
    fifth = min(_WITNESSES, len(y)) - 1
    # A missing output sorts last, so it is never among the five.
    lowest = np.sort(y, axis=0)[fifth]
    highest = -np.sort(-y, axis=0)[fifth]
    reach = bands.cutoff * bands.spread
    return np.fmax(np.maximum(bands.lower - highest, lowest - bands.upper) - reach, 0)


def _error_at_target(training: TrainingSet, fitted: FittedModel) -> np.ndarray:
    """The root-mean-square left-out error of a model's best runs, as it would be at the targets."""
    best = np.argsort(training.misfit[fitted.rows], kind="stable")[:_BEST]
    errors = fitted.model.leave_one_out().mean - fitted.stored.outputs(training.y)
    on_scale = np.sqrt(np.mean(errors[best] ** 2, axis=0))
    return on_scale / np.abs(fitted.scale.slope(training.bands.centre[fitted.columns]))
