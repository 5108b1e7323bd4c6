"""The runs' outputs against their targets."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hmwave.fit.training import raw_outputs
from hmwave.report import marks, style
from hmwave.report.ranking import Names, shown_outputs
from hmwave.report.style import ORANGE
from hmwave.report.view import View
from hmwave.study.study import Study

MOST_OUTPUTS = 9


def outputs(study: Study | View, outputs: Names = None, *, figure: Figure | None = None) -> Figure:
    """Each run's outputs by wave, against the bands that match.

    Parameters
    ----------
    study : Study
        The study to draw.
    outputs : str or sequence of str, optional
        Which to show; by default, the nine that tell most.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    view.need_runs("plots.outputs")
    problem = view.problem
    numbers = view.begun_waves
    names = [problem.output_names[j] for j in shown_outputs(view, outputs, MOST_OUTPUTS)]
    figure, axes = style.panels(figure, len(names), 3, 2.5 if len(names) > 2 else 3.2)
    colours = style.wave_colours(numbers)
    waves = view.run_waves
    across = waves + view.rng().uniform(-0.3, 0.3, len(waves))
    common = marks.crowd(len(waves))
    for ax, name, values in zip(axes, names, raw_outputs(names, view.training.runs).T, strict=True):
        for wave, colour in colours.items():
            rows = ~view.matches & (waves == wave)
            ax.plot(across[rows], values[rows], color=colour, **marks.DOT | common)
        ax.plot(across[view.matches], values[view.matches], **marks.match(view.matches))
        target = problem.targets.get(name)
        style.scale(
            ax.yaxis,
            log=bool(target and target.transform == "log" and np.nanmin(values, initial=1) > 0),
        )
        style.wave_axis(ax, numbers)
        style.title(ax, style.label(name, target.units if target else "", 28))
        if target:
            _band(ax, view.training.limits[:, problem.output_names.index(name)])
        if np.isnan(values).all():
            style.notice(ax, "No run gave it.")
    entries: marks.Entries = [(Patch(**marks.BAND), "outputs that match")] * view.goal.has_region
    if view.matches.any():
        entries.append(marks.key(marks.match(view.matches), "runs that meet every target", ms=5))
    style.legend(figure, entries)
    return figure


def _band(ax: Axes, band: np.ndarray) -> None:
    """Shade the outputs that match, however thin, far off or open-ended the band is."""
    floor = 0 if ax.get_yscale() == "log" else -np.inf
    ends = [end for end in band if floor < end < np.inf]
    for end in ends:
        ax.axhline(end, color=ORANGE, lw=0.8, zorder=1)
    ax.update_datalim([(0, end) for end in ends], updatex=False)
    ax.autoscale(axis="y")
    limits = ax.get_ylim()
    ax.axhspan(*np.clip(band, *limits), **marks.BAND)
    ax.set_ylim(limits)
