"""A study file that is edited only in memory, for `what-if`."""

import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from hmwave.analyse.values import names_in
from hmwave.cores import one_blas_thread
from hmwave.errors import HmwaveWarning, InputError, suggest
from hmwave.match import building
from hmwave.match.wave import WaveFit
from hmwave.problem.definition import FILE, Definition
from hmwave.problem.problem import Problem
from hmwave.study import history, studyfile
from hmwave.study.workspace import Workspace
from hmwave.tables import listing, read_text

_KEYS = ("value", "sd", "discrepancy", "min", "max", "length", "distribution", "dispersion")
_MOST_SCALE = 1e6  # and the least is its inverse: beyond them, a variance loses its digits


class Supposition:
    """The arguments of `Study.what_if`, checked before anything is fitted.

    A scale, or the loss of a whole test, changes only the rule. Anything else is among the `edits`
    to the study file, in which None removes a target.
    """

    def __init__(
        self,
        workspace: Workspace,
        scale: float,
        without: str | Iterable[str],
        targets: Mapping[str, Mapping[str, Any]] | None,
    ) -> None:
        is_number = isinstance(scale, Real) and not isinstance(scale, bool)
        if not (is_number and math.isfinite(scale) and 1 / _MOST_SCALE <= scale <= _MOST_SCALE):
            raise InputError(f"scale must be a factor above 0, such as 2 or 0.5, not {scale!r}.")
        self.scale = float(scale)
        self._workspace = workspace
        problem = workspace.problem
        names = list(problem.targets)
        self._without = names_in(without, "without")
        self._edits: dict[str, Mapping[str, Any] | None] = dict(_checked(problem, targets or {}))
        for name in self._without:
            _check_target(problem, name)
            if name in self._edits:
                raise InputError(f"'{name}' is both changed and left out. Choose one.")
        if set(problem.grids) <= set(self._without) and problem.grids:
            self._without = [name for name in self._without if name not in problem.grids]
            self._without.append(problem.tested_as[problem.component_columns[0]])
        # One grid of several, or one reading of a series that is tested as a whole.
        joint = {name for a in problem.arrays if a.is_joint for name in np.take(names, a.columns)}
        parts = [name for name in self._without if name in joint or name in problem.grids]
        parts = [name for name in parts if name not in problem.stated_targets]
        self._edits |= dict.fromkeys(parts)
        self._without = [name for name in self._without if name not in parts]
        self._definition = self._edited() if self._edits else None

    def _edited(self) -> Definition:
        workspace = self._workspace
        path = workspace.folder / FILE
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HmwaveWarning)  # they were given when it was first read
            try:
                written = studyfile.parse(read_text(path), path, edits=self._edits)
            except InputError as error:
                raise InputError(str(error).replace(f"{path}: ", "With that change, ")) from None
        return history.in_the_light_of(written, workspace.runs, workspace.store)

    def fit(self, today: WaveFit) -> WaveFit:
        """For the edited study file, with all that `today`'s emulators have learned."""
        if not self._definition:
            return today
        workspace = self._workspace
        problem = self._definition.problem
        ids = [run.id for run in (*today.training.runs, *today.training.failed)]
        stored = history.with_earlier_values(problem, workspace.store.runs(sorted(ids)))
        runs = history.as_used(problem, stored, workspace.store)
        given = self._definition, runs, today.wave, workspace.grids, workspace.progress
        with one_blas_thread():
            return building.compute(*given, stored=building.encode(today), hurry=True)

    def columns_left_out(self, problem: Problem) -> list[int]:
        names = list(problem.targets)
        stated = problem.stated_targets
        columns = (stated.get(name) or [names.index(name)] for name in self._without)
        return sorted(set().union(*columns))


def _check_target(problem: Problem, name: str) -> None:
    stated = [*problem.stated_targets, *problem.grids]
    if name not in (*stated, *problem.targets) or name in problem.components:
        known = [*stated, *(own for own in problem.targets if own not in problem.components)]
        hint = suggest(name, known) or f" Its targets are {listing(list(dict.fromkeys(stated)))}."
        raise InputError(f"The study has no target {name!r}.{hint}")


def _checked(
    problem: Problem, targets: Mapping[str, Mapping[str, Any]]
) -> Mapping[str, Mapping[str, Any]]:
    if not (isinstance(targets, Mapping) and all(isinstance(v, Mapping) for v in targets.values())):
        raise InputError('targets must give new keys by target, as in {"y": {"sd": 1}}.')
    for name, keys in targets.items():
        _check_target(problem, str(name))
        is_of_grids = problem.stated_targets.get(name) == problem.component_columns
        if is_of_grids and name not in problem.grids:
            raise InputError(f"Change one grid at a time: {listing(list(problem.grids))}.")
        for key in keys:
            if key not in _KEYS:
                hint = suggest(str(key), _KEYS) or f" It can change {listing(_KEYS)}."
                raise InputError(f"`what-if` cannot change a target's {key!r}.{hint}")
        if "sd" in keys and problem.errors.covariance:
            raise InputError(
                f"The sd of '{name}' comes from the covariance in {problem.errors.covariance}. "
                "Change its discrepancy, or scale all the spreads."
            )
    return {name: keys for name, keys in targets.items() if keys}
