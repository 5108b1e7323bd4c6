"""How much less the readings say of the parameters than their error model supposes.

An estimated discrepancy has one size along its series. A real one is often largest just where the
output is most sensitive, as at a storm that was mismeasured, and there it moves the fit. The
sandwich estimator of the parameters' covariance allows for that (White 1980).
"""

import numpy as np

from hmwave.observe.checks import ResidualCheck, has_heavy_tails
from hmwave.observe.model import ErrorModel

_SOUND_SETS = 400  # of simulated residuals, which place their quantile to about a tenth
_LEVEL = 0.99  # of the sound sets, which get no overdispersion
_MOST_LEVERAGE = 0.99  # so that a reading which alone fixes a parameter divides by no zero


def overdispersion(errors: ErrorModel, residuals: np.ndarray, slopes: np.ndarray) -> float:
    """From the `residuals` (n,) of the closest fit, and their `slopes` (d, n) for a prior sd.

    With both whitened, as r and W, the model's precision of the parameters is H = WWᵀ + I. The
    sandwich's variance exceeds the model's by at most the largest eigenvalue of

        H⁻¹ W diag(rᵢ² / (1 − hᵢ)²) Wᵀ,

    where h are the leverages (MacKinnon and White 1985). That is noisy even for sound errors, so
    the result is 1 plus its excess over what those would give. Heavy tails show that the errors
    are not sound, and then it counts in full.
    """
    check = ResidualCheck(errors, residuals, slopes)
    directions = check.fitted
    leverages = np.minimum(np.square(directions).sum(axis=0), _MOST_LEVERAGE)

    def largest_ratio(own: np.ndarray) -> float:
        scores = directions * own / (1 - leverages)
        return float(np.linalg.eigvalsh(scores @ scores.T)[-1])

    ratio = largest_ratio(check.whitened)
    if has_heavy_tails(check.whitened):
        return max(ratio, 1.0)
    sound = np.random.default_rng(0).standard_normal((_SOUND_SETS, len(residuals)))
    sound -= sound @ directions.T @ directions  # what a fit would leave of them
    by_chance = np.quantile([largest_ratio(own) for own in sound], _LEVEL)
    return 1 + max(ratio - float(by_chance), 0.0)
