"""The closest fit against the observations, with its residuals and any discrepancy below."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hmwave.advice.misfit import learned_sentence
from hmwave.errors import InputError
from hmwave.match.closest import ClosestFit, FitSearch
from hmwave.observe.model import ErrorModel
from hmwave.problem.arrays import FEWEST_READINGS, ArrayTarget
from hmwave.problem.distributions import Counts, Lognormal
from hmwave.report import marks, style
from hmwave.report.ranking import Names
from hmwave.report.section import Badge, PageTable, Picture, Row, Section
from hmwave.report.series import MOST_SERIES, OBSERVED
from hmwave.report.style import BLUE, GREY, PURPLE, RED
from hmwave.report.view import View, places
from hmwave.study.study import Study

_BAND = 1.96  # sd, within which 95% of the residuals should lie
_ROOM = 1.0  # times the range of the sound readings, up to which a bad one is drawn in its place
_OUTLIER = marks.like(marks.DOT, ms=10, mfc="none", mec=RED, mew=1.5, zorder=6)
_RESIDUALS = {Lognormal: "log(observed / fit)", Counts: "deviance residual"}


def _checked(view: View) -> dict[str, ErrorModel]:
    """By name, the series that have a closest fit. Those that it misses come first."""
    if not (view.emulated and view.fit.closest_fit):
        return {}
    missed = [entry["output"] for entry in view.status["misfit"]]
    errors = [own for own in view.fit.training.errors if own.array.is_long]
    errors.sort(key=lambda own: own.array.name not in missed)
    return {own.array.name: own for own in errors}


def residuals(
    study: Study | View, outputs: Names = None, *, figure: Figure | None = None
) -> Figure:
    """Each series' closest fit against its observations, with the residuals below.

    Bad readings are ringed. A discrepancy that is estimated, or has a length, is drawn too.

    Parameters
    ----------
    study : Study
        The study to draw.
    outputs : str or sequence of str, optional
        Which series to show; by default, three, starting with any that the model does not fit.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    checked = _checked(view)
    closest = view.fit.closest_fit if checked else None
    if not closest:
        raise InputError(
            f"`plots.residuals` needs a series target with {FEWEST_READINGS} or more values, and a "
            "wave of runs that give it. For other targets, use `plots.misfits`."
        )
    names = list(checked)
    shown = (
        range(min(len(names), MOST_SERIES)) if outputs is None else places(outputs, names, "series")
    )
    figure = style.canvas(figure, style.WIDTH, 0.5 + 4.2 * len(shown))
    grid = figure.add_gridspec(2 * len(shown), 1, height_ratios=[3, 2] * len(shown))
    has_discrepancy = False
    for row, place in enumerate(shown):
        above = style.tidy(figure.add_subplot(grid[2 * row]))
        below = style.tidy(figure.add_subplot(grid[2 * row + 1], sharex=above))
        has_discrepancy |= _draw(above, below, view, closest, checked[names[place]])
    entries: marks.Entries = [
        marks.key(OBSERVED, "observed"),
        (Line2D([], [], color=BLUE), "closest fit"),
        (Patch(color=GREY, alpha=0.25, lw=0), "95% of the errors"),
    ]
    entries += [(Line2D([], [], color=PURPLE), "discrepancy")] * has_discrepancy
    if any(entry["outliers"] for entry in view.status["misfit"]):
        entries.append(marks.key(_OUTLIER, "bad reading"))
    style.legend(figure, entries)
    return figure


def _drawn_places(view: View, array: ArrayTarget) -> np.ndarray:
    wanted = view.problem.points[array.name]
    drawn = {
        wanted.names[row]: at
        for points in wanted.groups
        for row, at in zip(points.rows, points.axis.drawn(), strict=True)
    }
    names = list(view.problem.targets)
    return np.array([drawn[names[column]] for column in array.columns])


def _draw(above: Axes, below: Axes, view: View, closest: ClosestFit, errors: ErrorModel) -> bool:
    """Draw one series, and say whether it has a discrepancy to show."""
    array = errors.array
    (whole,) = (own for own in view.problem.arrays if own.name == array.name)
    at = _drawn_places(view, whole)
    dots = OBSERVED | marks.crowd(3 * len(whole))
    differences = closest.residuals(whole)
    named = [name for entry in view.status["misfit"] for name in entry["outliers"]]
    is_bad = np.isin(np.array(list(view.problem.targets))[whole.columns], named)
    for ax, values in ((above, whole.values), (below, differences)):
        # A wild reading is drawn nearer than it is, or it would flatten all the others.
        sound = values[~is_bad & np.isfinite(values)]
        room = _ROOM * np.ptp(sound)
        shown = values.clip(sound.min() - room, sound.max() + room)
        ax.plot(at, shown, **dots)
        ax.plot(at[is_bad], shown[is_bad], **_OUTLIER)
        for row in np.flatnonzero(is_bad & (shown != values)):
            ax.annotate(f"   {style.number(values[row])}", (at[row], shown[row]), size=style.SMALL)
        style.scale(ax.yaxis)
    fitted = whole.scales.inverse(closest.outputs[whole.columns])
    above.plot(at, fitted, color=BLUE, lw=1.4 if len(at) < 500 else 0.7, zorder=6)
    below.axhline(0, color=BLUE, lw=0.8)

    counted = at[np.isin(whole.columns, array.columns)]
    search = FitSearch(view.space, view.fit.regime, view.fit.training)
    sds = search.with_noise(errors, closest.point[None]).sds
    below.fill_between(counted, -_BAND * sds, _BAND * sds, color=GREY, alpha=0.25, lw=0)
    has_discrepancy = bool(errors.guesses or array.length)
    if has_discrepancy:
        smooth = errors.discrepancy(closest.residuals(array))
        below.plot(counted, smooth, color=PURPLE, lw=1.6 if len(at) < 500 else 0.7, zorder=6)
    style.title(above, style.label(array.name, width=60))
    above.set_ylabel(style.label(array.targets[0].units))
    above.tick_params(labelbottom=False)
    below.set_ylabel(_RESIDUALS.get(type(array.distribution), "observed − fit"))
    if at.dtype.kind == "M":
        style.date_axis(below.xaxis)
    return has_discrepancy


def section(view: View) -> Section | None:
    summary = view.status["closest_fit"]
    if not (summary and _checked(view)):
        return None
    missed = {entry["output"] for entry in view.status["misfit"]}
    estimated = {entry["output"] for entry in view.status["discrepancy"]}
    is_open = "misfit_in_doubt" in view.fit.scores
    fine = Badge("too vague to tell", "caution") if is_open else Badge("yes", "good")
    rows: list[Row] = [
        [
            own["output"],
            Badge("no", "failed") if own["output"] in missed else fine,
            "errors estimated"
            if own["output"] in estimated
            else style.number(own["chi_squared"], 3),
            own["freedom"],
        ]
        for own in summary["residuals"]
    ]
    header = ["Series", "Do its errors explain the residuals?", "χ²", "Degrees of freedom"]
    where = ", ".join(f"{k} = {style.setting(v)}" for k, v in summary["parameters"].items())
    source = "as the emulators predict it" if summary["run"] is None else f"run {summary['run']}"
    text = [
        f"The closest fit, {source}, is at {where}.",
        *(learned_sentence(own, view.problem) for own in view.status["discrepancy"]),
    ]
    caption = (
        "Above: the closest fit and the observations. Below: their difference. Where the errors "
        "are as stated, one residual in twenty lies outside the grey band."
    )
    figure = Picture("residuals", residuals(view), caption)
    return Section("Does the model fit?", text, [PageTable(header, rows)], [figure])
