"""An IC-style fault model: water drives oil through a layered reservoir cut by one fault.

The outline is that of the Imperial College fault model (Tavassoli, Carter and King, 2005), but the
values are not its own, so neither are the rates. The section has 100 × 12 cells. Poor and good sand
alternate in six layers, and the right half is thrown down by `h`. An injector in the first column
and a producer in the last hold their pressures for 36 months.

Both fluids are incompressible. The scheme is finite volumes with two-point fluxes: implicit in
pressure, explicit in saturation, each fluid taken from upstream. Units are feet, psi, mD, cP,
barrels and days.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import solveh_banded
from scipy.sparse import csr_array

COLUMNS = 100
ROWS = 12
WIDTH, BREADTH = 10.0, 1000.0  # of a cell
THICKNESS = np.repeat(np.linspace(12.5, 7.5, 6) / 2, 2)  # of each row, from the top
GOOD = np.arange(ROWS) // 2 % 2 == 1  # the rows of good sand
POROSITY = np.where(GOOD, 0.30, 0.15)
WATER_VISCOSITY = 0.5
OIL_VISCOSITY = 2.0
WATER_GRADIENT, OIL_GRADIENT = 62.4 / 144, 50 / 144  # psi a foot
MOBILE = 0.6  # the water saturation runs from 0.2 to 0.8
INJECTOR_PRESSURE, PRODUCER_PRESSURE = 9000.0, 7000.0  # at the top of the left half
WELL_RADIUS = 0.25
MONTH = 30.4375
SOLVES = 2  # of the pressure, each month

DARCY = 0.001127  # barrels a day through 1 ft², at 1 mD, 1 cP and 1 psi a foot
BARREL = 5.614583  # ft³
INJECTOR, PRODUCER = slice(ROWS), slice(-ROWS, None)  # cells are numbered down each column


def simulate(parameters: Mapping[str, float]) -> dict[str, float]:
    """Three rates in barrels a day, from the throw `h` and the sands' permeabilities."""
    reservoir = Reservoir(parameters["h"], parameters["k_good"], parameters["k_poor"])
    reservoir.advance(months=24)
    oil_24 = reservoir.oil_rate
    reservoir.advance(months=12)
    return {
        "oil_24": oil_24,
        "oil_36": reservoir.oil_rate,
        "injection_36": reservoir.injection_rate,
    }


