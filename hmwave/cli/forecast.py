"""`hmwave forecast`: a median and band for an output."""

from typing import Any

import click

import hmwave
from hmwave.cli.options import deliver, out_option, study_command, suggest_next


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
@out_option
def forecast(study: "hmwave.Study", out: str | None, **question: Any) -> None:
    """Give a median and band for a number or a whole series.

    OUTPUT is any that the runs gave. The band includes the emulator's uncertainty.

    \b
    Example:
      hmwave forecast my-study level --out forecast.csv
    """
    deliver(study, study.forecast(**question), out, "row")
    suggest_next(study, "report", "draws each observed series")
