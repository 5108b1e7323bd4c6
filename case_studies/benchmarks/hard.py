"""Simulators that are steep, many-parametered or kinked. Each takes numbers or arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

Values = Mapping[str, Any]


def _stacked(p: Values, names: Sequence[str]) -> np.ndarray:
    return np.stack([np.asarray(p[name], dtype=float) for name in names], axis=-1)


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{i + 1}" for i in range(count)]


def integrate(
    slope: Callable[[float, np.ndarray], np.ndarray],
    state: np.ndarray,
    times: Sequence[int],
    step: float,
) -> Iterator[tuple[int, np.ndarray]]:
    """The state at each of `times`, by the classical Runge–Kutta scheme."""
    done = 0
    for time in times:
        for t in step * np.arange(done, done := round(time / step)):
            a = slope(t, state)
            b = slope(t + step / 2, state + step / 2 * a)
            c = slope(t + step / 2, state + step / 2 * b)
            state = state + step / 6 * (a + 2 * b + 2 * c + slope(t + step, state + step * c))
        yield time, state


def kinetics(p: Values) -> Values:
    """A dose decays into B, which decays into C or is lost. The rates span decades."""
    uptake, loss = p["k1"], p["k2"] + p["k3"]
    outputs = {}
    for t in (0.25, 1, 4, 12):
        gap = np.maximum(np.abs(uptake - loss), 1e-12)
        b = p["D"] * uptake * np.exp(-np.minimum(uptake, loss) * t) * -np.expm1(-gap * t) / gap
        outputs[f"B_{t}"] = b / p["V"]
        if t >= 4:
            outputs[f"C_{t}"] = p["k2"] / loss * (-p["D"] * np.expm1(-uptake * t) - b)
    return outputs


def ridge(p: Values) -> Values:
    """Thirty parameters that act only through three combinations of them all."""
    weights = np.cos(np.outer(np.arange(1, 31), [0.7, 1.9, 2.6]) + np.arange(3)) / np.sqrt(5)
    u, v, w = (_stacked(p, numbered("x", 30)) @ weights).T
    return {"f": np.tanh(u) + 0.3 * v**2, "g": np.sin(1.5 * v) + 0.5 * u * w}


def cycles(p: Values) -> Values:
    """Hares and lynxes (Lotka and Volterra), whose phase drifts with every parameter."""

    def slope(_: float, logs: np.ndarray) -> np.ndarray:
        hares, lynxes = np.exp(logs)
        return np.array([p["a"] - p["b"] * lynxes, p["d"] * hares - p["c"]])

    start = np.multiply.outer(np.log([30, 4]), np.ones_like(p["a"]))
    return {
        f"{name}_{t}": np.exp(value)
        for t, logs in integrate(slope, start, (3, 6, 9, 12, 15), 0.125)
        for name, value in zip("HL", logs, strict=True)
    }


def aquifer(p: Values) -> Values:
    """Heads under steady recharge, through twenty zones of unknown log conductivity."""
    resistance = np.exp(-_stacked(p, numbered("x", 20))) / 20
    total = np.cumsum(resistance, axis=-1)
    recharged = np.cumsum(4 * resistance * (np.arange(20) + 0.5) / 20, axis=-1)
    heads = 1 - recharged + (recharged[..., -1:] - 1) * total / total[..., -1:]
    return {f"h{i}": heads[..., 2 * i - 1] for i in range(1, 10)}


def robot(p: Values) -> Values:
    """The reach of a plane arm with four joints."""
    angles = np.cumsum(_stacked(p, numbered("angle", 4)), axis=-1)
    return {"reach": np.abs((_stacked(p, numbered("length", 4)) * np.exp(1j * angles)).sum(-1))}


def seirs(p: Values, times: Sequence[int] = (25, 40, 100, 200, 300, 350)) -> Values:
    """An epidemic with births, waning immunity and a contact rate that changes twice."""

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        s, e, i, r = state
        early, late = min(t / 100, 1), min(max(t - 100, 0) / 80, 1)
        beta = (1 - early) * p["beta1"] + (early - late) * p["beta2"] + late * p["beta3"]
        everyone = s + e + i + r
        infected, ill = beta * s * i / everyone, p["epsilon"] * e
        cured, waned = p["gamma"] * i, p["omega"] * r
        flows = [p["b"] * everyone - infected + waned, infected - ill, ill - cured - p["alpha"] * i]
        return np.array([*flows, cured - waned]) - p["mu"] * state

    start = np.multiply.outer([900.0, 100, 0, 0], np.ones_like(p["b"]))
    return {
        f"{name}_{t}": value
        for t, state in integrate(slope, start, times, 2.5)
        for name, value in zip("IR", state[2:], strict=True)
    }


def binding(p: Values) -> Values:
    """The share of receptors that a drug holds against a rival: outputs that stick at 0 and 1."""
    resistance = p["K"] * (1 + p["rival"] / p["Ki"])
    return {
        f"bound_{dose}": 1 / (1 + (resistance / (dose * p["free"])) ** p["hill"])
        for dose in (1, 4, 16)
    }


def resonance(p: Values) -> Values:
    """A mass on a spring with an absorber, shaken at three frequencies: sharp, slanted peaks."""
    outputs = {}
    for omega in (0.8, 1.3, 2.0):
        link = p["k2"] + 1j * omega * p["c2"]
        absorber = link * p["m2"] * omega**2 / (link - p["m2"] * omega**2)
        stiffness = p["k1"] + 1j * omega * p["c1"] - p["m1"] * omega**2 - absorber
        outputs[f"swing_{omega}"] = 1 / np.abs(stiffness)
    return outputs


def bucket(p: Values) -> Values:
    """Rain fills a soil store that spills into a river: thresholds, and outputs that stay at 0."""
    days = np.arange(60)
    soil, river, flows = p["start"] * p["capacity"], 0 * p["start"], []
    for rain in 30 * np.maximum(np.sin(0.9 * days) * np.sin(0.23 * days + 1), 0) ** 2:
        soil = soil + p["gauge"] * rain
        spill = np.maximum(soil - p["capacity"], 0)
        soil = np.maximum((soil - spill) * (1 - p["seepage"]) - p["evaporation"], 0)
        flows.append(p["release"] * (river + spill))
        river = river + spill - flows[-1]
    return {"runoff": np.sum(flows, axis=0), "peak": np.max(flows, axis=0), "soil": soil}


def beacon(p: Values) -> Values:
    """The power from a transmitter at five receivers on the ground.

    They cannot tell above from below, nor the current's sign, so the region has four parts.
    """
    receivers = [(0.1, 0.1), (0.9, 0.2), (0.5, 0.5), (0.2, 0.9), (0.8, 0.8)]
    return {
        f"power_{i}": p["current"] ** 2
        / (0.3 + (p["east"] - east) ** 2 + (p["north"] - north) ** 2 + p["height"] ** 2)
        for i, (east, north) in enumerate(receivers, start=1)
    }
