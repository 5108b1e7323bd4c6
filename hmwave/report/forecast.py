"""One forecast as a figure of its own."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hmwave.analyse import forecasting
from hmwave.analyse.gridded import is_grid
from hmwave.report import maps, marks, style
from hmwave.report.series import OBSERVED, band_keys, draw_band, draw_observations
from hmwave.report.style import BLUE
from hmwave.report.view import View
from hmwave.study.study import Study


def forecast(
    study: Study,
    output: str,
    over: str | None = None,
    level: float = 0.95,
    *,
    observations: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """An output's median and band, with any observations of it.

    A grid gets the panels of `grids`, or on a given `ax` its median alone.

    Parameters
    ----------
    study : Study
        The study to draw.
    output : str
        Any output that the runs gave, or a point of a series.
    over : {"nroy", "posterior", "prior"}, optional
        Where the parameters come from. By default it is the region, if the study has one.
    level : float
        The chance that the band holds.
    observations : bool
        Whether the band is for readings, with their errors and the discrepancy.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = View.of(study)
    given = view.definition, view.having("done"), output, over, level, observations
    request = forecasting.ForecastRequest(*given)
    fit = view.latest_fit()
    if is_grid(fit.problem, fit.training.runs, output, view.grids):
        if ax is None:
            return maps.draw(view, [request]).axes[0]
        median = forecasting.forecast_grids(fit, request, view.grids, view.progress)["median"]
        maps.paint(style.tidy(ax), median, f"{output}: median")
        return ax
    band = forecasting.forecast(fit, request, view.grids, view.progress)
    is_series = any(output in run.series for run in view.runs)
    ax = style.panel(ax, style.WIDTH, 4.2) if is_series else style.panel(ax, 6.5, 1.9)
    if is_series:
        draw_band(ax, view, output, band)
        is_observed = draw_observations(ax, view, output, with_limits=False)
        style.scale(ax.yaxis)
    else:
        is_observed = _interval(ax, view, output, band.iloc[0])
    where = {"nroy": "region", "prior": "priors"}.get(request.over, request.over)
    style.title(ax, f"{style.label(output, width=50)}: forecast over the {where}")
    entries = band_keys(level, observations) + [marks.key(OBSERVED, "observed")] * is_observed
    style.legend(
        ax, entries, loc="upper center", bbox_to_anchor=(0.5, -0.2 + 0.08 * is_series), ncols=3
    )
    return ax


def _interval(ax: Axes, view: View, output: str, band: pd.Series) -> bool:
    """Draw one number's band, and say whether it has been observed."""
    ax.fill_between([band["lower"], band["upper"]], -1, 1, color=BLUE, alpha=0.25, lw=0)
    ax.vlines(band["median"], -1, 1, color=BLUE, lw=1.6)
    target = view.problem.targets.get(output)
    is_observed = bool(target and target.value is not None)
    if target and is_observed:
        ax.plot(np.array(target.ends[:1]), [0], **OBSERVED)
        ax.set_xlabel(style.label(target.units))
    ax.set(yticks=[], ylim=(-1.6, 1.6))
    ax.spines["left"].set_visible(False)
    style.scale(ax.xaxis)
    return is_observed
