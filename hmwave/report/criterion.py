"""How the next wave's runs would be chosen."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from hmwave.design.protocol import Ranking
from hmwave.report import marks
from hmwave.report.ranking import Names, shown_plane
from hmwave.report.style import BLUE, INK, ORANGE, SHADES, colour_bar, legend, panels, scale, title
from hmwave.report.view import View
from hmwave.report.window import Window
from hmwave.study.study import Study

_CHOSEN = marks.like(marks.DOT, mfc=ORANGE, mec=INK, mew=0.8, zorder=4)
_EARLIER = marks.like(marks.DOT, marker="+", mec=INK, mew=0.8, ms=5, zorder=3)
_SPARE = marks.like(marks.DOT, ms=3, mew=0, color="#c5ccd3", rasterized=True)


def criterion(
    study: Study | View, parameters: Names = None, *, figure: Figure | None = None
) -> Figure:
    """The next wave's candidates by their score, any cutoff, and the runs that would be chosen.

    Nothing is proposed or stored.

    Parameters
    ----------
    study : Study
        The study to draw.
    parameters : str or sequence of str, optional
        The one or two to draw over; by default, the most constrained.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    wave = view.next_wave
    shown = shown_plane(view, parameters)
    if view.fit.scores["verdict"] == "empty":
        view.need_region("plots.criterion")
    method, batch = view.next_batch()
    ranking = batch.ranking
    chosen = view.space.snap(batch.points)
    spare = view.space.snap(view.fit.sample.points) if view.goal.has_region else chosen[:0]
    windows = view.windows(shown, chosen)
    figure, axes = panels(figure, 2 if ranking else 1, 2, 4.0)
    ax = axes[0]
    entries = []
    mark = marks.like(_CHOSEN, ms=1.5 * marks.size(3 * len(chosen)))
    if ranking:
        spare = _candidates(ax, windows, ranking)
        entries = [marks.key(marks.DOT, "candidates", color=BLUE)]
        entries += _scores(axes[1], ranking, chosen, mark)
    for points, style, text in (
        (spare, _SPARE, "below the cutoff" if ranking else "candidates"),
        (view.training.x, _EARLIER | marks.crowd(len(view.training.x)), "earlier runs"),
        (chosen, mark, "chosen"),
    ):
        if len(points):
            entries.append((ax.plot(*_placed(windows, points), **style)[0], text))
    for window, axis in zip(windows, (ax.xaxis, ax.yaxis), strict=False):
        window.apply(axis, margin=0.03)
    if len(windows) == 1:
        ax.set_yticks([])
    title(ax, f"Wave {wave}, chosen by {method}" if len(chosen) else "No setting is left to run")
    legend(figure, entries)
    return figure


def _placed(windows: Sequence[Window], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With one parameter, points are scattered upwards so that they can be told apart."""
    up = windows[1].of(points) if len(windows) == 2 else points.sum(axis=1) * 1e7 % 1
    return windows[0].of(points), up


def _best(ranking: Ranking) -> float:
    return float(np.abs(ranking.scores[np.isfinite(ranking.scores)]).max(initial=0)) or 1.0


def _candidates(ax: Axes, windows: Sequence[Window], ranking: Ranking) -> np.ndarray:
    """Colour those that pass the cutoff, the best on top, and give back the others."""
    order = np.argsort(ranking.scores, kind="stable")
    points = ranking.candidates[order]
    scores = ranking.scores[order]
    passed = scores >= (-np.inf if ranking.cutoff is None else ranking.cutoff)
    x, y = _placed(windows, points[passed])
    shares = scores[passed] / _best(ranking)
    dots = ax.scatter(x, y, 14, shares, cmap=SHADES, lw=0, zorder=2.5, rasterized=True)
    colour_bar(ax.inset_axes((1.03, 0, 0.035, 1)), dots, "", upright=True)
    return points[~passed]


def _scores(ax: Axes, ranking: Ranking, chosen: np.ndarray, mark: marks.Mark) -> marks.Entries:
    order = np.argsort(-ranking.scores, kind="stable")
    scores = ranking.scores[order] / _best(ranking)
    ax.plot(np.arange(len(order)) + 1, scores, color=BLUE, lw=1.8)
    gaps, ranks = KDTree(ranking.candidates[order]).query(chosen)
    ranks = ranks[gaps < 1e-9]  # a criterion may go on to points that were not candidates
    ax.plot(ranks + 1, scores[ranks], **mark)
    scale(ax.xaxis, integer=True)
    scale(ax.yaxis)
    ax.set(xlabel="candidates, best first", ylabel="score, as a share of the best")
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    title(ax, "The candidates' scores")
    if ranking.cutoff is None:
        return []
    return [(ax.axhline(ranking.cutoff / _best(ranking), color=INK, ls="--", lw=0.9), "cutoff")]
