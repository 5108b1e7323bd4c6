"""What was learned: the figures of `explain`, and the report's section."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.advice import learned
from hmwave.analyse.explaining import misses_over_region
from hmwave.interpret.combinations import Combination
from hmwave.problem.space import Space
from hmwave.report import marks, style
from hmwave.report.section import Picture, Section
from hmwave.report.style import BLUE, GREY, INK, ORANGE, SMALL, WIDTH
from hmwave.report.view import View
from hmwave.report.window import Window
from hmwave.schema import KnownCombination
from hmwave.study.study import Study

MOST_COMBINATIONS = 3
MOST_OUTPUTS = 15
MOST_PARAMETERS = 20
MOST_TARGETS = 12
_MOST_PULLS = 2
_PRIOR_POINTS = 4000  # which give a smooth histogram
_POINT = marks.like(marks.DOT, color=BLUE, ms=2.2, mew=0, alpha=0.6, rasterized=True)
_LABELLED = 0.05  # of a variance: a smaller share is hardly beyond its error, and gets no figure


def combinations(study: Study | View, *, figure: Figure | None = None) -> Figure:
    """The best known combinations: each over the prior and the region, and two of its parameters.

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
    entries = view.explanation["combinations"][:MOST_COMBINATIONS]
    if not entries:
        figure, (ax,) = style.panels(figure, 1, 1, 1.0)
        style.notice(ax, "No combination is known better than its parts.")
        ax.set_axis_off()
        return figure
    figure, axes = style.panels(figure, 2 * len(entries), 2, 2.5)
    space = view.space
    points = space.snap(view.latest_fit().sample.points)
    region = space.from_unit(points)
    prior = space.from_unit(space.draw_prior(_PRIOR_POINTS, view.rng()))
    drawn: list[tuple[int, int]] = []
    for entry, left, right in zip(entries, axes[::2], axes[1::2], strict=True):
        terms = tuple(space.names.index(name) for name in entry["weights"])
        combination = Combination(terms, tuple(entry["weights"].values()), entry["log"])
        _before_and_after(space, entry, combination, prior, region, left)
        pairs = _main_pairs(combination, region)
        drawn.append(next((pair for pair in pairs if pair not in drawn), pairs[0]))
        across, up = (Window.around(space, axis, points) for axis in drawn[-1])
        right.plot(across.of(points), up.of(points), **_POINT)
        across.apply(right.xaxis)
        up.apply(right.yaxis, 4, 24)
    keys = [marks.key(marks.DOT, "prior", color=GREY), marks.key(marks.DOT, "region", color=BLUE)]
    style.legend(figure, keys + [marks.key(marks.DEFAULT, "default")] * bool(space.defaults))
    return figure


def _before_and_after(
    space: Space,
    entry: KnownCombination,
    combination: Combination,
    prior: np.ndarray,
    region: np.ndarray,
    ax: Axes,
) -> None:
    shown = np.exp if entry["log"] else np.asarray
    for settings, colour, bins in ((prior, GREY, 40), (region, BLUE, 12)):
        sums = combination.of(settings)
        heights, edges = np.histogram(sums, bins, tuple(np.quantile(sums, [0.001, 0.999])))
        look: marks.Mark = {"fill": True, "color": colour, "alpha": 0.6, "lw": 1.0}
        ax.stairs(heights / heights.max(), shown(edges), **look).set_edgecolor(colour)
    if entry["weights"].keys() <= space.defaults.keys():
        today = np.array([[p.number(p.default or 0) for p in space.parameters]], float)
        with np.errstate(all="ignore"):  # a default outside its range may have no logarithm
            ax.axvline(shown(combination.of(today))[0], **marks.DEFAULT)
    style.scale(ax.xaxis, entry["log"])
    ax.set(yticks=[], xlabel=style.label(entry["name"], width=55))
    ax.spines["left"].set_visible(False)
    style.title(
        ax, f"{learned.brief_span(*entry['range'])}: {learned.percent(entry['left'])} is left"
    )


