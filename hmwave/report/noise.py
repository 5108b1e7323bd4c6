"""A stochastic simulator's noise, as learned and as its runs show it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.analyse.noise import noise_sds
from hmwave.errors import InputError
from hmwave.fit.model import FittedModel
from hmwave.report import marks, style
from hmwave.report.leftout import checked_columns
from hmwave.report.ranking import Names
from hmwave.report.style import BLUE, GREY, SKY
from hmwave.report.view import View
from hmwave.study.study import Study

_GROUPS, _FEWEST_RUNS = 10, 15  # of runs with like noise, and in each
_GROUP = marks.like(marks.DOT, color=BLUE, ms=6)


def noise(study: Study | View, outputs: Names = None, *, figure: Figure | None = None) -> Figure:
    """The noise that was learned, against the scatter of groups of left-out runs.

    Parameters
    ----------
    study : Study
        The study to draw, which must be noisy.
    outputs : str or sequence of str, optional
        Which to show; by default, the six worst.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    if not view.problem.emulator.noisy:
        raise InputError("The study learns no noise. Set noisy = true under [emulator].")
    columns = checked_columns(view, outputs)
    models = {column: m for m in view.fit.regime.models for column in m.columns}
    figure, axes = style.panels(figure, len(columns), min(len(columns), 3), 3.0)
    for column, ax in zip(columns, axes, strict=True):
        style.title(ax, style.label(view.problem.output_names[column], width=28))
        if column in models and view.fit.training.varies(column):
            _draw(ax, view, models[column], list(models[column].columns).index(column))
        else:
            style.notice(ax, "It never varies." if column in models else "Too few runs gave it.")
    bar = {"color": SKY, "marker": "|", "ls": "", "ms": 11, "mew": 1.5}
    keys = [(_GROUP, "runs with like noise"), (bar, "95% interval")]
    style.legend(figure, [marks.key(*key) for key in keys])
    return figure


def _draw(ax: Axes, view: View, fitted: FittedModel, j: int) -> None:
    sds = noise_sds(view.fit, fitted, j, view.fit.training.x[fitted.rows])
    groups = np.array_split(sds.argsort(), int(np.clip(len(sds) // _FEWEST_RUNS, 1, _GROUPS)))
    learned = np.array([np.median(sds[rows]) for rows in groups])
    seen = learned * [np.sqrt(np.mean(fitted.errors[rows, j] ** 2)) + 1e-3 for rows in groups]
    factors = np.exp(1.96 / np.sqrt([2 * len(rows) for rows in groups]))
    ends = [min(learned.min(), seen.min()) / 1.5, max(learned.max(), seen.max()) * 1.5]
    ax.plot(ends, ends, color=GREY, lw=0.8, zorder=0)
    ax.vlines(learned, seen / factors, seen * factors, color=SKY, lw=1.5)
    ax.plot(learned, seen, **_GROUP)
    for axis in (ax.xaxis, ax.yaxis):
        style.scale(axis, ends[1] > 20 * ends[0], ticks=4)
    ax.set(xlabel="learned sd", ylabel="the runs' sd", xlim=ends, ylim=ends)
