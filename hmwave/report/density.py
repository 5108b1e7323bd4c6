"""An output's density on a log scale, and the report's section of them."""

import shlex

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from hmwave.analyse.density import DensityRequest
from hmwave.analyse.density import density as distribution
from hmwave.fit.training import raw_outputs
from hmwave.report import style
from hmwave.report.section import PageTable, Picture, Section
from hmwave.report.view import View
from hmwave.study.study import Study
from hmwave.tables import listing

_MOST_OUTPUTS = 4
_LEVELS = (1e-4, 0.01, 0.5, 0.99, 0.9999)
_HEADROOM = 100  # the factor shown beyond the quantiles' densities: two decades show a tail's slope


def density(study: Study | View, output: str, over: str = "prior", ax: Axes | None = None) -> Axes:
    """An output's density on a log scale, in its band, with a tick at each run's value.

    Parameters
    ----------
    study : Study
        The study to draw.
    output : str
        The output's name.
    over : {"prior", "nroy", "posterior"}
        Where the parameters come from, as in `Study.density`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    view = View.of(study)
    request = DensityRequest(view.definition, output, over)
    table = distribution(view.fit, request, view.progress)
    return _draw(style.panel(ax, 5.5, 3.4), view, table)


def _density_limits(table: pd.DataFrame) -> tuple[float, float]:
    """The least and the largest density to show.

    Every stated quantile is above the floor. A spike that holds under 5% of the probability may
    pass the ceiling, as where an output piles up at a bound.
    """
    estimate = table["density"]
    least = estimate[estimate > 0].min()
    quantiles = pd.DataFrame(table.attrs["quantiles"])
    at_quantiles = np.interp(quantiles["value"], table["value"], estimate).clip(min=least)
    central = at_quantiles[quantiles["probability"].between(0.05, 0.95)]
    floor = max(at_quantiles.min() / _HEADROOM, least / 3)
    peak = min(table["upper"].max(), _HEADROOM * central.max())
    return floor, 8 * peak  # the legend needs room above the peak


def _draw(ax: Axes, view: View, table: pd.DataFrame) -> Axes:
    name = table.attrs["output"]
    target = view.problem.targets.get(name)
    value = table["value"]
    estimate = table["density"]
    floor, ceiling = _density_limits(table)
    ends = table[["lower", "upper"]].clip(lower=floor / 10)
    band = ax.fill_between(value, *ends.T.to_numpy(), color=style.BLUE, alpha=0.25, linewidth=0)
    (line,) = ax.plot(value, estimate.clip(lower=floor / 10), color=style.BLUE, linewidth=1.4)
    runs = raw_outputs([name], view.fit.training.runs)[:, 0]
    (ticks,) = ax.plot(
        runs,
        np.full(len(runs), 0.025),
        "|",
        color=style.INK,
        alpha=0.6,
        transform=ax.get_xaxis_transform(),
        rasterized=len(runs) > 300,
    )
    style.scale(ax.xaxis, log=bool(target and target.transform == "log"))
    style.scale(ax.yaxis, log=True)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: style.number(y)))
    shown = np.flatnonzero(table["upper"] >= floor)
    ax.set_xlim(value[max(shown[0] - 1, 0)], value[min(shown[-1] + 1, len(value) - 1)])
    ax.set_ylim(floor, ceiling)
    ax.set(xlabel=style.label(name, target.units if target else ""), ylabel="density")
    entries = [(line, "density"), (band, f"{table.attrs['band']:.0%} band"), (ticks, "runs")]
    style.legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 0.95), ncols=3)
    return ax


def _unlisted(view: View) -> list[str]:
    """A sentence on the numbers that the runs gave and no wave emulates, if there are any."""
    given = dict.fromkeys(name for run in view.having("done") for name in run.outputs)
    names = [name for name in given if name not in view.problem.output_names]
    if not names:
        return []
    example = shlex.join(["hmwave", "forecast", str(view.definition.folder), names[0]])
    return [
        f"The runs also gave {listing(names, 6)}. To see such an output here, list it under "
        f"`outputs` at the top of study.toml. Or ask for it, as with `{example}`."
    ]


def section(view: View) -> Section | None:
    """The outputs without a target: under the priors or, if there is a region, over that."""
    problem = view.problem
    title = "Forecasts" if view.has_region else "Output distributions"
    listed = [name for name in dict.fromkeys(problem.outputs) if name not in problem.targets]
    names = [name for name in listed if view.fit.regime.emulated[problem.output_names.index(name)]]
    unlisted = _unlisted(view)
    if not names:
        return Section(title, unlisted) if unlisted else None
    over = "nroy" if view.has_region else "prior"
    requests = [DensityRequest(view.definition, name, over) for name in names[:_MOST_OUTPUTS]]
    tables = [distribution(view.fit, request, view.progress, rough=True) for request in requests]
    figure, axes = style.panels(None, len(tables), 2, height=3.0)
    for ax, table in zip(axes, tables, strict=True):
        _draw(ax, view, table)
    source = "within the region that is not ruled out" if view.has_region else "over their ranges"
    text = [f"What each output may be when the parameters follow their priors {source}."]
    if len(names) > len(tables):
        text.append(f"These are {len(tables)} of {len(names)} outputs. `hmwave density` gives any.")
    rows = [
        (table.attrs["output"], row["probability"], row["value"], row["lower"], row["upper"])
        for table in tables
        for row in table.attrs["quantiles"]
        if row["probability"] in _LEVELS
    ]
    header = ("Output", "Probability", "Quantile", "Band from", "Band to")
    caption = (
        "The log scale shows the tails. The band is the emulator's uncertainty, which more runs "
        "narrow. Beyond the outermost runs, the density is an extrapolation."
    )
    return Section(
        title,
        text + unlisted,
        [PageTable(header, rows, "Each output is below its quantile with the given probability.")],
        [Picture("density", figure, caption)],
    )
