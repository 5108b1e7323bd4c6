"""From the emulated scale back to the user's units."""

import numpy as np

from hmwave.emulate.mixture import Mixture
from hmwave.problem.problem import Problem
from hmwave.study.data import logged_columns


def in_user_units(problem: Problem, prediction: Mixture) -> Mixture:
    """Give each component of a logged output the mean and variance of its lognormal."""
    if not (logged := logged_columns(problem)):
        return prediction
    means, variances = prediction.means.copy(), prediction.variances.copy()
    spread = np.minimum(variances[..., logged], 100)
    means[..., logged] = np.exp(np.clip(means[..., logged] + spread / 2, -230, 230))
    variances[..., logged] = means[..., logged] ** 2 * np.expm1(spread)
    return Mixture(means, variances)
