"""`hmwave forecast`: a median and band for an output."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import hmwave
from hmwave.cli.options import deliver, out_option_for, study_command, suggest_next

_FIGURES = (".png", ".pdf", ".svg")


@study_command
@click.argument("output")
@click.option(
    "--over",
    type=click.Choice(["nroy", "posterior", "prior"]),
    help="Where the parameters come from; by default, the region if there is one.",
)
@click.option(
    "--level",
    metavar="P",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    show_default=True,
    help="The chance that the band holds.",
)
@click.option(
    "--observations",
    is_flag=True,
    help="A band for future readings: add the observation error and the discrepancy.",
)
@out_option_for("A CSV file to write, or a .png, .pdf or .svg figure; by default, standard output.")
def forecast(study: "hmwave.Study", out: str | None, **question: Any) -> None:
    """Give a median and band for a number or a whole series.

    OUTPUT is any that the runs gave. The band includes the emulator's uncertainty.

    \b
    Example:
      hmwave forecast my-study level --out forecast.csv
      hmwave forecast my-study level --observations --out forecast.png
    """
    if out and Path(out).suffix.lower() in _FIGURES:
        from hmwave.report.figures import write_figure

        write_figure(partial(hmwave.plots.forecast, study, **question), Path(out))
        study.progress.step("")
        study.progress.note(f"Wrote the figure to {out}.")
    else:
        deliver(study, study.forecast(**question), out, "row")
        suggest_next(study, "forecast", "draws it", question["output"], "--out", "forecast.png")
