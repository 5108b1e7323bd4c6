"""Field measurements, for a simulator with control variables."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FieldData:
    """m measurements of one output. A run's inputs are the parameters, then the controls.

    Attributes
    ----------
    controls : (m, controls) each measurement's site, in the user's units; sites may repeat
    sites : (m, controls) the same in the unit cube
    values, sd : (m,) the measurements, and the sd of each one's own error
    discrepancy : the sd of the simulator's error at a site, which its measurements share
    """

    controls: np.ndarray
    sites: np.ndarray
    values: np.ndarray
    sd: np.ndarray
    discrepancy: float = 0.0

    @property
    def spread(self) -> np.ndarray:
        """How far each measurement may be from the simulator."""
        return np.hypot(self.sd, self.discrepancy)
