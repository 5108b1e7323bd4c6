"""The posterior: its corner plot, its predictions of the observations, and its section."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.advice.posterior import remarks
from hmwave.analyse.calibration import calibrate, posterior_frame
from hmwave.calibrate.covariance import total_scale
from hmwave.calibrate.posterior import Calibration
from hmwave.calibrate.readings import FutureReadings
from hmwave.report import style
from hmwave.report.lattice import MOST_PARAMETERS, lattice
from hmwave.report.ranking import Names, constraint
from hmwave.report.section import Bars, PageTable, Picture, Row, Section
from hmwave.report.view import View, places
from hmwave.report.window import Window
from hmwave.sampling.posterior import Effort
from hmwave.study.study import Study
from hmwave.tables import counted

_DRAWS = 1000
_EFFECTIVE_SIZE = 300  # independent draws, which a picture needs
_MOST_PANELS = 6
_MOST_NAMES = 24
_PREDICTIONS = 50_000  # pairs of a posterior draw and an observation


def posterior(
    study: Study | View, parameters: Names = None, *, figure: Figure | None = None
) -> Figure:
    """The corner plot: posterior draws for each pair of parameters, and each one's histogram.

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
    return _corner(_calibration(View.of(study)), parameters, figure)


def _calibration(view: View, is_brief: bool = False) -> Calibration:
    view.definition.need_targets("calibrate", field_will_do=True)
    effort = Effort(_EFFECTIVE_SIZE, is_brief)
    return calibrate(view.fit, _DRAWS, view.progress, warn=False, effort=effort)


def _corner(calibration: Calibration, parameters: Names, figure: Figure | None) -> Figure:
    space = calibration.space
    points = calibration.chains.points
    if parameters is None:
        scores = constraint(points)
        shown = sorted(sorted(space.varied, key=lambda place: -scores[place])[:MOST_PARAMETERS])
    else:
        shown = places(parameters, space.names, "parameter")
    windows = [Window.around(space, place, points) for place in shown]
    figure, axes = lattice(figure, windows, upper=False)
    for (row, column), ax in axes.items():
        window = windows[column]
        if row == column:
            heights, edges = window.histogram(points, 30)
            ax.stairs(0.95 * heights, edges, fill=True, color=style.BLUE, alpha=0.7)
            ends = window.values(np.quantile(points[:, window.place], [0.025, 0.975]))
            for end in () if window.parameter.choices else ends:
                ax.axvline(end, color=style.INK, lw=0.8, ls=":")
        else:
            x = window.of(points)
            y = windows[row].of(points)
            ax.plot(x, y, ".", color=style.BLUE, ms=3.5, mew=0, alpha=0.4, rasterized=True)
    return figure


@dataclass(frozen=True)
class _Replicated:
    """Draws (n, c) of the outputs, the same with errors added, and what was observed (c,)."""

    outputs: np.ndarray
    replicas: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sd: np.ndarray

    @property
    def covered(self) -> np.ndarray:
        low, high = np.quantile(self.replicas, [0.025, 0.975], axis=0)
        return (low <= self.upper) & (high >= self.lower)