def _main_pairs(combination: Combination, region: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of its parameters. Those whose terms vary most over the region come first."""
    sds = {
        term: Combination((term,), (weight,), combination.is_log).of(region).std()
        for term, weight in zip(combination.terms, combination.weights, strict=True)
    }
    pairs = itertools.combinations(sorted(sds), 2)
    return sorted(pairs, key=lambda pair: -sds[pair[0]] * sds[pair[1]])


def importance(study: Study | View, *, ax: Axes | None = None) -> Axes:
    """Each parameter's share of each output's variance inside the region, as a Shapley effect.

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
    shares = view.explanation["importance"]
    listed = [name for name in shares if name not in view.problem.stated_targets]
    targets = [name for name in view.explanation["targets"] if name in shares]
    outputs = [*listed[: MOST_OUTPUTS // 2], *targets, *listed[MOST_OUTPUTS // 2 :]][:MOST_OUTPUTS]
    names = list(view.space.words)
    table = np.array([[shares[output][name] for name in names] for output in outputs])
    table = table.reshape(-1, len(names))
    shown = np.sort(np.argsort(-table.sum(axis=0), kind="stable")[:MOST_PARAMETERS])
    table = table[:, shown]
    ax = style.panel(ax, min(WIDTH, 3.5 + 0.7 * len(shown)), 1.3 + 0.34 * len(outputs))
    if not outputs:
        style.notice(ax, "No output has an emulator to trust.")
        return ax
    ax.pcolormesh(table, cmap="Blues", vmin=0, vmax=1, edgecolor="white", lw=1)
    for (row, column), share in np.ndenumerate(table):
        if share >= _LABELLED:
            look: marks.Mark = {"color": "white" if share > 0.5 else INK, "size": SMALL}
            ax.text(column + 0.5, row + 0.5, f"{share:.0%}", ha="center", va="center", **look)
    ax.set_xticks(np.arange(len(shown)) + 0.5, [style.label(names[i], width=16) for i in shown])
    ax.set_yticks(np.arange(len(outputs)) + 0.5, [style.label(own, width=24) for own in outputs])
    ax.invert_yaxis()
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    style.slant_if_crowded(ax, 90)
    style.title(ax, "Share of the variance left")
    return ax


def targets(study: Study | View, *, figure: Figure | None = None) -> Figure:
    """How much the region would grow without each target, and any that pull against each other.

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
    measured = [pair for pair in view.explanation["targets"].items() if pair[1] is not None]
    factors = dict(measured[:MOST_TARGETS])
    pulls = view.explanation["pulls"][:_MOST_PULLS]
    height = max(0.5 + 0.3 * len(factors), 2.4 if pulls else 0.9)
    figure, (ax, *others) = style.panels(figure, 1 + len(pulls), 3, height)
    style.title(ax, "Growth of the region without it")
    if factors:
        values = np.array(list(factors.values()), float)
        bars = ax.barh(range(len(values)), np.log(values), 0.68, color=BLUE)
        ax.bar_label(bars, list(map(learned.times, values)), padding=3, size=SMALL, color=INK)
        ax.set_yticks(range(len(values)), [style.label(name, width=24) for name in factors])
        ax.set(xlim=(0, 1.35 * max(np.log(values.max()), 1)), ylim=(len(values) - 0.4, -0.6))
    else:
        style.notice(ax, "It is not measured.")
    ax.set_xticks([])
    ax.spines["bottom"].set_visible(False)
    misses = misses_over_region(view.latest_fit()) if pulls else {}
    for pull, own in zip(pulls, others, strict=True):
        first, second = pull["targets"]
        own.plot(misses[first], misses[second], **marks.like(_POINT, color=ORANGE, ms=3))
        for axis, name in ((own.xaxis, first), (own.yaxis, second)):
            axis.set_label_text(f"miss of {style.label(name, 'sd', width=20)}")
            style.scale(axis, ticks=4)
        own.set(xlim=(0, None), ylim=(0, None))
        style.title(own, "These pull apart")
    return figure


def section(view: View) -> Section | None:
    if not view.has_region:
        return None
    explanation = view.explanation
    figures = []
    if explanation["combinations"]:
        caption = (
            "Left: each combination before and after the observations, with both histograms drawn "
            "equally tall. Right: the region, along two of that combination's parameters."
        )
        figures.append(Picture("combinations", combinations(view), caption))
    if len(view.space.varied) > 1 and explanation["importance"]:
        caption = f"Which parameters still move each output inside the region. {learned.IMPORTANCE}"
        figures.append(Picture("importance", importance(view).figure, caption))
    if len(explanation["targets"]) > 1:
        caption = (
            "The bars are on a log scale. Targets that repeat each other each add little, though "
            "together they may do much."
        )
        figures.append(Picture("targets", targets(view), caption))
    paragraphs = [
        learned.known(explanation, view.fit.scores),
        learned.work(explanation),
        explanation["notes"],
    ]
    return Section("What was learned", [" ".join(own) for own in paragraphs if own], [], figures)
