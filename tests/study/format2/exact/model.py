import math


def simulate(p):
    if p["a"] < 0.03:
        raise ValueError("no flow")
    rate = 0.1 + 0.4 * p["b"] + (0.05 if p["soil"] == "sand" else 0)
    return {
        "y": math.exp(6 * p["a"] ** 2 + p["b"] - 1),
        "ridge": math.sin(7 * (p["a"] - p["b"]) + 0.5),
        "level": [(1.5 + p["a"]) * math.exp(-rate * day) for day in range(6)],
    }
