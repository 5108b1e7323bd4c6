"""How far the runs miss every target, in one panel."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from hmwave.report import marks, style
from hmwave.report.style import INK, ORANGE, RED, WIDTH
from hmwave.report.view import View
from hmwave.study.study import Study

_MOST_NAMES = 30
_SIDE_BY_SIDE = 80  # targets; with more, the waves' bars lie on top of each other


def misfits(study: Study | View, *, ax: Axes | None = None) -> Axes:
    """All targets at once: how far the middle 90% of each wave's runs, and the best, miss them.

    A miss is signed, and in target sds. The axis is logarithmic beyond the cutoff.

    Parameters
    ----------
    study : Study
        The study to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = View.of(study)
    view.definition.need_targets("plots.misfits")
    view.need_runs("plots.misfits")
    names = list(view.problem.targets)
    bands = view.training.bands
    y = view.training.y[:, : len(names)]
    misses = bands.misfit(y) * np.where(y - bands.upper > bands.lower - y, 1, -1)
    ax = style.panel(ax, WIDTH, 4.6)
    band = ax.axhspan(-bands.cutoff, bands.cutoff, **marks.BAND)
    entries: marks.Entries = [(band, "matches")]
    colours = style.wave_colours(view.begun_waves)
    shown = marks.some_waves(np.unique(view.run_waves).tolist(), 4 if len(names) <= 30 else 3)
    width = min(0.72, 0.05 * len(names)) / len(shown)
    for place, wave in enumerate(shown):
        left = (place - len(shown) / 2) * width
        sides = (left, left + width) if len(names) <= _SIDE_BY_SIDE else (-0.5, 0.5)
        bars = _bars(ax, misses[view.run_waves == wave], sides)
        bars.set(color=colours[wave], linewidth=0.3)
        entries.append((bars, f"wave {wave}"))
    best = view.status["best_runs"][0]["run"]
    row = [run.id for run in view.training.runs].index(best)
    dots = marks.like(marks.DOT | marks.crowd(3 * len(names)), mfc="white", mec=INK, mew=0.8)
    if len(names) > _SIDE_BY_SIDE:
        dots = {"color": RED, "lw": 1.3}
    line = ax.plot(misses[row], zorder=4, **dots)[0]
    entries.append((line, f"run {best}, the best"))
    _miss_axis(ax, bands.cutoff)
    _name_axis(ax, names)
    style.legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(entries))
    return ax


def _bars(ax: Axes, misses: np.ndarray, sides: tuple[float, float]) -> Artist:
    given = np.flatnonzero(np.isfinite(misses).any(axis=0))
    ends = np.nanquantile(misses[:, given], [0.05, 0.95, 0.95, 0.05], axis=0).reshape(4, -1)
    corners = np.dstack([given[:, None] + np.repeat(sides, 2), ends.T])
    return ax.add_collection(PolyCollection(list(corners), rasterized=len(given) > _SIDE_BY_SIDE))


def _miss_axis(ax: Axes, cutoff: float) -> None:
    reach = 1.6 * max(np.abs(ax.dataLim.intervaly).max(), 2 * cutoff)
    ax.set_yscale("symlog", linthresh=cutoff, linscale=0.6)
    for end in (-cutoff, cutoff):
        ax.axhline(end, color=ORANGE, lw=1, zorder=3)
    powers = cutoff * 10.0 ** np.arange(np.log10(reach / cutoff))
    powers = powers[:: 1 + len(powers) // 5]
    ticks = [*-powers[::-1], 0, *powers]
    ax.set_yticks(ticks, [style.number(tick).replace("-", "−") for tick in ticks])
    ax.set_yticks([], minor=True)
    ax.set(ylim=(-reach, reach), ylabel="output − target, in target sds")


def _name_axis(ax: Axes, names: Sequence[str]) -> None:
    named = range(0, len(names), 1 + (len(names) - 1) // _MOST_NAMES)
    ax.set_xticks(named, [style.label(names[j], width=26) for j in named])
    ax.set_xlim(-0.6, len(names) - 0.4)
    style.slant_if_crowded(ax, 110)
