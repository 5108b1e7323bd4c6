"""How the answer depends on the tolerances: a sweep of one factor on every spread."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.advice.learned import RELIABLE
from hmwave.analyse.forecasting import BAND, ForecastRequest
from hmwave.analyse.sweep import sweep
from hmwave.analyse.values import names_in
from hmwave.cores import one_blas_thread
from hmwave.match.nested import SCALES
from hmwave.report import marks, style
from hmwave.report.style import BLUE, GREY, INK
from hmwave.report.view import View
from hmwave.study.study import Study

_SURE = marks.like(marks.DOT, color=BLUE, ms=6, mew=0)
_VAGUE = marks.like(marks.DOT, mfc="white", mec=BLUE, ms=6, mew=1.2)


def tolerance(
    study: Study | View, forecast: str | Iterable[str] = (), *, figure: Figure | None = None
) -> Figure:
    """The share of the box that is left, and any forecasts, as every spread is multiplied.

    Open marks are where the emulators are poor, so that the region is too large.

    Parameters
    ----------
    study : Study
        The study to draw.
    forecast : str or iterable of str
        Outputs that each get a panel: a number's 95% band, or the mean width of another's.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    view.definition.need_targets("plots.tolerance")
    names = names_in(forecast, "forecast")
    requests = [
        ForecastRequest(view.definition, view.having("done"), n, "nroy", 0.95) for n in names
    ]
    with one_blas_thread():
        steps = sweep(view.latest_fit(), requests, view.grids, view.progress)
    figure, axes = style.panels(figure, 1 + len(names), 3, 3.0)
    scales = np.array([step.scale for step in steps])
    is_sure = np.array([step.passing >= RELIABLE for step in steps], bool)

    def line(ax: Axes, values: np.ndarray) -> None:
        ax.plot(scales, values, color=BLUE, lw=1.3)
        ax.plot(scales[is_sure], values[is_sure], **_SURE)
        ax.plot(scales[~is_sure], values[~is_sure], **_VAGUE)

    style.title(axes[0], "Share of the box that is left (%)")
    line(axes[0], 100 * np.array([step.fraction for step in steps]))
    style.scale(axes[0].yaxis, log=bool(steps))
    for place, (name, ax) in enumerate(zip(names, axes[1:], strict=True)):
        bands = [step.forecasts[place][list(BAND)].to_numpy() for step in steps]
        is_number = all(len(band) == 1 for band in bands)
        if is_number:
            lower, median, upper = np.reshape(bands, (-1, 3)).T
            ax.fill_between(scales, lower, upper, color=BLUE, alpha=0.25, lw=0)
            line(ax, median)
        else:
            line(ax, np.array([np.nanmean(band[:, 2] - band[:, 0]) for band in bands]))
        what = "95% band" if is_number else "mean width of its band"
        style.title(ax, f"{style.label(name, width=24)}: {what}")
        style.scale(ax.yaxis)
    for ax in axes:
        _scale_axis(ax, [scale for scale in SCALES if scale not in scales])
    keys = [marks.key({"color": INK, "lw": 0.8, "ls": "--"}, "today")]
    keys += [marks.key(_VAGUE, "the emulators are poor")] * (not is_sure.all())
    keys += [marks.key(marks.FAILED, "nothing is left", mec=GREY)] * (len(steps) < len(SCALES))
    style.legend(figure, keys)
    return figure


def _scale_axis(ax: Axes, empty: list[float]) -> None:
    style.scale(ax.xaxis, log=True)
    ax.set_xticks(SCALES, [f"{scale:g}" for scale in SCALES])
    ax.set(xlim=(SCALES[0] / 1.1, SCALES[-1] * 1.1), xlabel="factor on every spread")
    ax.axvline(1, color=INK, lw=0.8, ls="--")
    crosses = marks.like(marks.FAILED, mec=GREY, transform=ax.get_xaxis_transform())
    ax.plot(empty, [0.04] * len(empty), **crosses, scaley=False)
