"""What a wave found of its grids, as the entries and sentences of the misfit check."""

import numpy as np
from scipy.special import ndtri

from hmwave.advice import grids as advice
from hmwave.match.wave import WaveFit
from hmwave.observe.model import ErrorModel
from hmwave.schema import Estimate, GridFit, Misfit


def _fits(fit: WaveFit) -> list[GridFit]:
    return fit.training.components.fits if fit.training.components else []


def _is_at_fault(grid: GridFit) -> bool:
    residuals = grid.get("residuals")
    return bool(residuals and (residuals["is_too_large"] or residuals["is_correlated"]))


def cells_at_fault(fit: WaveFit) -> tuple[bool, bool]:
    """Whether some grid's cells contradict its errors, and whether they would at face value."""
    checked = [grid for grid in _fits(fit) if "residuals" in grid]
    return any(map(_is_at_fault, checked)), any(g["residuals"]["is_in_doubt"] for g in checked)


def grid_misfits(fit: WaveFit, jointly: tuple[float, int] | None) -> tuple[list[Misfit], list[str]]:
    """An entry for each grid that its errors do not explain, and the same in sentences.

    `jointly` has the components' χ² and its degrees of freedom, if that is too large.
    """
    entries = []
    sentences = []
    only_jointly = jointly if not cells_at_fault(fit)[0] else None
    for grid in _fits(fit):
        name = grid["output"]
        residuals = grid.get("residuals")
        is_missed = _is_at_fault(grid) or bool(only_jointly and residuals)
        if is_missed or grid["outliers"]:
            entries.append(
                Misfit(
                    output=name,
                    size=residuals["size"] if residuals else 1.0,
                    correlation=residuals["correlation"] if residuals else None,
                    outliers=[f"{name}[{cell['at']}]" for cell in grid["outliers"]],
                    discrepancy=grid["discrepancy"] if is_missed else None,
                    length=grid["length"] if is_missed else None,
                )
            )
        if _is_at_fault(grid):
            sentences += advice.cell_misfit(
                grid, bool(fit.problem.grids[name].settings.discrepancy)
            )
        if grid["outliers"]:
            sentences.append(advice.bad_cells(grid))
    if only_jointly:
        name = fit.problem.tested_as[list(fit.problem.targets).index(fit.problem.components[0])]
        sentences.append(advice.component_misfit(name, *only_jointly))
    return entries, sentences


def grid_estimates(fit: WaveFit, errors: ErrorModel, levels: list[float]) -> list[Estimate]:
    """What was learned of each discrepancy, at three `levels`. `errors` has a factor on them all.

    Where the cells show a discrepancy, they give its size, whose log has the variance 1 / 2ν for ν
    modes. A factor above 1 then says that it falls where the parameters act.
    """
    factors = errors.quantiles(levels)[0]
    estimates = []
    for grid in _fits(fit):
        if fit.problem.grids[grid["output"]].is_estimated and "discrepancy" in grid:
            by_cells = np.exp(ndtri(levels) / np.sqrt(2 * grid["modes"]))
            sizes = grid["discrepancy"] * (by_cells if grid["is_seen"] else factors)
            estimates.append(
                Estimate(
                    output=grid["output"],
                    discrepancy=float(sizes[1]),
                    length=grid["length"],
                    discrepancy_interval=sizes[[0, 2]].tolist(),
                    length_interval=[],
                    relative=False,
                    within_errors=not grid["is_seen"],
                    overdispersion=max(float(factors[1]) ** 2 * grid["is_seen"], 1.0),
                )
            )
    return estimates
