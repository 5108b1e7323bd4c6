"""Why a run's series cannot be compared with the observations."""

from collections.abc import Mapping

import numpy as np

from hmwave.problem.problem import Problem
from hmwave.problem.run import Run
from hmwave.problem.series import label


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
