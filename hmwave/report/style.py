"""The look that all plots share. Nothing here touches pyplot or rcParams."""

import io
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import colormaps, dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from hmwave.problem.parameters import Parameter, spelt
from hmwave.tables import inert

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
INK, GREY, PALE = "#1f2933", "#8a949e", "#e4e8ec"
SHADES = ListedColormap(colormaps["YlGnBu"](np.linspace(0.2, 1, 128)))
WIDTH = 9.6  # inches, of a figure that fills the page
TEXT, SMALL = 9.5, 8.5  # points


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain Figure only once pyplot is in use."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


class _Axes(Axes):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows a plot that returns its axes."""
        return cast(_Figure, self.figure)._repr_png_()


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """The user's figure, or a new one of this size in inches."""
    layout = ConstrainedLayoutEngine(w_pad=0.07, h_pad=0.06, wspace=0.03, hspace=0.03)
    return _Figure((width, height), layout=layout) if figure is None else figure


def panel(ax: Axes | None, width: float, height: float) -> Axes:
    """The user's axes, or those of a new figure."""
    return tidy(canvas(None, width, height).add_subplot(axes_class=_Axes) if ax is None else ax)


def panels(
    figure: Figure | None, count: int, columns: int, height: float = 2.7
) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of at most `columns`, each `height` inches high."""
    rows = math.ceil(count / columns)
    columns = 2 if (count, columns) == (4, 3) else min(columns, count)
    figure = canvas(figure, min(WIDTH, 1.4 + 4.1 * columns), 0.5 + rows * height)
    grid = figure.add_gridspec(rows, columns)
    return figure, [tidy(figure.add_subplot(grid[place])) for place in range(count)]


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_color(GREY)
    ax.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=SMALL)
    for text in (ax.xaxis.label, ax.yaxis.label):
        text.set(color=INK, size=TEXT)
    return ax


def _breadth(letter: str) -> float:
    if letter in "MW" or unicodedata.east_asian_width(letter) in "WF":
        return 1.8
    return 1.25 if letter.isupper() else 1.0


def label(name: str, units: str = "", width: int = 40) -> str:
    """A name as typed, never as mathematics, in lines of about `width` characters."""
    text = inert(name).replace("\n", " ").replace("\t", " ")
    width = max(4, round(width * len(text) / sum(map(_breadth, text)))) if text else width
    if len(text) > 2.5 * width:  # long names tend to differ at their ends
        text = f"{text[:width]}…{text[-width:]}"
    last = f".{{1,{width + 2}}}$"
    at_a_gap = f".{{{width // 4},{width + 1}}}[ _.,/-]"
    lines = re.findall(f"{last}|{at_a_gap}|.{{1,{width}}}", text) or [""]
    if units:
        fits = len(lines[-1]) + len(units) + 3 <= width
        lines[-1] += f"{' ' if fits else chr(10)}({inert(units)})"
    return "\n".join(lines).replace("$", r"\$")


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", size=TEXT + 0.5, color=INK, weight="bold")


def notice(ax: Axes, text: str) -> None:
    """Say why a panel is blank."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", size=TEXT, color=GREY)
    ax.set_yticks([])


