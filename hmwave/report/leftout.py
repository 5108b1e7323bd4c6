"""How well the emulators predict runs that they have not seen."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.fit.model import FittedModel
from hmwave.report import marks, style
from hmwave.report.ranking import Names
from hmwave.report.style import BLUE, GREY, PALE, RED, SKY
from hmwave.report.view import View, places
from hmwave.study.study import Study

MOST_OUTPUTS = 6
_NEAR = marks.like(marks.DOT, color=BLUE)
_FAR = marks.like(marks.DOT, color=RED, marker="^", ms=6)


def worst_first(view: View) -> list[str]:
    """The outputs by their verdict, and then by their worst leave-one-out error."""
    entries = view.diagnosis["outputs"]
    order = ["failed", "caution", "good"]
    return sorted(
        entries,
        key=lambda n: (order.index(entries[n]["verdict"]), -entries[n].get("worst_error", 0)),
    )


def checked_columns(view: View, outputs: Names) -> list[int]:
    """The places of the outputs that were asked for; by default, of those that fare worst."""
    names = view.problem.output_names
    if outputs is None:
        outputs = names if len(names) <= MOST_OUTPUTS else worst_first(view)[:MOST_OUTPUTS]
    return places(outputs, names, "output")


def leave_one_out(
    study: Study | View, outputs: Names = None, *, figure: Figure | None = None
) -> Figure:
    """Each run as predicted from the others, and its error in sd.

    These are the emulators of all runs, before any widening, as in `Study.diagnose`.

    Parameters
    ----------
    study : Study
        The study to draw.
    outputs : str or sequence of str, optional
        Which to show; by default, the six worst.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    problem = view.problem
    names = view.problem.output_names
    columns = checked_columns(view, outputs)
    models = {c: m for m in view.fit.regime.models if m.level == 0 for c in m.columns}
    wide = 4 if len(columns) > 1 else 2
    figure, axes = style.panels(figure, 2 * len(columns), wide, 2.5 if wide == 4 else 3.2)
    for column, left, right in zip(columns, axes[::2], axes[1::2], strict=True):
        target = problem.targets.get(names[column])
        style.title(left, style.label(names[column], target.units if target else "", 22))
        values = np.ma.masked_invalid(view.training.y[:, column])
        if column in models and values.min() < values.max():
            _draw(left, right, view, models[column], column)
        else:
            style.notice(left, "It never varies." if column in models else "Too few runs gave it.")
            left.set_xticks([])
            right.set_axis_off()
    bar = {"color": SKY, "marker": "|", "ls": "", "ms": 11, "mew": 1.2}
    keys = [(_NEAR, "a run"), (bar, "its 95% interval"), (_FAR, "more than 3 sd out")]
    style.legend(figure, [marks.key(*key) for key in keys])
    return figure


def _draw(left: Axes, right: Axes, view: View, fitted: FittedModel, column: int) -> None:
    j = list(fitted.columns).index(column)
    left_out = fitted.model.leave_one_out()
    mean = left_out.mean[:, j]
    reach = 1.96 * np.sqrt(left_out.variance[:, j])
    values = fitted.scale.inverse(np.array([mean, mean - reach, mean + reach]))
    values = np.vstack([view.fit.training.y[fitted.rows, column], values])
    errors = fitted.errors[:, j]
    transform = view.problem.scales[column]
    simulated, predicted, low, high = transform.inverse(values)
    log = transform.name == "log"
    left.vlines(simulated, low, high, color=SKY, lw=0.8, rasterized=len(errors) > marks.MANY)
    far = np.abs(errors) > 3
    for mark, rows in ((_NEAR | marks.crowd(len(errors)), ~far), (_FAR, far)):
        left.plot(simulated[rows], predicted[rows], **mark)
        right.plot(predicted[rows], errors[rows], **mark)
    ends = [simulated.min(), simulated.max()]
    left.plot(ends, ends, color=GREY, lw=0.8, zorder=0)
    right.axhspan(-1.96, 1.96, color=PALE, lw=0, zorder=0)
    for line in (-3, 3):
        right.axhline(line, color=GREY, lw=0.8, ls="--")
    for axis in (left.xaxis, left.yaxis, right.xaxis):
        style.scale(axis, log, ticks=3)
    style.scale(right.yaxis, ticks=4, integer=True)
    limit = 1.12 * max(3.2, np.abs(errors).max())
    left.set(xlabel="simulated", ylabel="predicted")
    right.set(xlabel="predicted", ylabel="error, in sd", ylim=(-limit, limit))
