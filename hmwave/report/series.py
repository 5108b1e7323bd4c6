"""Series: the runs by wave against the observations, and the forecast."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hmwave.analyse.forecasting import ForecastRequest, forecast
from hmwave.analyse.values import usual_axis
from hmwave.errors import HmwaveError, InputError
from hmwave.report import marks, style
from hmwave.report.ranking import Names
from hmwave.report.section import Picture, Section
from hmwave.report.style import BLUE, INK, ORANGE
from hmwave.report.view import View, places
from hmwave.study.study import Study

MOST_SERIES = 3
_MANY_RUNS = 300  # beyond which a long series' full forecast takes as long as all the waves
_MOST_LINES = 40  # a wave: more would hide the waves behind
OBSERVED = marks.like(marks.DOT, color=ORANGE, mec=INK, mew=0.5, zorder=5)


def series(study: Study | View, outputs: Names = None, *, figure: Figure | None = None) -> Figure:
    """Each series: its runs by wave against the observations, beside its forecast's 95% band.

    With hundreds of runs that band is a quick one, and `forecast` may give a narrower one.

    Parameters
    ----------
    study : Study
        The study to draw.
    outputs : str or sequence of str, optional
        Which series to show; by default, the first three.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    if not (known := view.series_names):
        raise InputError("No run has given a series. Have the simulator return one, as an array.")
    names = (
        known[:MOST_SERIES]
        if outputs is None
        else [known[i] for i in places(outputs, known, "series")]
    )
    figure, axes = style.panels(figure, 2 * len(names), 2, 3.0)
    waves = marks.some_waves(np.unique(view.run_waves).tolist(), 4)
    observed = False
    colours = style.wave_colours(waves)
    for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
        style.title(left, f"{style.label(name, width=30)}: runs")
        style.title(right, f"{style.label(name, width=30)}: forecast")
        dated = [_runs(left, view, name, wave, colour) for wave, colour in colours.items()]
        _forecast(right, view, name)
        for ax in (left, right):
            observed |= draw_observations(ax, view, name)
            style.scale(ax.yaxis)
            if any(dated):
                style.date_axis(ax.xaxis)
    entries: marks.Entries = [(Line2D([], [], color=c), f"wave {w}") for w, c in colours.items()]
    entries += band_keys(0.95)
    has_limits = not set(names) <= set(view.problem.tested_as)
    key = marks.key(OBSERVED, "observed" + ", with what matches" * has_limits)
    style.legend(figure, entries + [key] * observed)
    return figure


def _runs(ax: Axes, view: View, name: str, wave: int, colour: object) -> bool:
    """Draw some of a wave's runs, and say whether their index is of dates."""
    ids = [run.id for run in view.training.runs if run.wave == wave]
    dated = False
    for _, run in view.series(name, ids[:: 1 + (len(ids) - 1) // _MOST_LINES]):
        at = run.axis.drawn()
        ax.plot(at, run.values, color=colour, lw=0.6, alpha=0.6, rasterized=True)
        dated |= at.dtype.kind == "M"
        ax.set_xlabel({"durations": "days", "dates": "year" * (not dated)}.get(run.axis.kind, ""))
    return dated


def _is_rough(view: View) -> bool:
    return len(view.training.runs) > _MANY_RUNS


def _forecast(ax: Axes, view: View, name: str) -> None:
    try:
        request = ForecastRequest(view.definition, view.runs, name, None, 0.95)
        band = forecast(view.fit, request, view.grids, view.progress, _is_rough(view))
    except HmwaveError:
        return style.notice(ax, "No region is left." if view.status["empty"] else "Too few runs.")
    return draw_band(ax, view, name, band)


def band_keys(level: float, of_readings: bool = False) -> marks.Entries:
    text = f"{100 * level:g}% band" + " for readings" * of_readings
    return [(Line2D([], [], color=BLUE), "median"), (Patch(color=BLUE, alpha=0.25, lw=0), text)]


def draw_band(ax: Axes, view: View, name: str, band: pd.DataFrame) -> None:
    at = usual_axis(view.latest_fit(), name, view.series).drawn()
    if at.dtype.kind == "M":
        style.date_axis(ax.xaxis)
    ax.fill_between(at, band["lower"], band["upper"], color=BLUE, alpha=0.25, lw=0)
    ax.plot(at, band["median"], color=BLUE, lw=1.3 if len(band) < 500 else 0.6)


class Observations(NamedTuple):
    """A series' targets, by their `names`, with their `values` at the places `at`.

    A total is divided by the number of its `steps`, which puts it on the series' own scale.
    """

    names: list[str]
    at: np.ndarray
    values: np.ndarray
    steps: np.ndarray


def observations(view: View, name: str) -> Observations | None:
    problem = view.problem
    wanted = problem.points.get(name)
    if not wanted or wanted.names[0] not in problem.targets:
        return None
    points = wanted.groups[0]
    _, series = next(view.series(name, [run.id for run in view.runs if name in run.series][:1]))
    lookup = points.lookup(series.axis)
    if lookup.fault:
        return None
    steps = np.nan_to_num(lookup(np.ones(len(series))), nan=1.0)
    names = [wanted.names[row] for row in points.rows]
    values = np.array([problem.targets[own].value for own in names], dtype=float)
    return Observations(names, lookup.places().drawn(), values / steps, steps)


def draw_observations(ax: Axes, view: View, name: str, with_limits: bool = True) -> bool:
    """Say whether there are any. Their limits are those of the outputs that meet each."""
    problem = view.problem
    seen = observations(view, name)
    if not seen:
        return False
    names, at, values, steps = seen
    mark = OBSERVED | marks.crowd(3 * len(names))
    if len(names) > marks.MANY:  # their dark edges would hide the band
        mark["mew"] = 0
    ax.plot(at, values, **mark)
    ax.set_ylabel(style.label(problem.targets[names[0]].units))
    # The bands of readings that are tested together only screen, and say little of what matches.
    if not with_limits or name in problem.tested_as:
        return True
    column_of = {target: column for column, target in enumerate(problem.targets)}
    columns = [column_of[own] for own in names]
    bands = (view.training.limits[:, columns] / steps).T
    ax.update_datalim([(ax.dataLim.x0, end) for end in bands[np.isfinite(bands)]], updatex=False)
    ax.autoscale_view()
    ax.vlines(
        at,
        *bands.clip(*(limits := ax.get_ylim())).T,
        color=ORANGE,
        lw=0.9,
        zorder=4,
        alpha=min(1, 60 / len(names)),
        rasterized=len(names) > marks.MANY,
    )
    ax.set_ylim(limits)
    return True


def section(view: View) -> Section | None:
    if not (known := view.series_names):
        return None
    over = (
        "the region"
        if view.goal.has_region
        else "the posterior"
        if view.goal.has_posterior
        else "the priors"
    )
    caption = (
        f"Left: up to {_MOST_LINES} runs of each wave. Right: the simulator's series over {over}, "
        "with the emulator's uncertainty and without the observations' errors."
    )
    if any(target.period == "sum" for target in view.problem.targets.values()):
        caption += " An observed total is divided among the steps that it adds up."
    if _is_rough(view):
        caption += " This band is a quick one, and `hmwave forecast` may give a narrower one."
    if len(known) > MOST_SERIES:
        caption += f" These are {MOST_SERIES} of {len(known)} series; `hmwave forecast` gives any."
    return Section("Series", figures=[Picture("series", series(view), caption)])
