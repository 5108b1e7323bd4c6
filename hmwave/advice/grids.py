"""How a grid target was read, and how the runs meet it, in words."""

from collections.abc import Iterator

import numpy as np

from hmwave.advice.misfit import spelt_length
from hmwave.advice.wording import roughly
from hmwave.axes.regrid import unit_key
from hmwave.problem.grid import Grid
from hmwave.problem.grid_targets import GridTarget
from hmwave.schema import CellJson, GridFit
from hmwave.tables import counted

_FEW_OUTSIDE = 0.01  # of the cells, which are not worth a mention


def observations_read(target: GridTarget) -> str:
    grid = target.observed
    masked = int(np.isnan(grid.values).sum())
    weights = f" They are weighted by {target.weighted_by}." * bool(target.weighted_by)
    return (
        f"'{target.name}' has {grid.layout} in {target.settings.file}, of which "
        f"{f'{masked:,}' if masked else 'none'} {'is' if masked < 2 else 'are'} missing.{weights}"
    )


def meeting(target: GridTarget, grid: Grid) -> str:
    """How a run's grid, which has no fault, is read at the observed cells."""
    notes = [f" It {note}." for note in target.regridding(grid).notes]
    return f"The simulator's '{target.name}' has {grid.layout}.{''.join(notes)}"


def other_units(target: GridTarget, grid: Grid) -> str | None:
    observed = target.observed.units
    if not (observed and grid.units) or unit_key(observed) == unit_key(grid.units):
        return None
    return (
        f"The simulator's '{target.name}' is in {grid.units!r}, and the observations in "
        f"{observed!r}. Values are not converted: if those differ, convert under [derived]."
    )


def _miss(cell: CellJson) -> str:
    side = "low" if cell["residual"] > 0 else "high"
    return f"{roughly(abs(cell['residual']))} too {side} at {cell['at']}"


def reach(fit: GridFit) -> str:
    """Whether any mix of the runs comes within the stated errors, and if not, where."""
    name = fit["output"]
    if fit["reachable"]:
        return f"A mix of the runs can reach the observations of '{name}'."
    outside = ""
    if fit["outside"] >= _FEW_OUTSIDE:
        outside = f" In {fit['outside']:.0%} of the cells they lie well outside all the runs."
    return (
        f"No mix of the runs can reach the observations of '{name}': the nearest is "
        f"{_miss(fit['worst'])}.{outside}"
    )


def bad_cells(fit: GridFit) -> str:
    each = "; ".join(map(_miss, fit["outliers"]))
    them = "that cell" if len(fit["outliers"]) == 1 else "those cells"
    return (
        f"The nearest mix of the runs explains '{fit['output']}', except that it is {each}. The "
        f"region and the posterior leave {them} out. Check the observations there."
    )


def cell_misfit(fit: GridFit, has_discrepancy: bool) -> list[str]:
    """What is wrong with a grid's residuals, where, and the remedy."""
    residuals = fit["residuals"]
    faults = []
    if residuals["is_too_large"]:
        explained = "its errors and the weather explain" if fit["weather"] else "stated"
        faults.append(f"are {roughly(residuals['size'])} times as large as {explained}")
    if residuals["is_correlated"]:
        faults.append(f"have a correlation of {residuals['correlation']:.2f} between neighbours")
    return [
        f"At the closest fit, the residuals of '{fit['output']}' {', and '.join(faults)}.",
        f"It is {_miss(residuals['too_low'])}, and {_miss(residuals['too_high'])}.",
        f"Give '{fit['output']}' discrepancy = \"estimate\""
        f"{' in place of what it has' * has_discrepancy}; the residuals suggest about "
        f"{roughly(fit['discrepancy'])}, with {spelt_length(fit['length'])}.",
    ]


def component_misfit(name: str, chi_squared: float, freedom: int) -> str:
    return (
        f"No cell of '{name}' is far out, but the patterns that the parameters control cannot all "
        f"be met together: at the closest fit, chi-squared is {chi_squared:,.0f} on "
        f'{counted(freedom, "degree")} of freedom. Give the grid discrepancy = "estimate".'
    )


def weather(fits: list[GridFit]) -> Iterator[str]:
    sizes = [
        f"{roughly(fit['weather'])} in '{fit['output']}'" for fit in fits if fit.get("weather")
    ]
    if sizes:
        yield (
            f"The runs scatter by about {', '.join(sizes)} in ways that the emulators cannot trace "
            "to the parameters. That is taken for weather, and counts as error."
        )
