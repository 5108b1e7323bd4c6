"""A table of runs made earlier, standing in for the simulator."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hmwave.errors import InputError
from hmwave.problem.parameters import spelt
from hmwave.problem.run import Setting
from hmwave.problem.space import Space
from hmwave.tables import MAX_POINTS, name_key, read_table, without_summaries


class RunTable:
    """Answers with the outputs of the nearest row. `points` is (rows, axes), in user units.

    Rows in which a fixed parameter has another value are left out.
    """

    def __init__(self, path: Path, space: Space, outputs: Sequence[str]) -> None:
        table = read_table(path, [*space.every, *outputs], max_rows=MAX_POINTS)
        table = without_summaries(table, [*space.every, *outputs])
        self._axes = dict(zip(space.names, space.parameters, strict=True))
        self._outputs = list(outputs)
        points = space.from_unit(np.zeros((len(table), space.dimension)))
        kept = np.ones(len(table), bool)
        points[:, space.varied] = table.settings(space.words)
        for name, value in space.fixed.items():
            if table.has(name) and isinstance(value, str | bool):
                kept &= [name_key(text) == name_key(spelt(value)) for text in table.texts(name)]
            elif table.has(name):
                kept &= np.isclose(table.numbers([name])[:, 0], value, atol=0)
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
