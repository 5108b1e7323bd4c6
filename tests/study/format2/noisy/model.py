import random


def simulate(p, seed):
    scatter = 0.03 + 0.1 * p["a"]
    return {"y": 2 * p["a"] + p["b"] ** 2 + scatter * random.Random(seed).gauss(0, 1)}
