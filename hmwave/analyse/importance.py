"""Which parameters still matter to each output inside the region, as Shapley effects."""

from collections.abc import Sequence

import numpy as np

from hmwave.analyse.emulated import OutputEmulator, wave_values
from hmwave.analyse.gridded import GridEmulator, is_grid
from hmwave.analyse.population import Population
from hmwave.interpret.shapley import shapley_effects, swapped_points, total_effects
from hmwave.match.wave import WaveFit
from hmwave.problem.series import GridReader, series_among
from hmwave.progress import Progress
from hmwave.schema import ByName

_MOST_POINTS = 40  # of a series, evenly along it: its neighbouring points say the same
_MOST_CELLS = 200  # of a grid, whose cells differ more than a series' points
_CONSTANT = 1e-12  # of an output's size: a smaller sd is rounding


def _wave_columns(fit: WaveFit) -> dict[str, list[int]]:
    """Of each stated target, and of each other output, if it has an emulator to trust."""
    problem = fit.problem
    listed = list(enumerate(problem.output_names))[len(problem.targets) :]
    columns = problem.stated_targets | {name: [column] for column, name in listed}
    trusted = {name: [c for c in own if fit.regime.trusted[c]] for name, own in columns.items()}
    return {
        name: own[:: 1 + (len(own) - 1) // _MOST_POINTS] for name, own in trusted.items() if own
    }


def untrusted_outputs(fit: WaveFit) -> list[str]:
    """Those for which `importance` has no entry."""
    problem = fit.problem
    every = [*problem.stated_targets, *problem.output_names[len(problem.targets) :]]
    known = _wave_columns(fit)
    return [name for name in every if name not in known]


def _medians(
    fit: WaveFit, points: np.ndarray, others: Sequence[str], read: GridReader, progress: Progress
) -> dict[str, np.ndarray]:
    """Each output's (m, c). The wave's grids are their components, unless among the `others`."""
    population = Population.of_medians(fit, points)
    columns = _wave_columns(fit)
    medians = {}
    if columns:
        values = wave_values(fit, population, np.concatenate(list(columns.values())))
        ends = np.cumsum([len(own) for own in columns.values()])
        medians = dict(zip(columns, np.hsplit(values, ends[:-1]), strict=True))
    for name in others:
        if is_grid(fit.problem, fit.training.runs, name, read):
            grid = GridEmulator(fit, name, read, progress)
            medians[name] = grid.means(points, population.in_first, grid.some_cells(_MOST_CELLS))
        else:
            emulator = OutputEmulator(fit, name, series_among(read), progress, is_rough=True)
            medians[name] = emulator.values(population, _MOST_POINTS)[1]
    return medians


def importance(
    fit: WaveFit,
    points: np.ndarray,
    others: Sequence[str],
    read: GridReader,
    rng: np.random.Generator,
    progress: Progress,
) -> dict[str, ByName]:
    """By output, each parameter's share of its variance over some `points` of the region.

    The outputs are the wave's, and some `others`. One that does not vary has no shares.
    """
    space = fit.problem.inputs
    axes = np.array([axis for axis in space.varied if np.ptp(points[:, axis])], int)
    swapped = swapped_points(points, axes)
    medians = _medians(fit, np.vstack([points, swapped]), others, read, progress)
    over_region = {name: own[: len(points)] for name, own in medians.items()}
    varying = {
        name: own
        for name, own in over_region.items()
        if (own.std(axis=0) > _CONSTANT * np.abs(own).max(axis=0)).any()
    }
    shares = {name: dict.fromkeys(space.words, 0.0) for name in medians}
    if not (varying and len(axes)):
        return shares
    totals = np.array(
        [
            total_effects(own, medians[name][len(points) :], len(axes))
            for name, own in varying.items()
        ]
    )
    is_choice = [space.kinds[axis] > 1 for axis in axes]
    effects = shapley_effects(points[:, axes], is_choice, list(varying.values()), totals, rng)
    names = [space.names[axis] for axis in axes]
    for name, own in zip(varying, effects.tolist(), strict=True):
        shares[name] |= dict(zip(names, own, strict=True))
    return shares
