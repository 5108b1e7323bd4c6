"""An epidemic in 1,000 people whose immunity wanes, counted on days 10 and 25."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_STEPS_A_DAY = 4


def simulate(p: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Fourth-order Runge–Kutta. The parameters may be numbers or arrays."""

    def rates(state: np.ndarray) -> np.ndarray:
        s, i = state
        infections = p["b"] * s * i / 1000
        return np.array([p["w"] * (1000 - s - i) - infections, infections - p["g"] * i])

    state = np.multiply.outer([950.0, 50.0], np.ones_like(p["b"]))
    h = 1 / _STEPS_A_DAY
    outputs: dict[str, np.ndarray] = {}
    for day in range(1, 26):
        for _ in range(_STEPS_A_DAY):
            k1 = rates(state)
            k2 = rates(state + h / 2 * k1)
            k3 = rates(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(state + h * k3))
        if day in (10, 25):
            s, i = state
            outputs |= {f"S{day}": s, f"I{day}": i, f"R{day}": 1000 - s - i}
    return outputs
