"""Replace this with your simulator: parameters by name in, outputs by name out."""

import math


def simulate(parameters: dict[str, float]) -> dict[str, float]:
    return {"flow": parameters["x1"] ** 2 + 1 - math.exp(-parameters["rate"])}
