"""Grids as maps or sections: observed, the closest fit, their difference and the band's width."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from hmwave.advice import grids as advice
from hmwave.advice.misfit import learned_sentence
from hmwave.analyse.forecasting import ForecastRequest, grid_band
from hmwave.analyse.gridded import GridEmulator, is_grid
from hmwave.axes.axis import Axis
from hmwave.axes.globe import eastward, is_latitude, is_longitude, western_edge
from hmwave.axes.regrid import is_pressure
from hmwave.errors import EmptyRegionError, InputError
from hmwave.problem.grid import Grid
from hmwave.problem.summaries import averaged
from hmwave.report import style
from hmwave.report.ranking import Names
from hmwave.report.section import Badge, PageTable, Picture, Row, Section
from hmwave.report.view import View, places
from hmwave.study.study import Study

MOST_GRIDS = 3
_CLIPPED = 0.005  # of the cells at each end of a colour scale, so that a few do not set it
_MASKED = "0.85"  # the grey behind cells that have no value


def _known(view: View) -> list[str]:
    """The runs' grids, with the observed ones first."""
    stored = set().union(*(run.series for run in view.having("done")))
    names = dict.fromkeys([*view.problem.grids, *view.definition.listed_series, *sorted(stored)])
    return [name for name in names if is_grid(view.problem, view.having("done"), name, view.grids)]


