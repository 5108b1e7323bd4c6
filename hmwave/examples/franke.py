"""Franke's (1979) function: three peaks and a dip on the unit square."""

import numpy as np


def franke(x1: np.ndarray | float, x2: np.ndarray | float) -> np.ndarray:
    a = 9 * x1
    b = 9 * x2
    return (
        0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def simulate(parameters: dict[str, float]) -> dict[str, float]:
    return {"f": float(franke(parameters["x1"], parameters["x2"]))}
