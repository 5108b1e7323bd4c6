"""Steady flow through a borehole between two aquifers (Harper and Gupta 1983)."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def simulate(p: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The parameters may be numbers or arrays."""
    spread = np.log(p["r"] / p["rw"])
    bracket = 1 + 2 * p["L"] * p["Tu"] / (spread * p["rw"] ** 2 * p["Kw"]) + p["Tu"] / p["Tl"]
    return {"flow": 2 * np.pi * p["Tu"] * (p["Hu"] - p["Hl"]) / (spread * bracket)}
