"""From the emulated scale back to the user's units."""

from hmwave.emulate.mixture import Mixture
from hmwave.problem.problem import Problem
from hmwave.study.data import logged_columns


def in_user_units(problem: Problem, prediction: Mixture) -> Mixture:
    """Give each component of a logged output the mean and variance of its lognormal."""
    if not (logged := logged_columns(problem)):
        return prediction
    means, variances = prediction.means.copy(), prediction.variances.copy()
    found = Mixture(means[..., logged], variances[..., logged]).exponentiated()
    means[..., logged], variances[..., logged] = found
    return Mixture(means, variances)
