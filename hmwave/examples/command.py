"""A stand-alone program: `python model.py input.txt` throws a ball and writes results.json."""

import json
import math
import sys
from pathlib import Path

GRAVITY = 9.81  # m/s²
STEP = 1e-3  # s


def throw(speed: float, angle: float, drag: float) -> dict[str, float]:
    """How far and how high the ball goes, when the air slows it by `drag` × speed²."""
    x = y = height = 0.0
    u = speed * math.cos(math.radians(angle))
    v = speed * math.sin(math.radians(angle))
    while y >= 0:
        slowing = drag * math.hypot(u, v)
        u = u - STEP * slowing * u
        v = v - STEP * (slowing * v + GRAVITY)
        x = x + STEP * u
        y = y + STEP * v
        height = max(height, y)
    return {"distance": x - y * u / v, "height": height}


if __name__ == "__main__":
    lines = [line.split("=") for line in Path(sys.argv[1]).read_text().splitlines() if "=" in line]
    results = throw(**{name.strip(): float(value) for name, value in lines})
    print(f"landed after {results['distance']:.1f} m")
    Path("results.json").write_text(json.dumps(results))
