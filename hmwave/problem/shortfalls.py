"""Why a run's outputs cannot be compared with the observations."""

from collections.abc import Collection, Mapping

import numpy as np

from hmwave.errors import suggest
from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import label

_HINTED = 5  # names for which a near one is sought, which is slow among thousands


def series_faults(problem: Problem, run: Run, unreadable: Mapping[str, str]) -> dict[str, str]:
    """By output, why a run that has just ended lacks what a target needs, where a series is why.

    `unreadable` says what is wrong with those of its outputs that could not be stored.
    """
    faults = {
        name: f"'{name}' {unreadable[name]}."
        for name in [*problem.points, *problem.output_names]
        if name in unreadable
    }
    for name in run.unsaved.keys() & problem.targets.keys():
        faults[name] = f"'{name}' is a series, but its target is one number. Give the target `at`."
    for name, wanted in problem.points.items():
        needed = np.array([point not in run.outputs for point in wanted.names])
        if name in run.outputs and needed.any():
            faults[name] = f"'{name}' is one number, but its target is a series. Return them all."
        if not (series := run.unsaved.get(name)):
            continue
        if (wanted.dated != series.dated)[needed].any():
            own, theirs = ("dates", "numbers")[:: 1 if series.dated else -1]
            faults[name] = (
                f"The index of '{name}' holds {own}, but its target's {theirs}. Use one kind."
            )
            continue
        beyond = (
            needed
            & np.isnan(wanted.read(series))
            & ((wanted.at < series.at[0]) | (wanted.at > series.at[-1]))
        )
        if beyond.any():
            first, last, at = (
                label(at, series.dated) for at in (*series.at[[0, -1]], wanted.at[beyond][0])
            )
            faults[name] = (
                f"The index of '{name}' runs from {first} to {last}, which does not cover "
                f"{beyond.sum():,} of its observations, such as that at {at}. Simulate that far, "
                "or give the series its index: an array is indexed from 0."
            )
    return faults


def absences(problem: Problem, run: Run, blank: Collection[str]) -> dict[str, str]:
    """The observed outputs, or their series, that a simulator's result does not even name."""
    if not (problem.targets or problem.field):
        return {}
    given = {*run.outputs, *run.series, *blank}
    series_of = {point: name for name, own in problem.points.items() for point in own.names}
    lacking = dict.fromkeys(series_of.get(n, n) for n in problem.required_outputs if n not in given)
    spare = list(given.difference(problem.output_names, problem.points))
    return {
        name: f"The simulator gave no '{name}'."
        + (suggest(name, spare) if place < _HINTED else "").replace("Did you mean", "Is it")
        for place, name in enumerate(lacking)
        if name not in given
    }


def serves(problem: Problem, run: Run) -> bool:
    """Whether a run that has just ended gives anything that the study requires."""
    required = set(problem.required_outputs)
    return (
        not required.isdisjoint(run.outputs)
        or not required.difference(problem.targets).isdisjoint(run.unsaved)
        or any(
            np.isfinite(own.read(run.unsaved[name])).any()
            for name, own in problem.points.items()
            if name in run.unsaved
        )
    )
