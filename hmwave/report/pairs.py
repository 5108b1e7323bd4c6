"""The pairs lattice of minimum implausibility and optical depth."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from hmwave.advice.wording import ordinal
from hmwave.cores import one_blas_thread
from hmwave.match.region import Region
from hmwave.report import marks
from hmwave.report.lattice import MOST_PARAMETERS, Lattice, lattice
from hmwave.report.projection import affordable, grow, project
from hmwave.report.ranking import Names, shown_parameters
from hmwave.report.smoothing import FineGrid
from hmwave.report.style import BLUE, SHADES, colour_bar, number, scale
from hmwave.report.view import View
from hmwave.report.window import Window
from hmwave.study.study import Study

_WITHIN = ["#08508f", "#3a8ac4", "#94c4e4"]
_BEYOND = ["#fdf1dc", "#f8ddb0", "#efc384", "#dfa45e", "#c4843f"]
_PIXELS = 600  # across the lattice, at which it shows no steps

Layer = Mapping[tuple[int, int], np.ndarray]
"""Values on a grid, by the places of its two parameters."""


def pairs(study: Study | View, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """Minimum implausibility below the diagonal, optical depth above, and histograms on it.

    An axis closes in on a region that takes up little of it. If nothing is left, a star marks the
    closest point, and the diagonal has the minimum implausibility along each parameter.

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
    view.definition.need_targets("plots.pairs")
    space = view.space
    region = view.fit.region()
    sample = view.fit.sample
    cutoff = region.bands.cutoff
    rng = view.rng()
    windows = view.windows(shown_parameters(view, parameters, MOST_PARAMETERS))
    if len(windows) == 1:
        view.need_region("plots.pairs of one parameter")
    cells = _cells(region, space.dimension, len(windows))
    edges = {window.place: window.edges(cells) for window in windows}
    with one_blas_thread():
        grids = project(region, sample, edges, rng)
        points = grow(region, sample.points, rng) if sample.found else space.snap(sample.points[:1])
    figure, axes = lattice(figure, windows, upper=sample.found, extra=0.5)
    least = {
        pair: np.where(np.isinf(grid.least), np.nan, grid.least) for pair, grid in grids.items()
    }
    for (row, column), ax in axes.items():
        x = windows[column]
        y = windows[row]
        if row == column and sample.found:
            heights, ends = x.histogram(points, 30 if grids else 100)
            ax.stairs(0.92 * heights, ends, fill=True, color=BLUE, alpha=0.75)
        elif row == column:
            _profile(ax, x, x.values(edges[x.place]), least, cutoff)
        elif not sample.found:
            ax.plot(x.of(points), y.of(points), **marks.STAR)
    if grids:
        steps = _steps(least, cutoff)
        shades = ListedColormap(_WITHIN + _BEYOND)
        norm = BoundaryNorm(steps, shades.N, extend="max")
        mesh = _paint(axes, windows, edges, least, shades, norm, cutoff)
        which = f" {ordinal(region.nth)}-largest" * (region.nth > 1)
        bar = colour_bar(_above(axes, 0), mesh, f"◣ Minimum{which} implausibility")
        bar.set_xticks(steps, [number(step, 3) for step in steps])
    if grids and sample.found:
        depth = {
            pair[::-1]: grid.depth(points, sample.fraction, cutoff).T
            for pair, grid in grids.items()
        }
        low, high = np.nanquantile(_pooled(depth), [0.02, 1])
        mesh = _paint(axes, windows, edges, depth, SHADES, LogNorm(min(low, high / 10), high))
        scale(colour_bar(_above(axes, 0.53), mesh, "◥ Optical depth").xaxis, True, 4)
    return figure


def _cells(region: Region, dimension: int, shown: int) -> int:
    """Along each axis: fewer in small panels, and where the emulators are slow."""
    best = 90 if dimension == 2 else {2: 40, 3: 30, 4: 24}.get(shown, 20)
    return int(np.clip((affordable(region, 1) / 2) ** 0.5 / shown, 0.8 * best, best))


def _profile(ax: Axes, window: Window, ends: np.ndarray, least: Layer, cutoff: float) -> None:
    """The minimum implausibility along one parameter, on a scale to the right of the panel."""
    grids = [g if p[0] == window.place else g.T for p, g in least.items() if window.place in p]
    values = np.fmin.reduce(np.hstack(grids), axis=1)
    ax.stairs(values, ends, baseline=None, color=_BEYOND[-1], lw=1.8)
    ax.axhline(cutoff, color=BLUE, lw=0.9, ls="--")
    ax.set_ylim(0, 1.1 * max(np.nanmax(values), cutoff))
    ax.yaxis.set(visible=True, ticks_position="right")
    ax.spines["right"].set_visible(True)
    scale(ax.yaxis, ticks=4)


def _pooled(layer: Layer) -> np.ndarray:
    return np.concatenate([grid.ravel() for grid in layer.values()])


def _steps(least: Layer, cutoff: float) -> list[float]:
    """Three blues up to the cutoff, and then browns in steps that suit the values."""
    values = np.ma.masked_invalid(_pooled(least)).compressed()
    start = max(values.min(), cutoff)
    end = np.clip(np.quantile(values, 0.9), 3 * start, 33 * start)
    beyond = np.geomspace(start, end, len(_BEYOND))[1:]
    return [*np.linspace(0, cutoff, 4), *(float(f"{step:.2g}") for step in beyond)]


def _paint(
    axes: Lattice,
    windows: Sequence[Window],
    edges: Mapping[int, np.ndarray],
    layer: Layer,
    shades: Colormap,
    norm: Normalize,
    cutoff: float = 1.0,
) -> ScalarMappable:
    for (row, column), ax in axes.items():
        x = windows[column]
        y = windows[row]
        if (values := layer.get((x.place, y.place))) is not None:
            stepped = [window.parameter.integer for window in (x, y)]
            fine = FineGrid([edges[x.place], edges[y.place]], stepped, _PIXELS // len(windows))
            across = x.values(fine.edges[0])
            up = y.values(fine.edges[1])
            values = fine.on_both_sides(values, cutoff)
            ax.pcolormesh(across, up, values.T, cmap=shades, norm=norm, rasterized=True)
    return ScalarMappable(norm, shades)


def _above(axes: Lattice, left: float) -> Axes:
    """Room for a colour bar over the lattice, starting at the share `left` of its width."""
    corner = axes[0, 0]
    k = 1 + max(axes)[0]
    inch = k / (corner.figure.bbox.height / corner.figure.dpi - 1.5)  # about, in panel heights
    row = corner.figure.add_subplot(corner.get_gridspec()[0, :])  # type: ignore[index]
    row.set_axis_off()
    return row.inset_axes((left, 1 + 0.35 * inch, 0.47, 0.1 * inch))
