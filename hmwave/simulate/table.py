"""A table of runs made earlier, standing in for the simulator."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.run import Setting
from hmwave.problem.space import Space
from hmwave.tables import MAX_POINTS, read_table, unfixed_values, without_summaries


class RunTable:
    """Answers with the outputs of the nearest row. `points` is (rows, axes), in user units.

    Rows in which a fixed parameter has another value are left out.
    """

    def __init__(self, path: Path, space: Space, outputs: Sequence[str]) -> None:
        wanted = [*space.every, *outputs]
        table = without_summaries(read_table(path, wanted, max_rows=MAX_POINTS), wanted)
        self._axes = dict(zip(space.names, space.parameters, strict=True))
        self._outputs = list(outputs)
        points = space.from_unit(np.zeros((len(table), space.dimension)))
        kept = np.ones(len(table), bool)
        points[:, space.varied] = table.settings(space.words)
        kept[list(unfixed_values(table, space.fixed))] = False
        self.points = points[kept]
        self._values = table.numbers(self._outputs, missing_ok=True)[kept]
        if not len(self.points):
            raise InputError(
                f"{path} has no rows{' with the fixed values' * bool(len(table))}, so it cannot "
                "stand in for a simulator."
            )
        self._spans = np.ptp(self.points, axis=0)
        self._spans[self._spans == 0] = 1

    def __call__(self, parameters: Mapping[str, Setting]) -> dict[str, float]:
        point = [parameter.number(parameters[name]) for name, parameter in self._axes.items()]
        row = np.argmin(np.square((self.points - point) / self._spans).sum(axis=1))
        return dict(zip(self._outputs, self._values[row].tolist(), strict=True))
