"""Two more models of the kind that people use, each written from its published equations.

Each takes numbers or arrays. Their targets are their own outputs at a plausible setting.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import wrightomega

from case_studies.benchmarks.hard import integrate

Values = Mapping[str, Any]

_THERMAL_VOLTAGE = 0.025693  # kT/q at 25 °C
_CELLS = 60  # in series, as in a usual rooftop panel
_RECOVERED = 110.0  # mg/dl of glucose

PANEL = {
    "light_current": {"range": (5, 12)},
    "dark_current": {"range": (1e-12, 1e-5), "scale": "log"},
    "ideality": {"range": (0.9, 2)},
    "series": {"range": (0.01, 3), "scale": "log"},
    "shunt": {"range": (10, 5000), "scale": "log"},
}
PANEL_TRUTH = {
    "light_current": 8.9,
    "dark_current": 2e-9,
    "ideality": 1.1,
    "series": 0.35,
    "shunt": 300,
}


def panel(p: Values) -> Values:
    """A solar panel's data sheet, by the single-diode model (De Soto, Klein and Beckman 2006).

    The current solves I = L − D·(exp(u / a) − 1) − u / Rsh, where u = V + I·Rs. In dimmer light, L
    falls and Rsh rises in proportion. Lambert's W gives I explicitly (Jain and Kapoor 2004).
    """
    a = p["ideality"] * _CELLS * _THERMAL_VOLTAGE
    dark = p["dark_current"]
    series = p["series"]
    outputs = {}
    for name, sun in (("full", 1.0), ("dim", 0.2)):
        total = sun * p["light_current"] + dark
        shunt = p["shunt"] / sun
        # W(eˣ) is Wright's omega of x, which does not overflow.
        exponent = np.log(dark * shunt / a) + total * shunt / a
        open_circuit = total * shunt - a * wrightomega(exponent)
        volts = np.multiply.outer(np.linspace(0, 1, 200), open_circuit)
        width = a * (1 + series / shunt)
        omega = wrightomega(np.log(series * dark / width) + (series * total + volts) / width)
        current = (total - volts / shunt) / (1 + series / shunt) - a / series * omega
        outputs[f"current_{name}"] = current[0]
        outputs[f"voltage_{name}"] = open_circuit
        outputs[f"power_{name}"] = (volts * current).max(axis=0)
    return outputs


GLUCOSE = {
    "effectiveness": {"range": (0.002, 0.08)},
    "sensitivity": {"range": (1e-5, 3e-3), "scale": "log"},
    "action_rate": {"range": (0.003, 0.2), "scale": "log"},
    "bolus": {"range": (200, 400)},
    "basal": {"range": (70, 140)},
    "insulin_peak": {"range": (20, 400)},
    "clearance": {"range": (0.02, 0.3)},
}
GLUCOSE_TRUTH = {
    "effectiveness": 0.02,
    "sensitivity": 6e-4,
    "action_rate": 0.025,
    "bolus": 280,
    "basal": 92,
    "insulin_peak": 130,
    "clearance": 0.07,
}


def glucose(p: Values) -> Values:
    """A glucose tolerance test, by the minimal model (Bergman, Ider, Bowden and Cobelli 1979).

    G′ = Sg·(Gb − G) − X·G and X′ = p₂·(Si·I − X), where the insulin I above its basal level decays
    from a peak. `recovery` is when G first falls to 110 mg/dl, and NaN if not in three hours.
    """

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        level, action = state
        insulin = p["insulin_peak"] * np.exp(-p["clearance"] * t)
        uptake = p["effectiveness"] * (p["basal"] - level) - action * level
        return np.array([uptake, p["action_rate"] * (p["sensitivity"] * insulin - action)])

    step = 2
    start = np.array([p["bolus"], 0 * p["bolus"]], dtype=float)
    levels = {t: state[0] for t, state in integrate(slope, start, range(0, 181, step), step)}
    recovery = np.full(np.shape(p["bolus"]), np.nan)
    for t in reversed(range(step, 181, step)):  # so that the first crossing has the last word
        before = levels[t - step]
        crosses = (before > _RECOVERED) & (levels[t] <= _RECOVERED)
        when = t - step * (_RECOVERED - levels[t]) / np.where(crosses, before - levels[t], 1)
        recovery = np.where(crosses, when, recovery)
    return {f"G_{t}": levels[t] for t in (4, 16, 30, 80, 180)} | {"recovery": recovery}
