"""The scores of the waves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.report import marks
from hmwave.report.ranking import shown_outputs
from hmwave.report.style import (
    BLUE,
    COLOURS,
    PALE,
    RED,
    SMALL,
    label,
    legend,
    notice,
    panels,
    scale,
    title,
    wave_axis,
)
from hmwave.report.view import View
from hmwave.study.study import Study

_MARKERS = "os^Dv<"
_MOST_LINES = 200


def progress(study: Study | View, *, figure: Figure | None = None) -> Figure:
    """By wave: the region's share of the box with its 95% interval, CRPS, and the largest sd.

    Several outputs are each divided by their target's sd. Without targets there is no region,
    the CRPS is that of each wave's new runs, and the yardstick is each output's own sd.
    """
    view = View.of(study)
    problem, entries = view.fit.definition.problem, view.status["waves"]
    figure, axes = panels(figure, 2 + bool(problem.targets), 3, 3.0)
    if problem.targets:
        _volume(axes[0], entries)
    names = list(problem.targets) or problem.output_names
    yardsticks, units = _yardsticks(view, names)
    named = [j for j in shown_outputs(view, None, len(COLOURS)) if j < len(names)]
    others = [j for j in range(0, len(names), 1 + len(names) // _MOST_LINES) if j not in named]
    styles: dict[int, dict[str, Any]] = {j: {"color": PALE, "lw": 1, "marker": "."} for j in others}
    for j, colour, marker in zip(named, COLOURS, _MARKERS, strict=False):
        styles[j] = {"color": colour, "marker": marker, "ms": 4.5, "lw": 1.5}
    crps = (
        ("crps", "CRPS at the target") if problem.targets else ("crps_new_runs", "CRPS of new runs")
    )
    for ax, (score, heading) in zip(
        axes[-2:], (crps, ("max_sd", "Largest emulator sd")), strict=True
    ):
        values = np.array(
            [[one.get(score, {}).get(name, np.nan) for name in names] for one in entries]
        )
        values = np.where(values > 1e-100, values / yardsticks, np.nan)
        for j, style in styles.items():
            ax.plot([one["wave"] for one in entries], values[:, j], **style)
        if np.isfinite(values).any():
            _log_axis(ax, units)
        else:
            notice(ax, "No wave has this score yet.")
        title(ax, heading)
    for ax in axes:
        wave_axis(ax, [one["wave"] for one in entries])
        ax.grid(axis="y", color=PALE, lw=0.6)
    if len(names) > 1:
        keys = [marks.key(styles[j], label(names[j])) for j in named]
        legend(figure, keys + [marks.key(styles[j], "the others") for j in others[:1]])
    return figure


def _log_axis(ax: Axes, text: str, ceiling: float = np.inf) -> None:
    """At least a factor of ten high, so that sampling noise does not look like a trend."""
    scale(ax.yaxis, log=True)
    low, high = ax.get_ylim()
    top = min(high * max(1, 10 * low / high) ** 0.5, ceiling)
    ax.set(ylabel=text, ylim=(min(low, top / 10), top))


def _volume(ax: Axes, entries: Sequence[dict[str, Any]]) -> None:
    title(ax, "Volume not ruled out")
    waves = np.array([one["wave"] for one in entries])
    shares = np.array([one["nroy_fraction"] or np.nan for one in entries])
    if np.isfinite(shares).any():
        low, high = np.array([one["nroy_interval"] or (0, 0) for one in entries]).T
        errors = np.abs([shares - np.where(low > 0, low, shares / 10), high - shares])
        ax.errorbar(waves, shares, errors, color=BLUE, marker="o", ms=4.5, capsize=3, lw=1.5)
        _log_axis(ax, "share of the box", 1.1)
    else:
        ax.set_yticks([])
    for one in entries:
        if one["nroy_fraction"] == 0:
            where: marks.Mark = {
                "transform": ax.get_xaxis_transform(),
                "ha": "center",
                "rotation": 90,
            }
            ax.text(one["wave"], 0.04, "none found", color=RED, size=SMALL, **where)


def _yardsticks(view: View, names: Sequence[str]) -> tuple[np.ndarray, str]:
    """What to divide each output's scores by, and the axis label that says so."""
    targets = view.problem.targets
    if len(names) == 1:
        return np.ones(1), label(names[0], targets[names[0]].units if targets else "", 32)
    bands = view.data.bands
    if targets:  # the bands' own unit, taken back from the emulated scale
        logged = [target.transform == "log" for target in targets.values()]
        return bands.unit * np.exp(np.where(logged, bands.centre, 0)), "in target sds"
    sizes = np.ma.masked_invalid(view.data.y).std(axis=0).filled(1)
    return np.where(sizes > 0, sizes, 1), "in output sds"
