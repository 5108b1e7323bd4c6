import math


def simulate(p):
    if p["a"] < 0.1:
        raise ValueError("no flow")
    return {"y": math.exp(3 * p["a"] ** 2) + math.sin(p["n"]) / 4, "z": p["rate"] * p["a"]}
