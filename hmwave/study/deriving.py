"""Working out a study's derived outputs from its stored runs, which they never change."""

from collections.abc import Iterator, Sequence

import numpy as np

from hmwave.axes.lookup import Mismatch
from hmwave.problem.grid import Grid
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.summaries import Value
from hmwave.study.reindexing import stored_series
from hmwave.study.store import Store


def stored_grids(
    store: Store, problem: Problem, name: str, ids: Sequence[int]
) -> Iterator[tuple[int, Grid]]:
    """Each run's series or grid as the study uses it, with gaps for `missing` values.

    A bare array has the coordinates of its observations.
    """
    target = problem.grids.get(name)
    for run_id, grid in stored_series(store, problem, name, ids):
        yield run_id, problem.no_value.blanked(target.labelled(grid) if target else grid)


class Derivation(dict[str, Value]):
    """One run's outputs and parameters by name, each read or worked out when it is first asked for.

    What the run lacks is a KeyError. `faults` says why a derived output does not suit its arrays.
    """

    def __init__(self, store: Store, problem: Problem, run: Run) -> None:
        self._store = store
        self._problem = problem
        self._run = run
        self.faults: dict[str, str] = {}

    def __missing__(self, name: str) -> Value:
        self[name] = self._derived(name) if name in self._problem.derived else self._given(name)
        return self[name]

    def _given(self, name: str) -> Value:
        run = self._run
        if name in run.series:
            return dict(stored_grids(self._store, self._problem, name, [run.id]))[run.id]
        number = run.parameters[name] if name in run.parameters else run.outputs[name]
        if isinstance(number, str) or (name in run.outputs and number in self._problem.no_value):
            raise KeyError(name)
        return np.float64(number)

    def _derived(self, name: str) -> Value:
        try:
            return self._problem.derived[name](self)
        except Mismatch as mismatch:
            self.faults[name] = f"The derived output '{name}' {mismatch}."
            raise KeyError(name) from None

    def result(self, name: str) -> Value:
        """A derived output, which is NaN if the run does not give it."""
        try:
            value = self[name]
        except KeyError:
            return np.float64(np.nan)
        return value if isinstance(value, Grid) or np.isfinite(value) else np.float64(np.nan)