def mobilities(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Relative permeability over viscosity, for water and for oil, at s = (Sw − 0.2) / 0.6."""
    return (0.4 / WATER_VISCOSITY) * s**2, (1 / OIL_VISCOSITY) * (1 - s) ** 2


def water_share(s: np.ndarray) -> np.ndarray:
    """The fractional flow of water."""
    water, oil = mobilities(s)
    return water / (water + oil)


def faces(h: float, k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each face's two cells and its transmissibility, given each row's permeability."""
    cell = np.arange(COLUMNS * ROWS).reshape(COLUMNS, ROWS)
    bottom = np.cumsum(THICKNESS)
    top = bottom - THICKNESS
    overlap = np.minimum.outer(bottom, bottom + h) - np.maximum.outer(top, top + h)
    left, right = np.nonzero(overlap > 0)
    fault = COLUMNS // 2 - 1
    unbroken = np.delete(cell[:-1], fault, axis=0)
    resistance = THICKNESS / (2 * k)
    across = overlap[left, right] / WIDTH * 2 / (1 / k[left] + 1 / k[right])
    down = np.tile(WIDTH / (resistance[:-1] + resistance[1:]), COLUMNS)
    along = np.tile(k * THICKNESS / WIDTH, COLUMNS - 2)
    first = np.concatenate([cell[fault, left], cell[:, :-1], unbroken], axis=None)
    second = np.concatenate([cell[fault + 1, right], cell[:, 1:], unbroken + ROWS], axis=None)
    return first, second, DARCY * BREADTH * np.concatenate([across, down, along])


class Reservoir:
    """The section's state: `s` in each cell, the flows it gives, and the barrels moved so far."""

    def __init__(self, h: float, k_good: float, k_poor: float) -> None:
        if not all(0 <= value < np.inf for value in (h, k_good, k_poor)):
            raise ValueError(f"h, k_good and k_poor must be 0 or more: {h}, {k_good}, {k_poor}")
        k = np.maximum(np.where(GOOD, k_good, k_poor), 1e-6)  # sealed cells would have no pressure
        self.depth = np.tile(np.cumsum(THICKNESS) - THICKNESS / 2, COLUMNS)
        self.depth[COLUMNS // 2 * ROWS :] += h
        self.capacity = np.tile(MOBILE * POROSITY * THICKNESS * WIDTH * BREADTH / BARREL, COLUMNS)
        peaceman_radius = 0.14 * np.hypot(WIDTH, BREADTH)
        self.well_index = DARCY * 2 * np.pi * k * THICKNESS / np.log(peaceman_radius / WELL_RADIUS)

        # A face's flow counts from its upper cell to its lower, or from left to right if level.
        first, second, self.transmissibility = faces(h, k)
        descent = self.depth[second] - self.depth[first]
        self.sides = np.where(descent >= 0, [first, second], [second, first])
        self.upper, self.lower = self.sides
        self.head = self.transmissibility * np.abs(descent)
        self.buoyancy = (WATER_GRADIENT - OIL_GRADIENT) * self.head
        places = self.sides.ravel(), np.tile(np.arange(len(first)), 2)
        self.inflow = csr_array((np.repeat([-1.0, 1.0], len(first)), places))  # faces to cells

        self.s = np.zeros(COLUMNS * ROWS)
        self.flow = np.zeros(len(first))
        self.water_injected = self.oil_produced = 0.0
        self._solve_pressure()

    @property
    def oil_rate(self) -> float:
        return float(self.produced @ (1 - water_share(self.s[PRODUCER])))

    @property
    def injection_rate(self) -> float:
        return float(self.injected.sum())

    def advance(self, months: int) -> None:
        for _ in range(months * SOLVES):
            self._move_water(MONTH / SOLVES)
            self._solve_pressure()

    def _upstream(self, water: np.ndarray, oil: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each fluid's mobility at each face, from the cell it leaves. They may pass each other."""
        above = water[self.upper]
        below = oil[self.lower]
        return (
            np.where(self.flow > -self.buoyancy * below, above, water[self.lower]),
            np.where(self.flow > self.buoyancy * above, oil[self.upper], below),
        )

    def _solve_pressure(self) -> None:
        """Find the total flows through faces and wells that leave every cell's volume unchanged."""
        water, oil = mobilities(self.s)
        into, out_of = (self.well_index * (water + oil)[well] for well in (INJECTOR, PRODUCER))
        cut = self.well_index @ water[PRODUCER] / out_of.sum()
        mixed_gradient = cut * WATER_GRADIENT + (1 - cut) * OIL_GRADIENT
        injector = INJECTOR_PRESSURE + WATER_GRADIENT * self.depth[INJECTOR]
        producer = PRODUCER_PRESSURE + mixed_gradient * self.depth[PRODUCER]
        water, oil = self._upstream(water, oil)
        conductance = self.transmissibility * (water + oil)
        falling = self.head * (water * WATER_GRADIENT + oil * OIL_GRADIENT)

        upper = self.upper
        lower = self.lower
        bands = np.zeros((ROWS + 1, len(self.s)), order="F")
        bands[np.abs(upper - lower), np.minimum(upper, lower)] = -conductance
        bands[0] = np.bincount(self.sides.ravel(), np.tile(conductance, 2))
        bands[0, INJECTOR] += into
        bands[0, PRODUCER] += out_of
        sources = self.inflow @ falling
        sources[INJECTOR] += into * injector
        sources[PRODUCER] += out_of * producer
        pressure = solveh_banded(bands, sources, overwrite_ab=True, lower=True, check_finite=False)

        self.flow = conductance * (pressure[upper] - pressure[lower]) + falling
        self.injected = into * (injector - pressure[INJECTOR])
        self.produced = out_of * (pressure[PRODUCER] - producer)

    def _move_water(self, days: float) -> None:
        """Carry water with the total flow, and let it sink through the oil, in stable steps."""
        steps = int(np.ceil(days / self._stable_step()))
        step = days / steps
        entering, leaving = np.zeros((2, len(self.s)))
        entering[INJECTOR] = np.maximum(self.injected, 0)
        leaving[INJECTOR] = np.maximum(-self.injected, 0)  # backflow, where the fault seals
        leaving[PRODUCER] = self.produced
        for _ in range(steps):
            water, oil = mobilities(self.s)
            share = water / (water + oil)
            water, oil = self._upstream(water, oil)
            gain = self.inflow @ (water * (self.flow + self.buoyancy * oil) / (water + oil))
            self.s += step * (gain + entering - leaving * share) / self.capacity
            self.oil_produced += step * (leaving @ (1 - share))
        self.water_injected += days * entering.sum()

    def _stable_step(self) -> float:
        """The Courant limit in days: no wave, carried or sinking, crosses a whole cell."""
        s = np.linspace(0, 1, 101)
        share = water_share(s)
        carried, sinking = np.diff([share, share * mobilities(s)[1]]).max(axis=1) / s[1]
        face_speed = carried * np.abs(self.flow) / 2 + sinking * self.buoyancy
        speed = np.bincount(self.sides.ravel(), np.tile(face_speed, 2))
        speed[INJECTOR] += carried * np.abs(self.injected) / 2
        speed[PRODUCER] += carried * np.abs(self.produced) / 2
        return float(np.min(self.capacity / speed))
