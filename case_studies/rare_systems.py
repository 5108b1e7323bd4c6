"""The three simulators of Blanchard and Sapsis (2021, section 4), with their input distributions.

Each function takes a sequence of inputs, which may be numbers or arrays. Plain arithmetic keeps
one run quick, and many runs vectorised.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hmwave.examples import borehole as borehole_example

State = Sequence[Any]

DURATION, STEPS = 25.0, 200  # of the oscillator
HORIZON, STEP = 50.0, 0.04  # of the bursting system
_ESCAPE = 4.0  # the x⁶ term blows up the few orbits that get this far


@dataclass(frozen=True)
class System:
    """A simulator, the study's [parameters], and the variance of the noise that may be added.

    The tails come mostly from the first `leading` parameters, which have normal priors.
    """

    function: Callable[[State], Any]
    parameters: dict[str, dict[str, Any]]
    leading: int
    noise: float = 1e-3


def _normal(sd: float, reach: float) -> dict[str, Any]:
    return {"range": [-reach * sd, reach * sd], "prior": "normal", "mean": 0.0, "sd": sd}


def _runge_kutta(
    slope: Callable[[int, Any, Any, Any], State], state: State, h: float, steps: int
) -> Iterator[State]:
    """Classical fourth-order steps in three variables. `slope` is told the time in half steps."""
    (x, y, z), half, sixth = state, h / 2, h / 6
    for time in range(0, 2 * steps, 2):
        a1, b1, c1 = slope(time, x, y, z)
        a2, b2, c2 = slope(time + 1, x + half * a1, y + half * b1, z + half * c1)
        a3, b3, c3 = slope(time + 1, x + half * a2, y + half * b2, z + half * c2)
        a4, b4, c4 = slope(time + 2, x + h * a3, y + h * b3, z + h * c3)
        x = x + sixth * (a1 + 2 * (a2 + a3) + a4)
        y = y + sixth * (b1 + 2 * (b2 + b3) + b4)
        z = z + sixth * (c1 + 2 * (c2 + c3) + c4)
        yield x, y, z


@cache
def forcing_modes() -> np.ndarray:
    """The forcing's first ten Karhunen–Loève modes times their sd, at every half step."""
    t = np.linspace(0, DURATION, 2 * STEPS + 1)
    values, vectors = np.linalg.eigh(0.1 * np.exp(-((t[:, None] - t) ** 2) / (2 * 4.0**2)))
    modes = vectors[:, :-11:-1] * np.sqrt(values[:-11:-1])
    return modes * np.sign(modes[0])


def mean_displacement(scores: State) -> Any:
    """The oscillator 4.2 to 4.5, from rest, with a restoring force that is odd in u."""
    series = forcing_modes()[:, : len(scores)] @ np.array(scores)
    forcing = series.tolist() if series.ndim == 1 else series

    def slope(time: int, u: Any, v: Any, _integral: Any) -> State:
        linear = (abs(u + 0.5) - abs(u - 0.5)) / 2
        beyond = u - (abs(u + 1.5) - abs(u - 1.5)) / 2
        return v, forcing[time] - 1.5 * v - linear - 0.1 * beyond * beyond * beyond, u

    for state in _runge_kutta(slope, (0.0, 0.0, 0.0), DURATION / STEPS, STEPS):
        integral = state[2]
    return integral / DURATION


def oscillator(dimension: int) -> System:
    return System(mean_displacement, {f"x{i + 1}": _normal(1, 6) for i in range(dimension)}, 2)


def borehole() -> System:
    """Table 4.1. The noise is about a thousandth of the flow's variance."""
    parameters: dict[str, dict[str, Any]] = {
        "rw": {"range": [0.05, 0.15], "prior": "normal", "mean": 0.1, "sd": 0.0161812},
        "r": {"range": [100, 50000], "scale": "log", "prior": "lognormal"}
        | {"mean": 7.71, "sd": 1.0056},
        "Tu": {"range": [63070, 115600]},
        "Hu": {"range": [990, 1110]},
        "Tl": {"range": [63.1, 116]},
        "Hl": {"range": [700, 820]},
        "L": {"range": [1120, 1680]},
        "Kw": {"range": [9855, 12045]},
    }

    def flow(inputs: State) -> Any:
        return borehole_example.simulate(dict(zip(parameters, inputs, strict=True)))["flow"]

    return System(flow, parameters, 1, noise=1.0)


def bursting_slope(_time: Any, x: Any, y: Any, z: Any) -> State:
    """System 4.9 as printed. An orbit that escapes stops."""
    alpha, omega, live = 0.02, 6.283185307179586, x * x + y * y < _ESCAPE**2
    square, product = x * x, x * y
    return (
        live * (alpha * (x + square * square * square) + omega * (y + 2 * product) + 5 * z * z),
        live * (alpha * (y + 6 * product) - omega * (x + square)),
        live * (-0.1 - 0.8 * x) * z,
    )


def danger(state: State) -> Any:
    """The highest z within the horizon (4.8)."""
    highest = state[2]
    for _, _, z in _runge_kutta(bursting_slope, state, STEP, round(HORIZON / STEP)):
        highest = highest + (z > highest) * (z - highest)
    return highest


@cache
def attractor() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orbit of 2,000 time units, its principal axes as rows, and the sd along each."""
    orbit = np.array(list(_runge_kutta(bursting_slope, (0, 0.01, 0.01), STEP, round(2000 / STEP))))
    variances, vectors = np.linalg.eigh(np.cov(orbit.T))
    axes = vectors.T[::-1]
    return orbit, axes * np.sign(axes.diagonal())[:, None], np.sqrt(variances[::-1])


def bursting(dimension: int) -> System:
    """The danger by principal component, out to 5 sd, with dummy parameters after the third."""
    orbit, axes, sds = attractor()
    centre = orbit.mean(axis=0)

    def function(scores: State) -> Any:
        state = (centre + np.array(scores[:3]).T @ axes).T
        return danger(state.tolist() if state.ndim == 1 else list(state))

    parameters = {f"pc{i + 1}": _normal(float(sd), 5) for i, sd in enumerate(sds)}
    dummies = {f"dummy{i}": _normal(1, 0.2) for i in range(4, dimension + 1)}
    return System(function, parameters | dummies, 3)