def _predictive(view: View, calibration: Calibration) -> _Replicated:
    field = view.definition.field
    rng = view.rng()
    if field is None:
        targets = view.problem.targets.values()
        lower, upper = np.array([target.ends for target in targets]).T
        sd = np.array([np.mean(target.sides) for target in targets])
        sd *= total_scale(calibration.errors)
    else:
        lower = field.values
        upper = field.values
        sd = field.spread
    mean, variance = calibration.surrogate.outputs(
        calibration.points[: max(100, _PREDICTIONS // len(sd))]
    )
    outputs = view.fit.scales.outputs(
        mean + np.sqrt(variance) * rng.standard_normal(mean.shape), mean, variance
    )
    replicas = rng.normal(outputs, sd)
    for errors in view.fit.training.errors:
        array = errors.array
        if array.has_error_model:
            own = dict(zip(array.columns.tolist(), array.targets, strict=True))
            readings = FutureReadings(own, errors.guesses, 1.0, [view.problem.seed])
            replicas[:, array.columns] = readings(outputs[:, array.columns], array.columns)
            sd[array.columns] = errors.sds / array.slopes
    return _Replicated(outputs, replicas, lower, upper, sd)


def predictive(study: Study | View, *, figure: Figure | None = None) -> Figure:
    """The posterior's predictions against the observations, without and with their errors.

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
    return _draw_predictive(view, _predictive(view, _calibration(view)), figure)


def _draw_predictive(view: View, predicted: _Replicated, figure: Figure | None) -> Figure:
    targets = view.problem.targets
    if 0 < len(targets) <= _MOST_PANELS:
        figure, axes = style.panels(figure, len(targets), 3, 2.3)
        for column, (ax, (name, target)) in enumerate(zip(axes, targets.items(), strict=True)):
            ax.set_xlabel(style.label(name, target.units))
            _histograms(ax, predicted, column)
    else:
        figure = style.canvas(figure, style.WIDTH, 4.4)
        axes = [style.tidy(figure.subplots())]
        _intervals(axes[0], view, predicted)
    style.legend(figure, list(zip(*axes[0].get_legend_handles_labels(), strict=True)))
    return figure


def _histograms(ax: Axes, predicted: _Replicated, column: int) -> None:
    style.scale(ax.xaxis)
    if np.isnan(predicted.outputs[0, column]):
        return style.notice(ax, "not emulated")
    replicas = predicted.replicas[:, column]
    ends = (predicted.lower[column], predicted.upper[column])
    edges = np.histogram_bin_edges(replicas, 30).tolist()
    ax.hist(replicas, edges, color=style.SKY, alpha=0.5, label="with observation error")
    ax.hist(
        predicted.outputs[:, column], edges, histtype="step", color=style.BLUE, label="simulator"
    )
    for place, end in enumerate(np.unique([end for end in ends if np.isfinite(end)])):
        ax.axvline(end, color=style.ORANGE, lw=2, label=None if place else "target")
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    return None


def _intervals(ax: Axes, view: View, predicted: _Replicated) -> None:
    """Field data in their own units; targets, whose units differ, about their values."""
    problem = view.problem
    field = view.definition.field
    x = np.arange(1.0, len(predicted.sd) + 1)
    centre = np.zeros(1)
    unit = np.ones(1)
    if field is None:
        ends = np.ma.masked_invalid([predicted.lower, predicted.upper])
        centre = ends.mean(axis=0).data
        unit = predicted.sd + ends.std(axis=0).data / 3
        unit = np.where(unit > 0, unit, predicted.outputs.std(axis=0) + 1e-300)
        named = slice(None, None, math.ceil(len(x) / _MOST_NAMES))
        names = [style.label(name, width=32) for name in problem.targets][named]
        ax.set_xticks(x[named], names, rotation=45, ha="right", rotation_mode="anchor")
        ax.set_ylabel("output − target, in target sds")
    else:
        ax.set(xlabel="row of the field table", ylabel=style.label(problem.output_names[0]))
        if len(problem.controls) == 1:
            x = field.controls[:, 0]
            style.parameter_axis(ax.xaxis, *next(iter(problem.controls.items())))
    width = float(np.clip(350 / len(x), 0.6, 7))
    for draws, colour, text in (
        (predicted.replicas, style.SKY, "with observation error, 95%"),
        (predicted.outputs, style.BLUE, "simulator, 95%"),
    ):
        low, high = (np.quantile(draws, [0.025, 0.975], axis=0) - centre) / unit
        ax.vlines(x, low, high, color=colour, lw=width, label=text, rasterized=len(x) > 300)
    observed = (np.array([predicted.lower, predicted.upper]) - centre) / unit
    (dots,) = ax.plot(np.tile(x, 2), observed.ravel(), "o", label="observed", color=style.ORANGE)
    dots.set(markersize=max(width, 2), markeredgewidth=0, rasterized=len(x) > 300)


def _summary(calibration: Calibration, summary: dict[str, dict[str, float]]) -> PageTable:
    space = calibration.space
    points = calibration.chains.points
    rows: list[Row] = [
        [
            name,
            *figures.values(),
            Bars(Window.whole(space, space.names.index(name)).histogram(points, 24)[0].tolist()),
        ]
        for name, figures in summary.items()
    ]
    return PageTable(["Parameter", *next(iter(summary.values()), ()), "Over its range"], rows)


def section(view: View) -> Section | None:
    if not view.goal.has_posterior:
        return None
    calibration = _calibration(view, is_brief=True)  # full chains can outlast all the waves
    predicted = _predictive(view, calibration)
    covered = predicted.covered
    attrs = posterior_frame(calibration).attrs
    text = [
        "The posterior weighs each setting by its prior and by how well it fits, allowing for the "
        "emulators' uncertainty. `hmwave calibrate` writes samples from it.",
        *remarks(attrs),
        *attrs["warnings"],
    ]
    corner = "Posterior draws. Dotted lines enclose 95% of each parameter."
    if calibration.space.dimension > MOST_PARAMETERS:
        corner += f" These are the {MOST_PARAMETERS} most constrained parameters."
    check = (
        f"What the posterior predicts. Its 95% intervals, errors included, reach {covered.sum():,} "
        f"of {counted(len(covered), 'observation')}. Many misses call for a discrepancy."
    )
    figures = [
        Picture("posterior", _corner(calibration, None, None), corner),
        Picture("predictive", _draw_predictive(view, predicted, None), check),
    ]
    return Section("Posterior", text, [_summary(calibration, attrs["summary"])], figures)
