"""Maps of the probability that a point is not implausible."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from scipy.ndimage import morphological_gradient

from hmwave.cores import one_blas_thread
from hmwave.errors import InputError
from hmwave.problem.run import Setting
from hmwave.problem.space import Space
from hmwave.report import marks
from hmwave.report.projection import DRAWS, affordable
from hmwave.report.ranking import Names, shown_plane
from hmwave.report.smoothing import split_cells
from hmwave.report.style import (
    BLUE,
    GREY,
    INK,
    SMALL,
    colour_bar,
    label,
    legend,
    panel,
    scale,
    setting,
    title,
)
from hmwave.report.view import View, places
from hmwave.report.window import Window
from hmwave.study.study import Study

_SHADES = ListedColormap(["white", *colormaps["Blues"](np.linspace(0.08, 0.9, 99))])
_RUN = marks.like(marks.DOT, color=INK)
_LETTERS, _LINE = 80, 0.15  # of a line of small text: its length, and its height in inches
_STEEP, _MOST_SPLITS = 0.1, 4  # a step in the probability that shows, and the parts that hide it
_WORDS = "probability of not being implausible"


def probability(
    study: Study | View,
    parameters: Names = None,
    *,
    at: Mapping[str, Setting] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of not being implausible, over two parameters or along one.

    Parameters
    ----------
    study : Study
        The study to draw.
    parameters : str or sequence of str, optional
        The one or two to draw over; by default, the two most constrained.
    at : mapping, optional
        Values at which to hold the others; by default, those of a likely match, which is starred.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = View.of(study)
    view.definition.need_targets("plots.probability")
    space = view.space
    shown = shown_plane(view, parameters)
    windows = [Window.whole(space, place) for place in shown] if at else view.windows(shown)
    centre = anchor(view, at or {})
    with one_blas_thread():
        edges, chances = _chances(view, windows, centre)
    ends = [window.values(e) for window, e in zip(windows, edges, strict=True)]
    held = _held(space, shown, centre)
    width, height = (6.4, 5.4) if len(shown) == 2 else (7, 3.4)
    ax = panel(ax, width, height + _LINE * len(held))
    windows[0].apply(ax.xaxis, 6, 50)
    if len(shown) == 2:
        windows[1].apply(ax.yaxis, 6)
        mesh = ax.pcolormesh(*ends, chances.T, cmap=_SHADES, vmin=0, vmax=1, rasterized=True)
        colour_bar(ax.inset_axes((1.03, 0, 0.035, 1)), mesh, _WORDS, upright=True)
        ax.spines[:].set(visible=True, color=GREY)
    else:
        ax.stairs(chances, ends[0], fill=True, color=BLUE, alpha=0.75)
        ax.set(ylim=(-0.07, 1.03), ylabel=_WORDS)
        scale(ax.yaxis)
    if held:
        note = ax.annotate("\n".join(held), (0.5, 0), (0, -6), ax.xaxis.label, "offset points")
        note.set(ha="center", va="top", size=SMALL, color=INK)
    if chances.max() < 0.01:
        title(ax, "Under 1% everywhere")
    if len(shown) == len(space.varied):
        x = view.training.x
        crowd = marks.crowd(len(x))
        others = (x[~view.matches], _RUN | crowd)
        matches = (x[view.matches], marks.match(view.matches))
        _mark(ax, windows, {"runs": others, "runs that match": matches})
    elif not at:
        _mark(ax, windows, {"the slice goes through this point": (centre[None], marks.STAR)})
    return ax


def _held(space: Space, shown: Sequence[int], centre: np.ndarray) -> list[str]:
    """Lines that say where a slice holds the parameters that it does not show."""
    values = space.settings(centre)[0]
    hidden = [p for p in space.varied if p not in shown]
    lines = ["Held at"] if hidden else []
    for name in (space.names[place] for place in hidden):
        words = label(f"{name} = {setting(values[name])}", width=_LETTERS) + ","
        if len(lines[-1]) + len(words) < _LETTERS:
            lines[-1] += f" {words}"
        else:
            lines.append(words)
    return [*lines[:-1], *(last.removesuffix(",") for last in lines[-1:])]


def anchor(view: View, at: Mapping[str, Setting]) -> np.ndarray:
    """The point that slices go through: `at`, completed by a likely match or the closest point."""
    space = view.space
    sample = view.fit.sample
    points = space.snap(sample.points[: 300 if sample.found else 1])
    assessed = view.fit.region().assess(points, DRAWS)
    likely = assessed.probability >= 0.95 * assessed.probability.max()
    centre = points[np.where(likely, assessed.by_target.max(axis=1), np.inf).argmin()].copy()
    for name, value in at.items():
        (place,) = places(name, space.names, "parameter")
        parameter = space.parameters[place]
        if parameter.choices and value not in parameter.choices:
            raise InputError(f"at: {name!r} must be one of {parameter.choices}, not {value!r}.")
        low, high = parameter.range
        value = parameter.number(value) if parameter.choices else value
        if not isinstance(value, int | float | np.number) or not low <= value <= high:
            raise InputError(f"at: {name!r} must be from {low:g} to {high:g}, not {value!r}.")
        centre[place] = parameter.to_unit(np.array(value))
    return centre


def _chances(
    view: View, windows: Sequence[Window], centre: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The edges of a grid, and the probability in each of its cells."""
    region = view.fit.region()
    sample = view.fit.sample
    area = np.prod([window.high - window.low for window in windows])
    thin = len(windows) == len(centre) and sample.fraction < 0.01 * area
    side = 600
    if len(windows) == 2:
        side = int(affordable(region, 60**2, (110 if thin else 200) ** 2) ** 0.5)
    edges = [window.edges(side) for window in windows]
    chances: np.ndarray = np.zeros([len(own) - 1 for own in edges])

    def assess(cells: np.ndarray) -> None:
        """Fill in the `cells` of the grid as it now is, by the probability at their middles."""
        points = np.tile(centre, (cells.sum(), 1))
        for window, own, index in zip(windows, edges, cells.nonzero(), strict=True):
            points[:, window.place] = (own[index] + own[index + 1]) / 2
        # A region thinner than a cell falls between the middles, so add points known to be in it.
        points = np.vstack([points, sample.points if thin else centre])
        assessed = region.assess(points, DRAWS)
        # The probability is of the targets one by one, and does not know of their joint test.
        each = np.where(assessed.joint > region.bands.cutoff, 0, assessed.probability)
        where = tuple(
            np.searchsorted(own[1:-1], points[:, window.place])
            for window, own in zip(windows, edges, strict=True)
        )
        chances[cells] = 0
        np.maximum.at(chances, where, each)

    assess(np.full(chances.shape, True))
    if len(windows) == 2 and not thin:
        # Split the cells, and assess them again where the probability changes. That may cost up
        # to twice as much as the first pass.
        steep = morphological_gradient(chances, size=3) > _STEEP
        split = min(_MOST_SPLITS, int((2 * chances.size / max(steep.sum(), 1)) ** 0.5))
        if split > 1 and steep.any():
            splits = [1 if window.parameter.integer else split for window in windows]
            edges = list(map(split_cells, edges, splits))
            chances = np.kron(chances, np.ones(splits))
            assess(np.kron(steep, np.ones(splits, dtype=bool)))
    return edges, chances


def _mark(
    ax: Axes, windows: Sequence[Window], groups: Mapping[str, tuple[np.ndarray, marks.Mark]]
) -> None:
    entries: marks.Entries = []
    for text, (points, mark) in groups.items():
        if len(points):
            up = windows[1].of(points) if len(windows) == 2 else np.full(len(points), -0.035)
            entries.append((ax.plot(windows[0].of(points), up, **mark)[0], text))
    legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
