"""The runs and the region, wave by wave, over the whole box."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.fit.training import unit_inputs
from hmwave.report import marks
from hmwave.report.lattice import MOST_PARAMETERS, lattice
from hmwave.report.ranking import Names, shown_parameters
from hmwave.report.style import GREY, INK, SMALL, legend, wave_colours
from hmwave.report.view import View
from hmwave.report.window import Window
from hmwave.study.study import Study

_RING = marks.like(marks.DOT, ms=15, mfc="none", mec=INK, mew=0.9)
_SPECK = 0.03  # of an axis: a region within this is too small to notice without a ring


def waves(study: Study | View, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """Runs below the diagonal and NROY samples above it, coloured by wave.

    The diagonal has a row for each wave, with its runs under a histogram of its region, or
    of the runs themselves if no wave had a region.

    Parameters
    ----------
    study : Study
        The study to draw.
    parameters : str or sequence of str, optional
        Which to show; by default, the five most constrained.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    view.need_runs("plots.waves")
    space = view.space
    numbers = view.begun_waves
    windows = [Window.whole(space, p) for p in shown_parameters(view, parameters, MOST_PARAMETERS)]
    colours = wave_colours(numbers)
    samples = _samples(view)
    groups = list(_runs(view))
    figure, axes = lattice(figure, windows, upper=bool(samples), margin=0.04, extra=0.2)
    ringed = False
    for (row, column), ax in axes.items():
        x = windows[column]
        y = windows[row]
        if row > column:
            for points, mark in groups:
                ax.plot(x.of(points), y.of(points), **mark)
        elif row < column:
            for wave, points in samples.items():
                ax.plot(
                    x.of(points), y.of(points), ".", ms=2.6, mew=0, c=colours[wave], rasterized=True
                )
            if np.ptp(points[:, [x.place, y.place]], axis=0).max() < _SPECK:
                ringed = bool(ax.plot(x.of(points[:1]), y.of(points[:1]), **_RING))
        else:
            _rows(ax, x, view, samples, named=row == 0)
    entries = [
        marks.key(marks.DOT, f"wave {w}", color=colours[w], ms=7) for w in marks.some_waves(numbers)
    ]
    if len(windows) > 1:
        present = [
            (view.matches.any(), marks.key(marks.match(view.matches), "matches", ms=5)),
            (view.having("failed"), marks.key(marks.FAILED, "failed")),
            (view.having("pending"), marks.key(marks.PENDING, "pending")),
            (ringed, marks.key(_RING, "the last region", ms=10)),
        ]
        entries += [entry for there, entry in present if there]
        legend(figure, entries)
    return figure


def _samples(view: View) -> dict[int, np.ndarray]:
    """The stored sample of each wave shown, if it had a region."""
    if not (view.goal.has_region and view.emulated):
        return {}
    last = view.fit.sample
    *earlier, latest = marks.some_waves(view.begun_waves)
    samples = {wave: view.stored_points(wave) for wave in earlier}
    samples[latest] = last.points if last.found else last.points[:0]
    return {wave: points for wave, points in samples.items() if len(points)}


def _runs(view: View) -> Iterator[tuple[np.ndarray, marks.Mark]]:
    """Groups of runs, each with its mark, from the back of the plot to the front."""
    data = view.training
    common = marks.crowd(len(view.runs))
    yield unit_inputs(view.problem, view.having("pending")), marks.PENDING | common
    for wave, colour in wave_colours(view.begun_waves).items():
        if len(points := data.x[~view.matches & (view.run_waves == wave)]):
            yield points, marks.DOT | common | {"color": colour}
    if view.matches.any():
        yield data.x[view.matches], marks.match(view.matches)
    yield unit_inputs(view.problem, view.having("failed")), marks.FAILED | common


def _rows(
    ax: Axes, window: Window, view: View, samples: dict[int, np.ndarray], named: bool
) -> None:
    shown = marks.some_waves(view.begun_waves)
    colours = wave_colours(view.begun_waves)
    height = min(1 / len(shown), 0.6)
    for place, wave in enumerate(reversed(shown)):
        floor = (place + 0.25) * height
        runs = view.training.x[view.run_waves == wave]
        colour = colours[wave]
        many = len(runs) > marks.MANY
        if wave in samples or not samples:
            heights, edges = window.histogram(samples.get(wave, runs), 40 if samples else 10)
            tops = floor + 0.62 * height * heights
            ax.stairs(
                tops,
                edges,
                baseline=floor,
                fill=True,
                color=colour,
                lw=0,
                alpha=1 if samples else 0.35,
            )
        rug = floor - 0.18 * height, floor - 0.03 * height
        ax.vlines(window.of(runs), *rug, colors=[colour], lw=0.7, rasterized=many)
        if named:
            where = ax.get_yaxis_transform()
            ax.text(
                -0.02, floor, f"wave {wave}", size=SMALL, color=GREY, ha="right", transform=where
            )
