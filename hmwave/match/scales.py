"""Finding a scale on which a skewed output is easier to emulate."""

import numpy as np

from hmwave.emulate.protocol import Emulator
from hmwave.problem.scale import Scale
from hmwave.problem.targets import Bands

_PROMISING = 2.0  # the gain in log likelihood from which a scale is worth a fit of its own
_GAPS = np.geomspace(0.003, 10, 36)  # of the distance from the least value to the median


def suggest_scale(emulator: Emulator, bands: Bands) -> Scale:
    """The likeliest log scale under an emulator's own correlations, if it is worth fitting.

    The origin is fitted, so the output's offset changes nothing. The output can never pass it,
    so none is offered on a side where the target lies beyond the runs.
    """
    y, scales = emulator.y, [Scale()]
    for sign in (1.0, -1.0):
        least = (sign * y).min()
        reach = np.median(sign * y) - least
        if reach > 1e-6 * y.std() > 0 and sign * bands.centre[0] > least:
            scales += [Scale("log", float(sign * (least - reach * gap)), sign) for gap in _GAPS]
    heights = emulator.log_evidence(np.array([scale.forward(y) for scale in scales]))
    # With the mean slope in place of one run's, the likelihood is free of the output's units.
    heights += (len(y) - 1) * np.log(np.abs([scale.slope(y) for scale in scales])).mean(axis=1)
    heights[0] += _PROMISING
    return scales[heights.argmax()]