def legend(on: Axes | Figure, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """A legend that keeps labels which start with an underscore. A figure's goes below it."""
    if not entries:
        return
    style: dict[str, Any] = {"frameon": False, "fontsize": SMALL, "labelcolor": INK}
    style |= {"columnspacing": 1.3, "handletextpad": 0.4, "handlelength": 1.6}
    if not isinstance(on, Axes):
        letters = 14 * on.bbox.width / on.dpi
        lengths = [5 + max(map(len, text.split("\n"))) for _, text in entries]
        rows = (
            1
            if sum(lengths) < letters
            else math.ceil(len(entries) / (letters // max(lengths) or 1))
        )
        outside = "outside " * on.figure.get_constrained_layout()
        style |= {"loc": f"{outside}lower center", "ncols": math.ceil(len(entries) / rows)}
    made = on.legend([artist for artist, _ in entries], ["-"] * len(entries), **style | options)
    for text, (_, words) in zip(made.get_texts(), entries, strict=True):
        text.set_text(words)


def colour_bar(ax: Axes, colours: ScalarMappable, text: str, upright: bool = False) -> Axes:
    bar = Colorbar(ax, colours, orientation="vertical" if upright else "horizontal")
    bar.outline.set_visible(False)
    if upright:
        ax.set_ylabel(text)
    else:
        title(ax, text)
    return tidy(ax)


def wave_colours(waves: Sequence[int]) -> dict[int, Any]:
    """From light for the first wave to dark for the last."""
    shades = np.linspace(0.05, 0.78, len(waves))[::-1] if len(waves) > 1 else [0.3]
    return {wave: colormaps["viridis"](shade) for wave, shade in zip(waves, shades, strict=True)}


class _Numbers(ticker.Formatter):
    """Whole values, never offsets, with just the digits that tell the ticks apart."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.6g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        gap = np.abs(np.diff(values)).min(initial=np.abs(values).max(initial=0))
        rounded = [0.0 if abs(value) < 1e-6 * gap else value for value in values]
        return [number(value, 12).replace("-", "−") for value in rounded]


def setting(value: Any, digits: int = 4) -> str:
    """A parameter's value, which may be a choice."""
    return spelt(value) if isinstance(value, str | bool) else number(value, digits)


def number(value: float, digits: int = 4) -> str:
    """Plain from 0.0001 to under a million, and otherwise as in 2.5e-7."""
    if not math.isfinite(value):
        return "–"
    if value == 0 or 1e-4 <= abs(value) < 1e6:
        return f"{value + 0.0:.{max(digits, len(str(int(abs(value)))))}g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{float(mantissa):.{digits}g}e{int(exponent)}"


class _LogTicks(ticker.Locator):
    """Powers of ten over a wide span, and round values over a narrow one."""

    def __init__(self, count: int, integer: bool) -> None:
        self._count = count
        self._linear = ticker.MaxNLocator(count, integer=integer)

    def __call__(self) -> Sequence[float]:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for steps in ([1], [1, 3], [1, 2, 5]):
            ticks = np.outer(10.0**powers, steps).ravel()
            if len(ticks := ticks[(ticks >= 0.999 * low) & (ticks <= 1.001 * high)]) >= 3:
                return list(ticks[:: math.ceil(len(ticks) / (self._count + 1))])
        return [tick for tick in self._linear.tick_values(low, high) if tick > 0]


def scale(axis: Axis, log: bool = False, ticks: int = 5, integer: bool = False) -> None:
    """Make an axis linear or logarithmic, with about `ticks` plain numbers along it."""
    if log:
        (axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale)("log")
    steps, fewest = ([1, 2, 5, 10], 3) if ticks > 3 else ([1, 2, 2.5, 5, 10], 2)
    linear = ticker.MaxNLocator(
        ticks + integer, steps=steps, integer=integer, min_n_ticks=2 if integer else fewest
    )
    axis.set_major_locator(_LogTicks(ticks, integer) if log else linear)
    axis.set_major_formatter(_Numbers())
    axis.set_minor_locator(ticker.NullLocator())


def parameter_axis(
    axis: Axis, name: str, parameter: Parameter, ticks: int = 5, width: int = 40
) -> None:
    """Give an axis a parameter's name, units and scale."""
    scale(axis, parameter.scale == "log", ticks, parameter.integer)
    if parameter.choices:
        axis.set_ticks(
            range(len(parameter.choices)), [label(spelt(c), width=14) for c in parameter.choices]
        )
    axis.set_label_text(label(name, parameter.units, width))


def date_axis(axis: Axis) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def wave_axis(ax: Axes, waves: Sequence[int]) -> None:
    ticks = range(waves[0], waves[-1] + 1, 1 + (waves[-1] - waves[0]) // 10)
    ax.set(xlabel="wave", xticks=ticks, xlim=(waves[0] - 0.55, waves[-1] + 0.55))


def slant_if_crowded(ax: Axes, letters: float) -> None:
    """Tilt the horizontal axis's labels if they need more than so many letters' room."""
    low, high = ax.get_xlim()
    labels = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
    lines = [line for text in labels for line in text.get_text().split("\n")]
    if len(labels) * (1 + max(map(len, lines), default=0)) > letters:
        for text in ax.get_xticklabels():
            text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
