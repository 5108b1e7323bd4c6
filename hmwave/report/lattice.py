"""A square of panels, with a row and a column for each parameter."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from hmwave.report.style import GREY, PALE, SMALL, TEXT, WIDTH, canvas, tidy
from hmwave.report.window import Window

MOST_PARAMETERS = 5

Lattice = dict[tuple[int, int], Axes]


def lattice(
    figure: Figure | None,
    windows: Sequence[Window],
    *,
    upper: bool = True,
    margin: float = 0.0,
    extra: float = 0.0,
) -> tuple[Figure, Lattice]:
    """Axes by (row, column). Those on the diagonal run from 0 to 1 upwards.

    Without `upper`, there are none above the diagonal. `extra` inches of height are added.
    """
    k = len(windows)
    width = max(min(WIDTH, 3.2 + 1.9 * k), 1.5 * k) if k > 1 else 7.0
    figure = canvas(figure, width, extra + (0.88 * width if k > 1 else 2.8))
    grid = figure.add_gridspec(k, k)
    axes = {}
    ticks = 3 if k > 3 else 4 if k > 1 else 7
    letters = int(12.5 * (width - 1) / k)
    for row in range(k):
        for column in range(k if upper else row + 1):
            ax = axes[row, column] = tidy(figure.add_subplot(grid[row, column]))
            windows[column].apply(ax.xaxis, ticks, letters, margin)
            if row == column:
                ax.set_ylim(0, 1)
                ax.spines["left"].set_visible(False)
            else:
                windows[row].apply(ax.yaxis, ticks, letters, margin)
                ax.spines[:].set(visible=True, color=GREY if margin == 0 else PALE)
            for axis in (ax.xaxis, ax.yaxis):
                axis.label.set_fontsize(SMALL if k > 4 else TEXT)
            if row < k - 1:
                ax.xaxis.set(major_locator=NullLocator(), visible=False)
            if row == 0 and column == k - 1 > 0:  # its row starts with a histogram
                ax.yaxis.set(ticks_position="right", label_position="right")
            elif column > 0 or row == 0:
                ax.yaxis.set(major_locator=NullLocator(), visible=False)
    figure.align_labels()
    return figure, axes
