"""The scores of the waves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.report import marks, style
from hmwave.report.ranking import shown_outputs
from hmwave.report.style import BLUE, COLOURS, PALE, RED, SMALL
from hmwave.report.view import View
from hmwave.schema import WaveEntry
from hmwave.study.study import Study

_MARKERS = "os^Dv<"
_MOST_LINES = 200


def progress(study: Study | View, *, figure: Figure | None = None) -> Figure:
    """By wave: the region's share of the box with its 95% interval, CRPS, and the largest sd.

    Several outputs are each divided by their target's sd. Without targets there is no region,
    the CRPS is that of each wave's new runs, and the yardstick is each output's own sd.

    Parameters
    ----------
    study : Study
        The study to draw.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    problem = view.fit.problem
    entries = view.status["waves"]
    numbers = [wave["wave"] for wave in entries]
    figure, axes = style.panels(figure, 2 + view.goal.has_region, 3, 3.0)
    if view.goal.has_region:
        _volume(axes[0], entries)
    names = list(problem.targets) or problem.output_names
    yardsticks, units = _yardsticks(view, names)
    named = [j for j in shown_outputs(view, None, len(COLOURS)) if j < len(names)]
    others = [j for j in range(0, len(names), 1 + len(names) // _MOST_LINES) if j not in named]
    styles: dict[int, marks.Mark] = {j: {"color": PALE, "lw": 1, "marker": "."} for j in others}
    for j, colour, marker in zip(named, COLOURS, _MARKERS, strict=False):
        styles[j] = {"color": colour, "marker": marker, "ms": 4.5, "lw": 1.5}
    series = {"CRPS at the target": [wave["crps"] for wave in entries]}
    if not view.goal.has_region:
        series = {"CRPS of new runs": [wave.get("crps_new_runs", {}) for wave in entries]}
    series["Largest emulator sd"] = [wave["max_sd"] for wave in entries]
    for ax, (heading, scores) in zip(axes[-2:], series.items(), strict=True):
        values = np.array([[wave.get(name, np.nan) for name in names] for wave in scores])
        values = np.where(values > 1e-100, values / yardsticks, np.nan)
        for j, line in styles.items():
            ax.plot(numbers, values[:, j], **line)
        if np.isfinite(values).any():
            _log_axis(ax, units)
        else:
            style.notice(ax, "No wave has this score yet.")
        style.title(ax, heading)
    for ax in axes:
        style.wave_axis(ax, numbers)
        ax.grid(axis="y", color=PALE, lw=0.6)
    if len(names) > 1:
        keys = [marks.key(styles[j], style.label(names[j])) for j in named]
        style.legend(figure, keys + [marks.key(styles[j], "the others") for j in others[:1]])
    return figure


def _log_axis(ax: Axes, text: str, ceiling: float = np.inf) -> None:
    """At least a factor of ten high, so that sampling noise does not look like a trend."""
    style.scale(ax.yaxis, log=True)
    low, high = ax.get_ylim()
    top = min(high * max(1, 10 * low / high) ** 0.5, ceiling)
    ax.set(ylabel=text, ylim=(min(low, top / 10), top))


def _volume(ax: Axes, entries: Sequence[WaveEntry]) -> None:
    style.title(ax, "Volume not ruled out")
    waves = np.array([wave["wave"] for wave in entries])
    shares = np.array([wave["nroy_fraction"] or np.nan for wave in entries])
    if np.isfinite(shares).any():
        low, high = np.array([wave["nroy_interval"] or (0, 0) for wave in entries]).T
        errors = np.abs([shares - np.where(low > 0, low, shares / 10), high - shares])
        ax.errorbar(waves, shares, errors, color=BLUE, marker="o", ms=4.5, capsize=3, lw=1.5)
        _log_axis(ax, "share of the box", 1.1)
    else:
        ax.set_yticks([])
    for wave in entries:
        if wave["nroy_fraction"] == 0:
            note = ax.text(wave["wave"], 0.04, "none found", transform=ax.get_xaxis_transform())
            note.set(color=RED, size=SMALL, ha="center", rotation=90)


def _yardsticks(view: View, names: Sequence[str]) -> tuple[np.ndarray, str]:
    """What to divide each output's scores by, and the axis label that says so."""
    targets = view.problem.targets
    if len(names) == 1:
        return np.ones(1), style.label(names[0], targets[names[0]].units if targets else "", 32)
    bands = view.training.bands
    if targets:  # the bands' own unit, taken back from the emulated scale
        scales = view.problem.scales
        return bands.unit / scales.slope(scales.inverse(bands.centre)), "in target sds"
    sizes = np.ma.masked_invalid(view.training.y).std(axis=0).filled(1)
    return np.where(sizes > 0, sizes, 1), "in output sds"
