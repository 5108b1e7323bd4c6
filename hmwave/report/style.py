"""The look that all plots share. Nothing here touches pyplot or rcParams."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from hmwave.problem.parameters import Parameter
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
WIDTH = 9.6  # inches, of a figure that fills the page
TEXT, SMALL = 9.5, 8.5  # points


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain Figure only once pyplot is in use."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """The user's figure, or a new one of this size in inches."""
    return _Figure((width, height), layout="constrained") if figure is None else figure


def panel(ax: Axes | None, width: float, height: float) -> Axes:
    """The user's axes, or those of a new figure."""
    return tidy(canvas(None, width, height).subplots() if ax is None else ax)


def panels(
    figure: Figure | None, count: int, columns: int, height: float = 2.7
) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of at most `columns`, each `height` inches high."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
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


def label(name: str, units: str = "", width: int = 40) -> str:
    """A name as typed, never as mathematics, in lines of about `width` characters."""
    lines = [inert(name)]
    if (count := math.ceil(len(lines[0]) / width)) > 1:
        lines = textwrap.wrap(lines[0], math.ceil(len(lines[0]) / count) + 2, max_lines=3)
    if units:
        fits = len(lines[-1]) + len(units) + 3 <= width
        lines[-1] += f"{' ' if fits else chr(10)}({inert(units)})"
    return "\n".join(lines).replace("$", r"\$")


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", size=TEXT + 0.5, color=INK, weight="bold")


def legend(on: Axes | Figure, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """A legend that keeps labels which start with an underscore. A figure's goes below it."""
    if not isinstance(on, Axes):
        outside = on.get_figure(root=True).get_constrained_layout()
        place = "outside lower center" if outside else "lower center"
        options = {"loc": place, "ncols": min(len(entries), 7)} | options
    style = {"frameon": False, "fontsize": SMALL, "labelcolor": INK, "columnspacing": 1.4}
    made = on.legend([one for one, _ in entries], ["-"] * len(entries), **style | options)
    for text, (_, words) in zip(made.get_texts(), entries, strict=True):
        text.set_text(words)


def wave_colours(waves: Sequence[int]) -> dict[int, Any]:
    """From light for the first wave to dark for the last."""
    shades = np.linspace(0.0, 0.88, len(waves))[::-1] if len(waves) > 1 else [0.3]
    return {wave: colormaps["viridis"](shade) for wave, shade in zip(waves, shades, strict=True)}


class _Numbers(ticker.Formatter):
    """Whole values, never offsets, with just the digits that tell the ticks apart."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.6g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        gap = np.abs(np.diff(values)).min(initial=np.abs(values).max(initial=0))
        rounded = [0.0 if abs(value) < 1e-6 * gap else value for value in values]
        return [number(value, 12).replace("-", "−") for value in rounded]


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
        self._count, self._linear = count, ticker.MaxNLocator(count, integer=integer)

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
    linear = ticker.MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10], integer=integer, min_n_ticks=1)
    axis.set_major_locator(_LogTicks(ticks, integer) if log else linear)
    axis.set_major_formatter(_Numbers())
    axis.set_minor_locator(ticker.NullLocator())


def parameter_axis(
    axis: Axis, name: str, parameter: Parameter, ticks: int = 5, width: int = 40
) -> None:
    """Give an axis a parameter's name, units and scale."""
    scale(axis, parameter.scale == "log", ticks, parameter.integer)
    axis.set_label_text(label(name, parameter.units, width))
