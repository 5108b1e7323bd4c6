"""A table of runs made earlier, standing in for the simulator."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hmwave.errors import InputError
from hmwave.tables import MAX_POINTS, read_table


class RunTable:
    """Answers with the outputs of the nearest row. `points` is (rows, inputs), in user units."""

    def __init__(self, path: Path, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        table = read_table(path, [*inputs, *outputs], max_rows=MAX_POINTS)
        self._inputs, self._outputs = list(inputs), list(outputs)
        self.points = table.numbers(self._inputs)
        self._values = table.numbers(self._outputs, missing_ok=True)
        if not len(self.points):
            raise InputError(f"{path} has no rows, so it cannot stand in for a simulator.")
        self._spans = np.ptp(self.points, axis=0)
        self._spans[self._spans == 0] = 1

    def __call__(self, parameters: Mapping[str, float]) -> dict[str, float]:
        point = [parameters[name] for name in self._inputs]
        row = np.argmin(np.square((self.points - point) / self._spans).sum(axis=1))
        return dict(zip(self._outputs, self._values[row].tolist(), strict=True))
