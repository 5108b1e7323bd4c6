"""What to measure next, and when."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.analyse.values import usual_axis
from hmwave.analyse.worth import WorthRequest, worth_by_output
from hmwave.report import marks, style
from hmwave.report.style import BLUE, INK, ORANGE, SMALL
from hmwave.report.view import View
from hmwave.study.study import Study

_MOST_BARS = 15


def worth(
    study: Study,
    output: str,
    measurements: Mapping[str, float | str],
    over: str | None = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """The share of a forecast's variance that each measurement should remove.

    A series gets a panel that shows when to measure it. Among the bars, a series or a grid is
    represented by its best point.

    Parameters
    ----------
    study : Study
        The study to draw.
    output : str
        What is forecast.
    measurements : mapping
        By output or parameter, the sd of a measurement's error, or a share such as "5%".
    over : {"nroy", "posterior", "prior"}, optional
        Where the parameters come from. By default it is the region, if the study has one.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    request = WorthRequest(view.definition, view.having("done"), output, measurements, over)
    found = worth_by_output(view.latest_fit(), request, view.grids, view.progress)
    tables = dict(zip(request.errors, found, strict=True))
    series = [name for name in tables if name in view.series_names]
    has_bars = list(tables) != series[:1]
    height = max(2.8 * bool(series), 0.7 + 0.3 * min(len(tables), _MOST_BARS))
    figure, axes = style.panels(figure, has_bars + len(series), 2, height)
    heading = f"Variance of {style.label(output, width=24)} removed"
    if has_bars:
        _bars(axes[0], pd.DataFrame([_best(table) for table in tables.values()]))
        style.title(axes[0], heading)
    for name, ax in zip(series, axes[has_bars:], strict=True):
        _when(ax, usual_axis(view.latest_fit(), name, view.series).drawn(), tables[name])
        ax.set_ylabel(f"{heading} (%)")
        style.title(ax, f"When to measure {style.label(name, width=24)}")
    return figure


def _best(table: pd.DataFrame) -> pd.Series:
    return table.loc[table["variance_removed"].idxmax()]


def _bars(ax: Axes, best: pd.DataFrame) -> None:
    best = best.nlargest(_MOST_BARS, "variance_removed")
    shares = best["variance_removed"].to_numpy()
    bars = ax.barh(range(len(best)), shares, 0.68, color=BLUE)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, size=SMALL, color=INK)
    ax.set_yticks(range(len(best)), [style.label(own, width=28) for own in best["measurement"]])
    ax.set(xticks=[], xlim=(0, 1.15), ylim=(len(best) - 0.4, -0.6))
    ax.spines["bottom"].set_visible(False)


def _when(ax: Axes, at: np.ndarray, table: pd.DataFrame) -> None:
    percentages = 100 * table["variance_removed"].to_numpy()
    best = int(np.nanargmax(percentages))
    ax.plot(at, percentages, color=BLUE, lw=1.4)
    ax.plot(at[best], percentages[best], **marks.like(marks.DOT, color=ORANGE, ms=8, clip_on=False))
    style.legend(
        ax, [marks.key(marks.DOT, style.label(_best(table)["measurement"]), color=ORANGE, ms=8)]
    )
    ax.set_ylim(0, min(max(1.25 * percentages[best], 5), 100))
    style.scale(ax.yaxis)
    if at.dtype.kind == "M":
        style.date_axis(ax.xaxis)
