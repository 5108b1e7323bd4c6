"""The joint test of an array's readings: a likelihood ratio against the closest fit.

χ² on all n readings would be weak for a long series, as it wanders by √(2n) whatever the setting.
The deviance less its least value is χ² on the number of parameters (Wilks 1938), which is tight.
Whether that least value is itself too large is for checks.py to say.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri, ndtr

from hmwave.observe.model import ErrorModel
from hmwave.problem.arrays import ArrayTarget

_MOST_CORRECTION = 2.0  # of Bartlett's, beyond which it is the prior that bounds the size


def critical(freedom: float, cutoff: float) -> float:
    """The value that χ² passes as rarely as one target passes the `cutoff`."""
    return float(chdtri(freedom, max(2 * ndtr(-cutoff), 1e-300)))


@dataclass(frozen=True, eq=False)
class JointTest:
    """A setting passes if its deviance is at most the `least` plus the `allowance`.

    Attributes
    ----------
    residuals : (n,) those of the closest fit
    least : the least deviance that a setting should have
    attainable : one that some setting surely has, which the region uses, so as to lose no match
    """

    errors: ErrorModel
    residuals: np.ndarray
    least: float
    attainable: float
    allowance: float
    cutoff: float

    @classmethod
    def of(
        cls,
        errors: ErrorModel,
        residuals: np.ndarray,
        deviances: tuple[float, float],
        parameters: int,
        cutoff: float,
    ) -> Self:
        """From the `least` and `attainable` deviances, and the number of parameters.

        Stated errors allow neither to be more than they could cause. So a model that fits badly
        first fails the misfit check, and only then loses its region.
        """
        array = errors.array
        count = len(array)
        allowance = critical(min(parameters, count), cutoff)
        if array.is_estimated:  # few readings give heavier tails, as in an F test (Bartlett 1937)
            allowance *= count / max(count - parameters / 2 - 1, count / _MOST_CORRECTION)
            return cls(errors, residuals, *deviances, allowance, cutoff)
        spare = count - parameters
        most = critical(spare, cutoff) * array.distribution.mean_deviance if spare > 0 else 0.0
        least, attainable = (min(own, errors.perfect + most) for own in deviances)
        return cls(errors, residuals, least, attainable, allowance, cutoff)

    @property
    def array(self) -> ArrayTarget:
        return self.errors.array

    def implausibility(self, deviance: np.ndarray, least: float) -> np.ndarray:
        """On the cutoff's scale, which it passes where the test fails."""
        return self.cutoff * np.sqrt(np.maximum(deviance - least, 0) / self.allowance)

    def deviance(self, y: np.ndarray) -> np.ndarray:
        """Of runs with the outputs `y` (runs, outputs); NaN for one that lacks a reading."""
        return self.errors.run_deviance(self.array.residuals(y[:, self.array.columns]))
