"""From points of the unit cube to settings that can be run, and have not been."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from hmwave.fit.training import unit_inputs
from hmwave.match.coverage import design_size
from hmwave.problem.definition import Definition
from hmwave.problem.run import Run, Setting


def _keys(points: np.ndarray) -> list[bytes]:
    """One for each point, which it shares with points that differ only by rounding."""
    return [row.tobytes() for row in points.round(12) + 0.0]  # adding zero turns -0.0 into 0.0


class Runnable:
    """Integers are whole, controls are at field sites, and a table allows only its own `rows`.

    Attributes
    ----------
    tried, pending, failed : (·, d) all runs so far, and those of them with these statuses
    design_size : how many evenly spread runs explore the box
    """

    def __init__(
        self, definition: Definition, runs: Sequence[Run], rows: np.ndarray | None
    ) -> None:
        problem = definition.problem
        self._space = problem.inputs
        self._field = definition.field
        self._repeats = problem.emulator.noisy
        self._rows = rows
        if any(self._space.kinds) or self._space.fixed:
            runs = [run for run in runs if self._space.holds(run.parameters)]
        self.tried = unit_inputs(problem, runs)
        statuses = np.array([r.status for r in runs], str)
        self.pending = self.tried[statuses == "pending"]
        self.failed = self.tried[statuses == "failed"]
        self._used = dict(zip(_keys(self.tried), (run.parameters for run in runs), strict=True))
        self.design_size = design_size(self._space, runs)
        if rows is not None:
            with np.errstate(all="ignore"):
                unit = self._space.to_unit(rows)
            free = self._space.admits(unit) & [key not in self._used for key in _keys(unit)]
            self._rows = rows[free]
            self._tree = KDTree(unit[free])

    @property
    def covers_box(self) -> bool:
        """Whether every setting has been run, so that another run would tell nothing."""
        if self._repeats or len(self._used) < self._space.size:
            return False
        inside = self.tried[self._space.admits(self.tried)]
        whole = inside[np.isclose(self._space.snap(inside), inside, atol=1e-12).all(axis=1)]
        return len(set(_keys(whole))) >= self._space.size

    def _at_sites(self, points: np.ndarray) -> np.ndarray:
        if self._field is None or not len(points):
            return points
        sites = self._field.sites
        nearest = KDTree(sites).query(points[:, -sites.shape[1] :])[1]
        return np.hstack([points[:, : -sites.shape[1]], sites[nearest]])

    def nearest(self, points: np.ndarray, replicates: bool = False) -> np.ndarray:
        """The runnable point nearest to each, in order, with no repeats unless `replicates`."""
        if self._rows is None:
            points = self._at_sites(self._space.snap(points[self._space.admits(points)]))
        elif len(self._rows):
            points = self._tree.data[self._tree.query(points)[1]]
        else:
            return points[:0]
        if replicates:
            return points
        first = {key: row for row, key in reversed(list(enumerate(_keys(points))))}
        rows = [row for key, row in first.items() if self._repeats or key not in self._used]
        return points[sorted(rows)]

    def settings(self, points: np.ndarray) -> list[dict[str, Setting]]:
        """Runnable points in the user's units. Tables' and replicates' values keep every digit."""
        fresh = self._fresh_settings(points)
        return [
            dict(self._used.get(key, new)) for key, new in zip(_keys(points), fresh, strict=True)
        ]

    def _fresh_settings(self, points: np.ndarray) -> list[dict[str, Setting]]:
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
                if (
                    not self._space.every[name].integer
                    and name not in self._space.fixed
                    and not np.isnan(value)
                ):
                    setting[name] = value
        return settings