def grids(study: Study | View, outputs: Names = None, *, figure: Figure | None = None) -> Figure:
    """Each grid's observations, its closest fit, their difference and its 95% band's width.

    A grid of three dimensions or more is averaged over all but two. One that is not observed has
    its forecast's median beside the width.

    Parameters
    ----------
    study : Study
        The study to draw.
    outputs : str or sequence of str, optional
        Which grids to show; by default, the first three.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    if not (known := _known(view)):
        raise InputError("No run has given a grid. Have the simulator return one, as an array.")
    shown = (
        range(min(len(known), MOST_GRIDS)) if outputs is None else places(outputs, known, "grid")
    )
    requests = [ForecastRequest(view.definition, view.runs, known[i], None, 0.95) for i in shown]
    return draw(view, requests, figure)


def draw(view: View, requests: list[ForecastRequest], figure: Figure | None = None) -> Figure:
    counts = [4 if request.output in view.problem.grids else 2 for request in requests]
    figure, axes = style.panels(figure, sum(counts), 2, 2.9)
    for request, own in zip(requests, np.split(np.array(axes), np.cumsum(counts)), strict=False):
        _draw_one(view, request, list(own))
    return figure


def _draw_one(view: View, request: ForecastRequest, axes: list[Axes]) -> None:
    name = request.output
    fit = view.latest_fit()
    view.progress.step(f"Emulating {name}")
    emulator = GridEmulator(fit, name, view.grids, view.progress)
    target = view.problem.grids.get(name)
    if target and fit.closest_fit:
        observed = target.observed
        closest = emulator.holding(emulator.predict(fit.closest_fit.point[None])[0][0])
        for _, own in view.grids(name, [fit.closest_fit.run] if fit.closest_fit.run else []):
            closest = own
        fitted = observed.holding(np.where(np.isnan(observed.values), np.nan, target.read(closest)))
        norm = _norm(np.append(_plane(observed)[0].values, _plane(fitted)[0].values))
        paint(axes[0], observed, f"{name}: observed", norm=norm)
        paint(axes[1], fitted, f"{name}: closest fit", norm=norm)
        difference = observed.holding(observed.values - fitted.values)
        reach = _norm(np.abs(_plane(difference)[0].values)).vmax
        paint(axes[2], difference, f"{name}: observed − fit", "RdBu_r", CenteredNorm(0, reach))
    title = (
        f"{name}: width of the {100 * request.level:g}% band"
        + " for readings" * request.observations
    )
    try:
        band = grid_band(fit, request, emulator, view.progress)
    except EmptyRegionError:
        if not target:
            raise
        style.title(axes[-1], style.label(title, width=50))
        return style.notice(axes[-1], "No region is left.")
    if not (target and fit.closest_fit):
        paint(axes[0], band["median"], f"{name}: median")
    width = band["upper"].holding(band["upper"].values - band["lower"].values)
    if target:
        width = target.observed.holding(target.read(width))
    return paint(
        axes[-1], width, title, "magma_r", Normalize(0, _norm(_plane(width)[0].values).vmax)
    )


def _norm(values: np.ndarray) -> Normalize:
    given = values[np.isfinite(values)]
    low, high = np.quantile(given, [_CLIPPED, 1 - _CLIPPED]) if given.size else (0.0, 1.0)
    return Normalize(low, high if high > low else low + 1)


def _plane(grid: Grid) -> tuple[Grid, list[str]]:
    """The grid up and then across the page, and the dimensions that it was averaged over."""

    def across(place: int) -> tuple[bool, ...]:
        axis = grid.axes[place]
        return is_longitude(axis), is_latitude(axis), axis.holds != "numbers"

    order = sorted(range(len(grid.axes)), key=across)
    turned = Grid(
        tuple(grid.axes[place] for place in order), grid.values.transpose(order), grid.units
    )
    if len(order) <= 2:
        return turned, []
    values = averaged(turned, np.isfinite(turned.values), tuple(range(len(order) - 2)))
    return Grid(turned.axes[-2:], values, grid.units), [grid.dimensions[i] for i in order[:-2]]


def _drawn(axis: Axis) -> np.ndarray:
    """Longitudes are unbroken, wherever their numbers start again."""
    if is_longitude(axis) and not western_edge(axis.at)[1]:
        west = western_edge(axis.at)[0]
        return eastward(axis.at, float(axis.at[np.isclose(axis.at % 360, west).argmax()]))
    return axis.drawn()


def paint(
    ax: Axes, grid: Grid, title: str, colours: str = "viridis", norm: Normalize | None = None
) -> None:
    """One panel. A grid of one dimension is a line."""
    plane, over = _plane(grid)
    style.title(ax, style.label(title + f" (mean over {', '.join(over)})" * bool(over), width=50))
    places: list[Any] = [_drawn(axis) for axis in plane.axes]
    orders = [np.argsort(own, kind="stable") for own in places]
    places = [own[order] for own, order in zip(places, orders, strict=True)]
    values = plane.values[np.ix_(*orders)]
    if len(places) == 1:
        ax.plot(places[0], values, color=style.BLUE, lw=0.8)
        ax.set_ylabel(style.label(grid.units))
    else:
        ax.set_facecolor(_MASKED)
        mesh = ax.pcolormesh(
            places[1], places[0], values, cmap=colours, norm=norm or _norm(values), rasterized=True
        )
        bar = style.colour_bar(
            ax.inset_axes((1.02, 0, 0.035, 1)), mesh, style.label(grid.units), True
        )
        style.scale(bar.yaxis)
        if is_pressure(plane.axes[0]) or "depth" in plane.dimensions[0].lower():
            ax.invert_yaxis()
    for side, axis, name in zip(
        [ax.xaxis, ax.yaxis], plane.axes[::-1], plane.dimensions[::-1], strict=False
    ):
        side.set_label_text(style.label(name, axis.units))
        if axis.names is not None:
            ticks = np.arange(0, len(axis), 1 + len(axis) // 8)
            side.set_ticks(ticks, [style.label(own, width=12) for own in axis.names[ticks]])
        elif axis.drawn().dtype.kind == "M":
            style.date_axis(side)
        else:
            style.scale(side)


def section(view: View) -> Section | None:
    """The grids that are observed, or listed under `outputs`."""
    wanted = {*view.problem.grids, *view.definition.listed_series}
    names = [name for name in _known(view) if name in wanted]
    if not names:
        return None
    status = view.status
    missed = {entry["output"] for entry in status["misfit"]}
    is_open = "misfit_in_doubt" in view.fit.scores
    fine = Badge("too vague to tell", "caution") if is_open else Badge("yes", "good")
    rows: list[Row] = [
        [
            own["output"],
            f"{own['cells']:,}",
            Badge("yes", "good") if own["reachable"] else Badge("no", "caution"),
            f"{own['outside']:.0%}",
            Badge("no", "failed") if own["output"] in missed else fine,
        ]
        for own in status["grids"]
    ]
    header = [
        "Grid",
        "Cells used",
        "Is a mix of the runs within the stated errors?",
        "Cells well outside all runs",
        "Do its errors explain the residuals?",
    ]
    learned = [own for own in status["discrepancy"] if own["output"] in view.problem.grids]
    text = [*advice.weather(status["grids"])]
    text += [learned_sentence(own, view.problem) for own in learned]
    caption = (
        "The closest fit is the one setting that is nearest all the targets. The band is of the "
        "simulator's grid, with the emulator's uncertainty and without the observations' errors. "
        "Grey cells have no value."
    )
    if len(names) > MOST_GRIDS:
        caption += f" These are {MOST_GRIDS} of {len(names)} grids; `hmwave forecast` gives any."
    picture = Picture("grids", grids(view, names[:MOST_GRIDS]), caption)
    return Section("Grids", text, [PageTable(header, rows)] * bool(rows), [picture])
