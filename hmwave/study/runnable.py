"""From points of the unit cube to settings that can be run, and have not been."""

import numpy as np
from scipy.spatial import KDTree

from hmwave.study.data import unit_inputs
from hmwave.study.state import State


def _key(point: np.ndarray) -> bytes:
    return (np.round(point, 12) + 0.0).tobytes()


class Runnable:
    """Integers are whole, controls are at field sites, and a table allows only its own rows."""

    def __init__(self, state: State) -> None:
        problem = state.problem
        self._space, self._field = problem.inputs, state.definition.field
        self._repeats = problem.emulator.noisy
        self._used = {_key(point) for point in unit_inputs(problem, state.runs)}
        self._rows: np.ndarray | None = None
        if problem.simulator.table:
            from hmwave.simulate.table import RunTable

            path = state.folder / problem.simulator.table
            rows = RunTable(path, self._space.names, problem.required_outputs).points
            with np.errstate(all="ignore"):
                unit = self._space.to_unit(rows)
            free = np.array([_key(point) not in self._used for point in unit])
            free &= (np.abs(unit - 0.5) <= 0.5 + 1e-9).all(axis=1)
            self._rows, self._tree = rows[free], KDTree(unit[free])

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The runnable point nearest to each, in order, without repeats."""
        if self._rows is None:
            points = self._space.snap(points)
        elif len(self._rows):
            points = self._tree.data[self._tree.query(points)[1]]
        else:
            return points[:0]
        first = {_key(point): row for row, point in reversed(list(enumerate(points)))}
        return points[
            sorted(r for key, r in first.items() if self._repeats or key not in self._used)
        ]

    def settings(self, points: np.ndarray) -> list[dict[str, float]]:
        """Runnable points in the user's units. Values from a table are kept to the last digit."""
        settings = self._space.settings(points)
        if self._rows is not None:
            exact = self._rows[self._tree.query(points)[1]]
        elif self._field is not None:
            sites = self._field.sites
            gaps, nearest = KDTree(sites).query(points[:, -sites.shape[1] :])
            exact = np.where(gaps[:, None] < 1e-9, self._field.controls[nearest], np.nan)
        else:
            return settings
        for setting, row in zip(settings, exact.tolist(), strict=True):
            for name, value in zip(self._space.names[-len(row) :], row, strict=True):
                if isinstance(setting[name], float) and not np.isnan(value):
                    setting[name] = value
        return settings
