"""`hmwave forecast`: a median and band for an output."""

from functools import partial
from typing import Any

import click

import hmwave
from hmwave.cli.options import (
    deliver,
    deliver_figure,
    is_figure,
    is_netcdf,
    out_option_for,
    over_option,
    study_command,
    suggest_next,
)


@study_command
@click.argument("output")
@over_option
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
@out_option_for("A .csv or .nc file, or a .png, .pdf or .svg figure; by default, standard output.")
def forecast(study: "hmwave.Study", out: str | None, **question: Any) -> None:
    """Give a median and band for a number, a series or a grid.

    OUTPUT is any that the runs gave. The band includes the emulator's uncertainty.

    \b
    Example:
      hmwave forecast my-study level --out forecast.csv
      hmwave forecast my-study level --observations --out forecast.png
      hmwave forecast my-study T --out forecast.nc
    """
    if out and is_figure(out):
        deliver_figure(study, partial(hmwave.plots.forecast, study, **question), out)
    elif out and is_netcdf(out):
        from hmwave.study.netcdf import write_forecast

        write_forecast(study, out, **question)
        study.progress.step("")
        study.progress.note(f"Wrote the band to {out}.")
    else:
        deliver(study, study.forecast(**question), out, "row")
        suggest_next(study, "forecast", "draws it", question["output"], "--out", "forecast.png")
