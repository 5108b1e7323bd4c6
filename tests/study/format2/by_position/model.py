import numpy as np
import pandas as pd

TIME = np.arange(0, 10.5, 0.5)
NOONS = pd.date_range("2021-03-01 12:00", periods=3)


def simulate(p):
    return {
        "time": TIME,
        "q": 5 * np.exp(-p["rate"] * TIME),
        "peak": pd.Series([0, 100 * p["rate"], 0], NOONS),
    }
